//! Requests to another instance. They follow no redirect, and take an answer only from the instance that was meant.
//!
//! They use `hyper` directly. `ureq`, our other client, blocks, and all instances are asked at once from one thread.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use axum::http::{Request, header};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::observer::PageAddress;

/// The header in every answer that holds its instance's number, as the instance's Kafka client id does.
pub const INSTANCE_HEADER: &str = "sast-instance";
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 128 << 20;

/// The client of one other instance. Its errors are messages for people.
pub struct Client {
    pub page: PageAddress,
    pub socket: SocketAddr,
    /// Whether it has let a request time out, and has not answered since. Then nobody waits for it.
    hangs: AtomicBool,
}

impl Client {
    pub fn new(page: PageAddress, socket: SocketAddr) -> Arc<Self> {
        Arc::new(Self { page, socket, hangs: AtomicBool::default() })
    }

    pub async fn get<T: DeserializeOwned + Send + 'static>(
        self: Arc<Self>,
        route: &str,
    ) -> Result<T, String> {
        let answer = match self.hangs.load(Relaxed) {
            true => None,
            false => timeout(PATIENCE, exchange(&self.page, self.socket, route)).await.ok(),
        };
        if answer.is_none() && !self.hangs.swap(true, Relaxed) {
            tokio::spawn(Self::await_recovery(Arc::downgrade(&self)));
        }
        let body =
            answer.unwrap_or_else(|| Err(format!("no answer came in {} seconds", PATIENCE.as_secs())))?;
        let read = tokio::task::spawn_blocking(move || serde_json::from_slice(&body)).await;
        read.map_err(|panic| panic.to_string())?
            .map_err(|error| format!("its answer cannot be read: {error}"))
    }

    /// Polls an instance that hangs, until it answers or leaves the group.
    async fn await_recovery(client: Weak<Self>) {
        while let Some(client) = client.upgrade() {
            if timeout(PATIENCE, exchange(&client.page, client.socket, "/api/status")).await.is_ok() {
                return client.hangs.store(false, Relaxed);
            }
        }
    }
}

async fn exchange(page: &PageAddress, socket: SocketAddr, route: &str) -> Result<Bytes, String> {
    let stream = TcpStream::connect(socket).await.map_err(|error| error.kind().to_string())?;
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(stream)).await.map_err(|error| error.to_string())?;
    let request =
        Request::get(route).header(header::HOST, page.to_string()).header(header::CONNECTION, "close");
    let request = request.body(Body::empty()).map_err(|error| error.to_string())?;
    let answer = async move {
        let response = sender.send_request(request).await.map_err(|error| error.to_string())?;
        if response.headers().get(INSTANCE_HEADER).is_none_or(|id| *id != page.instance.to_string()) {
            return Err("another process answers at its address; see http.listen and http.advertise".into());
        }
        if !response.status().is_success() {
            return Err(format!("it answers with status {}", response.status().as_u16()));
        }
        to_bytes(Body::new(response.into_body()), MAX_ANSWER_BYTES).await.map_err(|error| error.to_string())
    };
    tokio::join!(answer, connection).0
}
