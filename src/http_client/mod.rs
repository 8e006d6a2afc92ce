//! Calls to HTTP services through `ureq`, with the credentials and CA certificates from their settings. Every call
//! blocks.

mod token;

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ureq::http::{Request, Response};
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider};
use ureq::{Agent, AsSendBody};

use crate::settings::{ServiceSettings, Url};
pub use token::{AccessToken, TokenError, TokenSource};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: u64 = 4 << 20;

/// One address of a service.
#[derive(Clone)]
pub struct Endpoint {
    /// The URL without any login, so it may be shown.
    pub base: String,
    agent: Agent,
    authorization: Option<String>,
    token: Option<Arc<TokenSource>>,
    headers: Vec<(String, String)>,
    timeout: Duration,
    max_answer_bytes: u64,
}

/// A request's media type and text.
pub type Body<'a> = (&'a str, &'a str);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error(transparent)]
    Transport(#[from] ureq::Error),
}

impl Endpoint {
    /// An endpoint for each address in the settings. It makes no call, and fails only on `ca_file`.
    pub fn all(settings: &ServiceSettings) -> Result<Vec<Self>, String> {
        if settings.url.0.is_empty() {
            return Ok(Vec::new());
        }
        let (ca_file, oauth) = (&settings.ca_file, &settings.oauth);
        let token = (!oauth.token_url.is_empty()).then(|| TokenSource::new(oauth.clone(), ca_file));
        let (agent, token) = (agent(ca_file)?, token.transpose()?.map(Arc::new));
        let endpoint = |url: &Url| Self {
            base: url.base.clone(),
            agent: agent.clone(),
            authorization: authorization(settings, url),
            token: token.clone(),
            headers: settings
                .headers
                .iter()
                .map(|(name, value)| (name.clone(), value.expose().into()))
                .collect(),
            timeout: TIMEOUT,
            max_answer_bytes: MAX_ANSWER_BYTES,
        };
        Ok(settings.url.0.iter().map(endpoint).collect())
    }

    /// The same address, for calls that take long and bring much.
    pub fn with_limits(self, timeout: Duration, max_answer_bytes: u64) -> Self {
        Self { timeout, max_answer_bytes, ..self }
    }

    /// A GET, or with a body a POST. Returns the status and the answer.
    pub fn call(&self, path: &str, body: Option<Body<'_>>) -> Result<(u16, Vec<u8>), CallError> {
        let token = self.token.as_ref().map(|source| source.token()).transpose()?;
        let bearer = token.map(|token| format!("Bearer {}", token.text));
        let answer = self.exchange(path, bearer.as_ref().or(self.authorization.as_ref()), body)?;
        if let (Some(token), 401) = (&self.token, answer.0) {
            token.discard();
        }
        Ok(answer)
    }

    fn exchange(
        &self,
        path: &str,
        authorization: Option<&String>,
        body: Option<Body<'_>>,
    ) -> Result<(u16, Vec<u8>), ureq::Error> {
        let mut request = Request::builder().uri(format!("{}/{path}", self.base));
        if let Some(authorization) = authorization {
            request = request.header("Authorization", authorization);
        }
        request = self.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let mut response = match body {
            Some((media_type, text)) => {
                self.run(request.method("POST").header("Content-Type", media_type).body(text)?)
            }
            None => self.run(request.body(())?),
        }?;
        let bytes = response.body_mut().with_config().limit(self.max_answer_bytes).read_to_vec()?;
        Ok((response.status().as_u16(), bytes))
    }

    fn run(&self, request: Request<impl AsSendBody>) -> Result<Response<ureq::Body>, ureq::Error> {
        self.agent.run(self.agent.configure_request(request).timeout_global(Some(self.timeout)).build())
    }
}

/// The HTTP client. It follows no redirect, since that would take the credentials elsewhere.
fn agent(ca_file: &str) -> Result<Agent, String> {
    let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots(ca_file)?);
    let config = Agent::config_builder()
        .tls_config(tls.build())
        .timeout_global(Some(TIMEOUT))
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None)
        .user_agent(concat!("sast/", env!("CARGO_PKG_VERSION")))
        .accept("application/vnd.schemaregistry.v1+json, application/json");
    Ok(config.build().new_agent())
}

fn roots(ca_file: &str) -> Result<RootCerts, String> {
    if ca_file.is_empty() {
        return Ok(RootCerts::PlatformVerifier);
    }
    let pem = std::fs::read(ca_file).map_err(|error| format!("cannot read {ca_file}: {error}"))?;
    let certificates: Vec<_> = ureq::tls::parse_pem(&pem)
        .map_while(Result::ok)
        .filter_map(
            |item| if let PemItem::Certificate(certificate) = item { Some(certificate) } else { None },
        )
        .collect();
    if certificates.is_empty() {
        return Err(format!("{ca_file} holds no certificate in PEM form"));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

fn authorization(settings: &ServiceSettings, url: &Url) -> Option<String> {
    let login = match (settings.token.expose(), settings.username.as_str(), &url.login) {
        ("", "", None) => return None,
        ("", "", Some(login)) => percent_decode_str(login.expose()).collect(),
        ("", username, _) => format!("{username}:{}", settings.password.expose()).into_bytes(),
        (token, ..) => return Some(format!("Bearer {token}")),
    };
    Some(format!("Basic {}", BASE64_STANDARD.encode(login)))
}

/// Escapes all but the unreserved characters of RFC 3986, so the text may stand anywhere in a URL.
pub fn percent_encode(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub fn own_host_name() -> String {
    let name = gethostname::gethostname();
    if name.is_empty() { "localhost".into() } else { name.to_string_lossy().into() }
}
