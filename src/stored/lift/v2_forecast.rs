//! Lifts a forecast from version 2. What version 2 did not keep starts empty, and is not used until it is learned.
//!
//! The input may be damaged, so nothing here relies on its shape. The result is checked before use.

use half::bf16;

use crate::stored::v2::forecast as v2;
use crate::stored::v3::forecast as v3;
use crate::stored::v3::time::SeriesClock;

const HALF_HOURS: usize = 48;
const JOBS: usize = 12;
/// Version 2's schedules, by their numbers.
const PERIODS: [u32; 6] = [3600, 86_400, 7 * 86_400, 0, 1, 2];

pub fn behaviour(old: v2::Behaviour) -> v3::Behaviour {
    let v2::Behaviour { last, rises, restarts, dips, last_time: _ } = old;
    v3::Behaviour { last, rises, restarts, dips, ..Default::default() }
}

pub fn forecast(old: v2::Forecast) -> v3::Forecast {
    let v2::Forecast { kind, clock, counter, last_value, wild_run, stage } = old;
    // A run of late points is counted afresh, since version 2 did not note when it began.
    let v2::Clock { latest, waits, leap, since_leap, late_run: _ } = clock;
    let v2::Counter { last, before_drop, since_drop, last_rate, usual_seconds, intervals } = counter;
    v3::Forecast {
        kind,
        clock: SeriesClock { latest, waits, leap, since_leap, late_run: 0, late_since: 0 },
        counter: v3::Counter {
            last,
            before_drop,
            since_drop,
            last_rate,
            usual_seconds,
            intervals,
            booted: 0.0,
            on_time: 0,
        },
        last_value,
        wild_run,
        has_restarted: false,
        stage: match stage {
            v2::Stage::Seeding(values) => v3::Stage::Seeding(values),
            v2::Stage::Tracking(old) => v3::Stage::Tracking(tracker(old, latest.is_some())),
        },
    }
}

fn tracker(old: v2::Tracker, is_timed: bool) -> v3::Tracker {
    let v2::Scales { sizes, events, hourly, .. } = old.scales;
    let sizes = v3::Residuals { by_kind: [0, 1, 2, 5, 6, 7].map(|kind| sizes.by_kind[kind]) };
    v3::Tracker {
        model: 2,
        age: old.events,
        events: old.events,
        autocorrelation: old.autocorrelation,
        scales: v3::Scales { sizes, events },
        hourly: v3::Hourly { noise: hourly.map(half), hour: 0, events: 0, mean: 0.0 },
        change_point: old.switching,
        slow: v3::SlowMeans::default(),
        excursion: old.excursion.map(|v2::Excursion { began, events, peak, jump, roughness, .. }| {
            v3::Excursion { began, events: events.into(), peak, jump, roughness }
        }),
        since_excursion: old.since_excursion,
        envelope: envelope(&old.extremes, &old.baseline),
        extremes: extremes(&old.extremes),
        episodes: episodes(&old.episodes, is_timed),
        jobs: jobs(&old.episodes),
        shape: shape(old.habits),
        ranks: old.ranks,
        baseline: baseline(old.baseline),
    }
}

fn baseline(old: v2::Baseline) -> v3::Baseline {
    let v2::Baseline { level, seasons, first_day, drift, recent, last, shift, .. } = old;
    let seasons = v3::Seasons {
        week: week(seasons.week, &seasons.days),
        days: season(seasons.days),
        periods: seasons.periods.into_iter().map(season).collect(),
    };
    v3::Baseline { level, seasons, first_day, drift, recent, last, shift }
}

/// A slot's usual value, whether its last visit was an outlier above or below, and its visits.
fn unpack(&v2::Slot { bits }: &v2::Slot) -> (f32, Option<bool>, u8) {
    (f32::from_bits(bits & !0xff), (bits & 0x20 != 0).then_some(bits & 0x10 != 0), (bits & 0xf) as u8)
}

fn season(old: v2::Season) -> v3::Season {
    let slots = old.profile.slots.iter().map(unpack);
    let slots =
        slots.map(|(usual, outlier, visits)| v3::SeasonalIndex::pack(usual, outlier, visits)).collect();
    let open = old.profile.open.map(|v2::Visit { slot, events, is_calm, mean, .. }| v3::Visit {
        slot,
        events,
        is_calm,
        is_believed: true,
        mean,
    });
    v3::Season { indices: v3::Indices { slots, open }, weight: old.weight }
}

