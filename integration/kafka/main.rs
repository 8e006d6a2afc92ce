//! Tests of the `sast` binary against real Apache Kafka. `integration/run` starts the broker.

mod avro;
mod bad_input;
mod check;
mod delivery;
mod deployment;
mod elections;
mod event_time;
mod faults;
mod formats;
mod http;
mod incidents;
mod indicators;
mod metrics;
mod oauth;
mod operator;
mod ownership;
mod paging;
mod problems;
mod quota;
mod recovery;
mod repartition;
mod security;
mod stops;
mod support;
mod upgrade;
mod work;
