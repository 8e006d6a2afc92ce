//! Journal entries and their bytes: a tag, the slot's number, then the fields that the tag announces.
//!
//! | Tag | Entry | Fields, in postcard's format |
//! | --- | --- | --- |
//! | `0x00` to `0x7f` | Decided | The evidence as an `f64`, then the optional fields in the order of their bits |
//! | `0x80` | Opened | Ledger number, profile, and the key's name |
//! | `0x81` | Retuned | Ledger number and profile |
//! | `0x82` | Forgot | |
//! | `0x83` | Totalled | Sum, count, timestamp and last-seen time |
//! | `0x84` | Watched | The length of the new watch, and its bytes |
//! | `0x85` | Heard | The last-seen time |
//!
//! In a decided event's tag, bits 0 and 1 give the kind: `clfdr`, `z`, `p`, `value`. Bit 2: a discovery. Bit 3: the
//! Clfdr follows, because it is under the ceiling. Bit 4: the timestamp follows. Bit 5: the key's last-seen time
//! follows. Bit 6: the ledger counted incidents. Times are zigzag differences from the chunk's latest timestamp.
//!
//! A byte from `0x91` to `0x96` before that tag says that the value is a counter, a delta, a mean, untyped, named as a
//! total or named as a count. `0x8f` there says that the evidence is an e-value. Before all those, `0x8e` and a time
//! give the start time of a value or of totals, and before that, `0x8d` and five `f32` give the doubt of an indicator's
//! value. Released tags never change their meaning.

use crate::stats::{Doubt, Evidence, Recorded, ValueKind};
use crate::stored;
use crate::time::Timing;

// The tag of a decided event holds its kind of evidence in the two lowest bits.
const DISCOVERY: u8 = 1 << 2;
const HAS_CLFDR: u8 = 1 << 3;
const HAS_TIMESTAMP: u8 = 1 << 4;
/// The key's last-seen time differs from the latest timestamp in the chunk.
const HAS_LAST_SEEN: u8 = 1 << 5;
const BY_INCIDENT: u8 = 1 << 6;
const OPENED: u8 = 0x80;
const RETUNED: u8 = 0x81;
const FORGOT: u8 = 0x82;
const TOTALLED: u8 = 0x83;
const WATCHED: u8 = 0x84;
const HEARD: u8 = 0x85;
const DOUBTED: u8 = 0x8d;
const SINCE: u8 = 0x8e;
/// This plus the number of a value's kind, if that is not a gauge, goes before the tag of its entry.
const OF_KIND: u8 = 0x90;
/// This goes before the tag of an e-value, whose code does not fit two bits.
const OF_E_VALUE: u8 = 0x8f;

/// One change to one slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JournalEntry<'a> {
    /// A new or forgotten key begins with fresh state.
    Opened {
        name: &'a str,
        ledger: u64,
        profile: u32,
    },
    Decided {
        evidence: Evidence,
        kind: ValueKind,
        timing: Timing,
        recorded: Recorded,
        doubt: Option<Doubt>,
    },
    /// A histogram's totals. If they give a mean, its entry follows.
    Totalled {
        sum: f64,
        count: f64,
        timing: Timing,
    },
    /// A point with no value has shown that the key is alive.
    Heard {
        last_seen: i64,
    },
    /// The key goes on under other settings, and with an empty ledger if the number is new.
    Retuned {
        ledger: u64,
        profile: u32,
    },
    /// An incident has opened or closed, or the key's labels have changed. These are the bytes of its new watch.
    Watched {
        watch: &'a [u8],
    },
    Forgot,
}

impl JournalEntry<'_> {
    /// Appends the entry. Times are stored as differences from `time`, the chunk's latest timestamp.
    pub fn write(&self, slot: u32, time: &mut i64, out: &mut Vec<u8>) {
        if let Self::Decided { doubt: Some(doubt), .. } = self {
            stored::append(&(DOUBTED, doubt), out);
        }
        if let Self::Decided { timing, .. } | Self::Totalled { timing, .. } = *self
            && let Some(start) = timing.start
        {
            out.push(SINCE);
            put_signed(out, start.wrapping_sub(*time));
        }
        match *self {
            Self::Decided { evidence: Evidence::E(_), .. } => out.push(OF_E_VALUE),
            Self::Decided { kind, .. } if kind != ValueKind::Gauge => out.push(OF_KIND + kind as u8),
            _ => {}
        }
        let tag_at = out.len();
        out.push(0);
        put_unsigned(out, slot.into());
        out[tag_at] = match *self {
            Self::Decided { evidence, timing, recorded, .. } => {
                let (mut tag, last_seen) = (evidence.code() & 3, timing.seen.unwrap_or(0));
                out.extend(evidence.number().to_le_bytes());
                if let Some(clfdr) = recorded.clfdr {
                    tag |= HAS_CLFDR;
                    out.extend(clfdr.to_le_bytes());
                }
                if let Some(timestamp) = timing.time {
                    tag |= HAS_TIMESTAMP;
                    put_signed(out, timestamp.wrapping_sub(*time));
                    *time = timestamp;
                }
                if last_seen != *time {
                    tag |= HAS_LAST_SEEN;
                    put_signed(out, last_seen.wrapping_sub(*time));
                }
                if recorded.is_by_incident {
                    tag |= BY_INCIDENT;
                }
                if recorded.discovery { tag | DISCOVERY } else { tag }
            }
            Self::Opened { name, ledger, profile } => {
                for number in [ledger, profile.into(), name.len() as u64] {
                    put_unsigned(out, number);
                }
                out.extend(name.as_bytes());
                OPENED
            }
            Self::Retuned { ledger, profile } => {
                put_unsigned(out, ledger);
                put_unsigned(out, profile.into());
                RETUNED
            }
            Self::Totalled { sum, count, timing } => {
                stored::append(&(sum, count, timing.time, timing.seen.unwrap_or(0)), out);
                TOTALLED
            }
            Self::Watched { watch } => {
                put_unsigned(out, watch.len() as u64);
                out.extend(watch);
                WATCHED
            }
            Self::Heard { last_seen } => {
                put_signed(out, last_seen.wrapping_sub(*time));
                HEARD
            }
            Self::Forgot => FORGOT,
        };
    }
}

