//! One partition's groups: it takes their samples, closes their steps, and keeps them within bounds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::contribution::Contribution;
use super::estimate::{BoundedValue, Chance};
use super::evaluate::evaluate;
use super::group::Group;
use super::leaf::GroupStep;
use super::log::AggregatorLog;
use super::member::{self, LONGEST_LAG, LOOKBACK, MEMORY, Member};
use super::tally::Readiness;
use super::targets::Targets;
use crate::engine::memory::{Claim, MemoryShare};
use crate::engine::{Content, Event, Point, Shape};
use crate::settings::{Indicators, name_in};
use crate::span::DAY;
use crate::stats::{Doubt, Evidence};
use crate::stored::current::indicators::{Arrival, Birth, Clock, Entry, Header, Reading, Report};
use crate::time::{Advance, Outlook};

/// A new counter is taken to start from 0 only if its first value is at most this many times what the rest of its group
/// has counted in their range.
const LARGEST_BIRTH: f64 = 10.0;
/// A first value up to this passes that test in any case.
const SMALL_BIRTH: f64 = 1000.0;
/// About how many bytes a new member and a new group take, for `state.max_memory`.
const MEMBER_BYTES: usize = 400;
const GROUP_BYTES: usize = 2000;

#[derive(Debug)]
pub struct Aggregator {
    indicators: Arc<Indicators>,
    /// By id, each indicator's position in the settings, and its number of groups.
    known: HashMap<u64, (usize, usize)>,
    /// By name, the id of each indicator that the state was built under.
    pub(super) roster: BTreeMap<String, u64>,
    pub(super) groups: IndexMap<Box<str>, Group, foldhash::fast::RandomState>,
    pub(super) targets: Targets,
    pub(super) clock: Clock,
    pub(super) log: AggregatorLog,
    computed: VecDeque<IndicatorPoint>,
    last_group: usize,
}

/// A point of an indicator. It may have no value.
#[derive(Debug)]
pub struct IndicatorPoint {
    pub event: Event<'static>,
    pub doubt: Doubt,
}

/// Why a sample has no part, or less than its part, in its indicator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Miss {
    Groups,
    Members,
    Samples,
    Late,
    Future,
    Memory,
}

impl Miss {
    pub const ALL: [Self; 6] =
        [Self::Groups, Self::Members, Self::Samples, Self::Late, Self::Future, Self::Memory];

    pub fn name(self) -> &'static str {
        match self {
            Self::Groups => "too_many_groups",
            Self::Members => "too_many_members",
            Self::Samples => "too_many_samples",
            Self::Late => "late",
            Self::Future => "future",
            Self::Memory => "no_memory",
        }
    }

    pub fn explain(self, indicator: &str) -> String {
        let why = match self {
            Self::Groups => {
                "has reached indicators.max_groups, so new groups are left out; group by fewer labels, or raise it"
            }
            Self::Members => {
                "has a group that has reached indicators.max_members, so new members are left out; select fewer, or raise it"
            }
            Self::Samples => {
                "has a member with over 2 MiB of samples, so its oldest are dropped; shorten its range"
            }
            Self::Late => {
                "has had samples for steps that were closed; if that goes on, raise indicators.wait, or check the senders' clocks"
            }
            Self::Future => {
                "has had samples from over an hour in the future, which are left out; check the senders' clocks"
            }
            Self::Memory => {
                "leaves new members out, since the instance has reached state.max_memory; raise it, or add instances"
            }
        };
        format!("the indicator {indicator} {why}")
    }
}

impl Aggregator {
    pub fn new(indicators: &Arc<Indicators>) -> Self {
        let known = indicators.list.iter().enumerate().map(|(place, one)| (one.id, (place, 0))).collect();
        let (roster, groups, targets, clock, log, computed) = Default::default();
        Self {
            indicators: Arc::clone(indicators),
            known,
            roster,
            groups,
            targets,
            clock,
            log,
            computed,
            last_group: 0,
        }
    }

