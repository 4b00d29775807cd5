//! Tells from a list's first bytes how it is packed and written. Its name is no guide, and a pipe has none.

use std::io::{self, Cursor, Read};

use anyhow::bail;
use flate2::read::MultiGzDecoder;

/// Enough to get past a byte-order mark and blank lines.
const HEAD_BYTES: u64 = 4096;
/// The window of `zstd --long=31`. Only a list that was packed so takes that much memory.
const ZSTD_WINDOW_BITS: u32 = 31;

pub(super) enum Syntax {
    Lines,
    Json,
}

/// A decoder whose failures say what it was decoding.
struct Unpacking<R>(&'static str, R);

pub(super) fn unpack<'a>(saved: impl Read + 'a) -> anyhow::Result<(Syntax, impl Read + 'a)> {
    let (head, saved) = peek(saved)?;
    let text: Box<dyn Read> = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(Unpacking("gzip", MultiGzDecoder::new(saved))),
        // The second is a frame to skip, with which `pzstd` begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(saved)?;
            decoder.window_log_max(ZSTD_WINDOW_BITS)?;
            Box::new(Unpacking("zstd", decoder))
        }
        _ => Box::new(saved),
    };
    let (head, text) = peek(text)?;
    if let Some(kind) = foreign_kind(&head) {
        bail!("it is {kind}; give the list itself, as text, or packed once with gzip or zstd");
    }
    let is_mark_or_space = |byte: &u8| {
        matches!(byte, 0 | 0xbb | 0xbf | 0xef | 0xfe | 0xff) || byte.is_ascii_whitespace()
    };
    let mut characters = head.iter().filter(|byte| !is_mark_or_space(byte));
    let syntax = match (characters.next(), characters.next()) {
        (Some(b'['), None | Some(b'{' | b']')) | (Some(b'{'), _) => Syntax::Json,
        _ => Syntax::Lines,
    };
    Ok((syntax, text))
}

/// The first bytes, and a source that still has them.
fn peek(mut source: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(source)))
}

fn foreign_kind(head: &[u8]) -> Option<&'static str> {
    let kinds: [(usize, &[u8], _); 8] = [
        (0, b"PK\x03\x04", "a zip archive or a spreadsheet"),
        (0, b"7z\xbc\xaf", "a 7z archive"),
        (0, b"\xfd7zXZ", "packed with xz"),
        (4, b"1AY&SY", "packed with bzip2"),
        (0, b"\x1f\x8b", "packed twice"),
        (0, b"\x28\xb5\x2f\xfd", "packed twice"),
        (0, b"SQLite format 3\0", "a database"),
        (257, b"ustar\0", "a tar archive"),
    ];
    let is_tar_of_gnu = head.get(257..265) == Some(b"ustar  \0");
    let fits = |(at, magic, _): &(usize, &[u8], _)| {
        head.get(*at..).is_some_and(|rest| rest.starts_with(magic))
    };
    (kinds.into_iter().find(fits).map(|(.., kind)| kind))
        .or(is_tar_of_gnu.then_some("a tar archive"))
}

impl<R: Read> Read for Unpacking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| {
            let fault = match error.kind() {
                _ if error.raw_os_error().is_some() => return error,
                io::ErrorKind::UnexpectedEof => "cut short".into(),
                _ => format!("damaged ({error})"),
            };
            io::Error::other(format!(
                "its {} data is {fault}; fetch the list again",
                self.0
            ))
        })
    }
}
