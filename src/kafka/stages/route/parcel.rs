//! What one input record sends to the repartition topic: a copy of itself, or its events in packs.
//!
//! Either way an event keeps its source offset, and a key's events keep their order.

use std::collections::BTreeMap;

use super::lane::Stamp;
use crate::engine::indicators::{Report, Reports};
use crate::engine::state::Binding;
use crate::engine::{Cause, Refusal};
use crate::format::{Cardinality, Decoder, Feeder, Incoming, Items, Source, Unavailable, Undecoded, indexed};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Outgoing, headers_size, partition_of};
use crate::kafka::stages::outlet::{Outlet, RefusedInput};
use crate::kafka::stages::pack::{self, Packer};
use crate::kafka::stages::routed::{self, Origin};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::Role;
use crate::settings::Settings;

const PACK_HEADERS: [(&str, Option<&[u8]>); 1] = [(routed::PACK, None)];
/// The size that packs are filled to. Larger ones would save nothing, and their events would not fit the processor's
/// cache.
const PACK_BYTES: usize = 32 << 10;
/// The most milliseconds by which a report may lead the events of its record. A report moves time on, so one that led
/// by much would make their keys seem silent.
const REPORTS_LEAD_BY: u64 = 10_000;

/// One input record, decoded and ready to be sent on.
#[derive(Default)]
pub struct Parcel {
    pub stamp: Option<Stamp>,
    /// A copy of the record, kept only if it is to be forwarded or has a dead letter.
    record: Option<Stored>,
    /// The key to copy it under.
    key: Option<String>,
    /// Its events, in runs that each go to one partition and fit a pack.
    runs: Vec<(i32, Vec<u8>)>,
    /// Its targets' reports, each with the number of runs that go before it. Each partition gets those that are still
    /// news when the parcel is sent.
    reports: Vec<(usize, Report)>,
    /// Its refusals, each with the index of the event, unless it is of the whole record.
    refusals: Vec<(Option<u32>, Refusal)>,
    filtered: usize,
}

/// The buffers in which one record after another is decoded and packed.
pub struct Workspace {
    items: Items<'static>,
    feeder: Option<Feeder>,
    packers: Packers,
}

/// A packer for each partition of the repartition topic.
#[derive(Default)]
struct Packers {
    by_partition: Vec<Packer>,
    in_use: Vec<i32>,
    /// The key of the last group, with its partition and the number of partitions.
    last_group: (String, i32, usize),
}

/// The packs being filled, by partition. They must be sent before the transaction ends.
#[derive(Default)]
pub struct Packs(BTreeMap<i32, Vec<u8>>);

/// A copy of a record, so that a lane does not pin librdkafka's fetch buffers.
struct Stored {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    timestamp: Option<i64>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Workspace {
    pub fn new(settings: &Settings) -> Self {
        Self { items: Items::default(), feeder: Feeder::new(settings), packers: Packers::default() }
    }
}

impl Packers {
    /// Has `append` add one entry to the partition's run, or to a new one if that is full. False if no pack has room.
    #[inline]
    fn add(
        &mut self,
        layout: &TopicLayout,
        partition: i32,
        runs: &mut Vec<(i32, Vec<u8>)>,
        append: impl Fn(&mut Packer),
    ) -> bool {
        let packer = &mut self.by_partition[partition as usize];
        let before = packer.len();
        self.in_use.extend((before == 0).then_some(partition));
        append(packer);
        if before > 0 && packer.len() > Packs::room(layout).min(PACK_BYTES) {
            runs.push((partition, packer.finish(before)));
            append(packer);
        }
        let fits = packer.len() <= Packs::room(layout);
        if !fits {
            packer.finish(0);
        }
        fits
    }

    #[inline]
    fn partition_of_group(&mut self, key: &str) -> i32 {
        let (last, partition, partitions) = &mut self.last_group;
        if *partitions != self.by_partition.len() || last != key {
            key.clone_into(last);
            (*partition, *partitions) =
                (partition_of(key, self.by_partition.len() as i32), self.by_partition.len());
        }
        *partition
    }

