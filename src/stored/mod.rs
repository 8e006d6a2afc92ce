//! The stored format: plain types for each version, and the lifting of one version to the next.
//!
//! A released version's types never change. The working structs have no layout of their own: they
//! convert to and from the current version's types. So they can change freely, and a change that
//! bears on stored state does not compile until it has a stored form. `README.md` in this folder has the recipe.

mod append;
mod convert;
mod lift;
pub mod v1;
pub mod v2;
pub mod v3;

pub use append::append;
pub use convert::Stored;
pub(crate) use convert::stored_as;
pub use lift::{decode, read_head, read_slot};
pub use v3 as current;

/// The version that this release writes. It reads all from 1.
pub const VERSION: u8 = 3;
