//! Decimals as Avro and Confluent's Protobuf hold them: a whole number in bytes, and a scale.

pub const MAX_DECIMAL_BYTES: usize = 128;

/// A decimal's text, which is exact up to 38 digits. `unscaled` is big-endian two's complement. `None` if it has over
/// `MAX_DECIMAL_BYTES`.
pub fn text(unscaled: &[u8], scale: i64) -> Option<String> {
    if unscaled.len() > MAX_DECIMAL_BYTES {
        return None;
    }
    let sign: i8 = if unscaled.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
    let exact = unscaled
        .iter()
        .try_fold(i128::from(sign), |sum, &byte| Some(sum.checked_mul(256)? + i128::from(byte)));
    let exponent = scale.saturating_neg();
    Some(match (exact, usize::try_from(scale)) {
        (Some(whole), Ok(0)) => whole.to_string(),
        (Some(whole), Ok(places @ ..=38)) => {
            let mut text = format!("{whole:0width$}", width = places + 1 + usize::from(whole < 0));
            text.insert(text.len() - places, '.');
            text
        }
        (Some(whole), _) => format!("{whole}e{exponent}"),
        (None, _) => {
            let near = unscaled.iter().fold(f64::from(sign), |sum, &byte| sum * 256.0 + f64::from(byte));
            format!("{near}e{exponent}")
        }
    })
}
