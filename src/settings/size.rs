//! Amounts of memory, as settings spell them.

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A number of bytes such as `8GiB`, `8Gi` or `500MB`, or `off`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "String")]
pub struct MemorySize(Option<u64>);

impl MemorySize {
    pub fn bytes(self) -> Option<u64> {
        self.0
    }
}

impl TryFrom<Value> for MemorySize {
    type Error = String;

    /// Parses a size. A bare number is bytes, which is how Kubernetes hands a container its limit.
    fn try_from(value: Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        match text.trim().parse::<ByteSize>() {
            _ if text == "off" => Ok(Self(None)),
            Ok(size) => Ok(Self(Some(size.as_u64()))),
            Err(_) => Err(format!("{text:?} is not an amount of memory such as 8GiB or 500MB, or off")),
        }
    }
}

impl From<MemorySize> for String {
    fn from(size: MemorySize) -> Self {
        let Some(bytes) = size.0 else { return "off".into() };
        let units = [(1 << 30, "GiB"), (1_000_000_000, "GB"), (1 << 20, "MiB"), (1_000_000, "MB")];
        let (size, unit) = units.into_iter().find(|(size, _)| bytes % size == 0).unwrap_or((1, "B"));
        format!("{}{unit}", bytes / size)
    }
}
