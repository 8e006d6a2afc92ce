//! From a file's bytes to UTF-8: its compression and its encoding, both told by how it begins.

use std::io::{self, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::messages::unusable;

const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// The start of a frame that zstd's decoders skip. `pzstd` begins its files with one.
const ZSTD_SKIPPED: &[u8] = b"\x50\x2a\x4d\x18";
/// What a file that is not our text begins with, and what to say of it.
const FOREIGN: [(&[u8], &str); 10] = [
    (GZIP, "compressed twice; pipe it through `gzip -dc`"),
    (ZSTD, "compressed twice; pipe it through `zstd -dc`"),
    (b"\xfd7zX", "compressed with xz; pipe it through `xz -dc`"),
    (b"BZh9", "compressed with bzip2; pipe it through `bzip2 -dc`"),
    (b"PK\x03\x04", "a workbook or a zip archive; save the table as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the table as CSV"),
    (b"PAR1", "Parquet; export it as CSV or JSON Lines"),
    (b"Obj\x01", "an Avro container; export it as JSON Lines"),
    (b"\xff\xfe\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32; save it as UTF-8"),
];

type ByteStream<'a> = Box<dyn Read + 'a>;

/// The text of a file of rows, unpacked as it arrives.
pub fn unpack<'a>(input: impl Read + 'a) -> io::Result<ByteStream<'a>> {
    let (mut start, mut bytes) = peek(input)?;
    if start.starts_with(GZIP) {
        (start, bytes) = peek(Unpacking(flate2::read::MultiGzDecoder::new(bytes), "gzip"))?;
    } else if start == ZSTD || start == ZSTD_SKIPPED {
        (start, bytes) = peek(Unpacking(zstd::Decoder::new(bytes)?, "zstd"))?;
    }
    match FOREIGN.iter().find(|(mark, _)| start.starts_with(mark)) {
        Some((_, what)) => Err(unusable(format!("the file is {what}"))),
        None => as_utf8(&start, bytes),
    }
}

/// Reads a small file whole. It may be in UTF-8, or in UTF-16 as PowerShell and Notepad may save it.
pub fn read_text(path: impl AsRef<std::path::Path>) -> io::Result<String> {
    let (start, bytes) = peek(std::fs::File::open(path)?)?;
    io::read_to_string(as_utf8(&start, bytes)?)
}

/// The first four bytes, and a stream that still begins with them. No header and row are shorter, so a pipe
/// is not kept waiting.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, ByteStream<'a>)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(input))))
}

fn as_utf8<'a>(start: &[u8], mut bytes: ByteStream<'a>) -> io::Result<ByteStream<'a>> {
    let (wide, mark_bytes) = match start {
        [0xef, 0xbb, 0xbf, ..] => (None, 3),
        [0xff, 0xfe, ..] => (Some(UTF_16LE), 2),
        [0xfe, 0xff, ..] => (Some(UTF_16BE), 2),
        [1..=255, 0, 1..=255, 0] => (Some(UTF_16LE), 0),
        [0, 1..=255, 0, 1..=255] => (Some(UTF_16BE), 0),
        _ => (None, 0),
    };
    bytes.read_exact(&mut [0; 3][..mark_bytes])?;
    Ok(if wide.is_some() {
        Box::new(DecodeReaderBytesBuilder::new().encoding(wide).build(bytes))
    } else {
        bytes
    })
}

/// A decompressor whose errors name the format.
struct Unpacking<Decoder>(Decoder, &'static str);

impl<Decoder: Read> Read for Unpacking<Decoder> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => unusable(format!("the file's {} data is damaged or cut short: {error}", self.1)),
        })
    }
}
