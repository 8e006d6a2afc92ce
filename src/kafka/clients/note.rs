//! The note that goes with each offset that we commit to the group.
//!
//! It is written in the same transaction as the head, but to another log. So it shows what the state
//! topic has lost, and tells a newcomer what the group is doing before it joins. A tool that resets
//! offsets blanks the note or keeps it. Either way it moves nothing, since the note has its own offset.

use std::fmt;

use crate::engine::state::Heading;

/// The metadata of a committed offset.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Note {
    /// How many partitions the topic had.
    pub partitions: i32,
    pub next_offset: i64,
    /// The number of commits, as in the head. This and the later fields are absent with state of version 1.
    pub commits: Option<u64>,
    pub highest_ledger: Option<u64>,
    pub output: Option<String>,
    /// The format version of the state. Absent before version 3.
    pub format: Option<u8>,
}

impl Note {
    /// Parses an offset's metadata. `None` if we did not commit this offset.
    pub fn parse(text: &str, offset: i64) -> Option<Self> {
        fn field<T: std::str::FromStr>(words: &str, name: &str) -> Option<T> {
            words.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
        }
        let words = text.strip_prefix("sast ")?;
        Some(Self {
            partitions: field(words, "partitions")?,
            next_offset: field(words, "offset").unwrap_or(offset),
            commits: field(words, "commits"),
            highest_ledger: field(words, "ledger"),
            output: field(words, "output"),
            format: field(words, "format"),
        })
    }

    /// Whether this was committed after the head, which the state topic must then have lost.
    pub fn is_ahead_of(&self, head: &Heading) -> bool {
        match self.commits {
            Some(commits) => commits > head.commits,
            None => head.commits == 0 && self.next_offset > head.position.next_offset,
        }
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sast partitions={} offset={}", self.partitions, self.next_offset)?;
        self.commits.iter().try_for_each(|commits| write!(f, " commits={commits}"))?;
        self.highest_ledger.iter().try_for_each(|ledger| write!(f, " ledger={ledger}"))?;
        self.output.iter().try_for_each(|topic| write!(f, " output={topic}"))?;
        self.format.iter().try_for_each(|format| write!(f, " format={format}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::state::Position;

    fn head(commits: u64, offset: i64) -> Heading {
        Heading { commits, position: Position::at(offset), ..Heading::default() }
    }

    #[test]
    fn a_note_keeps_its_own_offset_when_a_tool_moves_the_groups() {
        let output = Some("decisions".into());
        let note = Note {
            partitions: 3,
            next_offset: 70,
            commits: Some(5),
            highest_ledger: Some(2),
            output,
            format: Some(3),
        };
        assert_eq!(Note::parse(&note.to_string(), 900), Some(note));
        assert_eq!([Note::parse("", 900), Note::parse("sast", 900)], [None, None]);
    }

    #[test]
    fn commits_show_a_lost_head_whichever_way_the_offset_went() {
        let note = Note::parse("sast partitions=1 offset=0 commits=5", 0).unwrap();
        assert_eq!(
            [head(4, 70), head(5, 0), head(6, 0)].map(|head| note.is_ahead_of(&head)),
            [true, false, false]
        );
        let released = Note::parse("sast partitions=1", 70).unwrap();
        assert_eq!(
            [head(0, 50), head(0, 70), head(1, 0)].map(|head| released.is_ahead_of(&head)),
            [true, false, false]
        );
    }
}
