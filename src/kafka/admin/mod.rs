//! What `sast check`, `inspect`, `import` and `reset` do on the cluster. Only an import and a reset write.

pub mod check;
mod finding;
pub mod import;
pub mod inspect;
pub mod reset;
mod sample;
mod steward;
