//! Joins a key's discoveries into incidents, and follows each until the key is right again.
//!
//! All here depends on the key's own events alone, so it is the same in a replay. The engine adds what it takes
//! other keys to see: that this one has stopped.

use super::forecast::{Displacement, Surprise};
use super::plan::Plan;
use super::verdict::Verdict;
use super::worst::Worst;
use crate::stored::current::incident as stored;
use crate::stored::{Stored, stored_as};

/// An incident ends once the key has been right for this many events in a row.
pub const QUIET_EVENTS: u8 = 30;
/// The milliseconds that an event with no timestamp counts for.
const UNTIMED_STEP: i64 = 60_000;
/// One wait between events counts for at most `incident.accept_after` divided by this, so that a wrong timestamp cannot
/// get an incident accepted.
const FEWEST_WAITS: i64 = 4;

#[derive(Clone, Debug, Default)]
pub struct Incidents {
    /// The `seq` at which the latest incident began, and that of the latest discovery.
    latest: Option<(u64, u64)>,
    course: Option<Box<Course>>,
}

stored_as!(Incidents => stored::Incidents { latest, course });

/// How an incident is going.
#[derive(Clone, Debug)]
pub struct Course {
    /// The decisions' `incident`.
    pub number: u64,
    pub phase: Phase,
    pub discoveries: u64,
    pub peak: IncidentPeak,
    pub worst: Worst,
    /// The `seq` and the time of the latest discovery.
    pub found_seq: u64,
    pub found_time: Option<i64>,
    /// Whether the last event showed the key to be wrong.
    pub is_wrong: bool,
    /// The events in a row that have shown the key to be right, and the time of the first of them.
    quiet: u8,
    pub quiet_since: Option<i64>,
    /// The time of the last event, and the last wait that was not 0.
    pub time: Option<i64>,
    pub step: Option<i64>,
    /// The latest time of any event, so that the wait after a late one is no gap.
    latest: Option<i64>,
    /// The milliseconds that the incident has lasted, towards `incident.accept_after`.
    lasted: i64,
    displacement: Displacement,
}

stored_as!(Course => stored::Course { number, phase, discoveries, peak, worst, found_seq, found_time, is_wrong, quiet, quiet_since, time, step, latest, lasted, displacement });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Open,
    /// The key was gone for longer than `incident.silence`. If it proves to be still wrong, that is a new incident.
    BrokenOff,
    /// It has outlasted `incident.accept_after`. Discoveries that go on keep its number.
    Accepted,
}

/// An incident's strongest discovery in the direction of its first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct IncidentPeak {
    pub seq: u64,
    pub time: Option<i64>,
    /// Absent where the evidence has no direction.
    pub is_up: Option<bool>,
    pub value: Option<f64>,
    pub expected: Option<f64>,
    /// For a counter, `value` and `expected` as rates a second.
    pub rates: Option<(f64, f64)>,
    pub z: Option<f64>,
    pub p: Option<f64>,
    pub clfdr: Option<f64>,
}

stored_as!(IncidentPeak => stored::Peak { seq, time, is_up, value, expected, rates, z, p, clfdr });

/// Where an event's direction comes from.
#[derive(Clone, Copy)]
pub enum Sign<'a> {
    None,
    OfZ,
    /// The direction is that of a raw value's `surprise`, which is absent while the forecast learns.
    Measured {
        surprise: Option<&'a Surprise>,
        is_rate: bool,
    },
}

/// What a discovery would be part of.
#[derive(Clone, Copy, PartialEq)]
pub enum DiscoveryContext {
    /// No incident goes on, so a discovery would open one.
    Calm,
    /// There has been a discovery lately.
    Burst,
    /// There has been no discovery lately, but the key is still wrong.
    Shift,
}

impl Incidents {
    pub fn course(&self) -> Option<&Course> {
        self.course.as_deref()
    }

    /// For how many events after `seq` a discovery would be part of a burst.
    pub fn burst_left(&self, seq: u64) -> u8 {
        let since = self.latest.map_or(u64::MAX, |(_, last)| seq.saturating_sub(last));
        u64::from(QUIET_EVENTS).saturating_sub(since) as u8
    }

    #[inline]
    pub fn context(&self, plan: &Plan, seq: u64, time: Option<i64>) -> DiscoveryContext {
        match self.course().filter(|course| !course.is_over()) {
            Some(course) if course.phase == Phase::BrokenOff || course.is_broken_off_by(plan, time) => {
                DiscoveryContext::Calm
            }
            _ if self.burst_left(seq - 1) > 0 => DiscoveryContext::Burst,
            Some(course) if course.phase == Phase::Open => DiscoveryContext::Shift,
            _ => DiscoveryContext::Calm,
        }
    }

    /// Returns the incident that a discovery at `seq` belongs to, for a method that knows only discoveries.
    pub fn join(&mut self, seq: u64) -> u64 {
        let first = self
            .latest
            .filter(|_| self.burst_left(seq.saturating_sub(1)) > 0)
            .map_or(seq, |(first, _)| first);
        self.latest = Some((first, seq));
        first
    }

    /// Whether `follow` needs the event: it is a discovery, or the key is in an incident. That is rare.
    #[inline(always)]
    pub fn is_concerned(&self, verdict: &Verdict) -> bool {
        self.course.is_some() || verdict.discovery()
    }

