//! Pages people through Alertmanager, which groups, routes and mutes.
//!
//! Workers enter committed problems in a `book`, or incidents if problems are off, and a `courier` for each Alertmanager
//! sends what is owed. A worker never waits for the network. Nothing here is stored: a restore fills the book again.

mod alert;
mod book;
mod courier;
mod observer;
mod problem;
mod requests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::http_client::{Endpoint, own_host_name};
use crate::observer::{Backlog, Observer, Role};
use crate::settings::Settings;
use alert::Letterhead;
pub use alert::summary;
use book::Book;
pub use courier::Delivery;

/// How long an operator that is ending waits for its last alerts to be taken.
const LAST_CALL: Duration = Duration::from_secs(3);

/// An instance's alerting, shared by its workers and its couriers.
pub struct Pager {
    letterhead: Letterhead,
    /// The role of the tasks whose alerts are sent.
    role: Role,
    desk: Mutex<Desk>,
    /// Signalled when the book or a delivery changes.
    changed: Condvar,
}

/// The state that workers and couriers share, under one lock.
#[derive(Default)]
struct Desk {
    book: Book,
    deliveries: Vec<Delivery>,
    /// The worker that last restored each partition.
    owners: BTreeMap<i32, usize>,
    workers: usize,
}

impl Pager {
    /// Starts a courier for each Alertmanager. `None` if `alertmanager.url` is not set. `page` is
    /// where the page is served.
    pub fn start(settings: &Settings, page: Option<SocketAddr>) -> Result<Option<Arc<Self>>, String> {
        let endpoints = endpoints(settings)?;
        if endpoints.is_empty() {
            return Ok(None);
        }
        let page =
            settings.http.public_url.0.first().map(|url| url.base.clone()).or_else(|| page.map(address_of));
        let deliveries =
            endpoints.iter().map(|one| Delivery { url: one.base.clone(), ..Delivery::default() });
        let pager = Arc::new(Self {
            letterhead: Letterhead { group: settings.kafka.group.clone(), page },
            role: if settings.problems.is_some() { Role::Join } else { Role::Decide },
            desk: Mutex::new(Desk { deliveries: deliveries.collect(), ..Desk::default() }),
            changed: Condvar::new(),
        });
        for (place, endpoint) in endpoints.into_iter().enumerate() {
            let pager = Arc::clone(&pager);
            std::thread::spawn(move || courier::run(&pager, place, &endpoint));
        }
        Ok(Some(pager))
    }

    /// The observer for one more worker.
    pub fn observer(self: &Arc<Self>) -> impl Observer + use<> {
        let mut desk = self.desk();
        desk.workers += 1;
        observer::Clerk::new(Arc::clone(self), desk.workers)
    }

    pub fn deliveries(&self) -> Vec<Delivery> {
        self.desk().deliveries.clone()
    }

    /// Waits briefly for the couriers to send what is left. Open incidents stay firing, for the next owner.
    pub fn finish(&self) {
        let is_owed = |desk: &mut Desk| desk.deliveries.iter().any(|one| one.version != desk.book.version);
        drop(self.changed.wait_timeout_while(self.desk(), LAST_CALL, is_owed));
    }

    fn desk(&self) -> MutexGuard<'_, Desk> {
        self.desk.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backlog for Pager {
    fn is_awaited(&self) -> bool {
        self.desk().book.holds_any()
    }

    fn cleared(&self, as_of: Instant) {
        self.desk().book.let_go(as_of, Instant::now());
        self.changed.notify_all();
    }
}

/// For `sast check`: a finding for each Alertmanager, from a request with no alerts in it.
pub fn check(settings: &Settings) -> Vec<Result<String, String>> {
    let try_one = |endpoint: &Endpoint| match requests::Requests::to(endpoint).deliver(&[]) {
        Ok(_) => Ok(format!("the Alertmanager at {} takes alerts", endpoint.base)),
        Err(why) => Err(format!("cannot reach the Alertmanager at {}: {why}", endpoint.base)),
    };
    endpoints(settings).map_or_else(|why| vec![Err(why)], |all| all.iter().map(try_one).collect())
}

fn endpoints(settings: &Settings) -> Result<Vec<Endpoint>, String> {
    Endpoint::all(&settings.alertmanager).map_err(|why| format!("alertmanager.ca_file: {why}"))
}

/// The page's URL. A server that listens on every address is reached by its host's name.
fn address_of(page: SocketAddr) -> String {
    if !page.ip().is_unspecified() {
        return format!("http://{page}");
    }
    format!("http://{}:{}", own_host_name(), page.port())
}
