//! The statistics. Nothing here knows of records, partitions, clocks or I/O.
//!
//! A `stream` is one key's path through the rest. A z-value gets its Clfdr from `estimators`, and a raw value from
//! its `forecast` and the `classifier`. Then `procedures` decide, and `incident` joins the discoveries. A
//! `candidate` pools the evidence of several keys, for a problem.
//!
//! Results must be the same bits on every host, so `exp` and `ln` come from `libm` or our own code, and the
//! time-zone database is built in.

pub mod candidate;
mod classifier;
mod diagnostics;
mod estimators;
mod forecast;
mod incident;
mod incident_settings;
mod ledger;
mod measured;
mod numeric;
mod plan;
mod problem_settings;
mod procedures;
mod stream;
mod test_settings;
mod totals;
mod verdict;
mod worst;

pub use classifier::Classifier;
pub use diagnostics::coarse::ZeroCheck;
pub use diagnostics::order::OrderCheck;
pub use estimators::null::{Null, jin_cai};
pub use forecast::{
    Band, Doubt, FEATURES, Forecast, ForecastModel, MetricSettings, MinChange, SeriesKind, ValueKind,
    WantedScores,
};
pub use incident::{IncidentPeak, Incidents, Phase, QUIET_EVENTS};
pub use incident_settings::IncidentSettings;
pub use numeric::prefetch::prefetch;
pub use numeric::{e_value, normal};
pub use plan::{Plan, Profile};
pub use problem_settings::Delay;
pub use stream::{Observation, Recorded, Stream};
pub use test_settings::{Estimator, Procedure, TestSettings, Warmup, WarmupRule};
pub use verdict::{Balance, Basis, Evidence, Rate, Reason, Verdict};
pub use worst::Worst;
