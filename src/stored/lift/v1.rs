//! From version 1 to version 2.

use super::v1_forecast;
use crate::stored::{v1, v2};

pub fn head(old: v1::Head) -> v2::Head {
    v2::Head {
        binding: old.binding,
        position: v2::Position { next_offset: old.next_offset, last: None },
        output: None,
        commits: 0,
        first_chunk: old.first_chunk,
        next_chunk: old.next_chunk,
        slots: old.slots,
        profiles: old.profiles,
        snapshot_digest: old.snapshot_digest,
        first_ledger: old.first_ledger,
        highest_ledger: old.highest_ledger,
        clock: old.clock,
        lulls: Vec::new(),
    }
}

pub fn slot(old: v1::Slot) -> v2::Slot {
    let v1::Slot { name, ledger, last_seen, profile, covers, stream } = old;
    v2::Slot { name, ledger, last_seen, profile, covers, stream: stream.map(self::stream), watch: None }
}

fn stream(old: v1::Stream) -> v2::Stream {
    let v1::Stream { seq, tested, rule, levels, incidents, forecast, null, null_fit, learner } = old;
    let measured = forecast.map(|old| v2::Measured {
        forecast: Some(v1_forecast::from_v1(old)),
        behaviour: Default::default(),
        totals: None,
        signal_rate: 0.0,
        uncharged: None,
    });
    // A raw key's null is no longer checked, so a mark against it would never clear.
    let misfits = null_fit.misfits && measured.is_none();
    let null_fit = v2::NullFit { seen: null_fit.seen, sides: null_fit.sides, misfits, ..Default::default() };
    let v1::Rule { clock, barrier, discoveries, spent, window } = rule;
    let rule = v2::Rule { clock, barrier, discoveries, spent, window, faded: None };
    let levels = levels.map(|v1::Levels { clock, discoveries, found_at }| v2::Levels {
        clock,
        discoveries,
        found_at,
        fading: None,
    });
    let incidents = v2::incident::Incidents { latest: incidents.latest, course: None };
    let scores = Some(v2::Scores { null_fit, piles: v2::Piles::default(), learner });
    v2::Stream { seq, tested, rule, levels, incidents, measured, null, scores }
}
