//! A client of Prometheus's HTTP API, which Thanos, Mimir and others have too. Every call blocks.
//!
//! `prometheus-http-query` is asynchronous and tied to `reqwest`, so it could not share the logins, OAuth tokens and
//! bounds of our `Endpoint`.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::http_client::{CallError, Endpoint, TokenError, percent_encode};
use crate::settings::ServiceSettings;
use crate::wording::quoted_start;

/// How long a call may take: a little over the two minutes after which Prometheus ends a query itself.
const TIMEOUT: Duration = Duration::from_secs(130);
const MAX_ANSWER_BYTES: u64 = 256 << 20;
/// The waits before each further try, in all about a minute.
const BACKOFF: [u64; 7] = [250, 1000, 2000, 4000, 8000, 16_000, 30_000];
/// What servers say when a query asks for too much. They agree on no status for it.
const SIGNS_OF_A_LIMIT: [&str; 7] =
    ["limit", "exceed", "too many", "too large", "too long", "timed out", "deadline"];

pub struct PrometheusApi {
    endpoint: Endpoint,
    /// Whether any call has succeeded. Until one has, a failure to connect is taken for a wrong
    /// address, and not retried.
    has_answered: bool,
    warnings: BTreeSet<String>,
}

#[derive(Debug)]
pub enum ApiError {
    /// The query asked for too much, and a smaller one may succeed.
    TooMuch(String),
    Failed(String),
}

/// The bytes of an answer. Its parsed series borrow from it.
pub struct QueryAnswer(Vec<u8>);

#[derive(Deserialize)]
pub struct AnswerSeries<'a> {
    #[serde(borrow)]
    pub metric: BTreeMap<Cow<'a, str>, Cow<'a, str>>,
    /// The samples: each a time in seconds, and a number as text. A native histogram has none.
    #[serde(borrow, default)]
    pub values: Vec<(f64, &'a str)>,
}

#[derive(Deserialize)]
struct AnswerBody<Data> {
    data: Data,
    warnings: Option<Vec<String>>,
}

impl PrometheusApi {
    pub fn new(settings: &ServiceSettings) -> Result<Self, String> {
        let endpoints = Endpoint::all(settings).map_err(|why| format!("prometheus.ca_file: {why}"))?;
        let Ok([mut endpoint]) = <[_; 1]>::try_from(endpoints) else {
            return Err("prometheus.url must be one address".into());
        };
        // People copy the address from a browser, or from a query.
        let pages = ["/api/v1/query_range", "/api/v1/query", "/api/v1", "/graph", "/query"];
        let base = pages
            .iter()
            .find_map(|page| endpoint.base.strip_suffix(page).filter(|base| !base.ends_with('/')));
        endpoint.base = base.unwrap_or(&endpoint.base).to_owned();
        Ok(Self {
            endpoint: endpoint.with_limits(TIMEOUT, MAX_ANSWER_BYTES),
            has_answered: false,
            warnings: BTreeSet::new(),
        })
    }

    pub fn base(&self) -> &str {
        &self.endpoint.base
    }

    /// The raw samples in a span. Prometheus 2 also gives those of the millisecond before it.
    pub fn samples(&mut self, selector: &str, span: &Range<i64>) -> Result<QueryAnswer, ApiError> {
        let query = format!("{selector}[{}ms]", span.end - span.start);
        self.call("query", Some(&form(&[("query", &query), ("time", &seconds(span.end - 1))])))
    }

    /// The series that are not stale at each `step` from `first` to `last`.
    pub fn presence(
        &mut self,
        selector: &str,
        [first, last, step]: [i64; 3],
    ) -> Result<QueryAnswer, ApiError> {
        let [start, end, step] = [first, last, step].map(seconds);
        self.call(
            "query_range",
            Some(&form(&[("query", selector), ("start", &start), ("end", &end), ("step", &step)])),
        )
    }

    /// The metric names of the series that match, sorted.
    pub fn names(&mut self, selector: &str, span: &Range<i64>) -> Result<Vec<String>, ApiError> {
        let query =
            form(&[("match[]", selector), ("start", &seconds(span.start)), ("end", &seconds(span.end))]);
        let answer = self.call(&format!("label/__name__/values?{query}"), None)?;
        Ok(self.data::<Option<BTreeSet<String>>>(&answer)?.into_iter().flatten().collect())
    }

    /// The server's external labels, which remote write adds to each series and queries do not. Only
    /// Prometheus itself reports any.
    pub fn external_labels(&mut self) -> Result<Vec<(String, String)>, ApiError> {
        const ROUTE: &str = "status/config";
        let answer = match self.endpoint.call(&format!("api/v1/{ROUTE}"), None) {
            Ok((200, answer)) => answer,
            Ok((401 | 403, _)) => {
                tracing::warn!(
                    "{} refuses api/v1/{ROUTE}, so any external labels of its own are not added",
                    self.base()
                );
                Vec::new()
            }
            Ok((429 | 502..=504, _)) | Err(_) => self.call(ROUTE, None)?.0,
            Ok(_) => Vec::new(),
        };
        let config: serde_json::Value = serde_json::from_slice(&answer).unwrap_or_default();
        Ok(external_labels_in(config["data"]["yaml"].as_str().unwrap_or_default()))
    }

