//! Writes the state of a stopped deployment, as the group's only member. So the broker refuses its commits if an
//! operator joins.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::format::{Encoder, EncoderError};
use crate::kafka::clients::badge::Badge;
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::membership::{Change, Membership};
use crate::kafka::clients::pace::CongestionWindow;
use crate::kafka::clients::writer::Writer;
use crate::kafka::fault::Fault;
use crate::kafka::stages::Task;
use crate::kafka::topics::layout::TopicLayout;
use crate::settings::Settings;

const JOIN_TIMEOUT: Duration = Duration::from_secs(30);

/// The sole member of the group, through which a reset or an import commits.
pub struct Steward<'a> {
    settings: &'a Settings,
    layout: &'a TopicLayout,
    /// The transactional producer. Records sent to it go with the next commit.
    pub writer: Writer,
    membership: Membership,
}

impl<'a> Steward<'a> {
    /// Joins the group, and fails unless it is assigned every partition.
    pub fn join(
        settings: &'a Settings,
        layout: &'a TopicLayout,
        transactional_id: &str,
    ) -> Result<Self, Fault> {
        let badge = Badge { routers: layout.routers_if_any(), ..Badge::default() };
        let membership = Membership::join(&settings.kafka, layout.shared_topic(), badge)?;
        let (mut missing, started) = (layout.shared_topic().partitions as usize, Instant::now());
        while missing > 0 && started.elapsed() < JOIN_TIMEOUT {
            match membership.poll(Duration::from_millis(100))? {
                Some(rebalance) if rebalance.change == Change::Assigned => {
                    missing = missing.saturating_sub(rebalance.partitions.len());
                    membership.settle();
                }
                Some(_) => break,
                None => {}
            }
        }
        if missing > 0 {
            return Err(joined_by_another(settings));
        }
        let pace =
            Rc::new(Cell::new(CongestionWindow::new(settings.kafka.transaction_timeout(), Instant::now())));
        let writer = Writer::open(settings, transactional_id, layout.limits.smallest(), pace)?;
        Ok(Self { settings, layout, writer, membership })
    }

    /// Fails if another member has joined the group. Long work must call this often, to stay a member.
    pub fn stay_alone(&self) -> Result<(), Fault> {
        self.writer.serve_events();
        stay_alone(&self.membership, self.settings)
    }

    /// Commits the task's state and offset, in one transaction.
    pub fn commit(&mut self, task: &mut Task) -> Result<(), Fault> {
        let saved = task.save(self.layout, &mut self.writer)?;
        self.writer.commit(&[saved.offset()], || {
            let proof = self.membership.proof()?;
            stay_alone(&self.membership, self.settings).map(|()| proof)
        })
    }
}

pub fn refuse_if_active(cluster: &Cluster, group: &str) -> Result<(), Fault> {
    match cluster.members(group)?.len() {
        0 => Ok(()),
        members => Err(Fault::Stop(format!(
            "group {group} is active, with {members} member(s). Stop every instance first; one that was killed counts \
             until its session times out"
        ))),
    }
}

/// The encoder of the records that close incidents and problems. It needs no registry if those have no topic.
pub fn encoder_for_closes(settings: &Settings) -> Result<Encoder, Fault> {
    match settings.output.incidents().or(settings.problem_topic()).map(|_| Encoder::new(settings)).transpose()
    {
        Ok(encoder) => Ok(encoder.unwrap_or_default()),
        Err(EncoderError::Refused(why)) => Err(Fault::Stop(why)),
        Err(EncoderError::Unavailable(why)) => Err(Fault::Transient(why.0)),
    }
}

fn stay_alone(membership: &Membership, settings: &Settings) -> Result<(), Fault> {
    membership.poll(Duration::ZERO)?.map_or(Ok(()), |_| Err(joined_by_another(settings)))
}

fn joined_by_another(settings: &Settings) -> Fault {
    Fault::Stop(format!(
        "group {} became active meanwhile. Stop every instance, and run it again",
        settings.kafka.group
    ))
}
