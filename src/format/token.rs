//! An OAuth access token for the registry, by the client credentials grant of RFC 6749, renewed in time.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use ureq::Agent;

use super::registry::{RegistryError, percent_encode};
use crate::settings::OAuthSettings;

/// For an endpoint that does not say.
const USUAL_LIFE: f64 = 300.0;
/// A token is renewed after this share of its life, as librdkafka's are.
const RENEWED_AT: f64 = 0.8;

pub struct Token {
    settings: OAuthSettings,
    /// The `Authorization` header, and when to renew it.
    current: Mutex<Option<(String, Instant)>>,
}

impl Token {
    pub fn new(settings: &OAuthSettings) -> Option<Self> {
        (!settings.token_url.is_empty())
            .then(|| Self { settings: settings.clone(), current: Mutex::default() })
    }

    pub fn authorization(&self, agent: &Agent) -> Result<String, RegistryError> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        current.take_if(|(_, renew_at)| Instant::now() >= *renew_at);
        match &*current {
            Some((header, _)) => Ok(header.clone()),
            None => Ok(current.insert(self.fetch(agent)?).0.clone()),
        }
    }

    /// The registry has refused it, so the next call gets another.
    pub fn discard(&self) {
        *self.current.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn fetch(&self, agent: &Agent) -> Result<(String, Instant), RegistryError> {
        let OAuthSettings { token_url, client_id, client_secret, scope } = &self.settings;
        let login = format!("{}:{}", percent_encode(client_id), percent_encode(client_secret.expose()));
        let form = [("grant_type", "client_credentials"), ("scope", scope)];
        let request =
            agent.post(token_url).header("Authorization", format!("Basic {}", BASE64_STANDARD.encode(login)));
        let down = |why: &dyn std::fmt::Display| {
            RegistryError::Down(format!("no token from registry.oauth.token_url: {why}"))
        };
        let asked = Instant::now();
        let mut answer = request
            .send_form(form.into_iter().filter(|(_, value)| !value.is_empty()))
            .map_err(|error| down(&error))?;
        let status = answer.status().as_u16();
        if matches!(status, 400 | 401 | 403) {
            return Err(RegistryError::Denied(format!(
                "registry.oauth.token_url answered {status}; check client_id, client_secret and scope in registry.oauth"
            )));
        }
        let body =
            answer.body_mut().with_config().limit(1 << 20).read_to_vec().map_err(|error| down(&error))?;
        let grant: Value = serde_json::from_slice(&body).unwrap_or_default();
        let token =
            grant["access_token"].as_str().filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic()));
        let token = token.ok_or_else(|| down(&format!("it answered {status}, with no access_token")))?;
        // Some endpoints give the number as a string.
        let life = grant["expires_in"].as_f64().or_else(|| grant["expires_in"].as_str()?.parse().ok());
        let life = life.filter(|life| *life >= 0.0).unwrap_or(USUAL_LIFE).min(86_400.0);
        Ok((format!("Bearer {token}"), asked + Duration::from_secs_f64(RENEWED_AT * life)))
    }
}
