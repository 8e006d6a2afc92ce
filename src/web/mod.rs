//! What people and probes see: the metrics, the live page, and the same page as a report.

mod connections;
mod hosts;
mod incident;
mod live;
mod metrics;
mod page;
mod point;
mod report;
mod server;
mod views;

pub use live::Board;
pub use report::{Record, Report, read_decision, read_decisions};
pub use server::serve;
