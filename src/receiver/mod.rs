//! The server that takes remote write or OTLP, and puts it on the input topic. `docs/receive.md` has its answers.
//!
//! A request's `body` is read within bounds and cut into records. The `outbox` writes those, and only when Kafka has
//! acknowledged them all is the `answer` a success.

mod answer;
mod body;
mod outbox;
mod tls;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::format::{MAX_REQUEST_BYTES, Protocol, Records, Selection};
use crate::kafka::Fault;
use crate::settings::{InputFormat, Settings};
use crate::web::{connections, metrics};
use answer::Rejection;
use outbox::Outbox;
pub use tls::Tls;

const MAX_CONNECTIONS: usize = 512;
/// The most bytes in all the bodies that are being read or wait to be unpacked.
const MAX_BODY_BYTES_IN_ALL: usize = 4 * MAX_REQUEST_BYTES;
/// The most requests that are unpacked at once. Each may take a few times the largest request in memory.
const MAX_UNPACKING_THREADS: usize = 4;
const TICK: Duration = Duration::from_millis(50);

pub struct Receiver {
    settings: Settings,
    path: &'static str,
    selection: Selection,
    outbox: Outbox,
    /// A permit for each byte of a body.
    room: Arc<Semaphore>,
    /// A permit for each request that may be unpacked at once.
    turns: Arc<Semaphore>,
    stopping: Arc<AtomicBool>,
    requests: Family<[(&'static str, u16); 1], Counter>,
    points: Family<[(&'static str, &'static str); 1], Counter>,
    has_warned_of_histograms: AtomicBool,
}

impl Receiver {
    /// Makes the server. It fails unless `input.format` is one that senders push.
    pub fn new(settings: Settings, stopping: Arc<AtomicBool>) -> Result<Self, String> {
        let path = match settings.input.format {
            InputFormat::Prometheus => "/api/v1/write",
            InputFormat::Otlp => "/v1/metrics",
            _ => return Err("set input.format to prometheus, for remote write, or to otlp".into()),
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_UNPACKING_THREADS);
        let (requests, points, has_warned_of_histograms, outbox) = Default::default();
        let (selection, room) =
            (Selection::new(&settings.input), Semaphore::new(MAX_BODY_BYTES_IN_ALL).into());
        Ok(Self {
            settings,
            path,
            selection,
            outbox,
            room,
            turns: Semaphore::new(threads).into(),
            stopping,
            requests,
            points,
            has_warned_of_histograms,
        })
    }

    /// Serves until it is told to stop, and has answered the requests in hand.
    pub fn run(self, address: SocketAddr, tls: Option<Tls>) -> Result<(), Fault> {
        let cannot = |error| Fault::Stop(format!("cannot listen on {address} (receive.listen): {error}"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(cannot)?;
        let listener = runtime.block_on(TcpListener::bind(address)).map_err(cannot)?;
        let (bound, scheme) =
            (listener.local_addr().map_err(cannot)?, if tls.is_some() { "https" } else { "http" });
        tracing::info!(topic = self.settings.input.topic, "receiving at {scheme}://{bound}{}", self.path);
        if !bound.ip().is_loopback() && self.settings.receive.token.expose().is_empty() {
            tracing::warn!("anybody who can reach {bound} may write to the topic; set receive.token");
        }
        let (receiver, tls) = (Arc::new(self), tls.map(Arc::new));
        let routes = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(async |State(receiver): State<Arc<Self>>| receiver.readiness()))
            .route("/metrics", get(async |State(receiver): State<Arc<Self>>| receiver.metrics()))
            .fallback(receive)
            .with_state(Arc::clone(&receiver));
        runtime.spawn(connections::accept(listener, MAX_CONNECTIONS, move |stream, peer| {
            serve(stream, tls.clone(), routes.clone().layer(Extension(peer.ip().to_canonical())))
        }));
        let keeper = std::thread::spawn({
            let receiver = Arc::clone(&receiver);
            move || receiver.outbox.keep_open(&receiver.settings)
        });
        runtime.block_on(async {
            while !receiver.stopping.load(Relaxed) && !keeper.is_finished() {
                tokio::time::sleep(TICK).await;
            }
            receiver.stopping.store(true, Relaxed);
            let in_hand = receiver.room.acquire_many(MAX_BODY_BYTES_IN_ALL as u32);
            drop(tokio::time::timeout(outbox::PATIENCE, in_hand).await);
            // Gives the last answers time to leave.
            tokio::time::sleep(TICK).await;
        });
        runtime.shutdown_background();
        if keeper.is_finished() {
            return Err(keeper.join().unwrap_or_else(|_| Fault::Stop("the writer ended in a panic".into())));
        }
        Ok(())
    }

    fn readiness(&self) -> (StatusCode, String) {
        match self.check_load() {
            Ok(_) => (StatusCode::OK, "ready\n".into()),
            Err(Rejection(status, why)) => (status, why + "\n"),
        }
    }

    fn metrics(&self) -> Response {
        let mut registry = Registry::with_prefix("sast_receive");
        registry.register("requests", "Requests that were answered, by status", self.requests.clone());
        registry.register(
            "points",
            "Points that were written to the topic, or rejected",
            self.points.clone(),
        );
        let owed = ConstGauge::new(self.outbox.owed_bytes() as i64);
        registry.register("unacknowledged_bytes", "Bytes that wait for Kafka", owed);
        ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::encode(&registry)).into_response()
    }

    /// The largest record that may be written, or why no request can be taken now.
    fn check_load(&self) -> Result<usize, Rejection> {
        if self.stopping.load(Relaxed) {
            return Err(Rejection::busy("the receiver is stopping"));
        }
        self.outbox.record_bytes()
    }

    /// Checks a request's path, method, token and type, before its body is read.
    fn admit(&self, head: &Parts) -> Result<Protocol, Rejection> {
        let refuse = |status, why: &str| Err(Rejection(status, why.into()));
        if head.uri.path() != self.path {
            let format = self.settings.input.format.name();
            return refuse(
                StatusCode::NOT_FOUND,
                &format!("input.format is {format}, so send to {}", self.path),
            );
        }
        if head.method != Method::POST {
            return refuse(StatusCode::METHOD_NOT_ALLOWED, "send a POST");
        }
        let token = self.settings.receive.token.expose();
        if token.is_empty() && head.headers.contains_key(header::ORIGIN) {
            // A web site can have a browser post to loopback.
            return refuse(StatusCode::FORBIDDEN, "a browser may write only with receive.token");
        }
        let shown = body::header(head, header::AUTHORIZATION).split_once(' ');
        let shown =
            shown.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, shown)| shown.trim());
        let is_ours = |shown: &str| {
            shown.len() == token.len() && openssl::memcmp::eq(shown.as_bytes(), token.as_bytes())
        };
        if !token.is_empty() && !shown.is_some_and(is_ours) {
            return refuse(StatusCode::UNAUTHORIZED, "send receive.token as a bearer token");
        }
        body::protocol(head, self.settings.input.format == InputFormat::Prometheus)
    }

