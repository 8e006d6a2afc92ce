//! Seats: which of an instance's workers are members of the group.
//!
//! The group shares partitions out among its members, and knows nothing of instances. If one instance had a member
//! for each partition, the next would get none. So together they take no more seats than there are partitions.
//! Each works out its own from the members' badges. A wrong count makes the shares uneven, and does no other harm.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::kafka::clients::badge::{Badge, Team};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::fault::Fault;

/// How many of this instance's workers may join the group.
pub struct Seats {
    ours: Team,
    partitions: usize,
    count: AtomicUsize,
    /// Whether the members may have changed since the last count.
    is_stale: AtomicBool,
}

impl Seats {
    pub fn new(workers: usize, partitions: usize) -> Self {
        let ours = Team { started: jiff::Timestamp::now().as_microsecond().unsigned_abs(), workers };
        Self { ours, partitions, count: workers.min(partitions).into(), is_stale: true.into() }
    }

    pub fn workers(&self) -> usize {
        self.ours.workers
    }

    /// This instance's entry in a badge. `None` for an only worker, which always has a seat.
    pub fn team(&self) -> Option<Team> {
        Some(self.ours).filter(|ours| ours.workers > 1)
    }

    /// Whether the worker has a seat. Workers are numbered from 0, and worker 0 always has one.
    pub fn has(&self, worker: usize) -> bool {
        worker < self.count.load(Relaxed)
    }

    pub fn note_rebalance(&self) {
        self.is_stale.store(true, Relaxed);
    }

    /// Counts the seats again from the group's members, if those may have changed.
    pub fn recount(&self, cluster: &Cluster) {
        if self.team().is_none() || !self.is_stale.swap(false, Relaxed) {
            return;
        }
        match cluster.members(&cluster.kafka.group) {
            Ok(members) => {
                let count = deal(self.partitions, self.ours, &members);
                if self.count.swap(count, Relaxed) != count {
                    tracing::info!(
                        "{count} of this instance's {} workers now take partitions",
                        self.workers()
                    );
                }
            }
            Err(fault) => {
                self.is_stale.fetch_or(matches!(fault, Fault::Transient(_)), Relaxed);
                tracing::warn!("{fault}; the instances' shares may be uneven");
            }
        }
    }
}

/// Our number of seats, when they are dealt round-robin to the instances, oldest first. Each instance gets at least
/// one, even if there are too few.
fn deal(partitions: usize, ours: Team, members: &[Badge]) -> usize {
    let teams: BTreeSet<_> = members.iter().filter_map(|member| member.team).chain([ours]).collect();
    let lone_workers = members.iter().filter(|member| member.team.is_none()).count();
    let later_rounds =
        (1..ours.workers).flat_map(|round| teams.iter().filter(move |team| team.workers > round));
    let spare = partitions.saturating_sub(lone_workers + teams.len());
    1 + later_rounds.take(spare).filter(|&&team| team == ours).count()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The seats of instances that have so many workers, oldest first, as each works them out.
    fn seats(partitions: usize, workers: &[usize]) -> Vec<usize> {
        let teams: Vec<_> = (0..).zip(workers).map(|(started, &workers)| Team { started, workers }).collect();
        let badge =
            |&team: &Team| Badge { team: Some(team).filter(|team| team.workers > 1), ..Badge::default() };
        let members: Vec<_> = teams.iter().map(badge).collect();
        teams.iter().map(|&team| deal(partitions, team, &members)).collect()
    }

    #[test]
    fn instances_share_the_seats_and_the_older_keep_the_odd_ones() {
        assert_eq!(
            [seats(6, &[8]), seats(6, &[8, 8]), seats(6, &[8; 4])],
            [&[6][..], &[3, 3], &[2, 2, 1, 1]]
        );
        assert_eq!(
            [seats(6, &[1, 8, 2]), seats(6, &[2, 2]), seats(2, &[4; 3])],
            [&[1, 3, 2][..], &[2, 2], &[1; 3]]
        );
    }

    #[test]
    fn a_newcomer_counts_itself_and_a_member_counts_once_for_its_team() {
        let [old, new] = [1, 2].map(|started| Team { started, workers: 6 });
        let members = vec![Badge { team: Some(old), ..Badge::default() }; 6];
        assert_eq!((deal(6, new, &members), deal(6, old, &members)), (3, 6));
    }

    proptest! {
        #[test]
        fn no_seat_is_wasted_and_none_is_too_many(
            partitions in 1..40_usize,
            workers in prop::collection::vec(1..12_usize, 1..8),
        ) {
            let seats = seats(partitions, &workers);
            let wanted = workers.iter().sum::<usize>().min(partitions).max(workers.len());
            prop_assert_eq!(seats.iter().sum::<usize>(), wanted);
            let most = *seats.iter().max().unwrap();
            for (&seats, &workers) in seats.iter().zip(&workers) {
                prop_assert!(seats == workers || (most - 1..workers).contains(&seats));
            }
        }
    }
}
