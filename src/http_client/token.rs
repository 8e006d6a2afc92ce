//! An OAuth access token, by the client credentials grant of RFC 6749, renewed in time.
//!
//! The `oauth2` crate refuses an answer that lacks `token_type` or gives `expires_in` as a string, and we take both.
//! It also leaves keeping and renewing the token to its caller, which is most of this file.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use ureq::Agent;

use super::{agent, percent_encode};
use crate::settings::OAuthSettings;

/// A token's life in seconds, if the endpoint does not give one.
const USUAL_LIFE: f64 = 300.0;
/// A token is renewed after this share of its life. librdkafka signs in again at 0.9 of a session.
const RENEWED_AT: f64 = 0.7;
/// The most that is shown of an endpoint's reason for a refusal.
const MAX_REASON_BYTES: usize = 300;
/// A word that shares this many bytes in a row with a secret is taken for an echo of it.
const ECHO_BYTES: usize = 8;

/// Fetches tokens from one endpoint, and keeps the current one.
pub struct TokenSource {
    settings: OAuthSettings,
    agent: Agent,
    current: Mutex<Option<AccessToken>>,
}

#[derive(Clone, PartialEq)]
pub struct AccessToken {
    pub text: String,
    /// When it expires, in epoch milliseconds.
    pub expires: i64,
    renew_at: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    /// The endpoint refused us. It holds the status, and the endpoint's reason if it gave one.
    #[error("the token endpoint answered {0}")]
    Denied(String),
    /// The endpoint gave no usable answer, but may later.
    #[error("no token came from the token endpoint: {0}")]
    Down(String),
}

impl TokenSource {
    pub fn new(settings: OAuthSettings, ca_file: &str) -> Result<Self, String> {
        Ok(Self { settings, agent: agent(ca_file)?, current: Mutex::default() })
    }

    pub fn token(&self) -> Result<AccessToken, TokenError> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        match &*current {
            Some(token) if Instant::now() < token.renew_at => Ok(token.clone()),
            _ => Ok(current.insert(self.fetch()?).clone()),
        }
    }

    /// Drops the current token after a service has refused it, so that the next call fetches another.
    pub fn discard(&self) {
        *self.current.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn fetch(&self) -> Result<AccessToken, TokenError> {
        let OAuthSettings { token_url, client_id, client_secret, scope } = &self.settings;
        let (secret, encoded) = (client_secret.expose(), percent_encode(client_secret.expose()));
        let login = BASE64_STANDARD.encode(format!("{}:{encoded}", percent_encode(client_id)));
        let form = [("grant_type", "client_credentials"), ("scope", scope)];
        let request = self.agent.post(token_url).header("Authorization", format!("Basic {login}"));
        let down = |error: ureq::Error| TokenError::Down(error.to_string());
        let (asked, asked_millis) = (Instant::now(), jiff::Timestamp::now().as_millisecond());
        let mut answer =
            request.send_form(form.into_iter().filter(|(_, value)| !value.is_empty())).map_err(down)?;
        let status = answer.status().as_u16();
        let body = answer.body_mut().with_config().limit(1 << 20).read_to_vec();
        let grant: Value = serde_json::from_slice(body.as_deref().unwrap_or_default()).unwrap_or_default();
        let answered = || format!("{status}{}", reason(&grant, &[&login, &encoded, secret]));
        if matches!(status, 400 | 401 | 403) {
            return Err(TokenError::Denied(answered()));
        }
        body.map_err(down)?;
        let text =
            grant["access_token"].as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
        let text = text
            .ok_or_else(|| TokenError::Down(format!("it answered {}, with no access_token", answered())))?;
        // Some endpoints give the number as a string.
        let life = grant["expires_in"].as_f64().or_else(|| grant["expires_in"].as_str()?.parse().ok());
        let life = life.filter(|life| *life > 0.0).unwrap_or(USUAL_LIFE).min(86_400.0);
        let renew_at = asked + Duration::from_secs_f64(RENEWED_AT * life);
        Ok(AccessToken { text: text.into(), expires: asked_millis + (1000.0 * life) as i64, renew_at })
    }
}

/// An answer's `error` and `error_description`, quoted after a space, or nothing. Secrets are hidden, since the
/// endpoint may echo what we sent, whole or cut.
fn reason(answer: &Value, secrets: &[&str]) -> String {
    const HIDDEN: &str = "(hidden)";
    let parts = ["error", "error_description"].into_iter().filter_map(|name| answer[name].as_str());
    let mut text = Vec::from_iter(parts).join(": ");
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        text = text.replace(secret, HIDDEN);
    }
    let pieces: HashSet<_> =
        secrets.iter().flat_map(|secret| secret.as_bytes().windows(ECHO_BYTES)).collect();
    let is_echo = |word: &str| word.as_bytes().windows(ECHO_BYTES).any(|piece| pieces.contains(piece));
    let words = text.split_whitespace().map(|word| if is_echo(word) { HIDDEN } else { word });
    let text = Vec::from_iter(words).join(" ");
    // The RFC allows only printable ASCII here.
    let shown = text.chars().take(MAX_REASON_BYTES).map(|c| if matches!(c, ' '..='~') { c } else { '?' });
    if text.is_empty() { text } else { format!(" \"{}\"", String::from_iter(shown)) }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_reason_is_short_printable_and_free_of_secrets() {
        let shown = |description: &str| {
            reason(
                &json!({"error": "invalid_client", "error_description": description}),
                &["a b", "0123456789ab", ""],
            )
        };
        assert_eq!(shown("No such\r\nclient\u{1b}[2J\u{202e}"), r#" "invalid_client: No such client?[2J?""#);
        assert_eq!(shown("not 'a b' or 012345678..."), r#" "invalid_client: not '(hidden)' or (hidden)""#);
        assert_eq!(shown(&"é".repeat(9000)).len(), MAX_REASON_BYTES + 3);
        for wordless in [json!(null), json!({"error": {"code": 1}}), json!(["error"])] {
            assert_eq!(reason(&wordless, &[]), "");
        }
    }
}
