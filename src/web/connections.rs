//! Accepts connections for `hyper` and `axum`, within bounds on their number and their life.
//!
//! `axum::serve` has no setting for either bound, nor for a timeout. Without them, idle clients could use up the file
//! descriptors that Kafka's clients need, and keep probes waiting.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// How long a client may take to send a request's head, or sit idle between two.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection takes requests. It then has as long again to read its last answer.
const LIFE: Duration = Duration::from_secs(60);

/// Accepts connections for ever. At `most` of them the oldest is closed, so that a probe never waits behind them.
pub async fn accept<Serving>(
    listener: TcpListener,
    most: usize,
    serve: impl Fn(TcpStream, SocketAddr) -> Serving,
) where
    Serving: Future<Output = ()> + Send + 'static,
{
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let accepted = listener.accept().await;
        open.retain(|connection| !connection.is_finished());
        // Failing to accept mostly means that descriptors have run out.
        if (open.len() >= most || accepted.is_err())
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            drop(oldest.await);
        }
        match accepted {
            Ok((stream, peer)) => open.push_back(tokio::spawn(serve(stream, peer))),
            Err(_) => sleep(Duration::from_millis(50)).await,
        }
        // The newcomer is served before a flood can push it out.
        tokio::task::yield_now().await;
    }
}

pub async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)));
    if timeout(LIFE, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        drop(timeout(LIFE, connection).await);
    }
}