/// Reads the entries of one chunk.
pub struct Entries<'a> {
    rest: &'a [u8],
    time: i64,
}

impl<'a> Entries<'a> {
    pub fn new(chunk: &'a [u8]) -> Self {
        Self { rest: chunk, time: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The next entry and its slot, or `None` if the bytes are not an entry.
    pub fn read(&mut self) -> Option<(u32, JournalEntry<'a>)> {
        let has_doubt = self.rest.first() == Some(&DOUBTED) && self.take::<u8>().is_some();
        let doubt = if has_doubt { Some(self.take().filter(Doubt::is_sound)?) } else { None };
        let has_start = self.rest.first() == Some(&SINCE) && self.take::<u8>().is_some();
        let start = if has_start { Some(self.time.wrapping_add(self.take()?)) } else { None };
        let is_e_value = self.rest.first() == Some(&OF_E_VALUE) && self.take::<u8>().is_some();
        let kind = match self.rest.first()?.checked_sub(OF_KIND) {
            Some(kind) => self.take::<u8>().and(ValueKind::ALL.get(usize::from(kind)).copied())?,
            None => ValueKind::Gauge,
        };
        let (tag, slot) = (self.take::<u8>()?, self.take()?);
        let entry = match tag {
            OPENED => {
                JournalEntry::Opened { ledger: self.take()?, profile: self.take()?, name: self.take()? }
            }
            RETUNED => JournalEntry::Retuned { ledger: self.take()?, profile: self.take()? },
            WATCHED => JournalEntry::Watched { watch: self.take()? },
            HEARD => JournalEntry::Heard { last_seen: self.time.wrapping_add(self.take()?) },
            FORGOT => JournalEntry::Forgot,
            TOTALLED => {
                let (sum, count, time, last_seen) = self.take()?;
                JournalEntry::Totalled { sum, count, timing: Timing { time, start, seen: Some(last_seen) } }
            }
            0..0x80 => self.read_decided(tag, kind, is_e_value, start, doubt)?,
            _ => return None,
        };
        Some((slot, entry))
    }

    fn read_decided(
        &mut self,
        tag: u8,
        kind: ValueKind,
        is_e_value: bool,
        start: Option<i64>,
        doubt: Option<Doubt>,
    ) -> Option<JournalEntry<'a>> {
        let has = |flag: u8| tag & flag != 0;
        let number = self.take()?;
        let evidence = if is_e_value { Evidence::E(number) } else { Evidence::from_code(tag & 3, number)? };
        let clfdr = if has(HAS_CLFDR) { Some(self.take()?) } else { None };
        if has(HAS_TIMESTAMP) {
            self.time = self.time.wrapping_add(self.take()?);
        }
        let last_seen = self.time.wrapping_add(if has(HAS_LAST_SEEN) { self.take()? } else { 0 });
        Some(JournalEntry::Decided {
            evidence,
            kind,
            doubt,
            timing: Timing { time: has(HAS_TIMESTAMP).then_some(self.time), start, seen: Some(last_seen) },
            recorded: Recorded { clfdr, discovery: has(DISCOVERY), is_by_incident: has(BY_INCIDENT) },
        })
    }

    fn take<T: serde::Deserialize<'a>>(&mut self) -> Option<T> {
        let (value, rest) = postcard::take_from_bytes(self.rest).ok()?;
        self.rest = rest;
        Some(value)
    }
}

/// Appends a number in LEB128, as postcard reads it.
fn put_unsigned(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends a number in zigzag encoding, as postcard reads it.
fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_unsigned(out, ((number << 1) ^ (number >> 63)) as u64);
}
