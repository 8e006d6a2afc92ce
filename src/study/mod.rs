//! Simulations: seeded streams whose truth is known.

pub mod compare;
pub mod fleet;
pub mod generator;
pub mod method;
pub mod metrics;
mod offline;
pub mod paper;
pub mod pattern;
pub mod plot;
pub mod scenario;
pub mod system;
pub mod table;
pub mod trial;
