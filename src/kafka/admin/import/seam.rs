//! Where history must end and the live stream begin: at the first event that the deployment has yet to decide.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::ControlFlow;

use crate::engine::Event;
use crate::engine::state::Position;
use crate::format::{Decoder, Incoming, Items, Source};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::plain::PlainReader;
use crate::kafka::fault::Fault;
use crate::kafka::log::partition_of;
use crate::kafka::stages::Routed;
use crate::kafka::stages::pack::{self, Unpacked};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::{Role, TaskId};
use crate::settings::{Settings, name_in};
use crate::time::MINUTE;

/// How many records of each partition are read. A sender's batches overtake each other, so the first record need not be
/// the earliest.
const RECORDS: usize = 100;
/// A time this far before those of the first few records is taken to be from a wrong clock.
const FURTHEST_BEHIND: i64 = 10 * MINUTE;
const FIRST_FEW: usize = 5;
const MAX_KEYS: usize = 2000;

/// A summary of the first records that are still undecided in the topics.
pub struct TopicBacklog {
    /// The time at which the history must end. `None` if no waiting record has a time.
    pub seam: Option<i64>,
    /// A sample of the waiting records' keys, less those that have been seen in the history.
    unmatched: HashSet<String>,
    matched: usize,
    /// For each metric name among the sampled keys, a key of the history with that name.
    namesakes: BTreeMap<String, Option<String>>,
}

/// The first records of one partition: the earliest and the latest time in each.
#[derive(Debug, Default)]
struct Front {
    times: Vec<[i64; 2]>,
    /// Whether reading starts at an offset that was chosen or left by retention, so that earlier records are missing.
    is_cut: bool,
}

impl TopicBacklog {
    /// Reads the first waiting records of each partition. Fails if a key is not in the partition that the import would
    /// warm.
    pub fn read(
        cluster: &Cluster,
        settings: &Settings,
        layout: &TopicLayout,
        positions: &BTreeMap<TaskId, Position>,
    ) -> Result<Self, Fault> {
        let (mut decoder, mut fronts, mut keys) =
            (Decoder::new(settings).map_err(Fault::Stop)?, BTreeMap::new(), BTreeSet::new());
        let mut stray = None;
        for role in layout.roles().filter(|&role| role != Role::Join) {
            let position =
                |partition| positions.get(&TaskId { role, partition }).copied().unwrap_or_default();
            let (topic, is_input) = (layout.source(role), layout.reads_input(TaskId { role, partition: 0 }));
            let start = |partition, low: i64, _| position(partition).next_offset.max(low);
            PlainReader::open_at(cluster, &settings.kafka, &topic.topic, start)?.at_most(RECORDS).for_each(
                |record, source| {
                    let mut times = Vec::new();
                    each_event(record, source, is_input, &mut decoder, &mut |key, time| {
                        times.extend(time);
                        let Some(key) = key else { return };
                        keys.extend((keys.len() < MAX_KEYS).then(|| key.to_owned()));
                        if layout.repartition.is_none()
                            && partition_of(key, topic.partitions) != source.partition
                        {
                            stray.get_or_insert_with(|| key.to_owned());
                        }
                    });
                    let (Position { next_offset, last }, front) = (
                        position(source.partition),
                        fronts.entry((role, source.partition)).or_insert_with(Front::default),
                    );
                    front.is_cut = is_input && last.is_none() && next_offset > 0;
                    front.times.extend(
                        times.iter().min().zip(times.iter().max()).map(|(&first, &last)| [first, last]),
                    );
                    ControlFlow::Continue(())
                },
            )?;
        }
        if let Some(key) = stray {
            return Err(Fault::Stop(format!(
                "key {key:?} is not in the partition where Java's partitioner would put it, so its history would warm the \
                 wrong one; set input.repartition=true"
            )));
        }
        let namesakes = keys.iter().map(|key| (name_in(key).to_owned(), None)).collect();
        Ok(Self { seam: seam(fronts.values()), unmatched: keys.into_iter().collect(), matched: 0, namesakes })
    }

