//! The OAuth properties of librdkafka that sast implements. It fetches tokens itself, so any other would do nothing.

use super::{KafkaSettings, canonical_property};

pub const OIDC_PROPERTIES: [&str; 7] = [
    "sasl.oauthbearer.method",
    "sasl.oauthbearer.token.endpoint.url",
    "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.secret",
    "sasl.oauthbearer.scope",
    "sasl.oauthbearer.extensions",
    "https.ca.location",
];
const UNSECURED: &str = "enable.sasl.oauthbearer.unsecure.jwt";

impl KafkaSettings {
    pub fn uses_oidc(&self) -> bool {
        self.is_among(OIDC_PROPERTIES[0], &["oidc"])
    }

    /// Whether sast handles the property itself, and keeps it from librdkafka.
    pub fn serves(&self, name: &str) -> bool {
        self.uses_oidc() && (name.contains("sasl.oauthbearer.") || name.starts_with("https.ca."))
    }

    pub(super) fn check_oidc(&self) -> Result<(), String> {
        if self.is_among("sasl.mechanism", &["OAUTHBEARER"])
            && !self.uses_oidc()
            && !self.is_among(UNSECURED, &["true", "t", "1"])
        {
            return Err(format!(
                "OAUTHBEARER needs kafka.properties.{}=oidc, since sast gets tokens in no other way",
                OIDC_PROPERTIES[0]
            ));
        }
        let is_met = |name: &str| match canonical_property(name) {
            "sasl.oauthbearer.grant.type" => self.is_among(name, &["client_credentials"]),
            "sasl.oauthbearer.metadata.authentication.type" => self.is_among(name, &["none"]),
            UNSECURED => self.is_among(name, &["false", "f", "0"]),
            // Neither bears on a token that is fetched with a client id and secret.
            "sasl.oauthbearer.sub.claim.name" | "sasl.oauthbearer.config" => true,
            known => OIDC_PROPERTIES.contains(&known),
        };
        match self.properties.keys().find(|name| self.serves(name) && !is_met(name)) {
            Some(name) => Err(format!(
                "kafka.properties.{name} is not supported: sast gets its tokens with a client id and secret only, \
                 and takes {}",
                OIDC_PROPERTIES[1..].join(", ")
            )),
            None => Ok(()),
        }
    }

    fn is_among(&self, name: &str, values: &[&str]) -> bool {
        self.property(name)
            .is_some_and(|value| values.iter().any(|one| one.eq_ignore_ascii_case(value.trim())))
    }
}

#[cfg(test)]
mod tests {
    use crate::settings::Settings;

    fn with(method: &str, name: &str, value: &str) -> Result<Settings, String> {
        let toml = format!(
            "[kafka.properties]\n'sasl.mechanisms' = 'OAUTHBEARER'\n'sasl.oauthbearer.method' = '{method}'\n\
             '{name}' = '{value}'"
        );
        Settings::from_toml(&toml).map_err(|error| error.to_string())
    }

    #[test]
    fn the_client_id_and_secret_go_by_their_other_names() {
        for part in ["id", "secret"] {
            let alias = format!("sasl.oauthbearer.client.credentials.client.{part}");
            let kafka = with("oidc", &alias, "x").unwrap().kafka;
            assert_eq!(kafka.property(&format!("sasl.oauthbearer.client.{part}")), Some("x"));
            assert!(kafka.serves(&alias) && !kafka.serves("sasl.mechanisms"));
        }
    }

    #[test]
    fn what_we_do_not_serve_is_refused_by_name() {
        for (name, value) in [
            ("sasl.oauthbearer.grant.type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
            ("sasl.oauthbearer.assertion.private.key.pem", "hunter2"),
            ("sasl.oauthbearer.metadata.authentication.type", "aws_iam"),
            ("enable.sasl.oauthbearer.unsecure.jwt", "true"),
            ("https.ca.pem", "hunter2"),
        ] {
            let error = with("oidc", name, value).unwrap_err();
            assert!(error.contains(&format!("{name} is not supported")) && !error.contains(value), "{error}");
        }
        assert!(with("default", "sasl.oauthbearer.client.id", "a").unwrap_err().contains("method=oidc"));
        assert!(with("oidc", "sasl.oauthbearer.grant.type", "client_credentials").is_ok());
        assert!(with("default", "enable.sasl.oauthbearer.unsecure.jwt", "true").is_ok());
    }
}
