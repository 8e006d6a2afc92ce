//! sysstat's `sadf -d`: a host, an interval and a time, and then an activity's items and values.
//!
//! Each activity has a header of its own. With `-h` they stand side by side, and a row repeats one for each item.

use std::io;

use super::super::cells::RowCells;
use super::super::messages::unusable;
use super::super::spelling::Spelling;
use super::{Clock, RowLayout, wrong_length};
use crate::engine::{Labels, Refusal};
use crate::format::metrics::points::SeriesName;

const FIRST_NAMES: [&str; 3] = ["hostname", "interval", "timestamp"];
/// The columns that name an item, and become labels.
#[rustfmt::skip]
const ITEMS: [&str; 13] = [
    "cpu", "iface", "dev", "filesystem", "mountpoint", "intr", "tty", "fan", "temp", "in", "device", "fchost", "bat",
];
/// Each activity, with the names that its first value may have. A header does not name its activity.
#[rustfmt::skip]
const ACTIVITIES: [(&str, &[&str]); 31] = [
    ("cpu", &["%user", "%usr", "MHz", "wghMHz"]), ("task", &["proc/s"]), ("interrupts", &["intr/s", PER_CPU]),
    ("swap", &["pswpin/s", "kbswpfree"]), ("paging", &["pgpgin/s"]), ("io", &["tps"]),
    ("memory", &["kbmemfree", "frmpg/s"]), ("hugepages", &["kbhugfree"]), ("kernel", &["dentunusd"]),
    ("queue", &["runq-sz"]), ("serial", &["rcvin/s"]), ("net", &["rxpck/s", "rxerr/s"]), ("nfs", &["call/s"]),
    ("nfsd", &["scall/s"]), ("sockets", &["totsck", "tcp6sck"]), ("ip", &["irec/s", "ihdrerr/s"]),
    ("icmp", &["imsg/s", "ierr/s"]), ("tcp", &["active/s", "atmptf/s"]), ("udp", &["idgm/s"]),
    ("ip6", &["irec6/s", "ihdrer6/s"]), ("icmp6", &["imsg6/s", "ierr6/s"]), ("udp6", &["idgm6/s"]),
    ("softnet", &["total/s"]), ("fchost", &["fch_rxf/s"]), ("filesystem", &["MBfsfree"]), ("fan", &["rpm"]),
    ("temperature", &["degC"]), ("voltage", &["inV"]), ("battery", &["%cap"]),
    ("pressure", &["%scpu-10", "%sio-10", "%smem-10"]), (USB, &["manufact", "BUS"]),
];
/// The name for an activity that is not in `ACTIVITIES`, such as one that a later sysstat adds.
const OTHER_ACTIVITY: &str = "sar";
/// The activity that lists USB devices. It has no measurements.
const USB: &str = "usb";
/// The one column name that stands for several: the rate of all processors, and with `-P ALL` then of each.
const PER_CPU: &str = "CPU*";
/// The mark after the last column of an activity that a row of `-h` may repeat.
const REPEATS: &str = "[...]";

/// The layout of `sadf`'s rows: the activities that stand side by side in each.
pub struct Activities(Vec<SadfActivity>);

#[derive(Default)]
struct SadfActivity {
    name: &'static str,
    items: Vec<&'static str>,
    values: Vec<String>,
    repeats: bool,
}

pub fn is_header(names: &RowCells) -> bool {
    let is_known =
        |(at, known): (usize, &&str)| names.get(at).trim_matches(['#', ' ']).eq_ignore_ascii_case(known);
    FIRST_NAMES.iter().enumerate().all(is_known) && names.width() > FIRST_NAMES.len()
}

/// Whether the row tells of a restart, or is a comment.
pub fn is_message(row: &RowCells) -> bool {
    let text = row.get(FIRST_NAMES.len()).trim_start();
    row.get(1).trim().starts_with('-') && (text.starts_with("LINUX-RESTART") || text.starts_with("COM"))
}

