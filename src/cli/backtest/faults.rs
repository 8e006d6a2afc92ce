//! The user's own list of past faults, as a spreadsheet or an incident tracker exports it.

use std::path::Path;

use serde::Serialize;
use serde_json::Value;

use crate::format::file::read_text;
use crate::span::DAY;
use crate::time::MINUTE;
use crate::timestamp::{self, DateOrder};
use crate::wording::quoted_start;

/// The names that each column may have, in lower case and with no punctuation. The likeliest is first.
const START: &[&str] = &[
    "start",
    "started",
    "starttime",
    "startedat",
    "startsat",
    "begin",
    "began",
    "from",
    "createdat",
    "createdon",
    "created",
    "opened",
    "timestamp",
    "time",
    "date",
];
const END: &[&str] = &[
    "end",
    "ended",
    "endtime",
    "endedat",
    "endsat",
    "until",
    "to",
    "stop",
    "resolvedat",
    "resolvedon",
    "resolved",
    "closed",
];
const NAME: &[&str] = &["name", "title", "summary", "description", "fault", "kind", "incident", "id"];
const CAUSE: &[&str] = &["cause", "entity", "service", "servicename", "host"];
/// The length of a fault that is given no end.
const USUAL_LENGTH: i64 = 30 * MINUTE;
const MAX_FAULTS: usize = 100_000;

/// One of the user's past faults. Times are epoch milliseconds.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct KnownFault {
    pub name: String,
    pub start: i64,
    pub end: i64,
    /// The service or host that was at fault.
    pub cause: Option<String>,
}

/// One row of the file: where it is, for messages, and its cells by their names.
type FaultRow = (String, Vec<(String, String)>);

/// Reads the file's faults, sorted by their starts.
pub fn read(path: &Path) -> Result<Vec<KnownFault>, String> {
    let text = read_text(path).map_err(|error| error.to_string());
    text.and_then(|text| parse(&text)).map_err(|why| format!("--faults {}: {why}", path.display()))
}

pub fn parse(text: &str) -> Result<Vec<KnownFault>, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let rows = if text.trim_start().starts_with(['[', '{']) { objects(&text)? } else { table(&text)? };
    if rows.len() > MAX_FAULTS {
        return Err(format!("it has {} faults; the limit is {MAX_FAULTS}", rows.len()));
    }
    let in_order = |order| rows.iter().map(|row| fault(row, order)).collect::<Result<Vec<_>, _>>();
    let mut faults = match [DateOrder::DayFirst, DateOrder::MonthFirst].map(in_order) {
        [Ok(one), Ok(other)] if one != other => {
            return Err(
                "the day or the month may come first in its dates; save them year first, as in 2026-03-01"
                    .into(),
            );
        }
        [Ok(faults), _] | [_, Ok(faults)] => faults,
        [Err(why), Err(_)] => return Err(why),
    };
    faults.sort_by_key(|fault| fault.start);
    Ok(faults)
}

fn fault((place, cells): &FaultRow, order: DateOrder) -> Result<KnownFault, String> {
    let cell = |names: &[&str]| {
        let named = |name: &&str| cells.iter().find(|(found, _)| found == name);
        names.iter().find_map(named).map(|(_, text)| text.trim()).filter(|text| !text.is_empty())
    };
    let time = |text: &str| {
        // A small number is a spreadsheet's count of days, and no time in 1970.
        let time = timestamp::parse_in_order(text, order).filter(|&time| time > 365 * DAY);
        time.ok_or_else(|| {
            format!("{place}: {} is no time such as 2026-03-01T12:00:00Z", quoted_start(text, 60))
        })
    };
    let start = time(cell(START).ok_or_else(|| format!("{place} has no start"))?)?;
    let end = cell(END).map_or(Ok(start.saturating_add(USUAL_LENGTH)), time)?;
    if end < start {
        return Err(format!("{place} ends before it starts"));
    }
    Ok(KnownFault {
        name: cell(NAME).unwrap_or(place).into(),
        start,
        end,
        cause: cell(CAUSE).map(String::from),
    })
}

fn folded(name: &str) -> String {
    // A heading may say its zone, as in `Start (UTC)`.
    name.to_lowercase().replace("utc", "").replace(|c: char| !c.is_alphanumeric(), "")
}