    /// Adds a sample to its group, and closes any steps that are ready. Says whether it is the group's first sample
    /// since time last moved.
    #[inline]
    pub(super) fn take(
        &mut self,
        contribution: &Contribution<'_>,
        outlook: Outlook,
        memory: &mut MemoryShare,
    ) -> Result<bool, Miss> {
        let (key, time) = (contribution.group.key, contribution.report.time);
        if outlook.is_future(time) {
            return Err(Miss::Future);
        }
        let Some(at) = self.group_for(contribution, outlook, memory)? else { return Ok(false) };
        let group = &mut self.groups[at];
        let place = group.find(contribution.series, &contribution.cell);
        let member = place.map(|place| &group.members[place]);
        let bytes = member.map_or(0, |member| member.samples.bytes());
        match member {
            None if !has_value(contribution) => return Ok(false),
            None if group.members.len() >= self.indicators.max_members => return Err(Miss::Members),
            // The first was claimed with its group.
            None if !group.members.is_empty() && !memory.claim(member_bytes(contribution), Claim::Upkeep) => {
                return Err(Miss::Memory);
            }
            _ => {}
        }
        let is_late = group.has_closed(time) && member.is_none_or(|member| time > member.samples.latest());
        let lag = (group.header.next - time).min(LONGEST_LAG);
        let arrival = if outlook.is_live(time) { Arrival::Live } else { Arrival::Historic };
        group.add(place, contribution, arrival);
        self.log.sample(contribution, arrival);
        let is_news = std::mem::replace(&mut group.header.heard, self.clock.elapsed) != self.clock.elapsed;
        // A member that lags is waited for from now on.
        if is_late && place.is_some() && lag < LONGEST_LAG && lag > group.header.lag {
            group.header.lag_until = group.header.next + LONGEST_LAG;
            group.set_lag(lag + group.step());
            self.log.group(key, group.header);
        }
        // Waiting any longer would cost it samples.
        if bytes > member::MAX_BYTES / 2 {
            self.close_if(at, |next| next < time);
        }
        self.close_ready(at, outlook);
        if contribution.reading == Reading::End && self.groups[at].have_all_ended() {
            self.computed.push_back(point(key, time, Content::End, 0.0, Doubt::default()));
        }
        if bytes > member::MAX_BYTES {
            return Err(Miss::Samples);
        }
        if is_late { Err(Miss::Late) } else { Ok(is_news) }
    }

    /// Prefetches the memory that this contribution will need. It changes only the speed.
    #[inline]
    pub(super) fn expect(&self, contribution: &Contribution<'_>) {
        if let Some(at) = self.last_place(contribution.group.key) {
            self.groups[at].expect(contribution.series, &contribution.cell);
        }
    }

    /// The position of the last sample's group, if it has this `key`. Samples come in runs for one group.
    #[inline]
    fn last_place(&self, key: &str) -> Option<usize> {
        self.groups.get_index(self.last_group).filter(|(last, _)| ***last == *key).map(|_| self.last_group)
    }

    pub(super) fn take_report(&mut self, report: Report) {
        let (first, last) = self.targets.hear(report);
        self.log.append(&Entry::Target(report.target, first, last));
    }

    #[inline]
    pub(super) fn next_computed(&mut self) -> Option<IndicatorPoint> {
        self.computed.pop_front()
    }

