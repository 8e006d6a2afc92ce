//! SASL OAUTHBEARER with OIDC client credentials: one token for all our clients, renewed by a thread.
//!
//! librdkafka can do this itself, but only if libcurl was on the machine that built it. So its properties
//! are taken out of each client's configuration, and served here.

use std::ffi::CString;
use std::ops::Deref;
use std::ptr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rdkafka::bindings as sys;

use crate::http_client::{AccessToken, TokenError, TokenSource};
use crate::kafka::fault::Fault;
use crate::settings::{KafkaSettings, OAuthSettings, OIDC_PROPERTIES as PROPERTIES};

const TICK: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);

/// The login that all clients share, since a process has one set of Kafka settings.
static LOGIN: Mutex<Option<Login>> = Mutex::new(None);

/// The current token, and the clients that must be given each new one.
struct Login {
    token: AccessToken,
    /// The SASL extensions: names and values in turn.
    extensions: Vec<CString>,
    /// The addresses of live clients.
    clients: Vec<usize>,
}

/// A client that gets each new token for as long as it lives.
pub struct SignedIn<Client> {
    client: Client,
    address: usize,
}

/// The source of OIDC tokens, or `None` if OIDC is not configured. It makes no request yet.
pub fn token_source(kafka: &KafkaSettings) -> Result<Option<TokenSource>, Fault> {
    if !kafka.uses_oidc() {
        return Ok(None);
    }
    let [_, token_url, client_id, secret, scope, _, ca_file] =
        PROPERTIES.map(|name| kafka.property(name).unwrap_or_default().to_owned());
    if [&token_url, &client_id, &secret].iter().any(|value| value.is_empty()) {
        return Err(Fault::Stop(format!("OIDC needs {} in kafka.properties", PROPERTIES[1..4].join(", "))));
    }
    let settings =
        OAuthSettings { token_url, client_id, client_secret: toml::Value::from(secret).into(), scope };
    TokenSource::new(settings, &ca_file)
        .map(Some)
        .map_err(|why| Fault::Stop(format!("kafka.properties.https.ca.location: {why}")))
}

impl<Client> SignedIn<Client> {
    /// Registers a client for tokens. `native` must give the client's own handle. The first call waits for the first
    /// token.
    pub fn new(
        kafka: &KafkaSettings,
        client: Client,
        native: fn(&Client) -> *mut sys::rd_kafka_t,
    ) -> Result<Self, Fault> {
        let (address, mut login) = (native(&client).expose_provenance(), login());
        if login.is_none()
            && let Some(source) = token_source(kafka)?
        {
            *login = Some(Login::start(kafka, source.into())?);
        }
        if let Some(login) = &mut *login {
            login.give_token(address).map_err(Fault::Stop)?;
            login.clients.push(address);
        }
        Ok(Self { client, address })
    }
}

impl<Client> Deref for SignedIn<Client> {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl<Client> Drop for SignedIn<Client> {
    fn drop(&mut self) {
        login().iter_mut().for_each(|login| login.clients.retain(|&address| address != self.address));
    }
}

impl Login {
    /// Fetches the first token, and starts the thread that renews it.
    fn start(kafka: &KafkaSettings, source: Arc<TokenSource>) -> Result<Self, Fault> {
        let pairs = kafka.property("sasl.oauthbearer.extensions").unwrap_or_default().split_terminator(',');
        let pairs = pairs.map(|pair| {
            pair.split_once('=').map(|(name, value)| [name, value].map(|text| CString::new(text.trim()).ok()))
        });
        let extensions = pairs.flat_map(|pair| pair.unwrap_or_default()).collect::<Option<_>>().ok_or_else(|| {
            Fault::Stop("kafka.properties.sasl.oauthbearer.extensions must be name=value pairs with commas between them".into())
        })?;
        let token = source.token().map_err(|error| Fault::Stop(explained(&error)))?;
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(TICK);
                // The old token serves until it expires, so a failure here only warns.
                let renewed = source.token().map_err(|error| explained(&error));
                if let Err(why) =
                    renewed.and_then(|token| login().as_mut().map_or(Ok(()), |login| login.renew(token)))
                {
                    tracing::warn!("{why}");
                    std::thread::sleep(RETRY);
                }
            }
        });
        Ok(Self { token, extensions, clients: Vec::new() })
    }

    fn renew(&mut self, token: AccessToken) -> Result<(), String> {
        if std::mem::replace(&mut self.token, token) == self.token {
            return Ok(());
        }
        self.clients.iter().try_for_each(|&address| self.give_token(address))
    }

    fn give_token(&self, address: usize) -> Result<(), String> {
        // A client that is made while the endpoint is down waits for the next token.
        if self.token.expires <= jiff::Timestamp::now().as_millisecond() + 100 {
            return Ok(());
        }
        let text = CString::new(self.token.text.as_str()).map_err(|error| error.to_string())?;
        let (mut extensions, mut why) =
            (Vec::from_iter(self.extensions.iter().map(|text| text.as_ptr())), [0_u8; 256]);
        // SAFETY: a client leaves the list, under the lock that we hold, before it is destroyed. The call copies its
        // strings.
        let outcome = unsafe {
            sys::rd_kafka_oauthbearer_set_token(
                ptr::with_exposed_provenance_mut(address),
                text.as_ptr(),
                self.token.expires,
                c"sast".as_ptr(),
                extensions.as_mut_ptr(),
                extensions.len(),
                why.as_mut_ptr().cast(),
                why.len(),
            )
        };
        if outcome == sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR {
            return Ok(());
        }
        let why = String::from_utf8_lossy(why.split(|&byte| byte == 0).next().unwrap_or_default());
        Err(format!(
            "cannot use the OAuth token ({why}); check security.protocol and sasl.mechanism in kafka.properties"
        ))
    }
}

fn explained(error: &TokenError) -> String {
    let suspects = if matches!(error, TokenError::Denied(_)) { &PROPERTIES[2..5] } else { &PROPERTIES[1..2] };
    format!("{error}; check {} in kafka.properties", suspects.join(", "))
}

fn login() -> MutexGuard<'static, Option<Login>> {
    LOGIN.lock().unwrap_or_else(PoisonError::into_inner)
}
