//! What people and probes see: the metrics, the live page, and the same page as a report.

mod api;
pub mod connections;
mod deployment;
mod gauges;
mod hosts;
mod incident;
mod live;
pub mod metrics;
mod page;
mod point;
mod problem;
mod report;
mod search;
mod server;
mod thin;
mod views;

pub use deployment::Deployment;
pub use live::Board;
pub use report::{Report, ReportedRecord, read_decision, read_problem, read_records};
pub use server::serve;