impl Activities {
    pub fn of(names: &RowCells) -> io::Result<Self> {
        let mut all: Vec<SadfActivity> = Vec::new();
        for marked in names.iter().take(names.width()).skip(FIRST_NAMES.len()).map(str::trim) {
            let name = marked.trim_end_matches(REPEATS);
            let is_this = |known: &&str| known.eq_ignore_ascii_case(name);
            let item = ITEMS.into_iter().find(is_this);
            let begun = ACTIVITIES.iter().find(|(_, firsts)| firsts.iter().any(is_this)).map(|found| found.0);
            let is_over = |last: &SadfActivity| {
                last.repeats || (!last.values.is_empty() && last.name != USB && item.or(begun).is_some())
            };
            if all.last().is_none_or(is_over) {
                all.push(SadfActivity::default());
            }
            let activity = all.last_mut().expect("there is one by now");
            activity.repeats = name != marked;
            if let Some(item) = item.filter(|_| activity.values.is_empty()) {
                activity.items.push(item);
                continue;
            }
            if activity.values.is_empty() {
                activity.name =
                    if activity.items == ["dev"] { "disk" } else { begun.unwrap_or(OTHER_ACTIVITY) };
            }
            activity.values.push(name.into());
        }
        // If two activities vary in length, a row does not show where the first ends.
        let is_odd =
            |one: &SadfActivity| (one.name == USB || one.is_per_cpu()) && (one.repeats || all.len() > 1);
        if all.iter().filter(|one| one.repeats).count() > 1 || all.iter().any(is_odd) {
            return Err(unusable(
                "the rows of sadf -h do not show where each of these activities ends; run sadf -d without -h",
            ));
        }
        Ok(Self(all))
    }
}

impl SadfActivity {
    fn width(&self) -> usize {
        self.items.len() + self.values.len()
    }

    fn is_per_cpu(&self) -> bool {
        matches!(&self.values[..], [only] if only.eq_ignore_ascii_case(PER_CPU))
    }

    /// The labels of the item whose cells begin at `start`.
    fn labels<'r>(&self, row: &'r RowCells, start: usize) -> Labels<'r> {
        let label = |(&item, at): (&&'static str, usize)| {
            let cell = row.get(at).trim();
            // A spreadsheet or a data frame may have respelt an item's number, as `1.0`.
            let value = match (item, Spelling::statistic(cell).parse::<f64>()) {
                ("cpu", Ok(-1.0)) => "all".into(),
                ("intr", Ok(-1.0)) => "sum".into(),
                ("cpu" | "intr", Ok(number)) => number.to_string().into(),
                _ => cell.into(),
            };
            (item.into(), value)
        };
        let mut labels: Labels<'r> = self.items.iter().zip(start..).map(label).collect();
        labels.push(("host".into(), row.get(0).trim().into()));
        labels.retain(|(_, value)| !value.is_empty());
        labels
    }

    fn each_per_cpu(&self, row: &RowCells, each: &mut dyn FnMut(SeriesName<'_>, &str)) {
        let mut labels = self.labels(row, FIRST_NAMES.len());
        for (place, cell) in row.iter().skip(FIRST_NAMES.len() + self.items.len()).enumerate() {
            labels.push((
                "cpu".into(),
                place.checked_sub(1).map_or("all".into(), |cpu| cpu.to_string().into()),
            ));
            each(SeriesName::new(&[self.name, "intr/s"], &labels), cell);
            labels.pop();
        }
    }
}

impl RowLayout for Activities {
    fn is_message(&self, row: &RowCells) -> bool {
        is_message(row) || self.0[0].name == USB
    }

    fn clock(&self) -> Clock {
        Clock { column: 2, bias_millis: 0, is_month_first: false }
    }

    fn each_value(&self, row: &RowCells, each: &mut dyn FnMut(SeriesName<'_>, &str)) -> Result<(), Refusal> {
        let wanted = FIRST_NAMES.len() + self.0.iter().map(SadfActivity::width).sum::<usize>();
        if row.len() >= wanted && self.0[0].is_per_cpu() {
            self.0[0].each_per_cpu(row, each);
            return Ok(());
        }
        let spare = row.width().saturating_sub(wanted);
        let repeated = self.0.iter().find(|one| one.repeats).map_or(0, SadfActivity::width);
        if row.len() < wanted || !spare.is_multiple_of(repeated) {
            return Err(wrong_length(row, wanted));
        }
        let mut start = FIRST_NAMES.len();
        for activity in &self.0 {
            for _ in 0..=if activity.repeats { spare / repeated } else { 0 } {
                let labels = activity.labels(row, start);
                // A battery's status is a word.
                let values = activity.values.iter().zip(start + activity.items.len()..);
                for (value, at) in values.filter(|(value, _)| *value != "status") {
                    each(SeriesName::new(&[activity.name, value], &labels), row.get(at));
                }
                start += activity.width();
            }
        }
        Ok(())
    }
}
