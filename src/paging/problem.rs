//! A problem as an alert.

use std::collections::BTreeMap;

use super::alert::{Alert, Letterhead, labels_of};
use crate::engine::Outcome;
use crate::engine::problems::Problem;
use crate::wording::{clock_time, rounded};

const DESCRIBED_SUSPECTS: usize = 5;

impl Letterhead {
    pub fn problem_alert(&self, problem: &Problem, is_closed: bool) -> Alert {
        let ours = [
            ("alertname", "SastProblem"),
            ("group", &self.group),
            ("problem", &problem.name),
            ("entity", &problem.opener),
        ];
        let labels = labels_of(ours, problem.labels.iter().map(|(name, value)| (&**name, &**value)));
        let summary = problem.summary();
        let mut lines = vec![summary.clone()];
        let others = problem.suspects.iter().take(DESCRIBED_SUSPECTS).skip(1);
        lines.extend(others.map(|suspect| format!("Also {}.", suspect.finding())));
        let share = match (1000.0 * problem.estimated_fdr).round() / 10.0 {
            0.0 => "under 0.1".to_owned(),
            percent => rounded(percent, 3).to_string(),
        };
        lines.push(format!("The estimated share of such pages that are false is {share}%."));
        let ending =
            problem.ending.filter(|_| is_closed).map(|(ended, outcome)| (clock_time(ended), outcome.into()));
        lines.extend(ending.as_ref().map(|(ended, outcome)| match outcome {
            Outcome::Recovered => format!("It ended at {ended}."),
            Outcome::Shifted => "It did not come back, and this alert no longer stands for it.".into(),
            Outcome::Silent => format!("Its series stopped reporting at {ended}."),
            Outcome::Forgotten => "Its series are no longer watched.".into(),
        }));
        let mut annotations = BTreeMap::from([("summary", summary), ("description", lines.join("\n"))]);
        annotations.extend(ending.map(|(_, outcome)| ("outcome", outcome.name().to_owned())));
        Alert { labels, annotations, link: self.link_to("problem", &problem.name) }
    }
}
