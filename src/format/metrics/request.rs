//! From a sender's request to records of the input topic. Each is read here as the operator will read it, so none is
//! too large for the topic or for the operator.

use super::MetricReader;
use super::remote_write::{self, SAMPLES, SERIES_V1, SERIES_V2};
use super::split::{self, Path};
use super::wire::{self, Wire};
use crate::engine::{Cause, Refusal};
use crate::format::item::{MAX_ITEMS, MAX_TEXT_BYTES, too_many};
use crate::format::json::JsonNode;
use crate::format::{Items, Selection};

/// The largest request, compressed or not. Prometheus's take under 2 MiB by default, and OTLP asks
/// senders to stay under 20.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;
/// The most bytes that halving a request may produce in all. Each half repeats what the points share, so a small
/// request could otherwise cause much work.
const MAX_CUT_BYTES: usize = 16 * MAX_REQUEST_BYTES;
const MAX_RECORD_BYTES_IN_ALL: usize = 2 * MAX_REQUEST_BYTES;
/// The most points in a request, and below it the most bytes in their keys. They bound the time of reading, since a
/// point of 2 bytes may have a key of 4,000.
const MAX_POINTS: u64 = 2_000_000;
const MAX_KEY_BYTES_IN_ALL: usize = 8 * MAX_TEXT_BYTES;
/// The most commas in a JSON request, since each element of an array takes 32 bytes of memory. The largest request of
/// real points has half as many.
const MAX_JSON_COMMAS: usize = 4_000_000;

const OTLP_PROTOBUF: Path<'_, u64> = &[&[1], &[2], &[2], &[5, 7, 9, 10, 11], &[1]];
const OTLP_JSON: Path<'_, &str> = &[
    &["resourceMetrics"],
    &["scopeMetrics"],
    &["metrics"],
    &["gauge", "sum", "histogram", "exponentialHistogram", "summary"],
    &["dataPoints"],
];

/// The protocol and encoding of a sender's request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    RemoteWrite1,
    RemoteWrite2,
    OtlpProtobuf,
    OtlpJson,
}

/// The numbers of points, by kind. OTLP's all count as samples.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Written {
    pub samples: u64,
    pub histograms: u64,
    pub exemplars: u64,
}

/// The Kafka records that a request is cut into, and the count of its points.
#[derive(Debug, Default)]
pub struct Records {
    /// The records' values, in the request's order.
    pub values: Vec<Vec<u8>>,
    pub written: Written,
    /// The points that are invalid or fit no record, and why the first was rejected.
    pub rejected: u64,
    pub reason: Option<Refusal>,
    /// The bytes of all the keys that were built while checking the records.
    key_bytes: usize,
}

impl Records {
    /// Cuts a request into records of at most `limit` bytes. `body` has had HTTP's own compression undone. An error
    /// refuses the whole request.
    pub fn of(
        protocol: Protocol,
        body: Vec<u8>,
        limit: usize,
        selection: &Selection,
    ) -> Result<Self, Refusal> {
        let request = if protocol.is_remote_write() { remote_write::unpack(&body)? } else { body };
        let (mut records, mut waiting, mut cut_bytes) = (Self::default(), vec![request], 0);
        while let Some(request) = waiting.pop() {
            let points = protocol.count(&request)?;
            if points.all() == 0 {
                continue;
            }
            if points.all() > MAX_POINTS || records.key_bytes > MAX_KEY_BYTES_IN_ALL {
                return Err(Cause::TooLarge.because(format!(
                    "the request has over {MAX_POINTS} points, or their keys over {MAX_KEY_BYTES_IN_ALL} bytes; send smaller batches"
                )));
            }
            let record = if points.samples > MAX_ITEMS as u64 {
                Err(too_many())
            } else {
                protocol.record(&request, limit, selection, &mut records.key_bytes)
            };
            let too_large = match record {
                Ok((value, invalid)) => {
                    records.add(value, points, invalid);
                    continue;
                }
                Err(refusal) if refusal.cause == Cause::TooLarge => refusal,
                Err(refusal) if cut_bytes == 0 => return Err(refusal),
                Err(refusal) => {
                    records.reject(points.all(), refusal);
                    continue;
                }
            };
            match protocol.halves(&request) {
                Some([first, second]) => {
                    cut_bytes += first.len() + second.len();
                    waiting.extend([second, first]);
                }
                None => records.reject(points.all(), too_large),
            }
            let bytes: usize = records.values.iter().map(Vec::len).sum();
            if cut_bytes > MAX_CUT_BYTES || bytes > MAX_RECORD_BYTES_IN_ALL {
                return Err(Cause::TooLarge.because(format!(
                    "the request cannot be cut into records of {limit} bytes, since its points share too much"
                )));
            }
        }
        Ok(records)
    }

