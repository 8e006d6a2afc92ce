//! One running process: its start, its workers and its end.

mod admission;
mod caretaker;
mod lookout;
mod memory;
pub mod operator;
mod peers;
pub mod restore;
mod seats;
mod worker;
