//! Damaged, newer or ill-suited state is refused by name, and never read as empty.

use super::super::checksum;
use super::*;

/// All that was written, with snapshots and a journal that are both still needed.
fn log() -> Vec<StateRecord> {
    let (mut random, mut partition) = (Random(3), small_partition(&Settings::default()));
    let mut transaction = |_| {
        for _ in 0..40 {
            let number = 4 * random.below(6);
            partition.engine.decide(&random.event(number)).unwrap();
        }
        partition.checkpoint().records
    };
    (0..30).flat_map(&mut transaction).collect()
}

fn error_of(records: &[StateRecord], settings: &str) -> String {
    restore(records, &Settings::from_toml(settings).unwrap()).unwrap_err().to_string()
}

#[test]
fn a_flipped_bit_in_any_record_is_refused() {
    let sound = compacted(&log());
    assert!(restore(&sound, &Settings::default()).unwrap().is_some());
    for (position, record) in sound.iter().enumerate() {
        for byte in (0..record.value.as_ref().unwrap().len()).step_by(37) {
            let mut damaged = sound.clone();
            damaged[position].value.as_mut().unwrap()[byte] ^= 0x10;
            assert_eq!(
                error_of(&damaged, ""),
                format!("the state is corrupt: record {} fails its checksum", record.key.escape_ascii())
            );
        }
    }
}

#[test]
fn the_loss_of_any_record_is_refused() {
    let sound = compacted(&log());
    for position in 0..sound.len() {
        let mut damaged = sound.clone();
        damaged.remove(position);
        assert!(error_of(&damaged, "").contains("missing"));
    }
}

#[test]
fn a_stale_snapshot_is_refused() {
    let mut log = log();
    log.push(log.iter().find(|record| record.key == b"key/2").unwrap().clone());
    assert!(error_of(&log, "").contains("out of date"));
}

#[test]
fn a_newer_format_is_refused() {
    let mut log = log();
    let mut value = vec![200, 1, 2, 3];
    value.extend(checksum(b"head", &value));
    log.push(StateRecord { key: b"head".to_vec(), value: Some(value) });
    assert!(error_of(&log, "").contains("record head has state format version 200"));
}

#[test]
fn settings_that_the_state_cannot_follow_are_listed() {
    let error = error_of(&log(), "test.window = 90\ntest.procedure = 'lord'\ntest.alpha = 0.01");
    assert!(
        error.contains("test.window was 500 and is now 90") && error.contains("test.procedure"),
        "{error}"
    );
    assert!(!error.contains("alpha"), "{error}");
    // A change counts only for the keys that it reaches.
    let elsewhere = Settings::from_toml("[[override]]\nkeys = 'db-*'\ntest.window = 90").unwrap();
    assert!(restore(&log(), &elsewhere).is_ok());
}

#[test]
fn a_new_alpha_keeps_what_was_learned_and_opens_a_ledger() {
    let next = |settings: &str| {
        let mut partition = restore(&log(), &Settings::from_toml(settings).unwrap()).unwrap().unwrap();
        partition.engine.decide(&Event::new("key-0", Evidence::Z(6.0))).unwrap()
    };
    let (same, changed) = (next(""), next("test.alpha = 0.01"));
    assert_eq!((changed.seq(), changed.clfdr()), (same.seq(), same.clfdr()));
    assert_eq!((same.ledger(), changed.ledger(), changed.discoveries()), (0, 1, Some(1)));
    assert!(same.discoveries() > Some(5));
}
