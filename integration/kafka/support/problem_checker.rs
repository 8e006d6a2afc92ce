//! Checks the records of problems, by themselves and against a replay's.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::{Rig, sast};

impl Rig {
    /// Has the operator write problem records too.
    pub fn with_problems(self) -> Self {
        let setting = format!("output.problems={}", self.own("problems"));
        self.with(&setting)
    }

    /// Each problem's records, in the order of their openings. Fails unless it has one `open` first, and nothing after a `closed`.
    pub fn problems(&self) -> Vec<Vec<Value>> {
        by_problem(self.read_json(&self.own("problems")))
    }

    pub fn replayed_problems(&self, events: &Path) -> Vec<Vec<Value>> {
        let settings = self.settings.iter().map(|setting| format!("--set={setting}"));
        let replay = sast().args(["replay", "--problems"]).arg(events).args(settings).output().unwrap();
        assert!(replay.status.success(), "{}", String::from_utf8_lossy(&replay.stderr));
        by_problem(
            serde_json::Deserializer::from_slice(&replay.stdout).into_iter().map(Result::unwrap).collect(),
        )
    }
}

fn by_problem(records: Vec<Value>) -> Vec<Vec<Value>> {
    let (mut places, mut problems) = (BTreeMap::new(), Vec::<Vec<Value>>::new());
    for record in records {
        let place = *places.entry(record["problem"].to_string()).or_insert(problems.len());
        problems.resize_with(problems.len().max(place + 1), Vec::new);
        let before = problems[place].last().map(|last| last["state"].as_str().unwrap());
        assert_eq!(record["state"] == "open", before.is_none(), "{record} follows {before:?}");
        assert_ne!(before, Some("closed"), "{record}");
        problems[place].push(record);
    }
    problems
}
