//! The samples that a Prometheus-compatible server holds, a window of time after another.
//!
//! No API says what its limits are. So windows grow until they hold enough samples, and when the server refuses one it
//! is halved: first in time, and then by the series' names.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::api::{AnswerSeries, ApiError, PrometheusApi, millis};
use super::endings::{Lapse, PROBE_STEP, Trail};
use super::stretch::{HistorySample, Stretch};
use super::{History, overlap};
use crate::engine::{Content, Event};
use crate::format::{Selection, sample_of};
use crate::settings::Settings;
use crate::time::MINUTE;

const EVERYTHING: &str = r#"{__name__=~".+"}"#;
/// A window aims at this many samples, or at `SAMPLES_A_SERIES` if that is more, since each repeats all the labels.
const WINDOW_SAMPLES: usize = 500_000;
const SAMPLES_A_SERIES: usize = 30;
const WINDOWS: Range<i64> = 1000..360 * MINUTE;
/// A window is no shorter than this for as long as its series can be split by name.
const SHORT_WINDOW: i64 = MINUTE;
/// After this many windows with no refusal, a longer one is tried again.
const WINDOWS_BETWEEN_TRIES: u32 = 50;
/// A series is forgotten once it has had no sample for this long.
const MEMORY: i64 = 10 * MINUTE;

/// The history that a server holds.
pub struct Prometheus {
    api: PrometheusApi,
    selectors: Vec<FetchSelector>,
    selection: Selection,
    external_labels: Vec<(String, String)>,
    identity: u64,
    span: Range<i64>,
    /// Whether no end was asked for, so that `span` ends at the present.
    is_open_ended: bool,
    /// The present, in epoch milliseconds. No query asks about a later time.
    now: i64,
    /// The length of the next window, in milliseconds.
    window: i64,
    /// The longest window that may be tried, and for how many more that holds.
    ceiling: (i64, u32),
    /// The series that have had a recent sample, by the hash of their labels.
    known: HashMap<u128, Known>,
    /// An event of each known series that is wanted. Stretches share the list for as long as no series comes or goes.
    series: Arc<Vec<Event<'static>>>,
    has_warned_of_histograms: bool,
    has_warned_of_refusals: bool,
}

/// A series selector, of which each window makes one query.
#[derive(Clone)]
struct FetchSelector {
    text: String,
    /// The metric names that it is narrowed to, if it is.
    names: Option<Vec<String>>,
}

/// What is remembered of a series from one window to the next.
struct Known {
    /// Its index in `Prometheus::series`. `None` if the series is left out.
    place: Option<u32>,
    trail: Trail,
    /// The selector that last gave it.
    selector: usize,
}

/// What one window has gathered. Nothing else changes until it is complete, so it can be tried again.
#[derive(Default)]
struct FetchedWindow {
    /// The indexes in `Prometheus::series` of the window's series, in the order in which they came.
    places: Vec<u32>,
    samples: Vec<HistorySample>,
    /// The number of samples that the server sent, wanted or not.
    sent: usize,
    seen: HashMap<u128, Trail>,
    /// The missed samples, by selector, each with its series' hash and index.
    lapses: BTreeMap<usize, Vec<(u128, u32, Lapse)>>,
}

