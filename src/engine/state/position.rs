//! Which input a partition's state was built from, and how much of it.

use crate::stored::{current as stored, stored_as};

/// The input that a partition's state was built from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Binding {
    pub topic: String,
    /// Kafka's id for the topic, which differs once it is recreated. 0 where the broker gives none.
    pub topic_id: u128,
    pub partitions: i32,
}

stored_as!(Binding => stored::Binding { topic, topic_id, partitions });

/// How far a log has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    /// It may lie past transaction markers and aborted records that follow `last`.
    pub next_offset: i64,
    /// The last record read, by which the log can be told from one that was cut and has grown again.
    pub last: Option<Mark>,
}

stored_as!(Position => stored::Position { next_offset, last });

/// Identifies one record of a log. An offset alone does not, since an unclean election gives it out again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub offset: i64,
    pub leader_epoch: i32,
}

stored_as!(Mark => stored::Mark { offset, leader_epoch });

impl Position {
    /// A position that was chosen, and not reached by reading.
    pub fn at(next_offset: i64) -> Self {
        Self { next_offset, last: None }
    }

    /// Where the next owner starts to read: it goes back over the markers, in case records have replaced them.
    pub fn resumes_at(self) -> i64 {
        self.last.map_or(self.next_offset, |last| last.offset + 1)
    }
}