    /// Takes a move of the partition's time, and tends quiet groups. A leap counts for little, since the groups that it
    /// has passed may soon follow.
    pub fn pass_time(&mut self, Advance { before, now }: Advance, outlook: Outlook) {
        let Indicators { step, wait, .. } = *self.indicators;
        if self.known.is_empty() {
            return;
        }
        self.clock.elapsed += now.saturating_sub(before).min(wait);
        if self.clock.elapsed - self.clock.swept > MEMORY {
            self.clock.swept = self.clock.elapsed;
            let before = before.saturating_sub(MEMORY);
            self.targets.drop_idle(before);
            self.log.append(&Entry::TargetsDropped(before));
        }
        self.log.append(&Entry::Clock(self.clock));
        if before.div_euclid(step) == now.div_euclid(step) {
            return;
        }
        for at in (0..self.groups.len()).rev() {
            if outlook.slowest_feed.is_some() {
                self.close_ready(at, outlook);
            }
            if self.clock.elapsed - self.groups[at].header.heard > wait {
                self.tend_quiet(at, outlook);
            }
        }
    }

    /// Drops the groups of indicators that are no more. Returns the names whose meaning has changed.
    pub(super) fn adopt_settings(&mut self) -> BTreeSet<String> {
        let roster: BTreeMap<_, _> =
            self.indicators.list.iter().map(|one| (one.name.clone(), one.id)).collect();
        let old = std::mem::replace(&mut self.roster, roster);
        let differs = |name: &&String| old.get(*name) != self.roster.get(*name);
        let changed: BTreeSet<_> = old.keys().chain(self.roster.keys()).filter(differs).cloned().collect();
        if !changed.is_empty() {
            self.groups.retain(|_, group| self.known.contains_key(&group.header.indicator));
            self.targets = Targets::default();
            self.log.start_afresh();
            self.count_groups();
        }
        changed
    }

    /// About how many more bytes the members will take, once each has a whole range of samples.
    pub(in crate::engine) fn expected_growth(&self) -> usize {
        let of_group = |group: &Group| {
            let of_member = |member: &Member| {
                let lacking = i64::from(group.cells[member.cell].range)
                    - member.reached.saturating_sub(member.since).max(0);
                member::sample_bytes(lacking, member.interval)
            };
            group.members.iter().map(of_member).sum::<usize>()
        };
        self.groups.values().map(of_group).sum()
    }

    pub(super) fn forget_samples(&mut self) {
        (self.groups, self.targets) = Default::default();
        self.log.start_afresh();
        self.count_groups();
    }

    /// Whether its group has gone past the sample, or has it already.
    pub fn is_past(&self, Contribution { group, report, series, cell, .. }: &Contribution<'_>) -> bool {
        self.groups.get(group.key).is_some_and(|group| {
            let latest = || group.find(*series, cell).map(|place| group.members[place].samples.latest());
            group.has_closed(report.time) || latest() >= Some(report.time)
        })
    }

    pub fn forget_group(&mut self, key: &str) {
        self.groups.get_index_of(key).into_iter().for_each(|at| self.free(at));
    }

    pub(super) fn count_groups(&mut self) {
        self.known.values_mut().for_each(|(_, groups)| *groups = 0);
        for group in self.groups.values() {
            self.known.entry(group.header.indicator).and_modify(|(_, groups)| *groups += 1);
        }
    }

    /// Finds or opens the sample's group, and gives its position. It is `None` if the sample calls for no group, as
    /// when it was routed under other settings, for an indicator that is unknown here.
    #[inline]
    fn group_for(
        &mut self,
        contribution: &Contribution<'_>,
        outlook: Outlook,
        memory: &mut MemoryShare,
    ) -> Result<Option<usize>, Miss> {
        let (id, time) = (u64::from_le_bytes(contribution.group.indicator), contribution.report.time);
        let key = contribution.group.key;
        if let Some(at) = self.last_place(key).or_else(|| self.groups.get_index_of(key)) {
            let group = &self.groups[at];
            self.last_group = at;
            // Its clocks were ahead, and have been set right.
            let is_set_back = || {
                let behind = |time: i64| group.header.next - time;
                let is_present = outlook.is_live(time) && behind(time) > LONGEST_LAG;
                group.header.late_run as usize > 3 * group.members.len() + 8
                    && (is_present || outlook.now.is_some_and(|now| behind(now.max(time)) > 3 * LONGEST_LAG))
            };
            if group.header.indicator != id || !is_set_back() {
                return Ok((group.header.indicator == id).then_some(at));
            }
            self.free(at);
        }
        let Some((_, groups)) = self.known.get_mut(&id).filter(|_| has_value(contribution)) else {
            return Ok(None);
        };
        if *groups >= self.indicators.max_groups {
            return Err(Miss::Groups);
        }
        if !memory.claim(GROUP_BYTES + key.len() + member_bytes(contribution), Claim::Upkeep) {
            return Err(Miss::Memory);
        }
        *groups += 1;
        Ok(Some(self.groups.insert_full(contribution.group.key.into(), Group::for_first(contribution)).0))
    }