    fn finish(&mut self, runs: &mut Vec<(i32, Vec<u8>)>) {
        for partition in self.in_use.drain(..) {
            let packer = &mut self.by_partition[partition as usize];
            runs.push((partition, packer.finish(packer.len())));
        }
    }
}

fn too_large(what: &str, topic: &str) -> Refusal {
    Cause::TooLarge.because(format!("the {what} exceeds max.message.bytes of topic {topic}"))
}

impl Parcel {
    pub fn of(
        layout: &TopicLayout,
        decoder: &mut Decoder,
        workspace: &mut Workspace,
        record: &Incoming<'_>,
        source: Source<'_>,
    ) -> Result<Self, Unavailable> {
        let (mut parcel, mut items) = (Self::default(), std::mem::take(&mut workspace.items).recycled());
        let held = match decoder.decode(record, &mut items) {
            Ok(held) => held,
            Err(Undecoded::Unavailable(why)) => return Err(why),
            Err(Undecoded::Refused(mut refusal)) => {
                if let Some(sign) = refusal.sign_of_life.take() {
                    items.push(Ok(Some(*sign))).expect("one event is within a record's bounds");
                }
                parcel.refusals.push((None, refusal));
                Cardinality::Alone
            }
        };
        let Binding { topic, partitions, .. } = layout.source(Role::Decide);
        workspace.packers.by_partition.resize_with(*partitions as usize, Packer::default);
        // The time of the first report since the runs were last cut, and the number of runs before it.
        let mut cut: Option<(i64, usize)> = None;
        for (index, item) in indexed(items.iter()) {
            let event = match item {
                Ok(Some(event)) => event,
                Ok(None) => {
                    parcel.filtered += 1;
                    continue;
                }
                Err(refusal) => {
                    parcel.refusals.push((Some(index), refusal.without_sign()));
                    let Some(sign) = &refusal.sign_of_life else { continue };
                    &**sign
                }
            };
            if parcel.stamp.is_none() {
                parcel.stamp = event.timestamp.map(|time| Stamp { sender: event.sender(), time });
            }
            if let Some(feeder) = &mut workspace.feeder {
                let report = feeder.feed(event, |contribution| {
                    let partition = workspace.packers.partition_of_group(contribution.group.key);
                    let append =
                        |packer: &mut Packer| packer.append_contribution(contribution, source.partition);
                    if !workspace.packers.add(layout, partition, &mut parcel.runs, append) {
                        parcel
                            .refusals
                            .push((Some(index), too_large("event's sample for an indicator", topic)));
                    }
                });
                if let Some(report) =
                    report.filter(|new| parcel.reports.last().is_none_or(|(_, last)| last != new))
                {
                    let (time, runs_before) = cut.get_or_insert((report.time, 0));
                    if time.abs_diff(report.time) > REPORTS_LEAD_BY {
                        workspace.packers.finish(&mut parcel.runs);
                        (*time, *runs_before) = (report.time, parcel.runs.len());
                    }
                    parcel.reports.push((*runs_before, report));
                }
                if !feeder.is_decided(event) {
                    parcel.filtered += usize::from(event.has_value());
                    continue;
                }
            }
            if held == Cardinality::Alone && event.has_value() {
                parcel.key = Some(event.key.to_string());
                continue;
            }
            let append = |packer: &mut Packer| packer.append(event, Source { index, ..source });
            if !workspace.packers.add(layout, partition_of(&event.key, *partitions), &mut parcel.runs, append)
            {
                parcel.refusals.extend(event.has_value().then(|| (Some(index), too_large("event", topic))));
            }
        }
        workspace.packers.finish(&mut parcel.runs);
        workspace.items = items.recycled();
        parcel.record = (parcel.key.is_some() || !parcel.refusals.is_empty()).then(|| Stored::of(record));
        Ok(parcel)
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        let record = self.record.as_ref().map_or(0, |record| {
            let Incoming { key, value, headers, .. } = record.view();
            Outgoing { key, value, headers: &headers, ..Outgoing::default() }.size()
        });
        record
            + size_of_val(&self.reports[..])
            + self.runs.iter().map(|(_, run)| 48 + run.len()).sum::<usize>()
            + 128 * self.refusals.len()
    }

