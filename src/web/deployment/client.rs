//! One request to another instance. It follows no redirect, and takes an answer only from the instance that was meant.

use std::net::SocketAddr;
use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use axum::http::{Request, header};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

use crate::observer::PageAddress;

/// Every answer has it, with the number that is in its instance's badge.
pub const INSTANCE_HEADER: &str = "sast-instance";
const PATIENCE: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 128 << 20;

/// The error is for people.
pub async fn get<T>((page, socket): (PageAddress, SocketAddr), route: &str) -> Result<T, String>
where
    T: DeserializeOwned + Send + 'static,
{
    let answer = tokio::time::timeout(PATIENCE, exchange(&page, socket, route)).await;
    let body = answer.unwrap_or_else(|_| Err(format!("no answer came in {} seconds", PATIENCE.as_secs())));
    let body = body.map_err(|why| match socket.ip().is_loopback() {
        true => format!("{why}. If it runs on another host, its http.listen must not be loopback"),
        false => why,
    })?;
    let read = tokio::task::spawn_blocking(move || serde_json::from_slice(&body)).await;
    read.map_err(|panic| panic.to_string())?.map_err(|error| format!("its answer cannot be read: {error}"))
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
            return Err("another process answers at its address".into());
        }
        if !response.status().is_success() {
            return Err(format!("it answers with status {}", response.status().as_u16()));
        }
        to_bytes(Body::new(response.into_body()), MAX_ANSWER_BYTES).await.map_err(|error| error.to_string())
    };
    tokio::join!(answer, connection).0
}
