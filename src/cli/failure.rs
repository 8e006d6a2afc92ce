//! How a command fails, and the exit status that says so.

use std::io::{self, Write};
use std::path::Path;

use crate::kafka::Fault;
use crate::settings::{PROBLEMS_OFF, SettingsError};

#[derive(Debug)]
pub enum Failure {
    /// Wrong usage or settings: status 2.
    Usage(String),
    /// The work failed: status 1.
    Failed(String),
    /// Whoever read our output has had enough, as `head` does: status 0.
    ClosedPipe,
}

impl Failure {
    pub fn cannot_write(path: &Path, error: &io::Error) -> Self {
        Self::Failed(format!("cannot write {}: {error}", path.display()))
    }

    /// The error for `--problems` under settings that have problems off.
    pub fn problems_are_off() -> Self {
        Self::Usage(format!("--problems is given, but {PROBLEMS_OFF}"))
    }

    /// Says what went wrong, and returns the exit status.
    pub fn report(self) -> i32 {
        let (message, status) = match self {
            Self::Usage(message) => (message, 2),
            Self::Failed(message) => (message, 1),
            Self::ClosedPipe => return 0,
        };
        if super::logging::is_json() {
            tracing::error!("{message}");
        } else {
            note(format_args!("error: {message}"));
        }
        status
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn note(line: impl std::fmt::Display) {
    drop(writeln!(io::stderr(), "{line}"));
}

impl From<SettingsError> for Failure {
    fn from(error: SettingsError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::ClosedPipe
        } else {
            Self::Failed(error.to_string())
        }
    }
}