    fn add(&mut self, value: Vec<u8>, points: Written, invalid: Vec<Refusal>) {
        let rejected = points.samples.min(invalid.len() as u64);
        invalid.into_iter().take(1).for_each(|refusal| self.reject(rejected, refusal));
        self.values.push(value);
        self.written.samples += points.samples - rejected;
        self.written.histograms += points.histograms;
        self.written.exemplars += points.exemplars;
    }

    fn reject(&mut self, points: u64, reason: Refusal) {
        self.rejected += points;
        self.reason.get_or_insert(reason);
    }
}

impl Written {
    pub fn all(self) -> u64 {
        self.samples + self.histograms + self.exemplars
    }
}

impl Protocol {
    pub fn is_remote_write(self) -> bool {
        matches!(self, Self::RemoteWrite1 | Self::RemoteWrite2)
    }

    fn count(self, request: &[u8]) -> Result<Written, Refusal> {
        let (series, other, [histograms, exemplars]) = match self {
            Self::RemoteWrite1 => (SERIES_V1, SERIES_V2, [4, 3]),
            Self::RemoteWrite2 => (SERIES_V2, SERIES_V1, [3, 4]),
            Self::OtlpProtobuf => {
                return Ok(Written { samples: leaves(request, OTLP_PROTOBUF)?, ..Written::default() });
            }
            Self::OtlpJson if memchr::memchr_iter(b',', request).nth(MAX_JSON_COMMAS).is_some() => {
                return Err(Cause::TooLarge.because(format!("the body has over {MAX_JSON_COMMAS} elements")));
            }
            Self::OtlpJson => {
                let object = Some(JsonNode::parse(request)?).filter(|node| node.is_object());
                let object = object.ok_or_else(|| Cause::Unreadable.because("the body is no JSON object"))?;
                return Ok(Written { samples: json_leaves(object, OTLP_JSON), ..Written::default() });
            }
        };
        if leaves(request, &[&[other]])? > 0 {
            return Err(Cause::Unreadable
                .because("the body is of another version of remote write than its Content-Type"));
        }
        let count = |field| leaves(request, &[&[series], &[field]]);
        Ok(Written { samples: count(SAMPLES)?, histograms: count(histograms)?, exemplars: count(exemplars)? })
    }

    /// The request as one record, and the faults of those of its points that are invalid.
    fn record(
        self,
        request: &[u8],
        limit: usize,
        selection: &Selection,
        key_bytes: &mut usize,
    ) -> Result<(Vec<u8>, Vec<Refusal>), Refusal> {
        let (reader, value) = if self.is_remote_write() {
            let packed = snap::raw::Encoder::new().compress_vec(request);
            (MetricReader::PROMETHEUS, packed.map_err(|error| Cause::TooLarge.because(error.to_string()))?)
        } else {
            (MetricReader::OTLP, request.to_vec())
        };
        if value.len() > limit {
            return Err(Cause::TooLarge.because(format!(
                "a point takes {} bytes, and a record of the topic at most {limit}",
                value.len()
            )));
        }
        let mut items = Items::default();
        let read = reader.read(&value, None, selection, &mut items);
        *key_bytes += items.iter().flatten().flatten().map(|event| event.key.len()).sum::<usize>();
        read?;
        // A series with too many labels is valid. The operator makes it a dead letter, unless its settings drop some.
        let invalid =
            items.drain().filter_map(Result::err).filter(|refusal| refusal.cause != Cause::TooLarge);
        Ok((value, invalid.collect()))
    }

    fn halves(self, request: &[u8]) -> Option<[Vec<u8>; 2]> {
        match self {
            Self::RemoteWrite1 => split::protobuf(request, &[&[SERIES_V1], &[SAMPLES, 3, 4]]),
            Self::RemoteWrite2 => {
                let halves = split::protobuf(request, &[&[SERIES_V2], &[SAMPLES, 3, 4]])?;
                let [first, second] = halves.map(|half| split::without_unused_symbols(&half));
                Some([first?, second?])
            }
            Self::OtlpProtobuf => split::protobuf(request, OTLP_PROTOBUF),
            Self::OtlpJson => split::json(request, OTLP_JSON),
        }
    }
}

fn leaves(message: &[u8], path: Path<'_, u64>) -> Result<u64, Refusal> {
    let Some((numbers, below)) = path.split_first() else { return Ok(1) };
    wire::fields(message).try_fold(0, |count, field| match field {
        Ok((number, Wire::Bytes(branch))) if numbers.contains(&number) => Ok(count + leaves(branch, below)?),
        Ok(_) => Ok(count),
        Err(_) => Err(Cause::Unreadable.because("the body is not sound Protobuf")),
    })
}

fn json_leaves(object: JsonNode<'_>, path: Path<'_, &str>) -> u64 {
    let Some((names, below)) = path.split_first() else { return 1 };
    let branches = object.members().into_iter().filter(|(name, _)| names.contains(&&**name));
    let each =
        branches.flat_map(|(_, branch)| if branch.is_object() { vec![branch] } else { branch.items() });
    each.map(|branch| json_leaves(branch, below)).sum()
}
