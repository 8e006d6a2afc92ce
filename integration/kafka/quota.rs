//! Brokers that take less than the operator can write.

use std::process::Command;

use crate::support::{Rig, generate, wait_until};

const EVENTS: i64 = 1_000_000;

/// Limits the clients that bear the group's name, so that other tests keep their pace.
fn limit_producers(rig: &Rig, bytes_a_second: u32) {
    let libs = std::env::var("SAST_TEST_KAFKA_LIBS").expect("integration/run sets it");
    let set = Command::new("java")
        .args([
            "-cp",
            &format!("{libs}/*"),
            "org.apache.kafka.tools.ConfigCommand",
            "--bootstrap-server",
            &rig.brokers,
        ])
        .args(["--alter", "--entity-type", "clients", "--entity-name", &rig.group, "--add-config"])
        .arg(format!("producer_byte_rate={bytes_a_second}"))
        .output()
        .unwrap();
    assert!(set.status.success(), "{}", String::from_utf8_lossy(&set.stderr));
}

#[test]
fn a_backlog_drains_under_a_produce_quota_with_no_transaction_lost() {
    let partitions = std::env::var("SAST_TEST_PARTITIONS").map_or(6, |count| count.parse().unwrap());
    let rig = Rig::new(partitions).with("kafka.commit_interval=5s");
    let client_id = format!("kafka.properties.client.id={}", rig.group);
    let rig = rig.with(&client_id);
    limit_producers(&rig, 1_000_000);
    rig.send(&generate(&format!("--pattern constant --keys 1000 --events {EVENTS}")));
    let operator = rig.start("run");
    for tenth in 1..=10 {
        wait_until("another tenth is decided", || {
            assert!(!operator.log().contains("WARN"), "a transaction failed");
            rig.progress() >= tenth * EVENTS / 10
        });
    }
    operator.terminate();
    rig.assert_equals_replay();
}
