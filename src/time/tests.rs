use super::roll::Roll;
use super::*;

const LIMIT: i64 = 5 * MINUTE;

fn sender(number: i64) -> Sender {
    Sender::named(&format!("host-{number}"))
}

fn clock() -> PartitionClock {
    PartitionClock::new([LIMIT].into_iter(), None)
}

/// Each sender reports once a minute, with its clock off by what `skew` gives, or not at all.
fn run(
    clock: &mut PartitionClock,
    senders: i64,
    minutes: std::ops::Range<i64>,
    skew: impl Fn(i64) -> Option<i64>,
) {
    for (minute, number) in minutes.flat_map(|minute| (0..senders).map(move |number| (minute, number))) {
        clock.hear(0, sender(number), skew(number).map(|skew| (minute + skew) * MINUTE));
    }
}

fn minutes(clock: &PartitionClock) -> i64 {
    clock.now().unwrap() / MINUTE
}

#[test]
fn a_roll_counts_a_large_fleet_roughly() {
    for senders in [48, 100, 1000, 100_000] {
        let mut roll = Roll::default();
        (0..senders).for_each(|number| roll.put(sender(number), 0));
        assert!(
            (0.65..1.5).contains(&(roll.senders() as f64 / senders as f64)),
            "{senders}: {}",
            roll.senders()
        );
    }
}

#[test]
fn no_one_sender_moves_the_watermark_or_holds_it_back() {
    for senders in [3, 4, 10, 60, 5000] {
        for (odd, skew) in
            (0..3).flat_map(|odd| [Some(50), Some(-50), Some(1 << 20), None].map(|skew| (odd, skew)))
        {
            let mut clock = clock();
            run(&mut clock, senders, 0..30, |_| Some(0));
            run(&mut clock, senders, 30..40, |number| if number == odd { skew } else { Some(0) });
            assert!((38..=39).contains(&minutes(&clock)), "{senders} senders, {skew:?}: {}", minutes(&clock));
        }
    }
}

#[test]
fn the_only_sender_is_believed_but_not_in_a_leap() {
    let mut clock = clock();
    run(&mut clock, 1, 0..30, |_| Some(0));
    (0..100).for_each(|millis| _ = clock.hear(0, sender(0), Some(80 * MINUTE + millis)));
    assert_eq!(minutes(&clock), 29);
    run(&mut clock, 1, 30..32, |_| Some(0));
    assert_eq!(minutes(&clock), 31);
    run(&mut clock, 1, 900..915, |_| Some(0));
    assert_eq!(minutes(&clock), 914);
}

#[test]
fn the_watermark_follows_a_slow_fleet() {
    for senders in [1, 2, 30] {
        let mut clock = clock();
        (0..40).for_each(|day| run(&mut clock, senders, 1440 * day..1440 * day + 1, |_| Some(0)));
        assert_eq!(minutes(&clock), 1440 * 39, "{senders} senders");
    }
}

#[test]
fn backlogs_that_come_in_turn_are_no_wait() {
    for (senders, held) in [(3, 20), (20, 20), (20, 120), (500, 45)] {
        let mut clock = clock();
        run(&mut clock, senders, 0..30, |_| Some(0));
        for (number, minute) in
            (0..senders).flat_map(|number| (30..30 + held).map(move |minute| (number, minute)))
        {
            clock.hear(0, sender(number), Some(minute * MINUTE));
            assert!(
                clock.now().unwrap() - clock.waited_since(LIMIT, 29 * MINUTE) <= LIMIT,
                "{senders}, {held}"
            );
        }
        assert!(minutes(&clock) >= 28 + held);
    }
}

#[test]
fn the_more_are_missing_the_longer_they_are_waited_for() {
    for (senders, left, wait) in [(20, 10, 6..=7), (2, 1, 15..=17), (20, 5, 35..=37), (20, 1, 195..=197)] {
        let mut clock = clock();
        run(&mut clock, senders, 0..30, |_| Some(0));
        let is_silent = |&minute: &i64| {
            (0..left).any(|number| {
                clock.hear(0, sender(number), Some(minute * MINUTE));
                clock.now().unwrap() - clock.waited_since(LIMIT, 29 * MINUTE) > LIMIT
            })
        };
        let waited = (30..999).find(is_silent).unwrap() - 29;
        assert!(wait.contains(&waited), "{left} of {senders}: {waited}");
    }
}

#[test]
fn the_wall_clock_vouches_for_the_last_sender_that_is_live() {
    let mut clock = clock();
    for minute in 0..37 {
        clock.set_wall_clock(minute * MINUTE + 500);
        run(&mut clock, if minute < 30 { 20 } else { 1 }, minute..minute + 1, |_| Some(0));
    }
    assert_eq!((minutes(&clock), clock.waited_since(LIMIT, 29 * MINUTE)), (35, 29 * MINUTE));
}

#[test]
fn a_feed_is_waited_for_until_it_is_drained() {
    let mut clock = clock();
    clock.set_feeds(2);
    for (minute, number) in (0..30).flat_map(|minute| (0..10).map(move |number| (minute, number))) {
        clock.hear(1, sender(100 + number), Some(minute * MINUTE));
        clock.hear(0, sender(number), Some(minute * MINUTE));
    }
    run(&mut clock, 10, 30..90, |_| Some(0));
    assert_eq!(minutes(&clock), 29);
    clock.drain(1);
    assert_eq!(minutes(&clock), 29, "the word may be older than the other feed's hour");
    run(&mut clock, 10, 90..150, |_| Some(0));
    clock.drain(1);
    assert_eq!(minutes(&clock), 89);
    clock.drain(1);
    assert_eq!(minutes(&clock), 149);
}

#[test]
fn a_sender_is_named_by_its_host() {
    let of = |labels: &[(&'static str, &str)]| Sender::of("key", labels.iter().copied());
    assert_eq!(of(&[("pod", "p"), ("host", "db"), ("resource.host", "a")]), Sender::named("a"));
    assert_eq!([of(&[("job", "j"), ("pod", "p")]), of(&[("job", "j")])], ["p", "key"].map(Sender::named));
}

#[test]
fn history_that_comes_again_is_stale_and_a_clock_that_was_set_back_is_followed() {
    for (watermark_pace, wanted) in [(0_i64, Arrival::Stale), (1, Arrival::InStep)] {
        let mut series = SeriesClock::default();
        (0..20_000).for_each(|minute| _ = series.advance(Some(minute * MINUTE), Some(minute * MINUTE)));
        let again = |minute: i64| {
            series.advance(Some((5000 + minute) * MINUTE), Some((20_000 + watermark_pace * minute) * MINUTE))
        };
        assert!((0..10_000).map(again).collect::<Vec<_>>()[40..].iter().all(|&arrival| arrival == wanted));
    }
}
