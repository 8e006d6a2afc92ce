//! Lifts a forecast from version 1. What version 1 did not keep is estimated from what it did.
//!
//! The input may be damaged, so nothing here relies on its shape. The result is checked before use.

use crate::stored::v1::forecast as v1;
use crate::stored::v2::forecast as v2;

const DAY_SLOTS: usize = 48;
const DAY_SECONDS: i64 = 86_400;
/// Version 1 kept the day in five-minute slots too, this many to each half hour.
const DETAIL: usize = 6;
const WARMUP: u64 = 150;
/// What was learned counts for this many events against what comes next.
const CREDIT: f32 = 200.0;

pub fn from_v1(old: v1::Forecast) -> v2::Forecast {
    let v1::Clock { latest, step, .. } = old.clock;
    let last_value = old.grain.previous.unwrap_or(0.0);
    v2::Forecast {
        kind: if old.counter.reading.is_some() { v2::Kind::Counter } else { v2::Kind::Gauge },
        clock: v2::Clock { latest, waits: [step as f32; 8], leap: [0; 2], since_leap: u16::MAX, late_run: 0 },
        counter: v2::Counter {
            last: old.counter.reading.map(|value| v2::Total { value, time: latest }),
            before_drop: None,
            since_drop: 0,
            last_rate: last_value,
            usual_seconds: step / 1000.0,
            intervals: if step > 0.0 { CREDIT as u16 } else { 0 },
        },
        last_value,
        wild_run: 0,
        stage: match old.flat.line {
            None => v2::Stage::Seeding(Vec::new()),
            Some(_) => v2::Stage::Tracking(tracker(old, last_value)),
        },
    }
}

fn tracker(mut old: v1::Forecast, last_value: f64) -> v2::Tracker {
    let is_flat = old.events == 0;
    if is_flat {
        old.events = old.flat.steady.max(if old.flat.known { WARMUP } else { 1 });
        old.baseline.level = last_value;
        old.baseline.first_day = Some(v1::FirstDay { origin: last_value, elapsed: 0.0 });
    }
    let events = old.events.min(1 << 31) as u32;
    let v1::Noise { size, spread, .. } = old.noise;
    // Of AR(1) noise, the innovation has this share of the variance.
    let fresh_share = if spread > size { (size / spread) * (size / spread) } else { 1.0 };
    let episodes = take_jobs(&mut old, events);
    v2::Tracker {
        events,
        autocorrelation: regression((1.0 - fresh_share).sqrt()),
        scales: scales(&old, events),
        switching: v2::Switching::default(),
        excursion: None,
        since_excursion: u16::MAX,
        extremes: if is_flat { v2::Extremes::default() } else { extremes(&old) },
        episodes,
        habits: habits(&old, events),
        ranks: v2::Ranks {
            bulk: v2::Histogram {
                counts: old.errors.bulk.counts.each_ref().map(|side| side.each_ref().map(|count| count.0)),
            },
            tails: old.errors.tails.each_ref().map(|tail| v2::Peaks {
                peaks: tail
                    .peaks
                    .each_ref()
                    .map(|peak| v2::Peak { height: narrow(peak.height), born: peak.born }),
                count: tail.count,
                events: tail.events,
            }),
        },
        baseline: baseline(old, last_value),
    }
}

fn baseline(old: v1::Forecast, last_value: f64) -> v2::Baseline {
    let v1::Baseline { level, first_day, day, week, others, seasons, .. } = old.baseline;
    let [day_weight, _, week_weight, period_weights @ ..] = seasons.weights;
    let season = |slots: &mut dyn Iterator<Item = &v1::Slot>, weight| v2::Season {
        profile: v2::Profile { slots: slots.map(slot).collect(), open: Default::default() },
        weight: regression(weight),
    };
    let deviation = old.noise.recent[0] - old.noise.centre;
    v2::Baseline {
        level,
        seasons: v2::Seasons {
            days: season(&mut day.slots.iter().chain(&day.slots), day_weight),
            week: season(&mut week.slots.iter(), week_weight),
            periods: others
                .iter()
                .zip(period_weights)
                .map(|(one, weight)| season(&mut one.slots.iter(), weight))
                .collect(),
        },
        last: v2::Last {
            value: last_value,
            deviation,
            season: last_value - level - old.noise.recent[0],
            source: if first_day.is_some() { 0 } else { 0b1000 },
        },
        first_day: first_day.map(|first| v2::FirstDay { origin: first.origin, elapsed: first.elapsed }),
        drift: old.noise.centre,
        recent: 0.0,
        unseasoned: last_value - deviation,
        shift: (old.shift.way_back_events > 0).then_some(v2::Shift {
            by: -old.shift.way_back,
            events: 0,
            is_in_level: true,
        }),
    }
}

fn slot(old: &v1::Slot) -> v2::Slot {
    v2::Slot { bits: old.usual.to_bits() & !0xff | u32::from(old.visits.min(8)) }
}

fn regression(coefficient: f64) -> v2::Regression {
    v2::Regression { covariance: CREDIT * coefficient as f32, variance: CREDIT }
}

