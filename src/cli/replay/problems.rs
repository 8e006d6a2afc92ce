//! The problems of a replay, whose one engine is the joiner's only partition.

use std::time::Instant;

use crate::cli::failure::{Failure, note};
use crate::engine::problems::{Bulletin, Coverage, Joiner, Problem, Turn, Witness};
use crate::engine::{Decision, Engine, Event};
use crate::settings::Settings;

pub struct ReplayProblems {
    pub witness: Witness,
    coverage: Coverage,
    joiner: Joiner,
    watermark: Option<i64>,
    /// The time that the joiner is given. It never moves, so nothing depends on how fast the file is read.
    now: Instant,
}

impl ReplayProblems {
    /// `None` if problems are off.
    pub fn new(settings: &Settings) -> Option<Self> {
        let (mut joiner, now) = (Joiner::new(settings), Instant::now());
        joiner.expect_partitions(1, now);
        Some(Self {
            witness: Witness::new(settings)?,
            coverage: Coverage::default(),
            joiner,
            watermark: None,
            now,
        })
    }

    #[inline]
    pub fn decided(&mut self, engine: &Engine, event: &Event<'_>, decision: &Decision) {
        if decision.seq() == 1 {
            self.witness.survey(event, &mut self.coverage);
        }
        self.witness.decided(engine, event, decision);
    }

    /// Takes the engine's watermark after a row.
    #[inline]
    pub fn advance(&mut self, watermark: Option<i64>) -> Vec<(Turn, Problem)> {
        if std::mem::replace(&mut self.watermark, watermark) == watermark {
            return Vec::new();
        }
        self.hand_over();
        self.joiner.forget_changes();
        self.joiner.advance(self.now)
    }

    pub fn finish(&mut self) -> Vec<(Turn, Problem)> {
        self.hand_over();
        self.joiner.finish(self.now)
    }

    pub fn report(&self) -> Result<(), Failure> {
        let Witness { untimed, misplaced, .. } = self.witness;
        self.witness
            .warnings(&self.coverage)
            .iter()
            .for_each(|warning| note(format_args!("warning: {warning}")));
        if misplaced > 0 {
            note(format_args!(
                "warning: {misplaced} discoveries were far behind the rest of the file, so their problems have the wrong \
                 time; sort the rows by time, as `sast backtest` does"
            ));
        }
        match untimed {
            0 => Ok(()),
            _ => Err(Failure::Failed(format!(
                "{untimed} discoveries have no time, so they are in no problem; name the column in input.fields.timestamp"
            ))),
        }
    }

    fn hand_over(&mut self) {
        let (watermark, clues) = (self.watermark, std::mem::take(&mut self.witness.clues));
        let bulletin = Bulletin { partition: 0, watermark, is_caught_up: false, is_restored: false, clues };
        let is_taken = self.joiner.receive(bulletin, self.now);
        debug_assert!(is_taken, "a witness gives only sound clues");
    }
}
