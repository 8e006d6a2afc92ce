//! What a backtest found: each alpha's pages, held against the user's faults. Times are epoch milliseconds.

use serde::Serialize;
use serde_json::{Value, json};

use super::faults::KnownFault;
use super::trial::{Page, Trial};
use crate::span::DAY;
use crate::time::MINUTE;

/// A page matches a fault from this many of its steps before the start, until `STEPS_AFTER` or at least a
/// minute after the end.
const STEPS_BEFORE: i64 = 2;
const STEPS_AFTER: i64 = 7;
/// The report lists no more pages than this. Only incidents can be so many, and it has a list of those.
const MAX_PAGES_IN_REPORT: usize = 10_000;

#[derive(Serialize)]
pub struct BacktestFindings {
    pub source: String,
    pub samples: u64,
    pub from: i64,
    pub to: i64,
    /// When the first key that can page had warmed up.
    pub ready: Option<i64>,
    /// What a page is: `problem` or `incident`.
    pub unit: &'static str,
    /// The user's faults that lie between `ready` and `to`, and the number of the others.
    pub faults: Option<Vec<KnownFault>>,
    pub faults_outside: usize,
    pub runs: Vec<AlphaFindings>,
}

/// The pages under one alpha.
#[derive(Serialize)]
pub struct AlphaFindings {
    pub alpha: f64,
    pub page_count: usize,
    /// The rate of pages, counted from `ready` on.
    pub pages_a_week: Option<f64>,
    pub score: Option<BacktestScore>,
    pub pages: Vec<Page>,
}

/// How one alpha's pages match the user's faults.
#[derive(Serialize)]
pub struct BacktestScore {
    pub found: usize,
    pub median_delay: Option<i64>,
    /// The pages that match no fault, and those that match only faults which had paged already.
    pub unmatched: usize,
    pub repeats: usize,
    /// The share of all pages that match no fault.
    pub unmatched_share: Option<f64>,
    /// For each fault, its first page.
    pub catches: Vec<Option<Catch>>,
}

/// The first page that matched a fault.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Catch {
    /// A place in `pages`.
    pub page: usize,
    /// The milliseconds from the fault's start to the page.
    pub delay: i64,
    /// Whether the page named the fault's cause. Absent if the fault has none.
    pub names_cause: Option<bool>,
}

impl BacktestFindings {
    /// Scores each trial against the faults. `slack` is how far off their times may be.
    pub fn new(
        (source, samples, [from, to]): (String, u64, [i64; 2]),
        trials: Vec<Trial>,
        mut faults: Option<Vec<KnownFault>>,
        slack: i64,
    ) -> Self {
        let (ready, unit) = (trials[0].ready, if trials[0].has_problems { "problem" } else { "incident" });
        let is_outside =
            |fault: &mut KnownFault| fault.start > to || ready.is_none_or(|ready| fault.end < ready);
        let faults_outside = faults.as_mut().map_or(0, |faults| faults.extract_if(.., is_outside).count());
        let weeks = ready.map(|ready| (to - ready) as f64 / (7 * DAY) as f64).filter(|&weeks| weeks > 0.0);
        let run = |Trial { alpha, mut pages, .. }| {
            pages.sort_by_key(|page| page.at);
            let score = faults.as_deref().map(|faults| BacktestScore::of(&mut pages, faults, slack));
            AlphaFindings {
                alpha,
                page_count: pages.len(),
                pages_a_week: weeks.map(|weeks| pages.len() as f64 / weeks),
                score,
                pages,
            }
        };
        let runs = trials.into_iter().map(run).collect();
        Self { source, samples, from, to, ready, unit, faults, faults_outside, runs }
    }

    /// The findings for the HTML report. It has only the first run's pages, and of their records only
    /// what links to a chart.
    pub fn for_page(&self) -> Value {
        let brief = |page: &Page| {
            let link = ["problem", "key", "ledger", "incident"]
                .map(|name| (name.to_owned(), page.record[name].clone()));
            let link = serde_json::Map::from_iter(link);
            json!({ "at": page.at, "entity": page.entity, "summary": page.summary, "faults": page.faults, "link": link })
        };
        let run = |run: &AlphaFindings| json!({ "alpha": run.alpha, "page_count": run.page_count, "pages_a_week": run.pages_a_week, "score": run.score });
        json!({
            "from": self.from,
            "to": self.to,
            "ready": self.ready,
            "faults": self.faults,
            "faults_outside": self.faults_outside,
            "runs": Vec::from_iter(self.runs.iter().map(run)),
            "pages": Vec::from_iter(self.runs[0].pages.iter().take(MAX_PAGES_IN_REPORT).map(brief)),
        })
    }
}