/// Turns the sharp bursts of the five-minute profile into daily jobs, and takes them out of the half hours.
fn take_jobs(old: &mut v1::Forecast, events: u32) -> v2::Episodes {
    let mut episodes = v2::Episodes::default();
    let (detail, slots) = (&old.baseline.detail.slots, DETAIL * DAY_SLOTS);
    let Some(latest) = old.clock.latest.filter(|_| detail.len() == slots) else { return episodes };
    let above_neighbours = |at: usize| {
        let mut around: Vec<f32> =
            (0..=4 * DETAIL).map(|near| detail[(at + slots + near - 2 * DETAIL) % slots].usual).collect();
        around.sort_by(f32::total_cmp);
        let burst = detail[at].usual - around[2 * DETAIL];
        if detail[at].visits >= 2 && f64::from(burst.abs()) > 5.0 * old.noise.spread { burst } else { 0.0 }
    };
    let bursts: Vec<f32> = (0..slots).map(above_neighbours).collect();
    let slot_seconds = DAY_SECONDS / slots as i64;
    let starts = (0..slots).filter(|&at| bursts[at] != 0.0 && bursts[(at + slots - 1) % slots] == 0.0);
    for start in starts.take(24) {
        let run = bursts[start..].iter().take_while(|&&burst| burst != 0.0);
        // Two days back is in the past in every time zone, and a job may skip that many runs.
        let began = (latest.div_euclid(1000 * DAY_SECONDS) - 2) * DAY_SECONDS + start as i64 * slot_seconds;
        episodes.kept.push(v2::Episode {
            began: began as u32,
            ended: events,
            peak: run
                .clone()
                .fold(0.0, |peak, &burst| if burst.abs() > f32::abs(peak) { burst } else { peak }),
            events: ((1000 * slot_seconds) as f64 * run.count() as f64 / old.clock.step).clamp(1.0, 48.0)
                as u8,
            schedule: 1,
            repeats: 2,
        });
    }
    for profile in [&mut old.baseline.day, &mut old.baseline.week] {
        for (at, slot) in profile.slots.iter_mut().enumerate().filter(|(_, slot)| slot.visits > 0) {
            // A half hour's slot is centred on its start.
            let covered = (0..DETAIL).map(|near| bursts[(at * DETAIL + slots + near - DETAIL / 2) % slots]);
            slot.usual -= covered.sum::<f32>() / DETAIL as f32;
        }
    }
    episodes
}

fn scales(old: &v1::Forecast, events: u32) -> v2::Scales {
    let v1::Noise { size, spread, ref hourly, .. } = old.noise;
    let swing = old.baseline.daily_range / 3.0;
    let sizes = [
        1.3 * size,
        size,
        spread,
        0.7 * spread,
        spread + swing / 5.0,
        1.3 * spread,
        spread + swing,
        0.5 * spread,
    ];
    let factor = |hour: usize| {
        hourly.slots.get(hour).filter(|slot| slot.visits > 0).map_or(1.0, |slot| slot.usual.clamp(0.0, 24.0))
    };
    v2::Scales {
        sizes: v2::Errors { by_kind: sizes },
        squares: v2::Errors { by_kind: sizes.map(|size| 1.6 * size * size) },
        events: events.min(CREDIT as u32),
        hourly: std::array::from_fn(factor),
        hourly_peaks: std::array::from_fn(|hour| narrow(3.0 * spread * f64::from(factor(hour)))),
        open_peak: 0.0,
        open_hour: 0,
    }
}

fn extremes(old: &v1::Forecast) -> v2::Extremes {
    let v1::Noise { size, spread, .. } = old.noise;
    let highest = |sides: &[v1::Peaks; 2], unit: f64, from: f64| {
        [(&sides[0], -from), (&sides[1], from)].map(|(side, from)| {
            let size = |rank: usize| narrow(unit * side.peaks[rank].height - from).max(0.0);
            std::array::from_fn(|rank| if rank < side.count.into() { size(rank) } else { 0.0 })
        })
    };
    let deviations = |share| highest(&old.deviations.tails, share * spread, 0.0);
    let levels = highest(&old.records.sides, 1.0, old.baseline.level);
    let highest =
        [highest(&old.errors.tails, size, 0.0), deviations(1.0), deviations(0.6), deviations(1.0), levels];
    v2::Extremes { highest, ..v2::Extremes::default() }
}

fn habits(old: &v1::Forecast, events: u32) -> v2::Habits {
    let quantum = old.grain.smallest;
    let repeat_share =
        if old.noise.size < quantum { 1.0 - old.noise.size / quantum } else { f64::from(quantum == 0.0) }
            as f32;
    let counts = old.steady_errors.counts.as_flattened();
    let share_past = |scales: f32| {
        let inner = (32.0 * scales / (2.0 + scales)).round() as usize;
        let sum = |counts: &[v1::Count]| counts.iter().map(|count| f32::from(count.0)).sum::<f32>();
        (sum(&counts[..32 - inner]) + sum(&counts[32 + inner..])) / sum(counts).max(1.0)
    };
    // Any run may have been as long as the key's memory.
    let run = || v2::Run { length: 0, longest: events.min(4000) as f32 };
    v2::Habits {
        quantum,
        zero_share: if old.baseline.level.abs() <= quantum { repeat_share } else { 0.0 },
        repeat_share,
        tail_shares: [3.0, 5.0, 10.0].map(share_past),
        excursion_rate: share_past(4.5),
        excursion_share: share_past(4.5),
        volatility: [1.0; 2],
        // That of normal noise.
        volatility_spread: 0.13,
        repeats: run(),
        one_sided: run(),
        was_above: false,
    }
}

fn narrow(number: f64) -> f32 {
    number.clamp(-1e37, 1e37) as f32
}
