//! Finds out for the page whether Kafka still answers, and who else is in the group.
//!
//! A worker with nothing to read asks the brokers nothing, so to it a dead cluster looks like a quiet one.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::worker::{TICK, WorkerCommons};
use crate::observer::{Contact, GroupMember, Onlooker};

const BETWEEN_CHECKS: Duration = Duration::from_secs(2);
/// How often the group's members are looked up. They also are after each rebalance.
const BETWEEN_ROLL_CALLS: Duration = Duration::from_secs(30);

/// Reports the brokers' reachability and the group's members to `onlooker`, until the instance stops.
pub fn watch(shared: &WorkerCommons, onlooker: &dyn Onlooker) {
    let (mut next_check, mut next_roll_call) = (Instant::now(), Instant::now());
    while !shared.stopping.load(Relaxed) {
        if Instant::now() >= next_check {
            let layout = shared.layout().clone();
            let read = Vec::from_iter(layout.roles().map(|role| layout.source(role)));
            let contact = match shared.cluster.reach_leaders(&read, BETWEEN_CHECKS) {
                Ok(()) => Contact::AllLeaders,
                Err(_) if shared.cluster.describe(&layout.input.topic).is_ok() => Contact::SomeBroker,
                Err(_) => Contact::Nobody,
            };
            onlooker.heard(contact, layout.tasks());
            next_check = Instant::now() + BETWEEN_CHECKS;
        }
        if shared.has_rebalanced.swap(false, Relaxed) || Instant::now() >= next_roll_call {
            let members = shared.cluster.members_with_hosts(&shared.settings.kafka.group);
            next_roll_call =
                Instant::now() + if members.is_ok() { BETWEEN_ROLL_CALLS } else { BETWEEN_CHECKS };
            if let Ok(members) = members {
                onlooker.saw(
                    members.into_iter().map(|(badge, host)| GroupMember { page: badge.page, host }).collect(),
                );
            }
        }
        thread::sleep(TICK);
    }
}
