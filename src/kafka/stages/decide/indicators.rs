//! The decider's part in indicators: it gives the engine their samples, and decides the points that they compute.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::{Decider, feeds};
use crate::engine::indicators::{Contribution, Miss, Report};
use crate::format::{Annotated, Cardinality, Incoming, Source};
use crate::kafka::fault::Fault;
use crate::kafka::stages::outlet::RefusedInput;
use crate::kafka::stages::{StageContext, Task};
use crate::settings::name_in;

const BETWEEN_WARNINGS: Duration = Duration::from_secs(600);

/// What a pack brings for indicators: a member's sample, or word that a target is reporting.
pub enum Fed<'a> {
    Contribution(Contribution<'a>),
    Report(Report),
}

/// When each indicator was last warned of, for each cause.
#[derive(Default)]
pub struct Warnings(HashMap<([u8; 8], Miss), Instant>);

impl Decider {
    /// Gives the engine a sample or a report from this input `partition`, and decides the points that follow.
    #[inline]
    pub(super) fn feed(
        &mut self,
        task: &mut Task,
        (fed, partition): (&Fed<'_>, i32),
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        task.state.engine.listen_to(partition as usize, feeds(context));
        match fed {
            Fed::Report(report) => task.state.engine.take_report(*report),
            Fed::Contribution(one) if task.state.has_imported(one.group.key, Some(one.report.time)) => {
                return Ok(());
            }
            Fed::Contribution(one) => {
                if let Err(miss) = task.state.engine.contribute(one) {
                    self.note_miss(one, miss, context);
                }
            }
        }
        self.send_incidents(task, None, context)?;
        self.decide_computed(task, context)
    }

    /// Decides the points that indicators have computed. Each comes from many records, so its decision names no source.
    #[inline]
    pub(super) fn decide_computed(
        &mut self,
        task: &mut Task,
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        while let Some(computed) = task.state.engine.next_computed() {
            let event = &computed.event;
            let taken = match self.oversize(event, "", 0, context) {
                Some(refusal) => event.has_value().then_some(refusal).map_or(Ok(None), Err),
                None => {
                    let taken = task.state.engine.take_computed(&computed);
                    self.announce(task, event, taken.as_ref().ok().and_then(Option::as_ref), context)?;
                    taken
                }
            };
            match &taken {
                Ok(Some(decision)) if self.settings.output.emit.includes(&decision.verdict) => {
                    let annotated = Annotated { event, decision, source: None };
                    context
                        .outlet
                        .transaction
                        .stage(event.key.as_bytes(), &mut |out| self.encoder.encode(&annotated, out));
                }
                Ok(_) => {}
                Err(refusal) => {
                    let (topic, offset) =
                        (&context.layout.shared_topic().topic, task.state.position.next_offset);
                    let source = Source { topic, partition: task.id.partition, offset, index: 0 };
                    let (refusal, key) = (refusal.clone(), Some(event.key.as_bytes()));
                    context.outlet.refuse(
                        &Incoming::default(),
                        &[RefusedInput { source, held: Cardinality::Together, refusal, key }],
                    )?;
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn note_miss(&mut self, contribution: &Contribution<'_>, miss: Miss, context: &mut StageContext<'_>) {
        let (name, cause) = (name_in(contribution.group.key), (contribution.group.indicator, miss));
        context.outlet.observer.missed(name, miss);
        if self.warnings.0.get(&cause).is_none_or(|&at| context.now >= at + BETWEEN_WARNINGS) {
            self.warnings.0.insert(cause, context.now);
            tracing::warn!("{}", miss.explain(name));
        }
    }
}
