//! Runs all the partitions of a deployment in one process, and gives each the events that a router would send it.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::engine::indicators::{Miss, Reports};
use crate::engine::problems::{Bulletin, Joiner, Witness};
use crate::engine::state::{Partition, PartitionImport};
use crate::engine::{Decision, Event, Incident, Refusal};
use crate::format::Feeder;
use crate::history::Stretch;
use crate::kafka::log::partition_of;
use crate::kafka::stages::Task;
use crate::settings::{Settings, name_in};
use crate::time::MINUTE;

/// The most that a clue's time can lie before that of the event which produced it.
const CLUES_TRAIL_BY: i64 = 30 * MINUTE;

/// The deciders and the joiner that an import warms up.
pub struct Class {
    /// The deciders, by partition. The closes of published incidents gather in their `retired`.
    pub pupils: Vec<(Task, PartitionImport)>,
    feeder: Option<Feeder>,
    reports: Reports,
    /// A joiner whose problems page nobody. It counts the near misses, which set the bar for the first live page.
    pub joiner: Joiner,
    began: Instant,
    pub record: ImportTally,
}

/// Counts of what became of the imported events.
#[derive(Default)]
pub struct ImportTally {
    witness: Option<Witness>,
    /// The samples that a key or an indicator learned from, and those that had all been learned before.
    pub learned: u64,
    pub known: u64,
    pub refused: u64,
    pub first_refusal: Option<Refusal>,
    pub misses: BTreeMap<(String, Miss), u64>,
}

impl Class {
    pub fn new(settings: &Settings, deciders: Vec<Task>, history_ends: i64) -> Self {
        let (mut joiner, began) = (Joiner::new(settings), Instant::now());
        joiner.expect_partitions(1, began);
        let enrol = |task: Task| {
            let learner = PartitionImport::new(&task.state, history_ends);
            (task, learner)
        };
        let (feeder, record) = (
            Feeder::new(settings),
            ImportTally { witness: Witness::new(settings), ..ImportTally::default() },
        );
        Self {
            pupils: deciders.into_iter().map(enrol).collect(),
            feeder,
            reports: Reports::default(),
            joiner,
            began,
            record,
        }
    }

    /// Feeds a stretch of history to the deciders, and their clues to the joiner. `wall_clock` is in epoch
    /// milliseconds.
    pub fn teach(&mut self, stretch: &Stretch, wall_clock: i64) {
        for (task, _) in &mut self.pupils {
            task.state.engine.set_wall_clock(wall_clock);
            task.state.engine.listen_to(0, 1);
        }
        stretch.events().for_each(|event| self.take(&event));
        if let Some(witness) = &mut self.record.witness {
            let (watermark, clues) =
                (Some(stretch.reached - CLUES_TRAIL_BY), std::mem::take(&mut witness.clues));
            self.joiner.receive(
                Bulletin { partition: 0, watermark, is_caught_up: false, is_restored: false, clues },
                self.began,
            );
            self.joiner.advance(self.began);
            self.joiner.forget_changes();
        }
    }

    /// Routes one event to the partitions of its indicators and of its own key, and counts it.
    fn take(&mut self, event: &Event<'_>) {
        let Self { pupils, feeder, reports, record, .. } = self;
        let (partitions, mut was_news) = (pupils.len() as i32, None);
        let report = feeder.as_mut().and_then(|feeder| {
            feeder.feed(event, |one| {
                let (task, learner) = &mut pupils[partition_of(one.group.key, partitions) as usize];
                let taken = learner.contribute(&mut task.state, one);
                was_news = was_news.max(Some(taken.is_some()));
                if let Some(Err(miss)) = taken {
                    *record.misses.entry((name_in(one.group.key).into(), miss)).or_default() += 1;
                }
                taken.inspect(|_| record.follow(&mut task.state, None));
            })
        });
        if let Some(report) = report.filter(|&report| reports.is_news(report)) {
            for (task, _) in pupils.iter_mut() {
                task.state.import_report(report);
                record.follow(&mut task.state, None);
            }
        }
        if let Some(time) =
            event.timestamp.filter(|_| feeder.as_ref().is_none_or(|feeder| feeder.is_decided(event)))
        {
            let (task, learner) = &mut pupils[partition_of(&event.key, partitions) as usize];
            let taken = learner.take(&mut task.state, event, time);
            was_news = was_news.max(Some(taken.is_some()));
            taken.into_iter().for_each(|taken| record.follow(&mut task.state, Some((event, taken))));
        }
        if let Some(was_news) = was_news.filter(|_| event.has_value()) {
            *if was_news { &mut record.learned } else { &mut record.known } += 1;
        }
    }
}

/// An event, and the engine's answer to it.
type Taken<'a> = (&'a Event<'a>, Result<Option<Decision>, Refusal>);

impl ImportTally {
    /// Notes the results of one input to an engine, and decides any indicator points that the input completed.
    #[inline]
    fn follow(&mut self, state: &mut Partition, taken: Option<Taken<'_>>) {
        self.note(state, taken);
        while let Some(computed) = state.engine.next_computed() {
            let taken = state.engine.take_computed(&computed);
            self.note(state, Some((&computed.event, taken)));
        }
    }

    /// Collects the engine's clues, its refusal, and the closes of incidents that the operator had published.
    #[inline]
    fn note(&mut self, state: &mut Partition, taken: Option<Taken<'_>>) {
        let is_owed = |one: &&Incident| one.outcome.is_some() && state.has_published(one);
        let closes = Vec::from_iter(state.engine.incident_changes().iter().filter(is_owed).cloned());
        state.retired.extend(closes);
        self.witness.iter_mut().for_each(|witness| witness.incidents_changed(&state.engine));
        match taken {
            // An old point gives no clue, since it would count as a near miss at the partition's present time.
            Some((event, Ok(Some(decision))))
                if event.timestamp.map(|time| time + CLUES_TRAIL_BY) > state.engine.now() =>
            {
                self.witness.iter_mut().for_each(|witness| witness.decided(&state.engine, event, &decision));
            }
            Some((_, Err(refusal))) => {
                self.refused += 1;
                self.first_refusal.get_or_insert(refusal);
            }
            _ => {}
        }
    }
}
