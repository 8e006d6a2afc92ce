//! The text of logical types and of plain bytes.

use std::borrow::Cow;

use jiff::{SignedDuration, civil};

use super::bytes::{DatumBytes, DatumFlaw, DatumResult};
use super::schema::Meaning;
use crate::format::{decimal, text_or_hex};

pub fn date(days: i64) -> String {
    let since_epoch = SignedDuration::from_secs(days.saturating_mul(86_400));
    civil::date(1970, 1, 1)
        .checked_add(since_epoch)
        .map_or_else(|_| format!("day {days}"), |date| date.to_string())
}

pub fn binary(bytes: &[u8], meaning: Meaning) -> DatumResult<Cow<'_, str>> {
    Ok(match (meaning, bytes.try_into()) {
        (Meaning::Decimal { scale }, _) => decimal(bytes, scale)?.into(),
        (Meaning::BigDecimal, _) => {
            let mut parts = DatumBytes(bytes);
            decimal(parts.binary(None)?, parts.long()?)?.into()
        }
        (Meaning::Uuid, Ok(bytes)) => uuid::Uuid::from_bytes(bytes).to_string().into(),
        _ => text_or_hex(bytes),
    })
}

fn decimal(unscaled: &[u8], scale: i64) -> DatumResult<String> {
    decimal::text(unscaled, scale).ok_or(DatumFlaw::TooLong)
}
