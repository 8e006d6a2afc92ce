//! Alerts as requests to one Alertmanager. Each is of a size that a proxy takes, and no alert holds up another.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::Serialize;

use super::alert::Alert;
use super::book::{BookedAlert, LIFE, State};
use crate::http_client::{CallError, Endpoint};

/// The largest request: half of what nginx takes by default.
const REQUEST_BYTES: usize = 512 << 10;
const ALERTS_A_REQUEST: usize = 500;
/// How long a smaller size, learned from a 413, is kept. The proxy's limit may have been raised since.
const BOUND_LASTS: Duration = Duration::from_secs(600);

/// Sends batches of alerts to one endpoint, and remembers the size that it takes.
pub struct Requests<'a> {
    endpoint: &'a Endpoint,
    /// The most bytes that a request may have, by a 413, and since when.
    bound: Option<(usize, Instant)>,
}

/// The alerts that were refused even alone, and why the first was.
#[derive(Default)]
pub struct RefusedAlerts {
    pub alerts: usize,
    pub why: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PostableAlert<'a> {
    #[serde(flatten)]
    alert: &'a Alert,
    starts_at: String,
    ends_at: String,
}

impl<'a> Requests<'a> {
    pub fn to(endpoint: &'a Endpoint) -> Self {
        Self { endpoint, bound: None }
    }

    /// Sends the alerts, in as many requests as they need. An error says why no more could be sent, for
    /// the log and the page.
    pub fn deliver(&mut self, entries: &[BookedAlert]) -> Result<RefusedAlerts, String> {
        self.bound.take_if(|(_, since)| since.elapsed() > BOUND_LASTS);
        let (mut refused, mut rest) =
            (RefusedAlerts::default(), entries.iter().map(|entry| (entry, json_of(entry))).peekable());
        loop {
            let (mut room, mut request) = (self.bound.map_or(REQUEST_BYTES, |(bytes, _)| bytes), Vec::new());
            while request.len() < ALERTS_A_REQUEST
                && let Some(alert) = rest.next_if(|(_, json)| request.is_empty() || json.len() < room)
            {
                room = room.saturating_sub(alert.1.len() + 1);
                request.push(alert);
            }
            self.send(&request, &mut refused)?;
            if rest.peek().is_none() {
                return Ok(refused);
            }
        }
    }

    /// Halves a request that is refused for its size or its content, until the alerts at fault stand alone.
    fn send(&mut self, alerts: &[(&BookedAlert, String)], refused: &mut RefusedAlerts) -> Result<(), String> {
        let body =
            format!("[{}]", alerts.iter().map(|(_, json)| json.as_str()).collect::<Vec<_>>().join(","));
        let status = match self.endpoint.call("api/v2/alerts", Some(("application/json", &body))) {
            Ok((200..300, _)) => return Ok(()),
            Ok((status @ (400 | 413 | 422), _)) if !alerts.is_empty() => status,
            // A proxy may hang up on a large body, before its answer can be read.
            Err(CallError::Transport(ureq::Error::Io(error)))
                if is_hang_up(&error) && !alerts.is_empty() && self.send(&[], refused).is_ok() =>
            {
                413
            }
            other => return Err(explain(other.map(|(status, _)| status))),
        };
        if let [(entry, _)] = alerts {
            let key = entry.alert.labels.get("key").map_or("", |key| &key[..key.floor_char_boundary(100)]);
            refused.alerts += 1;
            refused.why.get_or_insert_with(|| {
                format!("that of key {key:?} has {} bytes, and got {status}", body.len())
            });
            return Ok(());
        }
        if status == 413 {
            self.bound = Some((body.len() / 2, Instant::now()));
        }
        alerts.chunks(alerts.len().div_ceil(2)).try_for_each(|half| self.send(half, refused))
    }
}

fn json_of(entry: &BookedAlert) -> String {
    let (now, wall) = (Instant::now(), Timestamp::now());
    // Alerts have the clock's time and not the event's, since Alertmanager does not wait for the rest of a group
    // whose first alert is old.
    let at = |instant| wall - now.saturating_duration_since(instant);
    let ends = if entry.state == State::Firing { wall + LIFE } else { at(entry.since) };
    let (starts_at, ends_at) = (format!("{:.3}", at(entry.fired)), format!("{ends:.3}"));
    serde_json::to_string(&PostableAlert { alert: &entry.alert, starts_at, ends_at })
        .expect("an alert is plain data")
}

fn is_hang_up(error: &std::io::Error) -> bool {
    matches!(error.kind(), std::io::ErrorKind::BrokenPipe | std::io::ErrorKind::ConnectionReset)
}

fn explain(answer: Result<u16, CallError>) -> String {
    match answer {
        Ok(status @ (401 | 403)) => format!(
            "it answered {status}; check alertmanager.username and password, alertmanager.token or alertmanager.oauth"
        ),
        Ok(status @ (300..=399 | 404 | 405)) => {
            format!("it answered {status}; check alertmanager.url, which must not include /api/v2")
        }
        Ok(status) => format!("it answered {status}"),
        Err(CallError::Token(error)) => format!("{error}; check alertmanager.oauth"),
        Err(CallError::Transport(error)) => error.to_string(),
    }
}