impl BacktestScore {
    /// Scores the pages, and notes in each the faults that it matches. `pages` are in time order, and `faults` in
    /// that of their starts.
    fn of(pages: &mut [Page], faults: &[KnownFault], slack: i64) -> Self {
        let (mut catches, mut unmatched, mut repeats) = (vec![None; faults.len()], 0, 0);
        for (place, page) in pages.iter_mut().enumerate() {
            let [before, after] = [STEPS_BEFORE * page.step, MINUTE.max(STEPS_AFTER * page.step)]
                .map(|span| span.saturating_add(slack));
            let begun = faults
                .iter()
                .enumerate()
                .take_while(|(_, fault)| fault.start.saturating_sub(before) <= page.at);
            page.faults = begun
                .filter(|(_, fault)| page.at <= fault.end.saturating_add(after))
                .map(|(at, _)| at)
                .collect();
            // A page that comes during one fault does not also match the margins of another.
            let is_during = |at: &usize| (faults[*at].start..=faults[*at].end).contains(&page.at);
            if page.faults.iter().any(is_during) {
                page.faults.retain(is_during);
            }
            let new: Vec<_> = page.faults.iter().copied().filter(|&at| catches[at].is_none()).collect();
            unmatched += usize::from(page.faults.is_empty());
            repeats += usize::from(new.is_empty() && !page.faults.is_empty());
            for at in new {
                let names_cause = faults[at].cause.as_ref().map(|cause| names(page, cause));
                catches[at] = Some(Catch { page: place, delay: page.at - faults[at].start, names_cause });
            }
        }
        let mut delays: Vec<_> = catches.iter().flatten().map(|catch| catch.delay).collect();
        delays.sort_unstable();
        let unmatched_share = (!pages.is_empty()).then(|| unmatched as f64 / pages.len() as f64);
        Self {
            found: delays.len(),
            median_delay: delays.get(delays.len() / 2).copied(),
            unmatched,
            repeats,
            unmatched_share,
            catches,
        }
    }
}

/// Whether the cause is the page's first suspect, or for an incident, a label of its key.
fn names(page: &Page, cause: &str) -> bool {
    let labels =
        page.record["labels"].as_object().filter(|_| page.record["key"].is_string()).into_iter().flatten();
    labels
        .filter_map(|(_, value)| value.as_str())
        .chain([&*page.entity])
        .any(|name| name.eq_ignore_ascii_case(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn score(page_minutes: &[i64], faults: &[[i64; 2]], slack: i64) -> BacktestScore {
        let page = |&minute: &i64| {
            let (entity, summary, record, faults) = ("db".into(), String::new(), Value::Null, Vec::new());
            Page { at: minute * MINUTE, entity, summary, record, step: MINUTE, faults }
        };
        let fault = |&[start, end]: &[i64; 2]| KnownFault {
            name: String::new(),
            start: start * MINUTE,
            end: end * MINUTE,
            cause: Some("DB".into()),
        };
        let faults = Vec::from_iter(faults.iter().map(fault));
        BacktestScore::of(&mut Vec::from_iter(page_minutes.iter().map(page)), &faults, slack * MINUTE)
    }

    #[test]
    fn a_page_finds_a_fault_repeats_one_or_matches_none() {
        let score = score(&[50, 103, 108, 217, 308], &[[100, 110], [200, 210], [290, 300]], 0);
        assert_eq!(
            (score.found, score.repeats, score.unmatched, score.unmatched_share),
            (2, 1, 2, Some(0.4))
        );
        assert_eq!(score.catches[0], Some(Catch { page: 1, delay: 3 * MINUTE, names_cause: Some(true) }));
        assert_eq!(score.catches[2], None);
    }

    #[test]
    fn slack_widens_a_fault_but_takes_no_page_from_another() {
        assert_eq!([0, 10].map(|slack| score(&[90], &[[100, 110]], slack).found), [0, 1]);
        let score = score(&[113], &[[100, 110], [112, 120]], 10);
        assert_eq!(Vec::from_iter(score.catches.iter().map(Option::is_some)), [false, true]);
    }
}