impl Prometheus {
    /// Tries the server, and plans the history from `start` to `end`, or to the present if there is no `end`. With no
    /// `matches`, it takes every series that the settings have a use for. `end` must not be after `now`.
    pub fn open(
        settings: &Settings,
        matches: &[String],
        start: i64,
        end: Option<i64>,
        now: i64,
    ) -> Result<Self, String> {
        let span = start..end.unwrap_or(now);
        let (mut api, selection) =
            (PrometheusApi::new(&settings.prometheus)?, Selection::new(&settings.input));
        let mut selectors: Vec<_> =
            matches.iter().map(|text| FetchSelector { text: text.trim().into(), names: None }).collect();
        if selectors.is_empty() {
            let all =
                (!settings.input.include.0.is_empty()).then(|| api.names(EVERYTHING, &span)).transpose()?;
            let names = all.map(|all| all.into_iter().filter(|name| selection.may_need_name(name)).collect());
            selectors.push(FetchSelector { text: EVERYTHING.into(), names });
        }
        // The smallest query, so that a wrong address or selector shows at once.
        for selector in &selectors {
            match api.samples(&selector.spelt(), &(span.start..span.start + 1)) {
                Ok(answer) => drop(api.series(&answer)?),
                Err(ApiError::TooMuch(_)) => {}
                Err(ApiError::Failed(why)) => return Err(why),
            }
        }
        let external_labels = api.external_labels()?;
        if !external_labels.is_empty() {
            tracing::info!(
                "each series gets the server's external labels, as in remote write: {external_labels:?}"
            );
        }
        let indicators = Vec::from_iter(settings.indicators.list.iter().map(|indicator| indicator.id));
        let limits =
            (settings.state.max_keys, settings.indicators.max_groups, settings.indicators.max_members);
        let wanted = (
            &settings.input.include,
            &settings.input.exclude,
            &settings.input.drop_labels,
            indicators,
            limits,
        );
        let identity = xxh3_64(format!("{:?}", (api.base(), matches, &external_labels, wanted)).as_bytes());
        Ok(Self {
            api,
            selectors,
            selection,
            external_labels,
            identity,
            span,
            is_open_ended: end.is_none(),
            now,
            window: SHORT_WINDOW,
            ceiling: (WINDOWS.end, 0),
            known: HashMap::default(),
            series: Arc::default(),
            has_warned_of_histograms: false,
            has_warned_of_refusals: false,
        })
    }

    /// The server's address, without any login, for messages.
    pub fn address(&self) -> &str {
        self.api.base()
    }

    fn fetch(&mut self, span: &Range<i64>) -> Result<FetchedWindow, ApiError> {
        let mut window = FetchedWindow::default();
        for place in 0..self.selectors.len() {
            let answer = self.api.samples(&self.selectors[place].spelt(), span)?;
            for series in self.api.series(&answer)? {
                self.add(&series, place, span, &mut window)?;
            }
        }
        for (&hash, known) in self.known.iter().filter(|(hash, _)| !window.seen.contains_key(hash)) {
            if let Some((place, lapse)) = known.place.zip(known.trail.lapse(span.start, span.end)) {
                window.lapses.entry(known.selector).or_default().push((hash, place, lapse));
                window.places.push(place);
            }
        }
        for (selector, mut lapses) in std::mem::take(&mut window.lapses) {
            lapses.sort_by_key(|&(hash, _, lapse)| (lapse.probe(), hash));
            // A lapse whose probe time is still in the future is probed at the present instead.
            let (past, latest) =
                lapses.split_at(lapses.partition_point(|(.., lapse)| lapse.probe() <= self.now));
            for lapses in [past, latest] {
                window.samples.extend(self.stale_markers(selector, lapses)?);
            }
        }
        Ok(window)
    }

