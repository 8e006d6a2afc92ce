//! The check of incident records against `sast replay --incidents`.
//!
//! A close as `silent` depends on the pace of a partition's other keys, which a replay need not share. So each one
//! that the replay lacks must be explained by the order of the decisions. All else must be equal.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use rdkafka::Message;
use serde_json::Value;

use super::{Rig, sast};

/// With `incident.silence` off, no key counts as stopped sooner.
const SHORTEST_STOP_MILLIS: i64 = 15 * 60_000;

impl Rig {
    /// Fails unless every incident has one open record and then at most one close, and each key's anomalies are
    /// those of a replay. Returns the records.
    #[track_caller]
    pub fn assert_incidents_equal_replay_of(&self, events: &Path) -> Vec<Value> {
        let (incidents, mut is_open) = (self.incidents(), HashMap::new());
        for record in &incidents {
            let opens = record["state"] == "open";
            assert_eq!(is_open.insert(name(record), opens), (!opens).then_some(true), "{record}");
        }
        let mut command = sast();
        command.args(["replay", "--incidents"]).arg(events);
        let replay =
            command.args(self.settings.iter().flat_map(|setting| ["--set", setting])).output().unwrap();
        let replayed: Vec<Value> =
            serde_json::Deserializer::from_slice(&replay.stdout).into_iter().map(Result::unwrap).collect();
        let lagged: Vec<_> =
            incidents.iter().filter(|one| is_silent(one) && !replayed.contains(one)).collect();
        self.assert_keys_lagged(&lagged);

        let [ours, theirs] = comparable_anomalies(incidents.clone(), replayed);
        assert_eq!(ours.iter().zip(&theirs).find(|(one, other)| one != other), None);
        assert_eq!(ours.len(), theirs.len());
        assert!(ours.iter().any(|record| record["state"] == "closed"), "no incident has closed");
        println!(
            "{} incident records: {} equal the replay's, and {} close a key that lagged",
            incidents.len(),
            ours.len(),
            lagged.len()
        );
        incidents
    }

    /// Fails unless each key's partition went on for long enough, between the event that ended it and its next.
    #[track_caller]
    fn assert_keys_lagged(&self, closes: &[&Value]) {
        let mut unexplained: HashSet<_> =
            closes.iter().map(|close| (close["key"].to_string(), close["ended"].as_i64())).collect();
        if unexplained.is_empty() {
            return;
        }
        let (mut partition_times, mut key_times) = (HashMap::new(), HashMap::new());
        self.for_each(&self.output, |record| {
            let decision: Value = serde_json::from_slice(record.payload().unwrap()).unwrap();
            let (key, time) = (decision["key"].to_string(), decision["timestamp"].as_i64().unwrap());
            let host = decision["labels"]["host"].as_str().unwrap_or(&key).to_owned();
            let hosts: &mut HashMap<_, i64> = partition_times.entry(record.partition()).or_default();
            hosts.entry(host).and_modify(|latest| *latest = time.max(*latest)).or_insert(time);
            // One clock may be fast, so among many hosts the partition's time is that of the second.
            let mut times: Vec<_> = hosts.values().copied().collect();
            times.sort_unstable();
            let now = times[times.len() - if times.len() > 2 { 2 } else { 1 }];
            if let Some((last, then)) = key_times.insert(key.clone(), (time, now.min(time)))
                && now - then > SHORTEST_STOP_MILLIS
            {
                unexplained.remove(&(key, Some(last)));
            }
        });
        assert!(unexplained.is_empty(), "these were closed as silent, but did not lag: {unexplained:?}");
    }
}

fn name(record: &Value) -> [String; 4] {
    ["key", "ledger", "incident", "kind"].map(|field| record[field].to_string())
}

fn is_silent(record: &Value) -> bool {
    record["outcome"] == "silent"
}

/// Both sides' anomalies by key, without the close of an incident that either side closed as `silent`, and without
/// one that we opened after such a close and the replay did not.
fn comparable_anomalies(ours: Vec<Value>, replayed: Vec<Value>) -> [Vec<Value>; 2] {
    let [ours, replayed] = [ours, replayed].map(|mut records| {
        records.retain(|record| record["kind"] == "anomaly");
        records.sort_by_cached_key(|record| record["key"].to_string());
        records
    });
    let cut_short: HashSet<_> = ours.iter().chain(&replayed).filter(|one| is_silent(one)).map(name).collect();
    let in_replay: HashSet<_> = replayed.iter().map(name).collect();
    let reopened: HashSet<_> = ours
        .windows(2)
        .filter(|pair| is_silent(&pair[0]) && pair[0]["key"] == pair[1]["key"])
        .map(|pair| name(&pair[1]))
        .filter(|next| !in_replay.contains(next))
        .collect();
    [ours, replayed].map(|mut records| {
        records.retain(|record| !reopened.contains(&name(record)));
        records.retain(|record| record["state"] == "open" || !cut_short.contains(&name(record)));
        records
    })
}
