//! The operator on Kafka: workers, transactions, restores and topics. It knows no statistics.
//!
//! Imports point one way: `admin`, `instance`, `stages`, `topics`, `clients`, `log`. `src/README.md` gives the
//! reasons for the order of steps.

mod admin;
mod clients;
mod failpoint;
mod fault;
mod instance;
mod log;
mod stages;
mod topics;

pub use admin::check;
pub use admin::import;
pub use admin::inspect::inspect;
pub use admin::reset::Reset;
pub use clients::acked::{AckedWriter, Receipt};
pub use clients::cluster::Cluster;
pub use clients::plain::{PlainReader, PlainWriter, StandIn};
pub use fault::Fault;
pub use instance::operator::{Operator, Until};
#[cfg(any(test, fuzzing))]
pub use stages::pack::{Unpacked, Version as PackVersion, unpack};
