//! A file's events in time order. Exports hold one series after another, and may be larger than memory.
//!
//! So they are sorted in runs, which go to one temporary file and are then merged. Events of one time keep their
//! order. `ext-sort` pulls its input from an iterator, where our readers push rows, and it keeps a file open for each
//! run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use foldhash::HashMap;

use super::stretch::{HistorySample, Stretch};
use super::{History, overlap};
use crate::engine::Event;

/// The samples in a run, which then takes 32 MB. A block of each run is in memory while they are merged.
const RUN_SAMPLES: usize = if cfg!(test) { 50 } else { 1 << 20 };
const BLOCK_SAMPLES: usize = if cfg!(test) { 7 } else { 1024 };
const STRETCH_SAMPLES: usize = if cfg!(test) { 20 } else { 1 << 17 };
/// A sample that is unlike its series takes about the room of this many.
const WEIGHT_OF_UNUSUAL: usize = 12;

/// Takes a file's events in any order, and spills them in sorted runs.
#[derive(Default)]
pub struct Sorter {
    series: Vec<Event<'static>>,
    places: HashMap<Box<str>, u32>,
    unsorted: Vec<HistorySample>,
    weight: usize,
    spill: Option<(File, u64)>,
    runs: Vec<SortedRun>,
    span: Option<Range<i64>>,
}

/// One sorted run: the samples in memory, and the blocks still on disk. Both lists have their next item last.
struct SortedRun {
    samples: Vec<HistorySample>,
    /// Where its other blocks lie in the temporary file.
    blocks: Vec<Range<u64>>,
}

/// The history of a file, which merges the runs as it is read.
pub struct Sorted {
    series: Arc<Vec<Event<'static>>>,
    spill: Option<File>,
    runs: Vec<SortedRun>,
    /// The time of each run's next sample.
    fronts: BinaryHeap<Reverse<(i64, usize)>>,
    span: Range<i64>,
}

impl Sorter {
    pub fn push(&mut self, event: &Event<'_>, time: i64) -> io::Result<()> {
        let place = self.places.get(&*event.key).copied().unwrap_or_else(|| {
            self.places.insert((*event.key).into(), self.series.len() as u32);
            self.series.push(event.clone().into_owned());
            self.series.len() as u32 - 1
        });
        let sample = HistorySample::of(event, time, place, &self.series[place as usize]);
        self.weight += if sample.difference.is_some() { WEIGHT_OF_UNUSUAL } else { 1 };
        self.unsorted.push(sample);
        let span = self.span.get_or_insert(time..time);
        *span = span.start.min(time)..span.end.max(time + 1);
        if self.weight < RUN_SAMPLES {
            return Ok(());
        }
        self.spill().map_err(|error| {
            io::Error::other(format!(
                "cannot sort in {}: {error}; TMPDIR names another place",
                std::env::temp_dir().display()
            ))
        })
    }

    pub fn finish(mut self) -> Sorted {
        sort_as_run(&mut self.unsorted);
        self.runs.push(SortedRun { samples: self.unsorted, blocks: Vec::new() });
        Sorted {
            series: self.series.into(),
            spill: self.spill.map(|(file, _)| file),
            // Each run starts before any time, so that its first block is loaded before any sample is given.
            fronts: (0..self.runs.len()).map(|run| Reverse((i64::MIN, run))).collect(),
            runs: self.runs,
            span: self.span.unwrap_or_default(),
        }
    }

    fn spill(&mut self) -> io::Result<()> {
        let (file, end) = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert((tempfile::tempfile()?, 0)),
        };
        sort_as_run(&mut self.unsorted);
        let mut blocks = Vec::new();
        for block in self.unsorted.chunks(BLOCK_SAMPLES) {
            let bytes = postcard::to_stdvec(block).expect("samples are plain data");
            file.write_all(&bytes)?;
            blocks.push(*end..*end + bytes.len() as u64);
            *end += bytes.len() as u64;
        }
        self.runs.push(SortedRun { samples: Vec::new(), blocks });
        self.unsorted.clear();
        self.weight = 0;
        Ok(())
    }
}

/// Sorts samples so that the earliest is last, to be popped. Those of one time are popped in the order given.
fn sort_as_run(samples: &mut [HistorySample]) {
    samples.sort_by_key(|sample| sample.time);
    samples.reverse();
}

impl SortedRun {
    fn next_time(&mut self, spill: Option<&File>) -> io::Result<Option<i64>> {
        if let Some((block, file)) = self.blocks.pop_if(|_| self.samples.is_empty()).zip(spill) {
            let mut bytes = vec![0; (block.end - block.start) as usize];
            file.read_exact_at(&mut bytes, block.start)?;
            self.samples = postcard::from_bytes(&bytes).map_err(io::Error::other)?;
        }
        Ok(self.samples.last().map(|sample| sample.time))
    }
}

impl History for Sorted {
    fn span(&self) -> Range<i64> {
        self.span.clone()
    }

    fn narrow(&mut self, within: Range<i64>) {
        self.span = overlap(&self.span, &within);
    }

    fn identity(&self) -> Option<u64> {
        None
    }

    fn next(&mut self) -> Result<Option<Stretch>, String> {
        if self.span.is_empty() {
            return Ok(None);
        }
        let mut samples: Vec<HistorySample> = Vec::new();
        let reached = loop {
            let Some(&Reverse((time, place))) = self.fronts.peek().filter(|front| front.0.0 < self.span.end)
            else {
                break self.span.end;
            };
            if samples.len() >= STRETCH_SAMPLES && samples.last().is_some_and(|last| last.time < time) {
                break time;
            }
            self.fronts.pop();
            let run = &mut self.runs[place];
            loop {
                match run
                    .next_time(self.spill.as_ref())
                    .map_err(|error| format!("cannot read back the sorted rows: {error}"))?
                {
                    Some(next) if next == time => {
                        samples.extend(run.samples.pop().filter(|_| time >= self.span.start))
                    }
                    next => break self.fronts.extend(next.map(|next| Reverse((next, place)))),
                }
            }
        };
        self.span.start = reached;
        Ok(Some(Stretch { series: Arc::clone(&self.series), samples, reached }))
    }
}