    /// Takes in a decided event. If it is a discovery, returns its incident, and whether it is the worst of that.
    #[inline(never)]
    pub fn follow(
        &mut self,
        plan: &Plan,
        verdict: &Verdict,
        time: Option<i64>,
        sign: Sign<'_>,
    ) -> Option<(u64, bool)> {
        let (seq, found) = (verdict.seq, verdict.discovery().then(|| IncidentPeak::of(verdict, time, sign)));
        let is_new = self.context(plan, seq, time) == DiscoveryContext::Calm;
        self.course.take_if(|course| course.is_over());
        let course = match &mut self.course {
            Some(course) => course,
            none => {
                let (peak, continued) = (found?, self.latest.filter(|_| !is_new));
                none.insert(Box::new(Course::new(continued.map_or(seq, |(first, _)| first), peak)))
            }
        };
        if course.is_broken_off_by(plan, time) {
            course.phase = Phase::BrokenOff;
        }
        course.follow(plan, found.is_some(), time, sign);
        if course.is_wrong && is_new {
            (course.number, course.phase, course.discoveries, course.lasted) = (seq, Phase::Open, 0, 0);
        }
        let accept_after = plan.profile.incident.accept_after.millis();
        if course.is_wrong && accept_after.is_some_and(|limit| course.lasted >= limit) {
            (course.phase, course.displacement) = (Phase::Accepted, Displacement::default());
        }
        let peak = found?;
        if course.discoveries == 0 || peak.is_stronger_than(&course.peak) {
            course.peak = peak;
        }
        let worst = Worst::of(verdict, time);
        if course.discoveries == 0 || worst.is_worse_than(&course.worst) {
            course.worst = worst;
        }
        course.discoveries = course.discoveries.saturating_add(1);
        (course.found_seq, course.found_time) = (seq, time);
        self.latest = Some((course.number, seq));
        Some((course.number, course.worst.seq == seq))
    }

    pub fn is_sound(&self) -> bool {
        self.course().is_none_or(|course| course.quiet <= QUIET_EVENTS)
    }
}

impl Course {
    fn new(number: u64, peak: IncidentPeak) -> Self {
        Self {
            number,
            phase: Phase::Open,
            discoveries: 0,
            peak,
            worst: Worst::default(),
            found_seq: peak.seq,
            found_time: peak.time,
            is_wrong: true,
            quiet: 0,
            quiet_since: None,
            time: peak.time,
            step: None,
            latest: peak.time,
            lasted: 0,
            displacement: Displacement::default(),
        }
    }

    pub fn is_over(&self) -> bool {
        self.quiet >= QUIET_EVENTS
    }

    /// Whether an event at `time` comes after more than `incident.silence`.
    pub fn is_broken_off_by(&self, plan: &Plan, time: Option<i64>) -> bool {
        let gap = time.zip(self.latest).map(|(time, latest)| time.saturating_sub(latest));
        gap.zip(plan.profile.incident.silence.millis()).is_some_and(|(gap, limit)| gap > limit)
    }

    /// Counts the event's time, and works out whether the key is still wrong.
    fn follow(&mut self, plan: &Plan, is_discovery: bool, time: Option<i64>, sign: Sign<'_>) {
        let wait = time.zip(self.time).map(|(time, last)| time.saturating_sub(last));
        self.latest = self.latest.max(time);
        let most = plan.profile.incident.accept_after.millis().unwrap_or(i64::MAX) / FEWEST_WAITS + 1;
        self.lasted = self.lasted.saturating_add(wait.unwrap_or(UNTIMED_STEP).clamp(-most, most));
        (self.time, self.step) = (time.or(self.time), wait.filter(|&wait| wait > 0).or(self.step));
        self.is_wrong = match sign {
            _ if self.phase == Phase::Accepted => is_discovery,
            Sign::Measured { surprise: Some(Surprise { motion: Some(motion), .. }), .. } => {
                self.displacement.follow(&plan.forecast, motion, is_discovery)
            }
            // A copy or a late reading does not show that the key has come back.
            Sign::Measured { surprise: Some(_), .. } if self.quiet == 0 && !is_discovery => {
                self.is_wrong = false;
                return;
            }
            Sign::Measured { surprise: None, .. } => {
                self.displacement = Displacement::default();
                false
            }
            _ => is_discovery,
        };
        self.quiet = if self.is_wrong { 0 } else { self.quiet + 1 };
        if self.quiet == 1 {
            self.quiet_since = time;
        }
    }
}

impl IncidentPeak {
    fn of(verdict: &Verdict, time: Option<i64>, sign: Sign<'_>) -> Self {
        let Verdict { seq, value, expected, z, p, clfdr, .. } = *verdict;
        let (is_up, rates) = match sign {
            Sign::None | Sign::Measured { surprise: None, .. } => (None, None),
            Sign::OfZ => (z.map(|z| z > 0.0), None),
            Sign::Measured { surprise: Some(&Surprise { tested, change, direction, .. }), is_rate } => {
                (Some(direction > 0.0), is_rate.then_some((tested, (tested - change).max(0.0))))
            }
        };
        Self { seq, time, is_up, value, expected, rates, z, p, clfdr }
    }

    fn is_stronger_than(&self, other: &Self) -> bool {
        let weakness = |peak: &Self| (peak.clfdr.or(peak.p), -peak.z.unwrap_or(0.0).abs());
        self.is_up == other.is_up && weakness(self) < weakness(other)
    }
}

impl Stored for Phase {
    type Form = stored::Phase;

    fn store(&self) -> Self::Form {
        match self {
            Self::Open => stored::Phase::Open,
            Self::BrokenOff => stored::Phase::BrokenOff,
            Self::Accepted => stored::Phase::Accepted,
        }
    }

    fn load(form: Self::Form) -> Self {
        match form {
            stored::Phase::Open => Self::Open,
            stored::Phase::BrokenOff => Self::BrokenOff,
            stored::Phase::Accepted => Self::Accepted,
        }
    }
}
