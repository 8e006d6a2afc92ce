//! A contribution: a sample on its way to one group. Its stored form leaves out what the one before it has said.

use crate::engine::TIMESTAMPS;
use crate::stored::append;
use crate::stored::current::indicators::{self as stored, Cell, Counts, GroupName, Reading, Report};

#[derive(Clone, Copy)]
pub struct Contribution<'a> {
    pub group: GroupName<'a>,
    pub cell: Cell<'a>,
    pub report: Report,
    /// A hash of the series' name and labels. The buckets of one histogram have the same.
    pub series: u64,
    pub counts: Counts,
    /// The milliseconds since the value began to be counted, or 0.
    pub age: u32,
    pub reading: Reading<'a>,
}

/// Encodes a run of contributions, leaving out the group, the cell and the report where they repeat.
#[derive(Debug, Default)]
pub struct ContributionWriter {
    group: Option<(stored::Hash, u32)>,
    key: String,
    cell: Option<(u8, u32, bool)>,
    labels: String,
    bounds: Vec<u8>,
    report: Option<Report>,
}

/// Decodes a run of contributions, filling in what `ContributionWriter` left out.
#[derive(Default)]
pub struct ContributionReader<'a> {
    group: Option<GroupName<'a>>,
    cell: Option<Cell<'a>>,
    report: Option<Report>,
}

impl ContributionWriter {
    /// Appends a contribution in postcard's format. The usual case is laid out by hand, which takes a third of the
    /// time.
    #[inline]
    pub fn write(&mut self, contribution: &Contribution<'_>, out: &mut Vec<u8>) {
        let Contribution { ref group, ref cell, ref report, series, counts, age, .. } = *contribution;
        match contribution.reading {
            Reading::Number(number)
                if age == 0
                    && self.report.as_ref() == Some(report)
                    && self.has_group(group)
                    && self.has_cell(cell) =>
            {
                out.extend_from_slice(&[0; 3]);
                out.extend_from_slice(&series.to_le_bytes());
                out.extend_from_slice(&[counts.deltas.into(), counts.amounts.into(), 0, 0]);
                out.extend_from_slice(&number.to_le_bytes());
            }
            _ => self.write_unusual(contribution, out),
        }
    }

    #[inline(never)]
    fn write_unusual(&mut self, contribution: &Contribution<'_>, out: &mut Vec<u8>) {
        append(&self.shorten(contribution), out);
    }

    #[inline]
    fn has_group(&self, group: &GroupName<'_>) -> bool {
        self.group == Some((group.indicator, group.step)) && self.key == group.key
    }

    #[inline]
    fn has_cell(&self, cell: &Cell<'_>) -> bool {
        self.cell == Some((cell.leaf, cell.range, cell.is_one_bucket))
            && is_same(self.labels.as_bytes(), cell.labels.as_bytes())
            && is_same(&self.bounds, cell.bounds)
    }

    #[inline]
    fn shorten<'a>(&mut self, contribution: &Contribution<'a>) -> stored::Contribution<'a> {
        let Contribution { group, cell, report, series, counts, age, reading } = *contribution;
        let is_same_group = self.has_group(&group);
        if !is_same_group {
            self.group = Some((group.indicator, group.step));
            group.key.clone_into(&mut self.key);
        }
        stored::Contribution {
            group: (!is_same_group).then_some(group),
            cell: self.shorten_cell(cell),
            report: (self.report.replace(report) != Some(report)).then_some(report),
            series: series.to_le_bytes(),
            counts,
            age,
            reading,
        }
    }

    #[inline]
    pub fn shorten_cell<'a>(&mut self, cell: Cell<'a>) -> Option<Cell<'a>> {
        if self.has_cell(&cell) {
            return None;
        }
        self.cell = Some((cell.leaf, cell.range, cell.is_one_bucket));
        cell.labels.clone_into(&mut self.labels);
        cell.bounds.clone_into(&mut self.bounds);
        Some(cell)
    }

    pub fn end_run(&mut self) {
        (self.group, self.cell, self.report) = (None, None, None);
    }
}

/// Compares bytes, and skips empty slices: glibc's `memcmp` takes a hundred nanoseconds over their dangling pointer.
#[inline]
fn is_same(one: &[u8], other: &[u8]) -> bool {
    one.len() == other.len() && (one.is_empty() || one == other)
}

impl<'a> ContributionReader<'a> {
    /// Fills in the fields that were left out. `None` if the contribution is damaged.
    #[inline]
    pub fn complete(&mut self, short: stored::Contribution<'a>) -> Option<Contribution<'a>> {
        let stored::Contribution { group, cell, report, series, counts, age, reading } = short;
        (self.group, self.report) = (group.or(self.group), report.or(self.report));
        Some(Contribution {
            group: self.group.filter(|group| group.step > 0)?,
            cell: self.complete_cell(cell)?,
            report: self.report.filter(|report| TIMESTAMPS.contains(&report.time))?,
            series: u64::from_le_bytes(series),
            counts,
            age,
            reading,
        })
    }

    #[inline]
    pub fn complete_cell(&mut self, cell: Option<Cell<'a>>) -> Option<Cell<'a>> {
        self.cell = cell.or(self.cell);
        self.cell
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_laid_out_by_hand_is_what_postcard_writes() {
        let (mut by_hand, mut by_postcard) = (ContributionWriter::default(), ContributionWriter::default());
        for (deltas, amounts) in [(false, false), (true, false), (false, true)] {
            let contribution = Contribution {
                group: GroupName { indicator: [1; 8], step: 9, key: "i" },
                cell: Cell { leaf: 1, range: 60, labels: "", bounds: &[], is_one_bucket: false },
                report: Report { target: [2; 8], sender: [3; 4], time: 77 },
                series: 0x0102_0304_0506_0708,
                counts: Counts { deltas, amounts },
                age: 0,
                reading: Reading::Number(0.1),
            };
            let mut bytes = Vec::new();
            by_hand.write(&contribution, &mut bytes);
            assert_eq!(bytes, postcard::to_stdvec(&by_postcard.shorten(&contribution)).unwrap());
        }
    }
}
