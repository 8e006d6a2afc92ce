//! The server: the page, the metrics, the probes, and what holds for every route. All are read-only.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Router, middleware};

use super::deployment::{Deployment, INSTANCE_HEADER};
use super::hosts::Hosts;
use super::live::{Board, Health};
use super::{api, connections, metrics, page};
use crate::http_client::own_host_name;
use crate::observer::PageAddress;
use crate::settings::Settings;

const MAX_CONNECTIONS: usize = 64;

type BoardState = State<Arc<Board>>;

/// Serves on a thread of its own until the process ends. Returns the address that was bound too.
pub fn serve(address: SocketAddr, settings: &Settings) -> io::Result<(Arc<Deployment>, SocketAddr)> {
    let listener = TcpListener::bind(address)?;
    let bound = listener.local_addr()?;
    listener.set_nonblocking(true)?;
    // One search at a time, so that however many pages are open, they take at most one core.
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(1).build()?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let deployment = Arc::new(Deployment::new(Board::new(settings), advertised(bound, settings)));
    // Each public URL, split into its host and its path.
    let public = settings.http.public_url.0.iter().filter_map(|url| url.base.split_once("://"));
    let public: Vec<_> =
        public.map(|(_, place)| place.split_at(place.find('/').unwrap_or(place.len()))).collect();
    let own_names = public.iter().map(|&(host, _)| host).chain([&*deployment.address.host]);
    let hosts = Arc::new(Hosts::new(bound.ip(), &settings.http.allowed_hosts.0).and(own_names));
    let instance = deployment.address.instance;
    let mut routes = Router::new()
        .route("/", get(index))
        .route("/metrics", get(scrape))
        .route("/healthz", get(async |State(board): BoardState| probe(&board, |now| now != Health::Stuck)))
        .route("/readyz", get(async |State(board): BoardState| probe(&board, |now| now == Health::Ready)))
        .with_state(Arc::clone(&deployment.board))
        .merge(api::routes(Arc::clone(&deployment)));
    // The routes are also served under the public path, for a proxy that passes its prefix on.
    if let Some(&(_, prefix)) = public.first().filter(|(_, path)| !path.is_empty() && !path.contains(':')) {
        routes = routes.clone().fallback_service(Router::new().nest_service(prefix, routes));
    }
    let routes = routes
        .layer(middleware::map_request_with_state(hosts, known_host))
        .layer(middleware::map_response(move |response| async move { with_headers(response, instance) }));
    if settings.problems.is_some() {
        runtime.spawn(api::follow_suspects(Arc::clone(&deployment)));
    }
    let serve = move |stream, _| connections::serve(stream, routes.clone());
    std::thread::Builder::new()
        .name("http".into())
        .spawn(move || runtime.block_on(connections::accept(listener, MAX_CONNECTIONS, serve)))?;
    Ok((deployment, bound))
}

/// Where the other instances are to ask this one.
fn advertised(bound: SocketAddr, settings: &Settings) -> PageAddress {
    let (host, port) = settings.http.advertised().ok().flatten().unwrap_or_else(|| {
        let ip = if bound.ip().is_unspecified() {
            facing(&settings.kafka.brokers, bound.ip())
        } else {
            Some(bound.ip())
        };
        (ip.map_or_else(own_host_name, |ip| ip.to_string()), None)
    });
    PageAddress { host, port: port.unwrap_or(bound.port()), instance: uuid::Uuid::new_v4().as_fields().0 }
}

/// The address that this host reaches the brokers from. Connecting a UDP socket finds it, and sends nothing.
fn facing(brokers: &str, unspecified: IpAddr) -> Option<IpAddr> {
    let named = brokers.split(',').map(|broker| broker.trim().rsplit("://").next().unwrap_or_default());
    let found = named
        .filter_map(|broker| broker.to_socket_addrs().or_else(|_| (broker, 9092).to_socket_addrs()).ok());
    found.flatten().find_map(|broker| {
        let socket = UdpSocket::bind((unspecified, 0)).ok()?;
        socket.connect(broker).and_then(|()| socket.local_addr()).ok().map(|local| local.ip().to_canonical())
    })
}

async fn known_host(
    State(hosts): State<Arc<Hosts>>,
    request: Request,
) -> Result<Request, (StatusCode, &'static str)> {
    let headers = request.headers().get_all(header::HOST).iter().map(HeaderValue::as_bytes);
    if headers.chain(request.uri().host().map(str::as_bytes)).all(|host| hosts.allows(host)) {
        return Ok(request);
    }
    Err((
        StatusCode::FORBIDDEN,
        "sast does not answer to this host name; if it is a proxy's, add it to http.allowed_hosts\n",
    ))
}

fn with_headers(mut response: Response, instance: u32) -> Response {
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // The rest of the policy is in the page, which a report shares. This part works only as a header.
        (header::CONTENT_SECURITY_POLICY, "frame-ancestors 'none'"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response.headers_mut().insert(HeaderName::from_static(INSTANCE_HEADER), instance.into());
    response
}

async fn index() -> Html<Vec<u8>> {
    let mut html = Vec::new();
    page::write(&mut html, None::<&()>).expect("writing to memory cannot fail");
    Html(html)
}

async fn scrape(State(board): BoardState) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&board))
}

fn probe(board: &Board, passes: fn(Health) -> bool) -> (StatusCode, String) {
    let health = board.health(Instant::now());
    let code = if passes(health) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (code, format!("{}\n", health.name()))
}
