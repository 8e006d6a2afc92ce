//! A client of Confluent's schema registry API. Every call blocks; `catalog` caches and retries.
//!
//! `schema_registry_converter` gives no subject when it looks up an id, so it cannot find an id in another context.
//! It fetches no OAuth token, and would bring in `reqwest` as a second HTTP client.

use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::http_client::{CallError, Endpoint, TokenError, percent_encode};
use crate::settings::{ServiceSettings, Settings};
use crate::wording::quoted_start;

const MAX_REFERENCES: usize = 256;
const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";
/// The registry's codes for no such subject, version or schema. A 404 without one may come from a
/// proxy or a wrong path.
const NOT_FOUND_CODES: [u32; 3] = [40401, 40402, 40403];
const OAUTH_HINT: &str = ". With OAuth, Confluent Cloud also needs registry.headers.target-sr-cluster and \
                          registry.headers.Confluent-Identity-Pool-Id";

/// How a record names its schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Number(i32),
    Guid(uuid::Uuid),
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(id) => id.fmt(f),
            Self::Guid(guid) => guid.fmt(f),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    /// No usable answer came. One may come later.
    #[error("{0}")]
    Down(String),
    /// Every address answered that it has no such route, as a wrong one would too.
    #[error("{0}")]
    NoRoute(String),
    /// The registry does not trust us, or we do not trust it.
    #[error("{0}")]
    Denied(String),
    /// The registry has no such thing.
    #[error("{0}")]
    NotFound(String),
    /// The registry understood the request, and will never grant it.
    #[error("{0}")]
    Rejected(String),
}

/// A schema as the registry gives it.
#[derive(Deserialize)]
pub struct Registered {
    pub schema: String,
    /// `AVRO`, `JSON` or `PROTOBUF`. Absent means Avro.
    #[serde(rename = "schemaType")]
    pub kind: Option<String>,
    references: Option<Vec<Reference>>,
    /// The schema's subject. Outside the default context it begins with its context, as in `:.staging:orders-value`.
    subject: Option<String>,
}

impl Registered {
    /// The reference with its context. One that names none is in this schema's context.
    fn qualified(&self, reference: &Reference) -> Reference {
        let context = self.subject.as_ref().and_then(|subject| subject.strip_prefix(":.")?.split_once(':'));
        match context.filter(|_| !reference.subject.starts_with(":.")) {
            Some((context, _)) => {
                Reference { subject: format!(":.{context}:{}", reference.subject), ..reference.clone() }
            }
            None => reference.clone(),
        }
    }
}

#[derive(Clone, PartialEq, Deserialize)]
struct Reference {
    /// What a Protobuf schema imports it as.
    #[serde(default)]
    name: String,
    subject: String,
    version: i32,
}

#[derive(Clone)]
pub struct Registry {
    endpoints: Vec<Endpoint>,
    /// Advice to add to the message when the registry denies us access.
    hint: &'static str,
}

impl Registry {
    /// The client, or `None` if `registry.url` is not set. It makes no call.
    pub fn new(settings: &ServiceSettings) -> Result<Option<Self>, String> {
        let endpoints = Endpoint::all(settings).map_err(|why| format!("registry.ca_file: {why}"))?;
        let hint = if settings.oauth.token_url.is_empty() { "" } else { OAUTH_HINT };
        Ok((!endpoints.is_empty()).then_some(Self { endpoints, hint }))
    }

    /// Fetches a schema. `subject` tells the registry in which context to look for a numbered id.
    pub fn schema(&self, id: SchemaId, subject: &str) -> Result<Registered, RegistryError> {
        match id {
            SchemaId::Number(id) => {
                match self.call(&format!("schemas/ids/{id}?subject={}", percent_encode(subject)), None) {
                    // A producer may name its subjects otherwise, and a registry may insist on the one given.
                    Err(RegistryError::NotFound(_)) => self.numbered(id),
                    answer => answer,
                }
            }
            SchemaId::Guid(guid) => match self.call(&format!("schemas/guids/{guid}"), None) {
                Err(RegistryError::NoRoute(_)) if self.is_registry() => {
                    Err(RegistryError::NotFound("the schema registry gives its schemas no GUIDs".into()))
                }
                answer => answer,
            },
        }
    }

    fn numbered(&self, id: i32) -> Result<Registered, RegistryError> {
        self.call(&format!("schemas/ids/{id}"), None)
    }

    /// Whether the address is a registry at all, tried on routes that all registries have. That tells a missing route
    /// from a wrong address.
    fn is_registry(&self) -> bool {
        // The list of subjects may be forbidden or huge, so first we ask for a schema that cannot exist.
        matches!(self.numbered(i32::MAX), Ok(_) | Err(RegistryError::NotFound(_)))
            || self.call::<Vec<IgnoredAny>>("subjects", None).is_ok()
    }

    /// The names and texts of the schemas that `schema` refers to, directly or not, each after those that it needs.
    pub fn references(&self, schema: &Registered) -> Result<Vec<(String, String)>, RegistryError> {
        let mut texts = Vec::new();
        self.gather(schema, &mut Vec::new(), &mut texts)?;
        Ok(texts)
    }

