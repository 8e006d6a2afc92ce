//! Checks that a partition's log still continues from a stored position.
//!
//! Retention may have deleted its start, and an unclean election its end. After an unclean election, new records take
//! the old offsets. Leader epochs tell the new from the old: they never fall along a log, and each election raises
//! them.

use crate::engine::state::{Mark, Position};
use crate::kafka::fault::Fault;

/// The queries that the check makes of one partition's log.
pub trait PartitionLog {
    /// The first offset and the high watermark.
    fn range(&mut self) -> Result<(i64, i64), Fault>;
    /// The first record at or after an offset within the range, committed or not.
    fn first_from(&mut self, offset: i64) -> Result<Option<Mark>, Fault>;
}

/// The result of the check.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Continuity {
    /// Nothing is lost, and reading goes on from here. This may lie before the position given, but past every record
    /// read.
    Whole(Position),
    /// Records were deleted unread, and the log now begins here.
    Gap { first: i64 },
    /// The log has lost records that were read. What it holds from here on is new.
    Cut { at: i64 },
}

impl Continuity {
    pub fn of(log: &mut impl PartitionLog, position: Position) -> Result<Self, Fault> {
        let (low, high) = log.range()?;
        let Position { next_offset, last } = position;
        if next_offset < low {
            return Ok(Self::Gap { first: low });
        }
        let Some(last) = last else {
            if next_offset > high {
                return Ok(Self::Cut { at: high });
            }
            // Remember the record before the position, whose epoch will show any later cut.
            let before = if next_offset > low { log.first_from(next_offset - 1)? } else { None };
            let last = before.filter(|record| record.offset < next_offset);
            return Ok(Self::Whole(Position { next_offset, last }));
        };
        Ok(match cut_before(log, last, (low, high))? {
            Some(at) => Self::Cut { at },
            // A cut may have taken only the markers after the last record, and put records in their place.
            None => Self::Whole(Position { next_offset: low.max(position.resumes_at()), last: Some(last) }),
        })
    }

    /// The position to read on from, or a `Fault::Stop` for a gap or a cut. `place` names the partition, and `from` is
    /// the stored offset.
    pub fn go_on(self, place: &str, from: i64) -> Result<Position, Fault> {
        const REMEDY: &str = "run `sast reset --accept-gap --execute`";
        Err(Fault::Stop(match self {
            Self::Whole(position) => return Ok(position),
            Self::Gap { first } => format!(
                "there is a gap in {place}: offsets {from} to {} were deleted before they were decided. To go on \
                 without them, {REMEDY}",
                first - 1
            ),
            Self::Cut { at } => format!(
                "{place} was read up to offset {from}, but has lost those records from offset {at} on: the log was \
                 truncated, as by an unclean leader election. To decide what it now holds from there, {REMEDY}"
            ),
        }))
    }
}

/// The offset at which the log was truncated, if it has lost the record `last`.
fn cut_before(
    log: &mut impl PartitionLog,
    last: Mark,
    (low, high): (i64, i64),
) -> Result<Option<i64>, Fault> {
    if last.offset < low {
        return Ok(None);
    }
    let mut first_from = |offset| if offset < high { log.first_from(offset) } else { Ok(None) };
    match first_from(last.offset)? {
        Some(record) if record.leader_epoch == last.leader_epoch => return Ok(None),
        // The leader is now a replica that had diverged under an earlier leader.
        Some(record) if record.leader_epoch < last.leader_epoch => return Ok(Some(last.offset)),
        _ => {}
    }
    let (mut older, mut newer) = (low, last.offset.min(high));
    while older < newer {
        let middle = older + (newer - older) / 2;
        match first_from(middle)? {
            Some(record) if record.leader_epoch <= last.leader_epoch => older = middle + 1,
            _ => newer = middle,
        }
    }
    // Past `last` there is no cut to be seen: compaction may have removed that record.
    let first_new = first_from(newer)?.map_or(high, |record| record.offset);
    Ok((first_new <= last.offset).then_some(first_new))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A character for each offset: a record's leader epoch, `.` for no record, and `x` before the start.
    impl PartitionLog for &str {
        fn range(&mut self) -> Result<(i64, i64), Fault> {
            Ok((self.matches('x').count() as i64, self.len() as i64))
        }

        fn first_from(&mut self, offset: i64) -> Result<Option<Mark>, Fault> {
            let (low, high) = self.range()?;
            assert!((low..high).contains(&offset), "offset {offset} is out of range");
            let record = |(offset, epoch): (i64, char)| {
                Some(Mark { offset, leader_epoch: epoch.to_digit(10)? as i32 })
            };
            Ok((0..).zip(self.chars()).skip(offset as usize).find_map(record))
        }
    }

    fn after(offset: i64, leader_epoch: i32, next_offset: i64) -> Position {
        Position { next_offset, last: Some(Mark { offset, leader_epoch }) }
    }

    fn judge(mut log: &str, position: Position) -> Continuity {
        Continuity::of(&mut log, position).unwrap()
    }

    #[test]
    fn a_new_epoch_compaction_and_retention_of_what_was_read_break_nothing() {
        for log in ["00111", "00111222", "00111.22", "0.1..222", "0....222", "xxxxx222", "xxxxx"] {
            assert_eq!(judge(log, after(4, 1, 5)), Continuity::Whole(after(4, 1, 5)), "{log}");
        }
    }

    #[test]
    fn a_cut_is_found_where_it_was_made_however_the_log_has_grown() {
        for (log, at) in
            [("001", 3), ("0012", 3), ("00122", 3), ("00122222", 3), ("0.2.2.2", 2), ("x2222222", 1), ("", 0)]
        {
            assert_eq!(judge(log, after(4, 1, 5)), Continuity::Cut { at }, "{log}");
        }
        assert_eq!(judge("0000000", after(4, 1, 5)), Continuity::Cut { at: 4 });
    }

    #[test]
    fn records_in_the_place_of_markers_are_read() {
        for log in ["00111", "0011122", "00111.."] {
            assert_eq!(judge(log, after(4, 1, 7)), Continuity::Whole(after(4, 1, 5)), "{log}");
        }
    }

    #[test]
    fn a_late_purge_by_the_last_owner_leaves_the_next_one_no_gap() {
        let (log, committed) = ("00111..", after(4, 1, 7));
        let Continuity::Whole(resumed) = judge(log, committed) else { panic!("the log is whole") };
        let purged_to = |end: i64| "x".repeat(end as usize) + &log[end as usize..];
        assert_eq!(judge(&purged_to(committed.resumes_at()), resumed), Continuity::Whole(resumed));
        assert_eq!(judge(&purged_to(committed.next_offset), resumed), Continuity::Gap { first: 7 });
    }

    #[test]
    fn a_chosen_position_is_marked_by_the_record_before_it() {
        assert_eq!(judge("00111", Position::at(3)), Continuity::Whole(after(2, 1, 3)));
        assert_eq!(judge("00.11", Position::at(3)), Continuity::Whole(Position::at(3)));
        assert_eq!(judge("00", Position::at(3)), Continuity::Cut { at: 2 });
        assert_eq!(judge("xxxx1", Position::at(3)), Continuity::Gap { first: 4 });
    }
}
