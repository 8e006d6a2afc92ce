//! The stage that reads the evidence topic into the joiner, and writes what becomes of problems.
//!
//! Clues that wait are part of its state, so its position moves past each record as it is read.

use std::sync::Arc;

use super::outlet::RefusedInput;
use super::{Stage, StageContext, Task};
use crate::engine::Cause;
use crate::engine::problems::{Problem, Turn};
use crate::format::problem::ProblemRecord;
use crate::format::{Cardinality, Encoder, Source, Unavailable};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Outgoing, Transaction};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::Role;
use crate::settings::Settings;
use crate::stored::decode;

/// The header name of a bulletin. Such records outlive an upgrade, so a change of layout takes a new name.
pub const BULLETIN: &str = "sast.evidence.v1";

pub struct Join {
    settings: Arc<Settings>,
    encoder: Encoder,
    has_begun: bool,
}

impl Stage for Join {
    fn close(&mut self, _partition: i32) {
        self.has_begun = false;
    }

    fn begin(&mut self, task: &mut Task, context: &mut StageContext<'_>) -> Result<(), Fault> {
        if !std::mem::replace(&mut self.has_begun, true) {
            let state = &mut task.state;
            state.joiner.generation = state.engine.first_ledger();
            state.joiner.expect_partitions(context.layout.shared_topic().partitions as usize, context.now);
        }
        Ok(())
    }

    fn take(
        &mut self,
        task: &mut Task,
        run: Vec<Fetched<'_>>,
        context: &mut StageContext<'_>,
    ) -> Result<Option<Unavailable>, Fault> {
        self.begin(task, context)?;
        let topic = &context.layout.source(Role::Join).topic;
        for fetched in run {
            if let Some(record) = &fetched.record {
                let kind = record.headers.last().map(|&(name, _)| name);
                if let Some(kind) =
                    kind.filter(|&kind| kind != BULLETIN && kind.starts_with("sast.evidence."))
                {
                    return Err(Fault::Stop(format!(
                        "{topic} has a record of kind {kind:?} at offset {}, which a later release wrote. Nothing is \
                         lost. Run that release",
                        fetched.offset
                    )));
                }
                let bulletin = record.value.filter(|_| kind == Some(BULLETIN)).and_then(decode);
                if !bulletin.is_some_and(|bulletin| task.state.joiner.receive(bulletin, context.now)) {
                    let refusal = Cause::Unreadable
                        .because("a record of the evidence topic is damaged, or is not ours");
                    let source = Source { topic, partition: 0, offset: fetched.offset, index: 0 };
                    context.outlet.refuse(
                        record,
                        &[RefusedInput { source, held: Cardinality::Alone, refusal, key: None }],
                    )?;
                }
            }
            task.state.position = fetched.after(task.state.position);
        }
        Ok(None)
    }

    fn flush(&mut self, tasks: &mut [&mut Task], context: &mut StageContext<'_>) -> Result<(), Fault> {
        for task in tasks {
            let joiner = &mut task.state.joiner;
            for (turn, problem) in joiner.advance(context.now) {
                context.outlet.observer.problem_changed(turn, &problem);
                let out = (&*self.settings, context.layout, &self.encoder);
                send_problem(out, context.outlet.transaction, turn, &problem)?;
            }
            context.outlet.observer.joined(joiner, context.now);
            task.has_written |= joiner.unsaved() > 0;
        }
        Ok(())
    }
}

impl Join {
    pub fn new(settings: Arc<Settings>, encoder: Encoder) -> Self {
        Self { settings, encoder, has_begun: false }
    }
}

/// Adds a problem's record to the open transaction, if this kind of change has a record and there is a topic for it.
pub fn send_problem(
    (settings, layout, encoder): (&Settings, &TopicLayout, &Encoder),
    transaction: &mut dyn Transaction,
    turn: Turn,
    problem: &Problem,
) -> Result<(), Fault> {
    let Some((topic, record)) = settings.problem_topic().zip(ProblemRecord::of(turn, problem)) else {
        return Ok(());
    };
    let (key, value) = (problem.name.as_bytes(), encoder.encode_problem(record, layout.limits.problems));
    transaction.send(Outgoing { topic, key: Some(key), value: Some(&value), ..Outgoing::default() })
}
