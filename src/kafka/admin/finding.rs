//! One line of what `sast check` reports.

/// The result of one check, with its message. The message may hold control characters from the user's input.
pub enum Finding {
    Fine(String),
    /// A warning: the operator would run, but perhaps not as meant.
    Doubtful(String),
    Failed(String),
}