    fn gather(
        &self,
        schema: &Registered,
        seen: &mut Vec<Reference>,
        texts: &mut Vec<(String, String)>,
    ) -> Result<(), RegistryError> {
        for reference in schema.references.iter().flatten().map(|reference| schema.qualified(reference)) {
            if seen.contains(&reference) {
                continue;
            }
            if seen.len() == MAX_REFERENCES {
                return Err(RegistryError::Rejected(format!("it has over {MAX_REFERENCES} references")));
            }
            seen.push(reference.clone());
            // Old records may need a version that has since been soft-deleted.
            let (subject, version) = (percent_encode(&reference.subject), reference.version);
            let mut referred: Registered =
                self.call(&format!("subjects/{subject}/versions/{version}?deleted=true"), None)?;
            referred.subject.get_or_insert(reference.subject);
            self.gather(&referred, seen, texts)?;
            texts.push((reference.name, referred.schema));
        }
        Ok(())
    }

    /// The id of an Avro schema under `subject`, if it is there. This needs only the right to read.
    pub fn find(&self, subject: &str, schema: &str) -> Result<Option<i32>, RegistryError> {
        match self.post(&format!("subjects/{}", percent_encode(subject)), schema) {
            Err(RegistryError::NotFound(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    pub fn register(&self, subject: &str, schema: &str) -> Result<i32, RegistryError> {
        self.post(&format!("subjects/{}/versions", percent_encode(subject)), schema)
    }

    fn post(&self, path: &str, schema: &str) -> Result<i32, RegistryError> {
        #[derive(Deserialize)]
        struct Registration {
            id: i32,
        }
        let body = serde_json::json!({ "schema": schema }).to_string();
        self.call(path, Some(&body)).map(|Registration { id }| id)
    }

    /// Asks each address in turn, until one is up.
    fn call<T: DeserializeOwned>(&self, path: &str, body: Option<&str>) -> Result<T, RegistryError> {
        let (mut failures, mut all_lack_the_route) = (Vec::new(), true);
        for endpoint in &self.endpoints {
            let answer = match endpoint.call(path, body.map(|text| (MEDIA_TYPE, text))) {
                Ok(answer) => read(&endpoint.base, answer, self.hint),
                Err(CallError::Transport(error)) => Err(unreachable_at(&endpoint.base, &error)),
                Err(CallError::Token(error)) => {
                    let is_denied = matches!(error, TokenError::Denied(_));
                    let why = format!("{error}; check registry.oauth");
                    return Err(if is_denied {
                        RegistryError::Denied(why)
                    } else {
                        RegistryError::Down(why)
                    });
                }
            };
            match answer {
                Err(RegistryError::Down(why)) => {
                    failures.push(why);
                    all_lack_the_route = false;
                }
                Err(RegistryError::NoRoute(why)) => failures.push(why),
                settled => return settled,
            }
        }
        Err(if all_lack_the_route { RegistryError::NoRoute } else { RegistryError::Down }(
            failures.join("; "),
        ))
    }
}

/// For `sast check`: a finding, or `None` if no registry is configured. It registers nothing.
pub fn check_registry(settings: &Settings) -> Result<Option<String>, String> {
    let Some(registry) = Registry::new(&settings.registry)? else { return Ok(None) };
    let subjects: Vec<IgnoredAny> = registry.call("subjects", None).map_err(|error| error.to_string())?;
    Ok(Some(format!("the schema registry answers, and lists {} subjects", subjects.len())))
}

fn read<T: DeserializeOwned>(
    base: &str,
    (status, body): (u16, Vec<u8>),
    hint: &str,
) -> Result<T, RegistryError> {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct RegistryErrorBody {
        error_code: u32,
        message: String,
    }
    let not_a_registry =
        |what: &str| format!("{base} answered {what}, unlike a schema registry; check registry.url");
    if (200..300).contains(&status) {
        // A server may give its own web page for any path that it does not know.
        return serde_json::from_slice(&body)
            .map_err(|_| RegistryError::NoRoute(not_a_registry("with something else")));
    }
    let RegistryErrorBody { error_code, message } = serde_json::from_slice(&body).unwrap_or_default();
    let answered = format!("the schema registry at {base} answered {status}");
    let explained = format!("{answered} {}", quoted_start(&message, 300));
    Err(match status {
        // The message is left out, since a server may echo what it was sent.
        401 => RegistryError::Denied(format!(
            "{answered}: authentication failed; check registry.username and registry.password, registry.token or registry.oauth{hint}"
        )),
        403 => RegistryError::Denied(format!(
            "{answered}: these credentials need the right to use its subjects{hint}"
        )),
        404 if NOT_FOUND_CODES.contains(&error_code) => RegistryError::NotFound(explained),
        409 | 422 => RegistryError::Rejected(explained),
        400 | 404 | 405 | 501 => RegistryError::NoRoute(not_a_registry(&status.to_string())),
        408 | 429 | 500.. => RegistryError::Down(explained),
        _ => RegistryError::Down(not_a_registry(&status.to_string())),
    })
}

fn unreachable_at(base: &str, error: &ureq::Error) -> RegistryError {
    if error.to_string().contains("certificate") {
        return RegistryError::Denied(format!(
            "cannot trust the schema registry at {base} ({error}); registry.ca_file must hold the CA of its \
             certificate, and that must name this host"
        ));
    }
    RegistryError::Down(format!(
        "cannot reach the schema registry at {base} ({error}); check that it is up, and registry.url"
    ))
}
