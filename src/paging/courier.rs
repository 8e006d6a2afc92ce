//! Sends alerts to one Alertmanager, on a thread of its own.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Pager;
use super::requests::{RefusedAlerts, Requests};
use crate::http_client::Endpoint;

/// How often all alerts are sent again, since a restarted Alertmanager has none. Many alerts make it longer.
const REPEAT: Duration = Duration::from_secs(10);
const REPEAT_FOR_EACH: Duration = Duration::from_millis(1);
const SLOWEST_REPEAT: Duration = Duration::from_secs(60);
/// The pause after each delivery, so that changes that come close together share a request.
const PAUSE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);

/// The state of delivery to one Alertmanager.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Delivery {
    pub url: String,
    /// Why the last request failed, if it did.
    pub error: Option<String>,
    pub sent: u64,
    pub failures: u64,
    /// The version of the book that it has.
    #[serde(skip)]
    pub(super) version: u64,
}

/// Sends alerts until the process ends. `place` is the endpoint's index among the deliveries.
pub fn run(pager: &Pager, place: usize, endpoint: &Endpoint) {
    let (mut repeat_at, mut requests) = (Instant::now(), Requests::to(endpoint));
    // An alert that is refused stays an error until a repeat of them all goes through.
    let mut refusal = None;
    loop {
        let wait = repeat_at.saturating_duration_since(Instant::now());
        let waited = pager.changed.wait_timeout_while(pager.desk(), wait, |desk| {
            desk.deliveries[place].version == desk.book.version
        });
        let (mut desk, now) = (waited.unwrap_or_else(PoisonError::into_inner).0, Instant::now());
        let (delivered, version, repeat) =
            (desk.deliveries[place].version, desk.book.version, now >= repeat_at);
        let owed = desk.book.owed(delivered, repeat, now);
        drop(desk);
        if repeat {
            repeat_at = now + (REPEAT + REPEAT_FOR_EACH * owed.len() as u32).min(SLOWEST_REPEAT);
        }
        // With nothing to repeat, an empty request still shows whether a page would get through.
        let outcome =
            if repeat || !owed.is_empty() { requests.deliver(&owed) } else { Ok(RefusedAlerts::default()) };
        let (has_failed, url) = (outcome.is_err(), &endpoint.base);
        if let Ok(RefusedAlerts { alerts, why }) = &outcome
            && (repeat || why.is_some())
        {
            refusal =
                why.as_ref().map(|why| format!("it refuses {alerts} alert(s), and takes the others; {why}"));
        }
        let taken = outcome.as_ref().map_or(0, |refused| owed.len() - refused.alerts);
        let error = outcome.err().or_else(|| refusal.clone());
        let mut desk = pager.desk();
        let delivery = &mut desk.deliveries[place];
        let had_failed = std::mem::replace(&mut delivery.error, error.clone()).is_some();
        delivery.failures += u64::from(has_failed || taken < owed.len());
        if has_failed {
            repeat_at = now;
        } else {
            (delivery.sent, delivery.version) = (delivery.sent + taken as u64, version);
        }
        drop(desk);
        pager.changed.notify_all();
        match error {
            Some(why) if !had_failed => {
                tracing::warn!("alerts are not reaching the Alertmanager at {url}: {why}")
            }
            None if had_failed => tracing::info!("the Alertmanager at {url} takes alerts again"),
            _ => {}
        }
        std::thread::sleep(if has_failed { RETRY } else { PAUSE });
    }
}
