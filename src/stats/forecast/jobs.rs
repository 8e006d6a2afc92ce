//! Jobs: excursions that come on a schedule. A run that comes is no fault, and one that fails to come may be.

use super::bounds::narrow;
use super::episodes::{Episodes, SIZE_FACTOR, are_of_one_kind};
use super::excursion::Excursion;
use super::schedule::{DAY, Period};
use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};

/// The most jobs that a key keeps.
const KEPT: usize = 12;
/// A job may skip this many runs in a row, as a nightly one does over a long weekend. Then it is forgotten.
const SKIPPED_RUNS: u8 = 3;
/// A missed run is reported only for a job that has run this often, and for a day.
const RUNS_TO_RELY_ON: u16 = 6;
/// A missed run is evidence for this many events.
const OVERDUE_EVENTS: u8 = 3;

#[derive(Clone, Debug, Default)]
pub struct Jobs {
    /// Absent until a job is found, since most keys have none.
    timetable: Option<Box<Timetable>>,
    /// When the key was last in an excursion or a gap, either of which may hide a run.
    hidden_until: u32,
}

/// The known jobs, and the next run that may be missed.
#[derive(Clone, Debug, Default)]
struct Timetable {
    known: Box<[Job]>,
    /// When the first of them is overdue, so that other events need not look at them.
    deadline: Option<u32>,
    overdue: Option<Overdue>,
}

impl Stored for Jobs {
    type Form = stored::Jobs;

    fn store(&self) -> Self::Form {
        let (known, deadline, overdue) = (self.timetable.as_ref()).map_or_else(Default::default, |table| {
            (table.known.store(), table.deadline, table.overdue.store())
        });
        stored::Jobs { known, deadline, hidden_until: self.hidden_until, overdue }
    }

    fn load(stored::Jobs { known, deadline, hidden_until, overdue }: Self::Form) -> Self {
        let table = Timetable { known: Stored::load(known), deadline, overdue: Stored::load(overdue) };
        Self { timetable: table.boxed_unless_empty(), hidden_until }
    }
}

#[derive(Clone, Copy, Debug)]
struct Job {
    /// When its latest run began.
    began: u32,
    period: Period,
    peak: f32,
    events: u16,
    runs: u16,
    /// The runs that have been due since the latest.
    skipped: u8,
    /// A bit for each day of the week on which it has skipped a run, as one does that rests at weekends.
    days_off: u8,
    /// Whether its runs are excused. One with an odd period must first last a day, since a crash loop has one too.
    is_proven: bool,
}

stored_as!(Job => stored::Job { began, period, peak, events, runs, skipped, days_off, is_proven });

/// A run that has just failed to come.
#[derive(Clone, Copy, Debug)]
pub struct Overdue {
    pub peak: f32,
    /// How many runs the job has had.
    pub runs: u16,
    events_left: u8,
}

stored_as!(Overdue => stored::Overdue { peak, runs, events_left });

/// An excursion, with its start and the key's step in seconds.
#[derive(Clone, Copy)]
pub struct JobRun<'a> {
    pub excursion: &'a Excursion,
    pub began: u32,
    pub step: u32,
}

impl Jobs {
    /// The usual peak of the job that this is a run of, if it is one and is no worse than usual.
    pub fn usual_peak(&self, run: JobRun<'_>) -> Option<f64> {
        let explains = |job: &&Job| {
            job.is_proven
                && (0.0..SIZE_FACTOR).contains(&(run.excursion.peak / f64::from(job.peak)))
                && run.excursion.events / 2 <= job.events.saturating_add(1)
                && job.periods_until(run).is_some()
        };
        self.timetable.as_ref()?.known.iter().find(explains).map(|job| job.peak.into())
    }

    pub fn overdue(&self) -> Option<Overdue> {
        self.timetable.as_ref()?.overdue
    }