    /// Closes the group's steps that are complete or overdue. With several routers a step also waits for the slowest,
    /// which may hold members of which nothing is known yet.
    #[inline]
    fn close_ready(&mut self, at: usize, outlook: Outlook) {
        let wait = self.indicators.wait;
        loop {
            let Header { next, has_closed, .. } = self.groups[at].header;
            let is_past = |time| outlook.slowest_feed.is_none_or(|slowest| slowest > time);
            match self.groups[at].tally(wait).readiness(!has_closed) {
                Readiness::Complete if is_past(next) => self.close(at, false),
                Readiness::Overdue if is_past(next + wait) => self.close(at, true),
                _ => return,
            }
        }
    }

    /// Closes steps with what they have, for as long as they are `due`.
    fn close_if(&mut self, at: usize, due: impl Fn(i64) -> bool) {
        while due(self.groups[at].header.next) && !self.groups[at].members.is_empty() {
            self.close(at, true);
        }
    }

    /// Evaluates the group's next step, queues its point, and moves on to the step after.
    fn close(&mut self, at: usize, has_given_up: bool) {
        let (key, group) = self.groups.get_index_mut(at).expect("it is a group's place");
        let time = group.header.next;
        let needed_its_lag =
            !has_given_up && group.header.lag > 0 && group.lead() - time >= self.indicators.wait;
        group.sort();
        judge_births(key, group, &self.targets, &mut self.log);
        if let Some(&(place, _)) = self.known.get(&group.header.indicator) {
            let expression = &self.indicators.list[place].expression;
            let (mut leaves, is_alive) = GroupStep::new(group, time).vectors(&expression.leaves);
            match evaluate(&expression.root, &mut leaves).into_values().find(|one| one.value.is_finite()) {
                Some(one) => self.computed.push_back(point(
                    key,
                    time,
                    Content::Value,
                    one.value,
                    doubt(one, &mut group.header),
                )),
                None => self
                    .computed
                    .extend(is_alive.then(|| point(key, time, Content::Nothing, 0.0, Doubt::default()))),
            }
        }
        group.settle(time, has_given_up);
        (group.header.next, group.header.has_closed) = (group.step_after(time), true);
        if group.have_all_ended() {
            self.computed.push_back(point(key, time, Content::End, 0.0, Doubt::default()));
        }
        if needed_its_lag {
            group.header.lag_until = time + LONGEST_LAG;
        } else if time > group.header.lag_until {
            group.set_lag(0);
        }
        self.log.group(key, group.header);
        self.log.append(&Entry::Closed(time, has_given_up));
    }

