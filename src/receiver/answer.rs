//! Answers, as each protocol's specification wants them.
//!
//! Both have a sender try again after a 503, and give up after a 4xx. Prometheus by default gives up after a 429 too,
//! and OTLP's senders after a 500, so neither is ever sent.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use prost_reflect::prost::encoding::{bytes, string, uint64};
use serde_json::json;

use super::body::{JSON, PROTOBUF, media_type};
use crate::engine::{Cause, Refusal};
use crate::format::{Protocol, Records};

/// The log tells of each status at most this often.
const BETWEEN_WARNINGS: Duration = Duration::from_secs(30);

/// The status and the reason for a request that was not written, or not for certain.
#[derive(Clone, Debug)]
pub struct Rejection(pub StatusCode, pub String);

impl Rejection {
    pub fn busy(why: impl Into<String>) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, why.into())
    }

    pub fn log(&self, peer: IpAddr) {
        static WARNED: Mutex<BTreeMap<StatusCode, Instant>> = Mutex::new(BTreeMap::new());
        let (Self(status, why), mut warned) = (self, WARNED.lock().unwrap_or_else(PoisonError::into_inner));
        if warned.get(status).is_none_or(|at| at.elapsed() > BETWEEN_WARNINGS) {
            warned.insert(*status, Instant::now());
            tracing::warn!("answered {} to {peer}: {why}", status.as_u16());
        }
    }

    /// The HTTP response. For OTLP its body is a `google.rpc.Status`, in the request's encoding.
    pub fn answer(self, head: &Parts) -> Response {
        let (Self(status, why), mut encoded) = (self, Vec::new());
        let mut response = match (head.uri.path().starts_with("/v1/"), media_type(head).as_str()) {
            (true, JSON) => (status, [(header::CONTENT_TYPE, JSON)], json!({ "message": why }).to_string())
                .into_response(),
            (true, PROTOBUF) => {
                string::encode(2, &why, &mut encoded);
                (status, [(header::CONTENT_TYPE, PROTOBUF)], encoded).into_response()
            }
            _ => (status, why + "\n").into_response(),
        };
        let advice = match status {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "2")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::METHOD_NOT_ALLOWED => Some((header::ALLOW, "POST")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        let is_too_large = refusal.cause == Cause::TooLarge;
        let status = if is_too_large { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST };
        // The operator's advice is of no use to a sender.
        Self(status, refusal.to_string().replace("; check input.format", ""))
    }
}

/// The response once Kafka has all the records. Rejected points make it a partial success, which no sender retries.
pub fn taken(protocol: Protocol, &Records { written, rejected, ref reason, .. }: &Records) -> Response {
    let why = reason
        .as_ref()
        .map(|reason| format!("{rejected} point(s) were rejected; the first because {reason}"));
    match protocol {
        Protocol::RemoteWrite1 | Protocol::RemoteWrite2 => {
            let counts = [
                ("x-prometheus-remote-write-samples-written", written.samples),
                ("x-prometheus-remote-write-histograms-written", written.histograms),
                ("x-prometheus-remote-write-exemplars-written", written.exemplars),
            ];
            match why {
                None => (StatusCode::NO_CONTENT, counts).into_response(),
                Some(why) => (StatusCode::BAD_REQUEST, counts, why + "\n").into_response(),
            }
        }
        Protocol::OtlpProtobuf => {
            let (mut partial, mut encoded) = (Vec::new(), Vec::new());
            if let Some(why) = why {
                uint64::encode(1, &rejected, &mut partial);
                string::encode(2, &why, &mut partial);
                bytes::encode(1, &partial, &mut encoded);
            }
            ([(header::CONTENT_TYPE, PROTOBUF)], encoded).into_response()
        }
        Protocol::OtlpJson => {
            let partial = |why| json!({ "partialSuccess": { "rejectedDataPoints": rejected.to_string(), "errorMessage": why } });
            ([(header::CONTENT_TYPE, JSON)], why.map_or(json!({}), partial).to_string()).into_response()
        }
    }
}