fn table(text: &str) -> Result<Vec<FaultRow>, String> {
    let has_start =
        |line: &str, separator: char| line.split(separator).any(|name| START.contains(&&*folded(name)));
    let separator_of = |line: &str| {
        let fitting = [',', ';', '\t', '|'].into_iter().filter(|&separator| has_start(line, separator));
        fitting.min_by_key(|&separator| usize::MAX - line.matches(separator).count())
    };
    // Titles, remarks and Excel's `sep=` may stand above the header.
    let header = text
        .split('\n')
        .enumerate()
        .find_map(|(above, line)| Some((above, separator_of(line).filter(|_| !line.starts_with('#'))?)));
    let (above, separator) =
        header.ok_or("it has no column named start; begin it with a line such as start,end,name,cause")?;
    let body = text.splitn(above + 1, '\n').last().unwrap_or_default();
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator as u8)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(body.as_bytes());
    let names: Vec<_> = reader.headers().map_err(|error| error.to_string())?.iter().map(folded).collect();
    let mut rows = Vec::new();
    for record in reader.records() {
        let record = record.map_err(|error| error.to_string())?;
        let is_rule = record.iter().all(|cell| cell.trim_matches(['-', ':']).is_empty());
        if !is_rule
            && !record[0].starts_with(['#', '`'])
            && !record.iter().map(folded).eq(names.iter().cloned())
        {
            let line = above as u64 + record.position().map_or(0, csv::Position::line);
            rows.push((
                format!("line {line}"),
                names.iter().cloned().zip(record.iter().map(String::from)).collect(),
            ));
        }
    }
    Ok(rows)
}

/// The rows of JSON: an array of objects, one on each line, or an object with the array as its `faults`.
fn objects(text: &str) -> Result<Vec<FaultRow>, String> {
    let values: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
    let values = values.map_err(|error| format!("it is not JSON: {error}"))?;
    let all = values.iter().flat_map(|value| {
        value.get("faults").unwrap_or(value).as_array().map_or(vec![value], Vec::from_iter)
    });
    let row = |(place, value): (usize, &Value)| {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let members = value.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        (format!("fault {}", place + 1), members.map(|(name, value)| (folded(name), text(value))).collect())
    };
    Ok(all.enumerate().map(row).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let (start, end) = (1_773_662_400_000, 1_773_664_200_000);
        let wanted = [KnownFault { name: "slow, then down".into(), start, end, cause: Some("shop".into()) }];
        for text in [
            "start,end,name,cause\n2026-03-16T12:00:00Z,2026-03-16T12:30:00Z,\"slow, then down\",shop\n",
            "sep=;\r\nOur outages\r\nTitle;Start (UTC);Service\r\nslow, then down;16.03.2026 12:00;shop\r\n;;\r\n",
            "Created At\tResolved At\tSummary\tHost\r3/16/2026 12:00 PM\t3/16/2026 12:30 PM\tslow, then down\tshop",
            "| start | name | cause |\n|---|---|---|\n| 2026-03-16 13:00+01:00 | slow, then down | shop |",
            r#"{"faults": [{"start": 1773662400, "end": null, "kind": "slow, then down", "cause": "shop"}]}"#,
            r#"{"startsAt": 1773662400000, "title": "slow, then down", "service": "shop"}"#,
        ] {
            assert_eq!(parse(text).as_deref(), Ok(&wanted[..]), "{text}");
        }
    }

    #[test]
    fn a_bad_list_is_refused_by_its_line() {
        for (text, why) in [
            ("when,what\n2026-03-01,x", "no column named start"),
            ("# note\nstart\n2026-03-01\nsoon", "line 4: \"soon\" is no time"),
            ("start,end\n2026-03-02,2026-03-01", "line 2 ends before it starts"),
            ("start\n46097.5", "is no time"),
            ("start\n01/03/2026", "the day or the month"),
            ("[{\"start\": 1773662400}, 3]", "fault 2 has no start"),
        ] {
            assert!(parse(text).is_err_and(|error| error.contains(why)), "{text}: {:?}", parse(text));
        }
    }
}