    /// Asks the server which of the lapses are the ends of their series, and returns a stale marker for each. `lapses`
    /// are in the order of their probe times.
    fn stale_markers(
        &mut self,
        selector: usize,
        lapses: &[(u128, u32, Lapse)],
    ) -> Result<Vec<HistorySample>, ApiError> {
        let look = |lapse: &Lapse| lapse.probe().min(self.now);
        let (Some((.., first)), Some((.., last))) = (lapses.first(), lapses.last()) else {
            return Ok(Vec::new());
        };
        let answer =
            self.api.presence(&self.selectors[selector].spelt(), [look(first), look(last), PROBE_STEP])?;
        let times = |series: AnswerSeries<'_>| {
            let hash = hash_of(&series);
            Vec::from_iter(series.values.iter().map(|&(time, _)| (hash, millis(time))))
        };
        let present: HashSet<_> = self.api.series(&answer)?.into_iter().flat_map(times).collect();
        let ended = lapses.iter().filter(|(hash, _, lapse)| !present.contains(&(*hash, look(lapse))));
        Ok(ended.map(|&(_, place, lapse)| HistorySample::sign(lapse.due, place, Content::End)).collect())
    }

    fn add(
        &mut self,
        series: &AnswerSeries<'_>,
        selector: usize,
        span: &Range<i64>,
        window: &mut FetchedWindow,
    ) -> Result<(), ApiError> {
        let hash = hash_of(series);
        window.sent += series.values.len();
        if series.values.is_empty() && !std::mem::replace(&mut self.has_warned_of_histograms, true) {
            tracing::warn!("native histograms are left out, such as {:?}", series.metric.get("__name__"));
        }
        if !self.known.contains_key(&hash) {
            let place = self.event_of(series).map(|event| {
                Arc::make_mut(&mut self.series).push(event);
                self.series.len() as u32 - 1
            });
            self.known.insert(hash, Known { place, trail: Trail::default(), selector });
        }
        let known = self.known.get_mut(&hash).expect("it has just been entered");
        // Two selectors may match one series.
        let Some(place) = known.place.filter(|_| !window.seen.contains_key(&hash)) else {
            return Ok(());
        };
        let (mut trail, lapses) = (known.trail, window.lapses.entry(selector).or_default());
        for &(time, text) in &series.values {
            let time = millis(time);
            if !span.contains(&time) || trail.last >= Some(time) {
                continue;
            }
            let number: f64 = text.parse().map_err(|_| {
                ApiError::Failed(format!(
                    "{} gave a sample of {} that is no number",
                    self.api.base(),
                    self.series[place as usize].key
                ))
            })?;
            lapses.extend(trail.lapse(span.start, time).map(|lapse| (hash, place, lapse)));
            trail.follow(time);
            window.samples.push(if number.is_finite() {
                HistorySample { time, series: place, number, difference: None }
            } else {
                HistorySample::sign(time, place, Content::Nothing)
            });
        }
        lapses.extend(trail.lapse(span.start, span.end).map(|lapse| (hash, place, lapse)));
        known.selector = selector;
        window.seen.insert(hash, trail);
        window.places.push(place);
        Ok(())
    }

    fn event_of(&mut self, series: &AnswerSeries<'_>) -> Option<Event<'static>> {
        let external =
            self.external_labels.iter().filter(|(name, _)| !series.metric.contains_key(name.as_str()));
        let labels = series
            .metric
            .clone()
            .into_iter()
            .chain(external.map(|(name, value)| (name.into(), value.into())));
        sample_of(labels.collect(), &self.selection).unwrap_or_else(|refusal| {
            if !std::mem::replace(&mut self.has_warned_of_refusals, true) {
                tracing::warn!(
                    "some series are left out, such as one of {:?}: {refusal}",
                    series.metric.get("__name__")
                );
            }
            None
        })
    }

    /// Makes the next try ask for less than one of this `length` did. False if it cannot.
    fn ask_for_less(&mut self, length: i64) -> Result<bool, ApiError> {
        if length <= SHORT_WINDOW && self.split_by_name()? {
            return Ok(true);
        }
        self.window = (length / 2).max(if length > SHORT_WINDOW { SHORT_WINDOW } else { WINDOWS.start });
        self.ceiling = (self.window, WINDOWS_BETWEEN_TRIES);
        Ok(length > WINDOWS.start)
    }

    /// Halves each selector that has several names. False if none has.
    fn split_by_name(&mut self) -> Result<bool, ApiError> {
        let before = self.selectors.len();
        for place in 0..before {
            let selector = &mut self.selectors[place];
            if selector.names.is_none() && selector.text.starts_with('{') {
                selector.names = Some(self.api.names(&selector.text, &self.span)?);
            }
            let names = selector
                .names
                .as_mut()
                .filter(|names| names.len() > 1)
                .map(|names| names.split_off(names.len() / 2));
            let half = names.map(|names| FetchSelector { text: selector.text.clone(), names: Some(names) });
            self.selectors.extend(half);
        }
        for known in self.known.values_mut() {
            let series = known.place.and_then(|place| self.series[place as usize].series());
            let name = series.map_or("", |series| series.name());
            let text = &self.selectors[known.selector].text;
            let has_it = |other: &FetchSelector| {
                other.text == *text && other.names.iter().flatten().any(|one| one == name)
            };
            known.selector = self.selectors.iter().position(has_it).unwrap_or(known.selector);
        }
        Ok(self.selectors.len() > before)
    }

    /// Moves each series' trail to the end of a window, and forgets the series that have had no sample for `MEMORY`.
    fn update_known(&mut self, seen: &HashMap<u128, Trail>, end: i64) {
        self.known.retain(|hash, known| {
            known.trail = seen.get(hash).copied().unwrap_or(known.trail);
            known.trail.last.is_some_and(|last| last > end - MEMORY)
        });
        let places = Vec::from_iter(self.known.values_mut().filter_map(|known| known.place.as_mut()));
        if places.len() < self.series.len() {
            let moved = |(new, place)| self.series[std::mem::replace(place, new) as usize].clone();
            self.series = Arc::new((0..).zip(places).map(moved).collect());
        }
    }

    fn size_next_window(&mut self, length: i64, window: &FetchedWindow) {
        self.ceiling = match self.ceiling {
            (longest, 0) => ((2 * longest).min(WINDOWS.end), WINDOWS_BETWEEN_TRIES),
            (longest, left) => (longest, left - 1),
        };
        let wanted = WINDOW_SAMPLES.max(SAMPLES_A_SERIES * window.seen.len());
        let growth = (wanted as f64 / window.sent.max(1) as f64).min(4.0);
        self.window = ((length as f64 * growth) as i64).clamp(WINDOWS.start, self.ceiling.0);
    }
}