    /// Moves on to `now`, and notes the runs that should have come by then.
    #[inline]
    pub fn advance(&mut self, now: u32, step: u32, is_hidden: bool) {
        if is_hidden {
            self.hidden_until = now;
        }
        let Some(table) = &mut self.timetable else { return };
        if let Some(overdue) = &mut table.overdue {
            overdue.events_left = overdue.events_left.saturating_sub(1);
            table.overdue.take_if(|overdue| overdue.events_left == 0 || is_hidden);
        }
        if table.deadline.is_some_and(|deadline| has_passed(deadline, now)) {
            table.skip_runs(now, step, self.hidden_until);
        }
    }

    /// Takes in an excursion that has ended. If it is a run of a job that was known, gives `None`. Otherwise it
    /// becomes one of the `episodes`, or else gives how many earlier runs it shows to have been a job's.
    pub fn learn(&mut self, run: JobRun<'_>, episodes: &mut Episodes, named: &[Period]) -> Option<u8> {
        let mut table = self.timetable.take().map_or_else(Timetable::default, |table| *table);
        let earlier_runs = table.learn(run, episodes, named);
        self.timetable = table.boxed_unless_empty();
        earlier_runs
    }

    /// Mends state of an earlier model, in which a job has the number of a named period, from 1, in place of its
    /// length.
    pub fn name_periods(&mut self, named: &[Period]) {
        for job in self.timetable.iter_mut().flat_map(|table| &mut table.known) {
            job.period = *named.get((job.period.seconds as usize).wrapping_sub(1)).unwrap_or(&job.period);
        }
    }

    pub fn fits(&self) -> bool {
        let fits = |job: &Job| job.peak.is_finite() && job.runs > 0 && job.period.seconds <= 366 * DAY;
        self.timetable.as_ref().is_none_or(|table| table.known.len() <= KEPT && table.known.iter().all(fits))
            && self.overdue().is_none_or(|overdue| overdue.peak.is_finite())
    }
}

impl Timetable {
    fn boxed_unless_empty(self) -> Option<Box<Self>> {
        (!self.known.is_empty() || self.deadline.is_some() || self.overdue.is_some()).then(|| Box::new(self))
    }

    /// Counts the runs that are past their deadlines, notes one that was relied on as overdue, and drops dead jobs.
    #[cold]
    fn skip_runs(&mut self, now: u32, step: u32, hidden_until: u32) {
        for job in &mut self.known {
            while job.skipped <= SKIPPED_RUNS && has_passed(job.deadline(step), now) {
                let due = job.due();
                job.skipped += 1;
                if has_passed(due.wrapping_sub(job.period.slack(step)), hidden_until) {
                    continue;
                }
                if job.is_reliable() && job.days_off & weekday(due) == 0 && job.skipped < SKIPPED_RUNS {
                    self.overdue =
                        Some(Overdue { peak: job.peak, runs: job.runs, events_left: OVERDUE_EVENTS });
                }
                job.days_off |= weekday(due);
            }
        }
        let is_alive = |job: &Job| job.skipped <= SKIPPED_RUNS;
        self.known = self.known.iter().copied().filter(is_alive).collect();
        self.set_deadline(now, step);
    }

    fn learn(&mut self, run: JobRun<'_>, episodes: &mut Episodes, named: &[Period]) -> Option<u8> {
        let is_next_run = |job: &&mut Job| {
            are_of_one_kind(job.peak.into(), run.excursion.peak) && job.periods_until(run).is_some()
        };
        let job = self.known.iter_mut().filter(is_next_run).max_by_key(|job| job.runs).map(|job| {
            let was_settled = job.is_settled();
            job.learn(run);
            (was_settled, *job)
        });
        let mut earlier_runs = None;
        match job {
            Some((true, _)) => {}
            Some((false, job)) if job.is_settled() => {
                let run_began: Vec<_> = episodes.like(run.excursion).map(|episode| episode.began).collect();
                episodes.forget(|episode| {
                    run_began.contains(&episode.began)
                        && job.period.count(episode.began, run.began, run.step).is_some()
                });
                earlier_runs = Some((job.runs - 1).min(u8::MAX.into()) as u8);
            }
            Some(_) => episodes.learn(run.excursion, run.began),
            None => {
                Job::shown_by(run, episodes, named).into_iter().for_each(|job| self.add(job));
                episodes.learn(run.excursion, run.began);
            }
        }
        self.set_deadline(run.began, run.step);
        earlier_runs
    }