    /// Matches the history's series against the sampled live keys.
    pub fn compare(&mut self, history: &[Event<'_>]) {
        for event in history {
            self.matched += usize::from(self.unmatched.remove(&*event.key));
            if let Some(namesake @ None) = self.namesakes.get_mut(name_in(&event.key)) {
                *namesake = Some(event.key.to_string());
            }
        }
    }

    /// If the history spells its series differently from the live stream, an example key from each.
    pub fn misfit(&self) -> Option<(String, Option<String>)> {
        let pairs = self.unmatched.iter().map(|key| (key.clone(), self.namesakes[name_in(key)].clone()));
        let (named, others): (Vec<_>, Vec<_>) = pairs.partition(|(_, namesake)| namesake.is_some());
        let suspects = if named.is_empty() && self.matched == 0 { others } else { named };
        (suspects.len() > self.matched).then(|| suspects.into_iter().min()).flatten()
    }
}

/// Calls `each` with the key and the time of each event in a record, and the time of each sample for an indicator.
fn each_event(
    record: &Incoming<'_>,
    mut source: Source<'_>,
    is_input: bool,
    decoder: &mut Decoder,
    each: &mut impl FnMut(Option<&str>, Option<i64>),
) {
    let (mut record, mut items) = (record.clone(), Items::default());
    // An unreadable record is skipped here. The operator will refuse it.
    match if is_input { Routed::Copy } else { Routed::of(&mut record, &mut source) } {
        Routed::Copy => {
            drop(decoder.decode(&record, &mut items));
            items.iter().flatten().flatten().for_each(|event| each(Some(&event.key), event.timestamp));
        }
        Routed::Pack(version, bytes) => {
            drop(pack::unpack(version, bytes, source.topic, &mut Vec::new(), |entry| match entry {
                Unpacked::Event(event, _) => each(None, event.timestamp),
                Unpacked::Contribution(one, _) => each(None, Some(one.report.time)),
                Unpacked::Report(..) => {}
            }))
        }
        Routed::Drained(_) | Routed::Unknown(_) => {}
    }
}

/// Where the history must end: at the earliest waiting time. But a partition that `is_cut` is complete only after its
/// first record, so the history must reach that far for all partitions.
fn seam<'a>(fronts: impl Iterator<Item = &'a Front> + Clone) -> Option<i64> {
    let usual = |front: &Front| {
        let mut first_few = Vec::from_iter(front.times.iter().take(FIRST_FEW).map(|&[_, last]| last));
        first_few.sort_unstable();
        first_few.get(first_few.len() / 2).copied()
    };
    let earliest = |front: &Front| {
        // Records may be far apart, and then the first is rightly far before the others.
        let steps =
            front.times.windows(2).map(|pair| (pair[1][1] - pair[0][1]).abs()).skip(1).take(FIRST_FEW).min();
        let limit = usual(front)? - FURTHEST_BEHIND - FIRST_FEW as i64 * steps.unwrap_or(0);
        front.times.iter().filter_map(|times| times.iter().copied().find(|&time| time >= limit)).min()
    };
    let whole_from =
        |front: &Front| Some(front.times.first().filter(|_| front.is_cut)?[1].min(usual(front)?) + 1);
    fronts.clone().filter_map(earliest).min().max(fronts.filter_map(whole_from).max())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seam_of(fronts: &[(&[[i64; 2]], bool)]) -> Option<i64> {
        let front = |&(minutes, is_cut): &(&[[i64; 2]], bool)| Front {
            times: minutes.iter().map(|times| times.map(|minute| minute * MINUTE)).collect(),
            is_cut,
        };
        seam(Vec::from_iter(fronts.iter().map(front)).iter())
    }

    #[test]
    fn history_ends_at_the_earliest_event_that_waits() {
        assert_eq!(seam_of(&[]), None);
        assert_eq!(
            seam_of(&[(&[[101, 102], [100, 101]], false), (&[[105, 105]], false)]),
            Some(100 * MINUTE)
        );
        let hourly: Vec<_> = (1..9).map(|hour| [60 * hour; 2]).collect();
        assert_eq!(seam_of(&[(&hourly, false)]), Some(60 * MINUTE));
    }

    #[test]
    fn a_wrong_clock_moves_no_seam() {
        let times = [[0, 0], [900, 900], [0, 901], [902, 902], [903, 903]];
        assert_eq!(seam_of(&[(&times, false)]), Some(900 * MINUTE));
    }

    #[test]
    fn history_goes_on_until_every_cut_partition_is_whole() {
        assert_eq!(
            seam_of(&[(&[[100, 101]], true), (&[[160, 161], [162, 163]], true)]),
            Some(161 * MINUTE + 1)
        );
    }
}
