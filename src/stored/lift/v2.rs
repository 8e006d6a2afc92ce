//! From version 2 to version 3.

use super::v2_forecast;
use crate::stored::{v2, v3};

/// Lifts a head. The partition keeps its time, and counts its senders afresh.
pub fn head(old: v2::Head) -> v3::Head {
    let v2::IdleClock { now, started, swept, .. } = old.clock;
    let watermark = v3::time::Watermark { now, term_began: now.unwrap_or(0), ..Default::default() };
    let feeds =
        vec![v3::time::Feed { watermark, lead_when_heard: None, lead_when_drained: None, carried: None }];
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
        imported: None,
    }
}

pub fn slot(old: v2::Slot) -> v3::Slot {
    let v2::Slot { name, ledger, last_seen, profile, covers, stream, watch } = old;
    v3::Slot { name, ledger, last_seen, profile, covers, stream: stream.map(self::stream), watch }
}

fn stream(
    v2::Stream { seq, tested, rule, levels, incidents, measured, null, scores }: v2::Stream,
) -> v3::Stream {
    let (signal_rate, uncharged) =
        measured.as_ref().map_or((0.0, None), |old| (old.signal_rate, old.uncharged));
    let incidents =
        v3::incident::Incidents { latest: incidents.latest, course: incidents.course.map(course) };
    let ledger = Some(v3::Ledger { rule, levels, incidents, signal_rate, uncharged: uncharged.unwrap_or(0) });
    let measured = measured.map(self::measured);
    v3::Stream { seq, tested, is_by_incident: uncharged.is_some(), ledger, measured, null, scores }
}

/// Lifts an open incident. Its surest discovery stands in for its worst, which version 2 did not keep.
fn course(old: v2::incident::Course) -> v3::incident::Course {
    let v2::incident::Peak { seq, time, value, expected, rates, z, p, clfdr, .. } = old.peak;
    let rate = rates.zip(value.zip(expected)).map(|((per_second, forecast), (value, expected))| {
        v3::incident::Rate { per_second, interval: (value - expected) / (per_second - forecast) }
    });
    let rate = rate.filter(|rate| rate.interval > 0.0 && rate.interval.is_finite());
    v3::incident::Course {
        number: old.number,
        phase: old.phase,
        discoveries: old.discoveries,
        peak: old.peak,
        worst: v3::incident::Worst { seq, time, value, expected, rate, z, p, clfdr, ..Default::default() },
        found_seq: old.found_seq,
        found_time: old.found_time,
        is_wrong: old.is_wrong,
        quiet: old.quiet,
        quiet_since: old.quiet_since,
        time: old.time,
        step: old.step,
        latest: old.latest,
        lasted: old.lasted,
        displacement: old.displacement,
    }
}

fn measured(old: v2::Measured) -> v3::Measured {
    let v2::Measured { forecast, behaviour, totals, .. } = old;
    let totals = totals.map(|v2::Totals { sum, count, timestamp }| {
        let clock = v3::time::SeriesClock { latest: timestamp, since_leap: u16::MAX, ..Default::default() };
        v3::Totals { sum, count, clock, has_restarted: false }
    });
    let (forecast, behaviour) = (forecast.map(v2_forecast::forecast), v2_forecast::behaviour(behaviour));
    v3::Measured { forecast, behaviour, totals }
}
