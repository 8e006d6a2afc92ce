//! Graphite's plaintext: `path[;tag=value...] value seconds`.

use super::points::{ParsedSample, Points, ReadResult, SeriesName};
use super::{parse_number, parse_time, utf8};
use crate::engine::{Cause, MAX_LABELS};

/// The words that stand for the time of arrival.
const NOW: [&str; 2] = ["-1", "N"];

pub fn read(record: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let mut lines =
        record.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    lines.try_for_each(|line| read_line(line, points).or_else(|refusal| points.refuse(refusal)))
}

fn read_line(line: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let malformed = || Cause::Unreadable.because("a line is not Graphite's `path value time`");
    let mut words = utf8(line)?.split_ascii_whitespace();
    let [Some(path), Some(value), time, None] = [(); 4].map(|()| words.next()) else {
        return Err(malformed());
    };
    let mut pieces = path.split(';');
    let parts = [pieces.next().unwrap_or_default()];
    let tags = pieces
        .take(MAX_LABELS + 1)
        .map(|tag| tag.split_once('=').map(|(name, value)| (name.into(), value.into())));
    let tags: Vec<_> = tags.collect::<Option<_>>().ok_or_else(malformed)?;
    let (name, time) =
        (SeriesName::new(&parts, &tags), time.filter(|time| !NOW.contains(time)).map(parse_time).transpose());
    points.sample(
        name,
        ParsedSample { value: parse_number(value, "the value").map(Some), time, kind: name.kind() },
    )
}