    fn add(&mut self, job: Job) {
        if self.known.len() < KEPT {
            self.known = [&self.known[..], &[job]].concat().into();
            return;
        }
        let worth = |job: &Job| f32::from(job.runs.min(RUNS_TO_RELY_ON) - 1) * job.peak.abs();
        let least = self.known.iter_mut().min_by(|one, other| worth(one).total_cmp(&worth(other)));
        least.into_iter().for_each(|least| *least = job);
    }

    fn set_deadline(&mut self, now: u32, step: u32) {
        let deadlines = self.known.iter().map(|job| job.deadline(step));
        self.deadline = deadlines.min_by_key(|deadline| deadline.wrapping_sub(now) as i32);
    }
}

impl Job {
    /// The job that this would be the second run of, at a usual period or a `named` one, or the third at any other.
    fn shown_by(run: JobRun<'_>, episodes: &Episodes, named: &[Period]) -> Option<Self> {
        let JobRun { excursion, began, step } = run;
        let is_due = |period: &&Period| {
            episodes.like(excursion).any(|episode| period.count(episode.began, began, step) == Some(1))
        };
        let odd_period = || {
            let mut earlier = episodes.like(excursion).map(|episode| episode.began);
            let (second, first) = (earlier.next()?, earlier.next()?);
            let period = Period { seconds: began.wrapping_sub(first) / 2 };
            // A job is work. A fall that comes at even intervals is an outage all the same.
            let is_possible = excursion.peak > 0.0 && (1..7 * DAY).contains(&period.seconds);
            (is_possible && period.count(second, began, step) == Some(1)).then_some(period)
        };
        let usual = Period::USUAL.iter().chain(named).find(is_due).copied();
        Some(Self {
            began,
            period: usual.or_else(odd_period)?,
            peak: narrow(excursion.peak),
            events: excursion.events,
            runs: if usual.is_some() { 2 } else { 3 },
            skipped: 0,
            days_off: 0,
            is_proven: usual.is_some(),
        })
    }

    /// How many periods after the job's latest run this one is, if it is on the schedule.
    fn periods_until(&self, run: JobRun<'_>) -> Option<u32> {
        self.period
            .count(self.began, run.began, run.step)
            .filter(|&periods| periods <= u32::from(SKIPPED_RUNS) + 1)
    }

    fn learn(&mut self, run: JobRun<'_>) {
        (self.began, self.skipped, self.runs) = (run.began, 0, self.runs.saturating_add(1));
        self.peak = self.peak.midpoint(narrow(run.excursion.peak));
        self.events = run.excursion.events.max(self.events - self.events / 4);
        self.is_proven |= self.has_lasted_a_day();
        if self.period.seconds >= DAY {
            self.days_off &= !weekday(run.began);
        }
    }

    /// Whether chance can hardly have put its runs on a schedule, so that they need not count as precedents.
    fn is_settled(&self) -> bool {
        self.is_proven && self.runs > 2
    }

    fn has_lasted_a_day(&self) -> bool {
        u32::from(self.runs - 1).saturating_mul(self.period.seconds) >= DAY
    }

    fn is_reliable(&self) -> bool {
        self.runs >= RUNS_TO_RELY_ON && self.has_lasted_a_day()
    }

    fn due(&self) -> u32 {
        let period = if self.period == Period::MONTH { 32 * DAY } else { self.period.seconds };
        self.began.wrapping_add(period.wrapping_mul(u32::from(self.skipped) + 1))
    }

    fn deadline(&self, step: u32) -> u32 {
        self.due().wrapping_add(self.period.slack(step) + 1)
    }
}

/// Whether `time` is at or before `now`, modulo 2^32.
fn has_passed(time: u32, now: u32) -> bool {
    now.wrapping_sub(time) as i32 >= 0
}

/// The bit for the day of the week. The lowest is Thursday.
fn weekday(time: u32) -> u8 {
    1 << (time / DAY % 7)
}