    pub fn series<'a>(&mut self, answer: &'a QueryAnswer) -> Result<Vec<AnswerSeries<'a>>, ApiError> {
        #[derive(Deserialize)]
        struct Matrix<'a> {
            #[serde(borrow)]
            result: Option<Vec<AnswerSeries<'a>>>,
        }
        Ok(self.data::<Matrix<'a>>(answer)?.result.unwrap_or_default())
    }

    fn data<'a, Data: Deserialize<'a>>(&mut self, answer: &'a QueryAnswer) -> Result<Data, ApiError> {
        let AnswerBody { data, warnings } =
            serde_json::from_slice(&answer.0).map_err(|_| self.not_an_api("with something else"))?;
        // Thanos warns in this way when it has left a store out.
        for warning in warnings.into_iter().flatten().map(|warning| quoted(&warning)) {
            if self.warnings.len() < 10 && self.warnings.insert(warning.clone()) {
                tracing::warn!("{} warns, so the history may have gaps: {warning}", self.base());
            }
        }
        Ok(data)
    }

    fn call(&mut self, route: &str, form: Option<&str>) -> Result<QueryAnswer, ApiError> {
        let mut waits = BACKOFF.iter().map(|&millis| Duration::from_millis(millis));
        loop {
            let body = form.map(|form| ("application/x-www-form-urlencoded", form));
            let (outcome, base) = (self.endpoint.call(&format!("api/v1/{route}"), body), self.base());
            let why = match outcome {
                Ok((200, answer)) => {
                    self.has_answered = true;
                    return Ok(QueryAnswer(answer));
                }
                Ok((status, answer)) => self.complaint(status, &answer)?,
                Err(CallError::Transport(
                    error @ (ureq::Error::BodyExceedsLimit(_) | ureq::Error::Timeout(_)),
                )) if self.has_answered => {
                    return Err(ApiError::TooMuch(format!("{base}: {error}")));
                }
                Err(CallError::Token(error @ TokenError::Down(_))) if self.has_answered => error.to_string(),
                Err(CallError::Token(error)) => {
                    return Err(ApiError::Failed(format!("{error}; check prometheus.oauth")));
                }
                Err(error) if self.has_answered => format!("cannot reach {base} ({error})"),
                Err(error) => {
                    let suspect = if error.to_string().contains("certificate") {
                        "prometheus.ca_file"
                    } else {
                        "the address"
                    };
                    return Err(ApiError::Failed(format!("cannot reach {base} ({error}); check {suspect}")));
                }
            };
            let wait = waits.next().ok_or_else(|| ApiError::Failed(why.clone()))?;
            tracing::warn!("{why}; trying again");
            std::thread::sleep(wait);
        }
    }

    /// Sorts a failed request by its answer: `Ok` with the reason if the same request may yet
    /// succeed, and else an error.
    fn complaint(&self, status: u16, answer: &[u8]) -> Result<String, ApiError> {
        #[derive(Deserialize)]
        struct PrometheusErrorBody {
            error: String,
            #[serde(rename = "status")]
            _status: IgnoredAny,
        }
        let said = serde_json::from_slice::<PrometheusErrorBody>(answer).map(|complaint| complaint.error);
        let text = said.as_deref().map_or_else(|_| String::from_utf8_lossy(answer), Cow::from);
        let why = format!("{} answered {status} {}", self.base(), quoted(text.trim()));
        let is_of_a_limit = SIGNS_OF_A_LIMIT.iter().any(|sign| text.to_lowercase().contains(sign));
        match status {
            401 | 403 => Err(ApiError::Failed(format!(
                "{} answered {status}; check prometheus.username and prometheus.password, prometheus.token, or prometheus.headers",
                self.base()
            ))),
            429 => Ok(why),
            400 if text.contains("parse error") => Err(ApiError::Failed(format!(
                "{why}; --match takes a series selector, such as up or '{{job=\"api\"}}'"
            ))),
            413 | 504 => Err(ApiError::TooMuch(why)),
            400 | 422 | 500.. if is_of_a_limit => Err(ApiError::TooMuch(why)),
            408 | 500.. => Ok(why),
            _ if said.is_ok() => Err(ApiError::Failed(why)),
            _ => Err(self.not_an_api(&status.to_string())),
        }
    }

    fn not_an_api(&self, how: &str) -> ApiError {
        ApiError::Failed(format!(
            "{} answered {how}, unlike Prometheus's API; give the address that comes before /api/v1/query",
            self.base()
        ))
    }
}

impl From<ApiError> for String {
    fn from((ApiError::TooMuch(why) | ApiError::Failed(why)): ApiError) -> Self {
        why
    }
}

pub fn millis(seconds: f64) -> i64 {
    (1000.0 * seconds).round() as i64
}

fn seconds(millis: i64) -> String {
    format!("{:.3}", millis as f64 / 1000.0)
}

fn form(fields: &[(&str, &str)]) -> String {
    let spelt =
        fields.iter().map(|(name, value)| format!("{}={}", percent_encode(name), percent_encode(value)));
    spelt.collect::<Vec<_>>().join("&")
}

/// The server's own text, short and with no control characters.
fn quoted(text: &str) -> String {
    quoted_start(text, 300)
}

/// The external labels in Prometheus's configuration. It prints that itself, always in one layout, so no
/// YAML parser is needed.
pub(super) fn external_labels_in(yaml: &str) -> Vec<(String, String)> {
    let unquoted = |text: &str| match text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
        Some(inner) => inner.replace("''", "'"),
        None => serde_json::from_str(text).unwrap_or_else(|_| text.to_owned()),
    };
    let block = yaml.lines().skip_while(|line| *line != "  external_labels:").skip(1);
    let pairs = block.map_while(|line| line.strip_prefix("    ")).filter_map(|line| line.split_once(": "));
    pairs.map(|(name, value)| (unquoted(name), unquoted(value))).collect()
}
