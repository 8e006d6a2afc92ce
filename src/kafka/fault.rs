//! The two ways in which work on Kafka fails.
//!
//! An error of unknown meaning counts as transient. That is safe, since recovery never builds on uncommitted work.

use std::fmt::Display;

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

/// The command that error messages give as the last resort.
pub const START_AFRESH: &str =
    "`sast reset --all --to latest --execute` (or `--to earliest`, to decide the input again)";

#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    /// A failure that may pass. The worker drops its uncommitted work, restores, and goes on.
    #[error("{0}")]
    Transient(String),
    /// A failure that stops the operator: going on would break exactly-once, or cannot succeed. The message names the
    /// remedy.
    #[error("{0}")]
    Stop(String),
}

/// Turns a Kafka error into a `Fault` that names the failed action.
pub trait Doing<T> {
    /// Says what was being done, as in "cannot read topic x".
    fn doing(self, what: impl Display) -> Result<T, Fault>;
}

impl<T> Doing<T> for Result<T, KafkaError> {
    fn doing(self, what: impl Display) -> Result<T, Fault> {
        self.map_err(|error| match &error {
            KafkaError::Transaction(inner) => {
                Fault::of(inner.code(), format!("cannot {what}: {}", inner.string()))
            }
            // The error's own text would quote the property's value, which may be a secret.
            KafkaError::ClientConfig(_, why, name, value) => {
                let why = if value.is_empty() {
                    why.clone()
                } else {
                    why.replace(&format!("\"{value}\""), "(hidden)")
                };
                Fault::Stop(format!("kafka.properties.{name}: {why}"))
            }
            KafkaError::ClientCreation(why) => {
                Fault::Stop(format!("cannot {what}: {why}; check kafka.properties"))
            }
            _ => match error.rdkafka_error_code() {
                Some(code) => Fault::of(code, format!("cannot {what}: {code}")),
                None => Fault::Transient(format!("cannot {what}: {error}")),
            },
        })
    }
}

impl<T> Doing<T> for Result<T, Code> {
    fn doing(self, what: impl Display) -> Result<T, Fault> {
        self.map_err(|code| Fault::of(code, format!("cannot {what}: {code}")))
    }
}

impl Fault {
    /// Classifies an error code as transient or as a stop.
    pub fn of(code: Code, message: String) -> Self {
        match code {
            Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::TransactionalIdAuthorizationFailed => {
                Self::Stop(format!("{message}; grant the ACLs that docs/security.md lists"))
            }
            Code::InvalidConfig
            | Code::InvalidReplicationFactor
            | Code::InvalidSessionTimeout
            | Code::InvalidTransactionTimeout
            | Code::PolicyViolation
            | Code::UnsupportedFeature => Self::Stop(message),
            _ => Self::Transient(message),
        }
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::types::RDKafkaConfRes;

    use super::*;

    fn stops(code: Code) -> bool {
        matches!(Err::<(), _>(code).doing("commit"), Err(Fault::Stop(_)))
    }

    #[test]
    fn only_what_an_administrator_must_mend_is_a_stop() {
        let passing = [
            Code::OperationTimedOut,
            Code::NotCoordinator,
            Code::Fenced,
            Code::UnknownMemberId,
            Code::Unknown,
        ];
        let lasting =
            [Code::GroupAuthorizationFailed, Code::InvalidTransactionTimeout, Code::PolicyViolation];
        assert_eq!((passing.map(stops), lasting.map(stops)), ([false; 5], [true; 3]));
    }

    #[test]
    fn a_refused_property_is_named_without_its_value() {
        let (why, name) = ("Invalid value \"hunter2\"".into(), "sasl.password".into());
        let error =
            KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_INVALID, why, name, "hunter2".into());
        let message = Err::<(), _>(error).doing("configure a client").unwrap_err().to_string();
        assert_eq!(message, "kafka.properties.sasl.password: Invalid value (hidden)");
    }
}