impl History for Prometheus {
    fn span(&self) -> Range<i64> {
        self.span.clone()
    }

    fn narrow(&mut self, within: Range<i64>) {
        // Time has passed since `open`, and an import needs all the samples up to the live stream's start.
        if std::mem::take(&mut self.is_open_ended) {
            self.now = jiff::Timestamp::now().as_millisecond().max(self.now);
            self.span.end = self.now;
        }
        self.span = overlap(&self.span, &within);
    }

    fn identity(&self) -> Option<u64> {
        Some(self.identity)
    }

    fn next(&mut self) -> Result<Option<Stretch>, String> {
        if self.span.is_empty() {
            return Ok(None);
        }
        let (mut window, end) = loop {
            let span = self.span.start..self.span.end.min(self.span.start + self.window);
            match self.fetch(&span) {
                Ok(window) => break (window, span.end),
                Err(ApiError::TooMuch(why)) if self.ask_for_less(span.end - span.start)? => {
                    tracing::debug!("{why}; asking for less");
                }
                Err(ApiError::TooMuch(why)) => {
                    return Err(format!("{why}, even for one second; select fewer series with --match"));
                }
                Err(ApiError::Failed(why)) => return Err(why),
            }
        };
        self.size_next_window(end - self.span.start, &window);
        self.span.start = end;
        // The list that the samples' indexes refer to, before any series is forgotten.
        let series = Arc::clone(&self.series);
        self.update_known(&window.seen, end);
        // Samples of one time are sorted by key, so that their order does not depend on how the server was asked.
        let mut ranks = vec![0; series.len()];
        window.places.sort_by_key(|&place| &series[place as usize].key);
        window.places.iter().enumerate().for_each(|(rank, &place)| ranks[place as usize] = rank);
        window.samples.sort_by_key(|sample| (sample.time, ranks[sample.series as usize]));
        Ok(Some(Stretch { series, samples: window.samples, reached: end }))
    }
}

impl FetchSelector {
    fn spelt(&self) -> String {
        let Some(names) = &self.names else { return self.text.clone() };
        let escape =
            |c: char| (c.is_ascii_punctuation() && !"_:".contains(c)).then_some('\\').into_iter().chain([c]);
        let escaped: Vec<String> = names.iter().map(|name| name.chars().flat_map(escape).collect()).collect();
        format!("{{__name__=~{},{}", serde_json::Value::from(escaped.join("|")), &self.text[1..])
    }
}

fn hash_of(series: &AnswerSeries<'_>) -> u128 {
    let mut hash = Xxh3::new();
    for text in series.metric.iter().flat_map(|(name, value)| [name, value]) {
        hash.update(text.as_bytes());
        hash.update(&[0xff]);
    }
    hash.digest128()
}
