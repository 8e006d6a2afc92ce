//! What is remembered of every key, and the totals over them.

use super::excerpts::ExcerptIndex;
use super::traces::TraceId;
use crate::engine::IncidentKind;
use crate::stats::{QUIET_EVENTS, Verdict};
use crate::web::point::{ChartPoint, Time, Why, narrow};
use crate::web::views::PooledFdr;

/// What the page needs of one decision.
pub struct Decided {
    pub point: ChartPoint,
    pub slot: u32,
    pub ledger: u32,
    pub is_worst: bool,
    discoveries: Option<u32>,
    estimated_fdr: f32,
    null_misfits: bool,
}

/// What the page remembers of one key.
#[derive(Clone, Copy)]
pub struct Summary {
    pub seq: u64,
    pub time: Time,
    pub ledger: u32,
    pub discoveries: u32,
    pub estimated_fdr: f32,
    /// Which of the partition's incidents was the key's last, counting the dropped ones.
    pub incident: u32,
    pub trace: Option<TraceId>,
    /// Its latest excerpt, and the number of its latest entry among the recents.
    pub excerpt: Option<ExcerptIndex>,
    pub recent: u64,
    /// For how many more events the key is alarming.
    pub alarm_left: u8,
    pub is_indicator: bool,
    pub null_misfits: bool,
    pub is_warming_up: bool,
    pub open: Option<IncidentKind>,
    /// False for a slot that the engine has no state in.
    pub is_held: bool,
}

/// Totals over the keys held.
#[derive(Default)]
pub struct Census {
    pub keys: u64,
    pub alarming: u64,
    pub warming: u64,
    pub indicators: u64,
    pub warming_indicators: u64,
    /// Open incidents, indexed by `IncidentKind`.
    pub open: [u64; 2],
    pub misfits: u64,
    pub fdr: PooledFdr,
}

impl Decided {
    #[inline]
    pub fn new(slot: u32, ledger: u64, verdict: &Verdict, timestamp: Option<i64>) -> Self {
        let saturate = |number: u64| number.try_into().unwrap_or(u32::MAX);
        Self {
            point: ChartPoint::new(verdict, timestamp),
            slot,
            ledger: saturate(ledger),
            is_worst: verdict.is_worst,
            discoveries: verdict.discoveries.map(saturate),
            estimated_fdr: narrow(verdict.estimated_fdr),
            null_misfits: verdict.null_misfits,
        }
    }
}

impl Summary {
    pub const EMPTY: Self = Self {
        seq: 0,
        time: Time::NONE,
        ledger: 0,
        discoveries: 0,
        estimated_fdr: f32::NAN,
        incident: 0,
        trace: None,
        excerpt: None,
        recent: 0,
        alarm_left: 0,
        is_indicator: false,
        null_misfits: false,
        is_warming_up: false,
        open: None,
        is_held: false,
    };

    pub fn is_alarming(&self) -> bool {
        self.is_held && (self.alarm_left > 0 || self.open.is_some())
    }

    /// Whether the decision changes more than the key's `seq` and time. Few do.
    #[inline]
    pub fn is_changed_by(&self, decided: &Decided) -> bool {
        !self.is_held
            || self.alarm_left > 0
            || decided.point.is_discovery()
            || self.is_warming_up != (decided.point.why == Why::Warmup)
            || (self.ledger, self.null_misfits) != (decided.ledger, decided.null_misfits)
            || decided.discoveries.is_some_and(|count| count != self.discoveries)
    }

    pub fn follow(&mut self, decided: &Decided) {
        self.take_ledger(decided);
        (self.is_held, self.is_warming_up) = (true, decided.point.why == Why::Warmup);
        self.alarm_left =
            if decided.point.is_discovery() { QUIET_EVENTS } else { self.alarm_left.saturating_sub(1) };
    }

    pub fn take_ledger(&mut self, decided: &Decided) {
        // Not every procedure counts its discoveries.
        let before = if self.ledger == decided.ledger { self.discoveries } else { 0 };
        self.discoveries =
            decided.discoveries.unwrap_or(before.saturating_add(decided.point.is_discovery().into()));
        (self.ledger, self.estimated_fdr) = (decided.ledger, decided.estimated_fdr);
        self.null_misfits = decided.null_misfits;
    }
}

impl Census {
    pub fn pool(&mut self, other: &Self) {
        self.keys += other.keys;
        self.alarming += other.alarming;
        self.warming += other.warming;
        self.indicators += other.indicators;
        self.warming_indicators += other.warming_indicators;
        self.open = [0, 1].map(|kind| self.open[kind] + other.open[kind]);
        self.misfits += other.misfits;
        self.fdr.pool(other.fdr);
    }

    pub fn add(&mut self, summary: &Summary) {
        self.count(summary, 1);
    }

    pub fn remove(&mut self, summary: &Summary) {
        self.count(summary, -1);
    }

    fn count(&mut self, summary: &Summary, sign: i64) {
        if summary.is_held {
            self.keys = self.keys.saturating_add_signed(sign);
            self.alarming = self.alarming.saturating_add_signed(sign * i64::from(summary.is_alarming()));
            self.warming = self.warming.saturating_add_signed(sign * i64::from(summary.is_warming_up));
            if summary.is_indicator {
                self.indicators = self.indicators.saturating_add_signed(sign);
                self.warming_indicators =
                    self.warming_indicators.saturating_add_signed(sign * i64::from(summary.is_warming_up));
            }
            if let Some(kind) = summary.open {
                self.open[kind as usize] = self.open[kind as usize].saturating_add_signed(sign);
            }
            self.misfits = self.misfits.saturating_add_signed(sign * i64::from(summary.null_misfits));
            self.fdr.add(sign as f64 * f64::from(summary.discoveries), summary.estimated_fdr.into());
        }
    }
}