/// Lifts the week's season, from half hours that hold the day's season too, to hours that hold only the rest.
fn week(old: v2::Season, days: &v2::Season) -> v3::Season {
    let (half_hours, day_weight) = (&old.profile.slots, days.weight.covariance / days.weight.variance);
    let rest = |at: usize| {
        let is_weekend = matches!(at / HALF_HOURS, 2 | 3);
        let day = days.profile.slots.get(at % HALF_HOURS + usize::from(is_weekend) * HALF_HOURS)?;
        let (usual, _, visits) = unpack(&half_hours[at]);
        (visits > 0).then_some((usual - day_weight.clamp(0.0, 1.0) * unpack(day).0, visits))
    };
    let hour = |hour: usize| {
        // An hour's slot is centred on its start, so it covers half of the half hour on either side.
        let covered = [half_hours.len() - 1, 0, 0, 1].map(|on| rest((2 * hour + on) % half_hours.len()));
        let (seen, count) = (covered.iter().flatten(), covered.iter().flatten().count().max(1));
        let mean = seen.clone().map(|(rest, _)| rest / count as f32).sum::<f32>();
        v3::SeasonalIndex::pack(
            mean.clamp(-1e37, 1e37),
            None,
            seen.map(|&(_, visits)| visits).max().unwrap_or(0),
        )
    };
    let slots = (0..half_hours.len() / 2).map(hour).collect();
    v3::Season { indices: v3::Indices { slots, open: Default::default() }, weight: old.weight }
}

fn extremes(old: &v2::Extremes) -> v3::Extremes {
    let mut new = v3::Extremes { in_block: old.open_events.into(), ..Default::default() };
    // The remainder takes those of the distance from the level, and the slow mean those of the last few
    // deviations. Both err on the high side.
    for (to, from) in [0, 1, 4, 2].into_iter().enumerate() {
        (new.highest[to], new.open[to]) = (old.highest[from].map(|side| side.map(half)), old.open[from]);
    }
    new
}

fn envelope(extremes: &v2::Extremes, baseline: &v2::Baseline) -> v3::Envelope {
    let reach = |side: usize| f64::from(extremes.highest[4][side][0].max(extremes.open[4][side]));
    let range = [reach(0) - baseline.level, reach(1) + baseline.level];
    let range = [range[0].max(-baseline.last.value), range[1].max(baseline.last.value)];
    v3::Envelope { range, last_block: range, block: range, in_block: 0 }
}

fn episodes(old: &v2::Episodes, is_timed: bool) -> v3::Episodes {
    let mut precedents = Vec::from_iter(old.kept.iter().filter(|episode| episode.repeats < 2));
    precedents.sort_by_key(|episode| episode.ended);
    let episode = |old: &v2::Episode| v3::Episode {
        // An event with no timestamp counts for five minutes.
        began: if is_timed { old.began } else { old.ended.wrapping_mul(300) },
        peak: half(old.peak),
        events: old.events.into(),
    };
    v3::Episodes { kept: precedents.into_iter().map(episode).collect() }
}

fn jobs(old: &v2::Episodes) -> v3::Jobs {
    let mut runs = Vec::from_iter(old.kept.iter().filter(|episode| episode.repeats > 0));
    runs.sort_by_key(|episode| std::cmp::Reverse((episode.repeats.min(2), episode.began)));
    let job = |old: &v2::Episode| {
        Some(v3::Job {
            began: old.began,
            period: v3::Period { seconds: *PERIODS.get(usize::from(old.schedule))? },
            peak: old.peak,
            events: old.events.into(),
            // Nothing says which days it takes off, so it must run for a week before one is missed.
            runs: u16::from(old.repeats.min(2)) + 1,
            skipped: 0,
            days_off: 0x7f,
            is_proven: true,
        })
    };
    v3::Jobs {
        known: runs.into_iter().filter_map(job).take(JOBS).collect(),
        deadline: None,
        hidden_until: 0,
        overdue: None,
    }
}

fn shape(old: v2::Habits) -> v3::Shape {
    let run = |v2::Run { length, longest }| v3::RunLength { length, longest, mean: 0.0, ended: 0 };
    v3::Shape {
        quantum: old.quantum,
        repeat_share: old.repeat_share,
        tail_shares: old.tail_shares,
        volatility: old.volatility,
        volatility_spread: old.volatility_spread,
        repeats: run(old.repeats),
        one_sided: run(old.one_sided),
        was_above: old.was_above,
    }
}

fn half(number: f32) -> v3::Half {
    bf16::from_f32(number).to_le_bytes()
}
