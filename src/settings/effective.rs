//! The settings in force, as text that is safe to show.

use toml::{Table, Value};

use super::document::Document;
use super::{Settings, canonical_property};

/// The librdkafka properties whose values are safe to show. All others are hidden, so that a misspelt password is too.
const PLAIN_PROPERTIES: [&str; 14] = [
    "broker.address.family",
    "client.id",
    "client.rack",
    "compression.codec",
    "compression.level",
    "debug",
    "sasl.mechanism",
    "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.grant.type",
    "sasl.oauthbearer.method",
    "sasl.oauthbearer.scope",
    "security.protocol",
    "ssl.endpoint.identification.algorithm",
    "enable.ssl.certificate.verification",
];
const PLAIN_ENDINGS: [&str; 7] = [".ms", ".bytes", ".kbytes", ".messages", ".size", ".location", ".enable"];

pub(super) fn to_toml(document: Document, settings: &Settings) -> String {
    let document = Document { output: settings.output.clone(), state: settings.state.clone(), ..document };
    let mut table = Table::try_from(document).expect("settings are TOML");
    for (name, value) in &settings.kafka.properties {
        if PLAIN_PROPERTIES.contains(&canonical_property(name))
            || PLAIN_ENDINGS.iter().any(|end| name.ends_with(end))
        {
            table["kafka"]["properties"][name.as_str()] = Value::from(value.expose());
        }
    }
    table.to_string()
}

#[cfg(test)]
mod tests {
    use crate::settings::{Layers, Settings};

    fn effective(toml: &str) -> String {
        let mut layers = Layers::default();
        layers.add_toml(toml).unwrap();
        layers.effective_toml().unwrap()
    }

    #[test]
    fn secrets_are_hidden_wherever_they_are_given() {
        for toml in [
            "kafka.properties.sasl.password = 'hunter2'",
            "kafka.properties.sasl.pasword = 'hunter2'",
            "kafka.properties.sasl.oauthbearer.client.credentials.client.secret = 'hunter2'",
            "kafka.properties.ssl.key.pem = 'hunter2'",
            "registry.url = 'http://a, https://me:hunter2@b'",
            "registry.url = 'https://me:a/b@hunter2@b'",
            "registry = { username = 'me', password = 'hunter2' }",
            "registry.token = 'hunter2'",
            "prometheus.headers.X-Api-Key = 'hunter2'",
            "receive.token = 'hunter2'",
        ] {
            let shown = effective(toml);
            assert!(shown.contains("(hidden)") && !shown.contains("hunter2"), "{shown}");
            assert!(!format!("{:?}", Settings::from_toml(toml).unwrap()).contains("hunter2"));
        }
        let error = Settings::from_toml("registry.url = 'me:hunter2@b'").unwrap_err().to_string();
        assert!(error.starts_with("registry.url: ") && !error.contains("hunter2"), "{error}");
    }

    #[test]
    fn a_harmless_property_is_shown_under_each_of_its_names() {
        for name in ["sasl.oauthbearer.client.credentials.client.id", "sasl.mechanisms", "compression.type"] {
            assert!(
                effective(&format!("kafka.properties.{name} = 'plain'"))
                    .contains(&format!("{name}\" = \"plain"))
            );
        }
    }

    #[test]
    fn the_text_has_derived_names_and_reads_back_the_same() {
        let shown = effective(
            "kafka.group = 'g'\nkafka.properties.security.protocol = 'ssl'\n\
             [[override]]\nkeys = 'db-*'\ntest.alpha = 0.2",
        );
        for part in ["topic = \"g-state\"", "\"security.protocol\" = \"ssl\"", "alpha = 0.2"] {
            assert!(shown.contains(part), "{shown}");
        }
        assert_eq!(effective(&shown), shown);
    }
}