    /// Closes a quiet group's steps by the partition's time, and at last frees it. A sender of deltas says nothing
    /// while nothing happens, and a slow series' next sample is long in coming.
    fn tend_quiet(&mut self, at: usize, outlook: Outlook) {
        let group = &self.groups[at];
        let lead = group.lead();
        // The time in which the slowest feed only caught up with the group does not count.
        let since_lead = outlook.slowest_feed.map_or(i64::MAX, |slowest| slowest.saturating_sub(lead));
        let quiet = (self.clock.elapsed - group.header.heard).min(since_lead).max(0);
        let range = group.members.iter().map(|member| group.cells[member.cell].range).max().unwrap_or(0);
        let deltas =
            group.members.iter().filter(|member| member.counts.deltas && group.cells[member.cell].range > 0);
        if let Some(interval) = deltas.map(|member| member.interval).min() {
            let overdue = quiet - self.indicators.wait - group.header.lag - i64::from(interval);
            if overdue > 0 {
                self.close_if(at, |next| next <= lead.saturating_add(overdue));
            }
        }
        let is_slow = |member: &Member| member.interval == 0 || i64::from(member.interval) > LOOKBACK;
        if quiet > self.indicators.wait && self.groups[at].members.iter().all(is_slow) {
            self.close_if(at, |next| next < lead.saturating_add(LOOKBACK));
        }
        let (key, group) = self.groups.get_index(at).expect("it is a group's place");
        if quiet > i64::from(range) + MEMORY || group.members.is_empty() {
            if group.members.iter().all(|member| member.counts.deltas) {
                self.computed.push_back(point(key, group.header.next, Content::End, 0.0, Doubt::default()));
            }
            self.free(at);
        }
    }

    fn free(&mut self, at: usize) {
        let (key, group) = self.groups.swap_remove_index(at).expect("it is a group's place");
        self.known.entry(group.header.indicator).and_modify(|(_, groups)| *groups -= 1);
        self.log.freed(&key, group.header, at);
    }
}

fn has_value(contribution: &Contribution<'_>) -> bool {
    matches!(contribution.reading, Reading::Number(_) | Reading::Histogram(..))
}

/// Of the members that a step sees for the first time, marks those that count from 0.
fn judge_births(key: &str, group: &mut Group, targets: &Targets, log: &mut AggregatorLog) {
    let time = group.header.next;
    let is_new = |member: &Member| member.birth == Birth::Unjudged && member.samples.first() <= time;
    if !group.members.iter().any(is_new) {
        return;
    }
    // If we began in the middle of a scrape, or a series was left out for a while, its total is of long ago.
    let known = GroupStep::new(group, time).known_increase();
    let most = SMALL_BIRTH.max(LARGEST_BIRTH * known);
    log.group(key, group.header);
    for member in group.members.iter_mut().filter(|member| is_new(member)) {
        let first = member.samples.iter().next().and_then(|sample| sample.number());
        let was_reporting =
            |before: i64| targets.was_reporting(member.target, member.samples.first() - before);
        let is_born = was_reporting(0) && (first <= Some(most) || (known == 0.0 && was_reporting(LOOKBACK)));
        if is_born {
            member.birth = Birth::FromZero;
            log.member(member, &group.cells);
        }
    }
}

/// The doubt of a step's value. One from far fewer events than its group's usual has less precision.
fn doubt(estimate: BoundedValue, header: &mut Header) -> Doubt {
    let mut precision = 1.0;
    if let Chance::Spread { events, .. } = estimate.chance
        && events.is_finite()
    {
        header.values = header.values.saturating_add(1).min((DAY / i64::from(header.step)).max(1) as u32);
        header.usual_events += (events - header.usual_events) / f64::from(header.values);
        precision = (2.0 * events / header.usual_events).min(1.0).sqrt();
    }
    Doubt::new(estimate.gap, estimate.spread(), precision)
}

fn point(key: &str, time: i64, content: Content, value: f64, doubt: Doubt) -> IndicatorPoint {
    let shape = Shape::of_stored(key, name_in(key).len() as u16);
    let point = Some(Point { shape, content, ..Point::default() });
    IndicatorPoint {
        event: Event { point, ..Event::new(key.to_owned(), Evidence::Value(value)).at(time) },
        doubt,
    }
}

/// About what the member that this is the first sample of will take.
fn member_bytes(contribution: &Contribution<'_>) -> usize {
    MEMBER_BYTES + member::sample_bytes(contribution.cell.range.into(), 0)
}