    pub fn send(
        &self,
        layout: &TopicLayout,
        source: Source<'_>,
        (packs, reports): (&mut Packs, &mut Reports),
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        (0..self.filtered).for_each(|_| outlet.observer.filtered());
        let (mut run, mut sent) = (Vec::new(), 0);
        for &(runs_before, report) in self.reports.iter().filter(|&&(_, report)| reports.is_news(report)) {
            packs.add_runs(
                layout,
                &self.runs[std::mem::replace(&mut sent, runs_before)..runs_before],
                outlet,
            )?;
            run.clear();
            pack::append_report(report, source.partition, &mut run);
            (0..layout.shared_topic().partitions)
                .try_for_each(|partition| packs.add(layout, partition, &run, outlet))?;
        }
        packs.add_runs(layout, &self.runs[sent..], outlet)?;
        let Some(record) = &self.record.as_ref().map(Stored::view) else { return Ok(()) };
        let refused = self.refusals.iter().map(|(index, refusal)| RefusedInput {
            source: Source { index: index.unwrap_or(0), ..source },
            held: if index.is_some() { Cardinality::Together } else { Cardinality::Alone },
            refusal: refusal.clone(),
            key: None,
        });
        outlet.refuse(record, &refused.collect::<Vec<_>>())?;
        let Some(key) = &self.key else { return Ok(()) };
        // The key may have earlier events in a pack.
        packs.send(layout, outlet)?;
        forward(layout, key, record, source, outlet)
    }
}

impl Packs {
    pub fn send(&mut self, layout: &TopicLayout, outlet: &mut Outlet<'_>) -> Result<(), Fault> {
        let mut packs = std::mem::take(&mut self.0).into_iter();
        packs.try_for_each(|(partition, mut pack)| Self::send_one(layout, partition, &mut pack, outlet))
    }

    fn add_runs(
        &mut self,
        layout: &TopicLayout,
        runs: &[(i32, Vec<u8>)],
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        runs.iter().try_for_each(|(partition, run)| self.add(layout, *partition, run, outlet))
    }

    #[inline]
    fn add(
        &mut self,
        layout: &TopicLayout,
        partition: i32,
        run: &[u8],
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        let pack = self.0.entry(partition).or_insert_with(|| Vec::with_capacity(PACK_BYTES));
        if pack.len() + run.len() > Self::room(layout).min(PACK_BYTES) {
            Self::send_one(layout, partition, pack, outlet)?;
        }
        pack.extend_from_slice(run);
        Ok(())
    }

    /// The most bytes of entries that the repartition topic takes in one record.
    fn room(layout: &TopicLayout) -> usize {
        layout.limits.repartition - headers_size(&PACK_HEADERS)
    }

    fn send_one(
        layout: &TopicLayout,
        partition: i32,
        pack: &mut Vec<u8>,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        if !pack.is_empty() {
            let topic = &layout.source(Role::Decide).topic;
            outlet.transaction.send(Outgoing {
                topic,
                partition: Some(partition),
                key: None,
                value: Some(pack),
                headers: &PACK_HEADERS,
            })?;
            pack.clear();
        }
        Ok(())
    }
}

/// Copies a record to its key's partition, with a header that says where it came from.
fn forward(
    layout: &TopicLayout,
    key: &str,
    record: &Incoming<'_>,
    source: Source<'_>,
    outlet: &mut Outlet<'_>,
) -> Result<(), Fault> {
    let origin = Origin {
        partition: source.partition,
        offset: source.offset,
        timestamp: record.timestamp,
        key: record.key,
    };
    let origin = postcard::to_stdvec(&origin).expect("an origin is plain data");
    let headers = [&record.headers[..], &[(routed::COPY, Some(&origin[..]))]].concat();
    let Binding { topic, partitions, .. } = layout.source(Role::Decide);
    let outgoing = Outgoing {
        topic,
        partition: Some(partition_of(key, *partitions)),
        key: Some(key.as_bytes()),
        value: record.value,
        headers: &headers,
    };
    if outgoing.size() > layout.limits.repartition {
        let refusal = too_large("record", topic);
        return outlet
            .refuse(record, &[RefusedInput { source, held: Cardinality::Alone, refusal, key: None }]);
    }
    outlet.transaction.send(outgoing)
}

impl Stored {
    fn of(record: &Incoming<'_>) -> Self {
        let copy = |bytes: Option<&[u8]>| bytes.map(<[u8]>::to_vec);
        let headers = record.headers.iter().map(|&(name, value)| (name.to_owned(), copy(value))).collect();
        Self { key: copy(record.key), value: copy(record.value), timestamp: record.timestamp, headers }
    }

    fn view(&self) -> Incoming<'_> {
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref())).collect();
        Incoming {
            key: self.key.as_deref(),
            value: self.value.as_deref(),
            timestamp: self.timestamp,
            headers,
        }
    }
}
