//! Numbers and times, as a sentence has them.

/// Two numbers with at least so many `digits`, and enough to tell them apart.
pub fn apart(one: f64, other: f64, digits: usize) -> [String; 2] {
    let spelt = |digits| [one, other].map(|number| rounded(number, digits));
    (digits..12).map(spelt).find(|[one, other]| one != other).unwrap_or_else(|| spelt(digits))
}

pub fn rounded(number: f64, digits: usize) -> String {
    let short: f64 = format!("{number:.*e}", digits - 1).parse().unwrap_or(number);
    if short == 0.0 || (1e-4..1e15).contains(&short.abs()) { short.to_string() } else { format!("{short:e}") }
}

/// The first `bytes` of someone else's text, in quotes and with its control characters escaped.
pub fn quoted_start(text: &str, bytes: usize) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(bytes)])
}

pub fn clock_time(millis: i64) -> String {
    let time = jiff::Timestamp::from_millisecond(millis).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// A length of time, in the largest unit of which it has at least two.
pub fn length(millis: i64) -> String {
    let units = [("days", 86_400_000), ("hours", 3_600_000), ("minutes", 60_000)];
    let (name, size) =
        units.into_iter().find(|(_, size)| millis.abs() >= 2 * size).unwrap_or(("seconds", 1000));
    format!("{} {name}", rounded(millis as f64 / size as f64, 3))
}
