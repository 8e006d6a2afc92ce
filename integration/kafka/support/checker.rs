//! The check of exactly-once: committed output must equal `sast replay` of the committed input.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rdkafka::Message;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::rig::key_of;
use super::{Rig, sast};

impl Rig {
    /// Fails if any decision is lost, doubled, out of its key's order, or different in any byte.
    /// Returns the number of decisions.
    #[track_caller]
    pub fn assert_equals_replay(&self) -> usize {
        // One partition after another. In the order of arrival, a key whose partition lags would seem to stop.
        let mut partitions: BTreeMap<i32, (Vec<u8>, Vec<_>)> = BTreeMap::new();
        self.for_each(&self.input, |record| {
            let (lines, sources) = partitions.entry(record.partition()).or_default();
            lines.extend([record.payload().unwrap(), b"\n"].concat());
            sources.push((record.partition(), record.offset()));
        });
        let (mut events, mut sources) = (NamedTempFile::new().unwrap(), Vec::new());
        for (lines, more) in partitions.into_values() {
            events.write_all(&lines).unwrap();
            sources.extend(more);
        }
        self.assert_equals_replay_of(events.path(), &sources)
    }

    /// The same, for events in a given order, each with its partition and offset in the input.
    #[track_caller]
    pub fn assert_equals_replay_of(&self, events: &std::path::Path, sources: &[(i32, i64)]) -> usize {
        let mut command = sast();
        command.arg("replay").arg(events).args(self.settings.iter().flat_map(|setting| ["--set", setting]));
        let mut replay = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        // Hashes, so that a run of millions of events fits in memory.
        let mut wanted: HashMap<String, VecDeque<u64>> = HashMap::new();
        for (line, (partition, offset)) in BufReader::new(replay.stdout.take().unwrap()).lines().zip(sources)
        {
            let line = line.unwrap();
            let start = line.strip_suffix("null}").expect("a replayed decision ends in a null source");
            let whole =
                format!(r#"{start}{{"topic":"{}","partition":{partition},"offset":{offset}}}}}"#, self.input);
            wanted.entry(key_of(&line).to_owned()).or_default().push_back(hash(&whole));
        }
        assert!(replay.wait().unwrap().success(), "the replay failed");
        assert_eq!(
            wanted.values().map(VecDeque::len).sum::<usize>(),
            sources.len(),
            "the replay left events out"
        );

        let mut count = 0;
        self.for_each(&self.output, |record| {
            let decision = record.payload_view::<str>().unwrap().unwrap();
            // The first release wrote no index, and these records hold one event each.
            let decision = &decision.replace(r#","index":0}}"#, "}}");
            // Nor did the second write these, which a z-value has none of.
            let added = r#""e":null,"lower":null,"upper":null,"rate":null,"interval":null,"source""#;
            let decision = &decision.replace(r#""e":null,"source""#, added);
            assert_eq!(record.key(), Some(key_of(decision).as_bytes()));
            match wanted.get_mut(key_of(decision)).and_then(VecDeque::pop_front) {
                Some(next) => assert!(
                    next == hash(decision),
                    "this is not the key's next decision in the replay: {decision}"
                ),
                None => panic!("this decision is one too many for its key: {decision}"),
            }
            count += 1;
        });
        assert_eq!(count, sources.len(), "decisions are missing");
        assert!(count > 0, "there was nothing to check");
        if self.settings.iter().any(|setting| setting.starts_with("output.incidents=")) {
            self.assert_incidents_equal_replay_of(events);
        }
        count
    }

    /// Each event must have one decision, equal to a replay of the events in the order they were decided.
    #[track_caller]
    pub fn assert_one_ledger_for_each_key(&self) {
        let (events, sources): (Vec<_>, Vec<_>) = self.decided_events().into_iter().unzip();
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, events.join(&b'\n')).unwrap();
        self.assert_equals_replay_of(file.path(), &sources);
    }

    /// Each decision's event, with its partition and offset. Fails unless every event has one decision.
    #[track_caller]
    pub fn decided_events(&self) -> Vec<(Vec<u8>, (i32, i64))> {
        let mut undecided = HashMap::new();
        self.for_each(&self.input, |record| {
            drop(undecided.insert((record.partition(), record.offset()), record.payload().unwrap().to_vec()))
        });
        let take = |decision: Value| {
            let number = |name| decision["source"][name].as_i64().unwrap();
            let source = (number("partition") as i32, number("offset"));
            (undecided.remove(&source).expect("an event was decided twice"), source)
        };
        let decided = self.decisions().into_iter().map(take).collect();
        assert_eq!(undecided.len(), 0, "events were not decided");
        decided
    }

    /// The key, ledger and seq of each decision, which must never repeat.
    #[track_caller]
    pub fn identities(&self) -> Vec<(String, u64, u64)> {
        let identity = |one: &Value| {
            let number = |name| one.get(name).and_then(Value::as_u64).unwrap();
            (one["key"].as_str().unwrap().to_owned(), number("ledger"), number("seq"))
        };
        let all: Vec<_> = self.decisions().iter().map(identity).collect();
        assert_eq!(all.iter().collect::<HashSet<_>>().len(), all.len(), "a key, ledger and seq repeat");
        all
    }
}

fn hash(text: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    text.hash(&mut hasher);
    hasher.finish()
}