    async fn take(
        self: &Arc<Self>,
        head: &Parts,
        body: &mut axum::body::Body,
        peer: IpAddr,
    ) -> Result<Response, Rejection> {
        let protocol = self.admit(head)?;
        let packing = body::Packing::of(head, protocol)?;
        let limit = self.check_load()?;
        let (bytes, room) = body::read(body, &self.room).await?;
        let turn = tokio::time::timeout(outbox::PATIENCE, Arc::clone(&self.turns).acquire_owned()).await;
        let (turn, receiver) =
            (turn.map_err(|_| Rejection::busy("too many requests are in hand"))?, Arc::clone(self));
        // The permits go with the work, since its sender may hang up meanwhile.
        let cut = move || {
            let _turn = turn;
            Ok::<_, Rejection>((
                Records::of(protocol, packing.undo(bytes)?, limit, &receiver.selection)?,
                room,
            ))
        };
        let (records, _room) = tokio::task::spawn_blocking(cut)
            .await
            .map_err(|_| Rejection::busy("the receiver is stopping"))??;
        // Records are keyed by their sender, so that each series stays in one partition, and in order.
        self.outbox.deliver(&peer.to_string(), &records.values).await?;
        self.points.get_or_create(&[("outcome", "written")]).inc_by(records.written.all());
        self.points.get_or_create(&[("outcome", "rejected")]).inc_by(records.rejected);
        if records.written.histograms > 0 && !self.has_warned_of_histograms.swap(true, Relaxed) {
            tracing::warn!("{peer} sends native histograms, which go on the topic but are not decided");
        }
        Ok(answer::taken(protocol, &records))
    }
}

async fn serve(stream: TcpStream, tls: Option<Arc<Tls>>, routes: Router) {
    drop(stream.set_nodelay(true));
    match tls {
        None => connections::serve(stream, routes).await,
        Some(tls) => {
            if let Ok(Some(stream)) =
                tokio::time::timeout(connections::IDLE_TIMEOUT, tls.accept(stream)).await
            {
                connections::serve(stream, routes).await;
            }
        }
    }
}

async fn receive(
    State(receiver): State<Arc<Receiver>>,
    Extension(peer): Extension<IpAddr>,
    request: Request,
) -> Response {
    let (head, mut body) = request.into_parts();
    let response = receiver.take(&head, &mut body, peer).await.unwrap_or_else(|rejection| {
        rejection.log(peer);
        tokio::spawn(body::discard(body));
        rejection.answer(&head)
    });
    receiver.requests.get_or_create(&[("code", response.status().as_u16())]).inc();
    response
}
