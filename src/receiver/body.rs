//! A request's body: what its headers say of it, and reading and unpacking it within bounds.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::request::Parts;
use axum::http::{HeaderName, StatusCode, header};
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::answer::Rejection;
use crate::format::{MAX_REQUEST_BYTES, Protocol};

pub const PROTOBUF: &str = "application/x-protobuf";
pub const JSON: &str = "application/json";
/// How long a body may take to arrive. Prometheus itself gives up on a request after this long.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A zstd frame may ask for a window of this many bits, which is as large as a request.
const MAX_WINDOW_BITS: u32 = MAX_REQUEST_BYTES.ilog2();

/// HTTP's compression. Remote write's Snappy is part of the record, and stays.
#[derive(Clone, Copy)]
pub enum Packing {
    None,
    Gzip,
    Deflate,
    Zstd,
}

/// A header's value. Empty if it is absent, or not ASCII.
pub fn header(head: &Parts, name: HeaderName) -> &str {
    head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().trim()
}

pub fn media_type(head: &Parts) -> String {
    header(head, header::CONTENT_TYPE).split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn protocol(head: &Parts, is_remote_write: bool) -> Result<Protocol, Rejection> {
    let parameter = |wanted: &str| {
        let mut all = header(head, header::CONTENT_TYPE).split(';').filter_map(|part| part.split_once('='));
        all.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value.trim().trim_matches('"'))
    };
    let is_known_mode = matches!(parameter("mode"), None | Some("none" | "stateless" | "stateless-st"));
    match (is_remote_write, media_type(head).as_str(), parameter("proto")) {
        // Some senders of 1.0 name no type, and Prometheus takes those too.
        (true, PROTOBUF | "", None | Some("prometheus.WriteRequest")) => Ok(Protocol::RemoteWrite1),
        (true, PROTOBUF, Some("io.prometheus.write.v2.Request")) if is_known_mode => {
            Ok(Protocol::RemoteWrite2)
        }
        (true, ..) => {
            Err(unsupported(format!("Content-Type must be {PROTOBUF}, of remote write 1.0 or 2.0")))
        }
        (false, PROTOBUF, _) => Ok(Protocol::OtlpProtobuf),
        (false, JSON, _) => Ok(Protocol::OtlpJson),
        (false, ..) => {
            Err(unsupported(format!("Content-Type must be {PROTOBUF} or {JSON}; gRPC is not served")))
        }
    }
}

impl Packing {
    pub fn of(head: &Parts, protocol: Protocol) -> Result<Self, Rejection> {
        match (
            protocol.is_remote_write(),
            header(head, header::CONTENT_ENCODING).to_ascii_lowercase().as_str(),
        ) {
            (true, "snappy" | "") | (false, "identity" | "") => Ok(Self::None),
            (true, _) => Err(unsupported("Content-Encoding must be snappy".into())),
            (false, "gzip") => Ok(Self::Gzip),
            (false, "deflate" | "zlib") => Ok(Self::Deflate),
            (false, "zstd") => Ok(Self::Zstd),
            (false, _) => Err(unsupported("Content-Encoding must be gzip, deflate, zstd or absent".into())),
        }
    }

    /// Decompresses a body. It stops as soon as the result is too large.
    pub fn undo(self, packed: Vec<u8>) -> Result<Vec<u8>, Rejection> {
        let damaged =
            |error: io::Error| Rejection(StatusCode::BAD_REQUEST, format!("cannot unpack the body: {error}"));
        let reader: Box<dyn Read> = match self {
            Self::None => return Ok(packed),
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(&packed[..])),
            Self::Deflate => Box::new(flate2::read::ZlibDecoder::new(&packed[..])),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(&packed[..]).map_err(damaged)?;
                decoder.window_log_max(MAX_WINDOW_BITS).map_err(damaged)?;
                Box::new(decoder)
            }
        };
        let mut plain = Vec::new();
        reader.take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut plain).map_err(damaged)?;
        if plain.len() > MAX_REQUEST_BYTES { Err(too_large()) } else { Ok(plain) }
    }
}

/// Reads a body, and returns it with a permit from `room` for each byte. Permits are taken as bytes arrive, so a
/// declared length alone takes none.
pub async fn read(
    body: &mut Body,
    room: &Arc<Semaphore>,
) -> Result<(Vec<u8>, OwnedSemaphorePermit), Rejection> {
    if body.size_hint().lower() > MAX_REQUEST_BYTES as u64 {
        return Err(too_large());
    }
    let take = |bytes: usize| {
        let permit = Arc::clone(room).try_acquire_many_owned(bytes as u32);
        permit.map_err(|_| Rejection::busy("too many requests are in hand"))
    };
    let reading = async {
        let (mut bytes, mut taken) = (Vec::new(), take(1)?);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Rejection::busy("the body was cut short"))?;
            let Some(data) = frame.data_ref() else { continue };
            if bytes.len() + data.len() > MAX_REQUEST_BYTES {
                return Err(too_large());
            }
            taken.merge(take(data.len())?);
            bytes.extend_from_slice(data);
        }
        Ok((bytes, taken))
    };
    timeout(READ_TIMEOUT, reading).await.unwrap_or_else(|_| Err(Rejection::busy("the body came too slowly")))
}

/// Reads and drops the rest of a body, for a while. A sender whose connection is closed in mid-request would not see
/// its answer, and would retry for ever.
pub async fn discard(mut body: Body) {
    let reading = async { while let Some(Ok(_)) = body.frame().await {} };
    drop(timeout(READ_TIMEOUT / 6, reading).await);
}

fn unsupported(why: String) -> Rejection {
    Rejection(StatusCode::UNSUPPORTED_MEDIA_TYPE, why)
}

fn too_large() -> Rejection {
    let why =
        format!("a request may have {MAX_REQUEST_BYTES} bytes, packed or unpacked; send smaller batches");
    Rejection(StatusCode::PAYLOAD_TOO_LARGE, why)
}
