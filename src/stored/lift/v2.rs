//! From version 2 to version 3.

use crate::stored::{v2, v3};

/// The partition keeps its time, and counts its senders afresh.
pub fn head(old: v2::Head) -> v3::Head {
    let v2::IdleClock { now, started, swept, .. } = old.clock;
    let watermark = v3::time::Watermark { now, term_began: now.unwrap_or(0), ..Default::default() };
    let feeds = vec![v3::time::Feed { watermark, lead_when_heard: None, carried: None }];
    v3::Head {
        binding: old.binding,
        position: old.position,
        output: old.output,
        commits: old.commits,
        first_chunk: old.first_chunk,
        next_chunk: old.next_chunk,
        slots: old.slots,
        profiles: old.profiles,
        snapshot_digest: old.snapshot_digest,
        first_ledger: old.first_ledger,
        highest_ledger: old.highest_ledger,
        clock: v3::time::Clock { now, started, swept, feeds, lulls: old.lulls },
        indicator_chunks: 0..0,
        problem_digest: 0,
    }
}

pub fn slot(old: v2::Slot) -> v3::Slot {
    let v2::Slot { name, ledger, last_seen, profile, covers, stream, watch } = old;
    let stream = stream.map(|v2::Stream { seq, tested, rule, levels, incidents, measured, null, scores }| {
        v3::Stream {
            seq,
            tested,
            rule,
            levels,
            incidents,
            measured: measured.map(self::measured),
            null,
            scores,
        }
    });
    v3::Slot { name, ledger, last_seen, profile, covers, stream, watch }
}

fn measured(old: v2::Measured) -> v3::Measured {
    let v2::Measured { forecast, behaviour, totals, signal_rate, uncharged } = old;
    let v2::forecast::Behaviour { last, rises, restarts, dips, last_time: _ } = behaviour;
    let totals = totals.map(|v2::Totals { sum, count, timestamp }| {
        let clock = v3::time::SeriesClock { latest: timestamp, since_leap: u16::MAX, ..Default::default() };
        v3::Totals { sum, count, clock, has_restarted: false }
    });
    let behaviour = v3::forecast::Behaviour { last, has_risen: false, rises, restarts, dips };
    v3::Measured { forecast: forecast.map(self::forecast), behaviour, totals, signal_rate, uncharged }
}

fn forecast(old: v2::forecast::Forecast) -> v3::forecast::Forecast {
    let v2::forecast::Forecast { kind, clock, counter, last_value, wild_run, stage } = old;
    // A run of late points is counted afresh, since version 2 did not note when it began.
    let v2::forecast::Clock { latest, waits, leap, since_leap, late_run: _ } = clock;
    let clock = v3::time::SeriesClock { latest, waits, leap, since_leap, late_run: 0, late_since: 0 };
    v3::forecast::Forecast { kind, clock, counter, last_value, wild_run, has_restarted: false, stage }
}
