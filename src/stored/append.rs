//! Appends a value to a buffer, in postcard's format.
//!
//! postcard's own writers for a borrowed buffer go through `io::Write` or `Extend`, which costs a call for each number.

use postcard::ser_flavors::Flavor;
use serde::Serialize;

/// Appends `value` to `out`.
///
/// # Panics
/// If `value` is not plain data, such as a sequence of unknown length.
#[inline]
pub fn append(value: &impl Serialize, out: &mut Vec<u8>) {
    postcard::serialize_with_flavor(value, Appender(out)).expect("only plain data is stored");
}

struct Appender<'a>(&'a mut Vec<u8>);

impl Flavor for Appender<'_> {
    type Output = ();

    #[inline(always)]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match *bytes {
            [byte] => self.0.push(byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}
