//! How to reach an HTTP service: the schema registry, Alertmanager or Prometheus.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::values::Secret;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServiceSettings {
    pub url: Urls,
    pub username: String,
    pub password: Secret,
    pub token: Secret,
    /// The file of CA certificates to trust. If empty, the system's are trusted.
    pub ca_file: String,
    pub oauth: OAuthSettings,
    /// Extra headers for every request. They may hold API keys.
    pub headers: BTreeMap<String, Secret>,
}

/// OAuth's client credentials grant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OAuthSettings {
    pub token_url: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub scope: String,
}

impl ServiceSettings {
    pub(super) fn validate(&self, section: &str) -> Result<(), String> {
        let has_password = !self.password.expose().is_empty();
        let is_basic = !self.username.is_empty() || self.url.0.iter().any(|url| url.login.is_some());
        if has_password && self.username.is_empty() {
            return Err(format!("{section}.password needs {section}.username"));
        }
        if is_basic && !self.token.expose().is_empty() {
            return Err(format!(
                "{section}.token cannot be used with {section}.username or a login in {section}.url"
            ));
        }
        if self.oauth != OAuthSettings::default() {
            if Url::parse(&self.oauth.token_url).is_none_or(|url| url.login.is_some())
                || self.oauth.client_id.is_empty()
            {
                return Err(format!(
                    "{section}.oauth needs a client_id, and a token_url such as https://login.example.com/token"
                ));
            }
            if is_basic || !self.token.expose().is_empty() {
                return Err(format!("{section}.oauth cannot be used with {section}.token or a login"));
            }
        }
        if !self.token.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("{section}.token must be the token alone, with no spaces or line breaks"));
        }
        self.headers.iter().try_for_each(|(name, value)| check_header(section, name, value.expose()))
    }
}

fn check_header(section: &str, name: &str, value: &str) -> Result<(), String> {
    const OURS: [&str; 5] = ["connection", "content-length", "content-type", "host", "transfer-encoding"];
    let is_name =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_name || OURS.iter().any(|ours| ours.eq_ignore_ascii_case(name)) {
        return Err(format!("{section}.headers cannot set a header named {name:?}"));
    }
    if !value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
        return Err(format!("{section}.headers.{name} must be one line of ASCII"));
    }
    Ok(())
}

/// The addresses of one service, spelt with commas between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Urls(pub Vec<Url>);

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    /// The URL with no login and no final slash, so it is safe to show.
    pub base: String,
    /// `user:password`, still percent-encoded.
    pub login: Option<Secret>,
}

impl Url {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://")?;
        let scheme = scheme.to_ascii_lowercase();
        let (login, place) = match rest.rsplit_once('@') {
            Some((login, place)) => (Some(toml::Value::from(login).into()), place),
            None => (None, rest),
        };
        let is_sound = matches!(scheme.as_str(), "http" | "https")
            && place.starts_with(|first| first != '/')
            && place.chars().all(|c| c.is_ascii_alphanumeric() || "-._~:/[]%".contains(c));
        is_sound.then(|| Self { base: format!("{scheme}://{}", place.trim_end_matches('/')), login })
    }
}

impl TryFrom<String> for Urls {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let urls = text.split(',').filter(|url| !url.trim().is_empty()).map(Url::parse);
        // The text is not quoted, since it may hold a password.
        urls.collect::<Option<_>>()
            .map(Self)
            .ok_or("must be one or more addresses that begin with http:// or https://, such as https://example.com:8081")
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.login {
            Some(login) => f.write_str(&self.base.replacen("://", &format!("://{login:?}@"), 1)),
            None => f.write_str(&self.base),
        }
    }
}

impl From<Urls> for String {
    fn from(urls: Urls) -> Self {
        urls.0.iter().map(Url::to_string).collect::<Vec<_>>().join(",")
    }
}
