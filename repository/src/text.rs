//! Text files as people save them.
//!
//! Lists, password files and configuration all come through [`Lines`], so they
//! read the same with or without a byte-order mark, in UTF-8 or UTF-16, with any
//! line ending and with no final one. Lines are bytes, because file names are.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

const BUFFER_BYTES: usize = 64 << 10;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Why text could not be read. The caller adds the file's name.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// The source failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A line is past the caller's limit.
    #[error("line {line} is longer than {limit} bytes; check that this is the right file")]
    LongLine {
        /// Counted from 1.
        line: u64,
        /// In bytes.
        limit: usize,
    },
    /// The whole text is past the caller's limit.
    #[error("it is longer than {0} bytes; check that this is the right file")]
    LongText(usize),
    /// The bytes are not text in an encoding that can be told from them.
    #[error("line {line} {fault}; save the file as UTF-8 text")]
    Encoding {
        /// Counted from 1.
        line: u64,
        /// What is wrong with it.
        fault: &'static str,
    },
}

/// One line, without its ending.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Line<'a> {
    /// Counted from 1.
    pub number: u64,
    /// UTF-8 if the file was UTF-16, and otherwise as it was saved.
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy)]
enum Encoding {
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// Reads lines one at a time, in bounded memory.
///
/// ```
/// use tenprint_repository::text::Lines;
///
/// let mut lines = Lines::new(&b"\xef\xbb\xbf# logs\r\n\r\n *.log"[..], 80);
/// let item = lines.next_item().unwrap().unwrap();
/// assert_eq!((item.number, item.bytes), (3, &b"*.log"[..]));
/// ```
pub struct Lines<R> {
    /// The bytes that were read to tell the encoding, then the rest.
    source: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    encoding: Option<Encoding>,
    line: Vec<u8>,
    number: u64,
    max_line_bytes: usize,
    after_carriage_return: bool,
    was_ended: bool,
}

impl<R: Read> Lines<R> {
    /// Reads from `source`, which needs no buffer of its own.
    pub fn new(source: R, max_line_bytes: usize) -> Self {
        Self {
            source: BufReader::with_capacity(BUFFER_BYTES, Cursor::default().chain(source)),
            encoding: None,
            line: Vec::new(),
            number: 0,
            max_line_bytes,
            after_carriage_return: false,
            was_ended: false,
        }
    }

    /// The next line as it stands, or `None` at the end.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>, TextError> {
        Ok(self.advance()?.then(|| self.current()))
    }

    /// The next line of a list: trimmed, and neither blank nor a `#` comment.
    pub fn next_item(&mut self) -> Result<Option<Line<'_>>, TextError> {
        while self.advance()? {
            if !matches!(self.current().bytes.trim_ascii(), [] | [b'#', ..]) {
                let Line { number, bytes } = self.current();
                let bytes = bytes.trim_ascii();
                return Ok(Some(Line { number, bytes }));
            }
        }
        Ok(None)
    }

    /// Whether the last line had a line end. If not, the text may have been cut there.
    pub fn was_ended(&self) -> bool {
        self.was_ended
    }

    fn current(&self) -> Line<'_> {
        // Files joined with `cat` have a mark at the start of each part.
        let bytes = self.line.strip_prefix(UTF8_MARK).unwrap_or(&self.line);
        let number = self.number;
        Line { number, bytes }
    }

    fn advance(&mut self) -> Result<bool, TextError> {
        self.number += 1;
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => self.detect()?,
        };
        loop {
            self.line.clear();
            let ending = match encoding {
                Encoding::Bytes => self.read_bytes()?,
                Encoding::Utf16(unit) => self.read_utf16(unit)?,
            };
            let ends_pair = self.after_carriage_return && self.line.is_empty();
            self.after_carriage_return = ending == Some(b'\r');
            self.was_ended = ending.is_some();
            match ending {
                Some(0) => return Err(self.fault("holds a zero byte")),
                Some(b'\n') if ends_pair => {}
                Some(_) => return Ok(true),
                None => return Ok(!self.current().bytes.is_empty()),
            }
        }
    }

    fn detect(&mut self) -> Result<Encoding, TextError> {
        let (head, rest) = self.source.get_mut().get_mut();
        rest.take(4).read_to_end(head.get_mut())?;
        let encoding = match head.get_ref()[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err(self.fault("is UTF-32")),
            // Text has no zero bytes, so they give away UTF-16 that has no mark.
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Bytes,
        };
        Ok(*self.encoding.insert(encoding))
    }

    /// Fills `line`, and returns the byte that ended it.
    fn read_bytes(&mut self) -> Result<Option<u8>, TextError> {
        loop {
            let buffer = match self.source.fill_buf() {
                Ok([]) => return Ok(None),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            let length = memchr::memchr3(b'\n', b'\r', 0, buffer).unwrap_or(buffer.len());
            let ending = buffer.get(length).copied();
            self.line.extend_from_slice(&buffer[..length]);
            self.source.consume(length + usize::from(ending.is_some()));
            self.check_length()?;
            if ending.is_some() {
                return Ok(ending);
            }
        }
    }

    fn read_utf16(&mut self, unit: fn([u8; 2]) -> u16) -> Result<Option<u8>, TextError> {
        while let Some(character) = self.read_character(unit)? {
            if let '\n' | '\r' | '\0' = character {
                return Ok(Some(character as u8));
            }
            self.line.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.check_length()?;
        }
        Ok(None)
    }

    fn read_character(&mut self, unit: fn([u8; 2]) -> u16) -> Result<Option<char>, TextError> {
        let Some(first) = self.read_pair()?.map(unit) else {
            return Ok(None);
        };
        let second = match first {
            0xd800..0xdc00 => self.read_pair()?.map(unit),
            _ => None,
        };
        let decoded = char::decode_utf16([first].into_iter().chain(second)).next();
        decoded
            .transpose()
            .map_err(|_| self.fault("is not valid UTF-16"))
    }

    fn read_pair(&mut self) -> Result<Option<[u8; 2]>, TextError> {
        let mut bytes = self.source.by_ref().bytes();
        match (bytes.next().transpose()?, bytes.next().transpose()?) {
            (Some(first), Some(second)) => Ok(Some([first, second])),
            (None, _) => Ok(None),
            _ => Err(self.fault("ends in the middle of a UTF-16 character")),
        }
    }

    fn check_length(&self) -> Result<(), TextError> {
        let (line, limit) = (self.number, self.max_line_bytes);
        if self.current().bytes.len() > limit && !UTF8_MARK.starts_with(&self.line) {
            return Err(TextError::LongLine { line, limit });
        }
        Ok(())
    }

    fn fault(&self, fault: &'static str) -> TextError {
        let line = self.number;
        TextError::Encoding { line, fault }
    }
}

/// A text as UTF-8 with no byte-order mark, for a parser that does not go by lines.
pub struct Utf8<R> {
    lines: Lines<R>,
    ready: Cursor<Vec<u8>>,
}

impl<R: Read> Utf8<R> {
    /// Reads from `source`, which needs no buffer of its own.
    pub fn new(source: R) -> Self {
        Self {
            lines: Lines::new(source, usize::MAX),
            ready: Cursor::default(),
        }
    }

    fn refill(&mut self) -> Result<(), TextError> {
        let (lines, mut ready) = (&mut self.lines, Vec::new());
        let is_start = lines.encoding.is_none();
        lines.number += u64::from(is_start);
        match lines.encoding.map_or_else(|| lines.detect(), Ok)? {
            Encoding::Bytes => {
                _ = (lines.source.by_ref().take(BUFFER_BYTES as u64)).read_to_end(&mut ready)?
            }
            Encoding::Utf16(unit) => {
                while ready.len() < BUFFER_BYTES
                    && let Some(character) = lines.read_character(unit)?
                {
                    lines.number += u64::from(character == '\n');
                    ready.extend(character.encode_utf8(&mut [0; 4]).bytes());
                }
            }
        }
        let has_mark = is_start && ready.starts_with(UTF8_MARK);
        self.ready = Cursor::new(ready);
        self.ready
            .consume(if has_mark { UTF8_MARK.len() } else { 0 });
        Ok(())
    }
}

impl<R: Read> Read for Utf8<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.fill_buf()?.is_empty() {
            self.refill().map_err(io::Error::other)?;
        }
        self.ready.read(buffer)
    }
}

/// Reads a whole text, with every line ended by `\n`.
pub fn read_to_string(source: impl Read, max_bytes: usize) -> Result<String, TextError> {
    let mut lines = Lines::new(source, max_bytes);
    let mut text = String::new();
    while let Some(line) = lines.next_line()? {
        if text.len() + line.bytes.len() > max_bytes {
            return Err(TextError::LongText(max_bytes));
        }
        let Ok(line) = str::from_utf8(line.bytes) else {
            return Err(lines.fault("is neither UTF-8 nor UTF-16"));
        };
        text.push_str(line);
        text.push('\n');
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    fn encodings(text: &str) -> [Vec<u8>; 3] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        [
            text.into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ]
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let expected = "one\n\n  twö 🦀 \u{0a0d}\nlast\n";
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                for text in [expected, expected.trim_end()] {
                    for saved in encodings(&format!("{mark}{}", text.replace('\n', ending))) {
                        assert_eq!(read_to_string(&saved[..], 99).unwrap(), expected);
                        assert_eq!(read_to_string(Trickle(&saved), 99).unwrap(), expected);
                    }
                }
            }
        }
        for saved in encodings("\u{feff}") {
            assert_eq!(read_to_string(&saved[..], 99).unwrap(), "");
        }
    }

    #[test]
    fn lines_keep_bytes_that_are_not_utf8() {
        let mut lines = Lines::new(&b"caf\xe9\n"[..], 4);
        assert_eq!(lines.next_line().unwrap().unwrap().bytes, b"caf\xe9");
        assert!(lines.next_line().unwrap().is_none());
    }

    #[test]
    fn faults_name_their_line() {
        let cases: [(&[u8], &str); 6] = [
            (b"a\r\nb\0c", "line 2 holds a zero byte"),
            (b"a\n\ncaf\xe9", "line 3 is neither UTF-8"),
            (b"\xff\xfea\0\n\0\0\xd8a\0", "line 2 is not valid UTF-16"),
            (b"\xff\xfea\0b", "line 1 ends in the middle"),
            (b"\xff\xfe\0\0a\0\0\0", "line 1 is UTF-32"),
            (b"12345\n12345\n", "it is longer than 9 bytes"),
        ];
        for (saved, expected) in cases {
            let message = read_to_string(saved, 9).unwrap_err().to_string();
            assert!(message.starts_with(expected), "{message}");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut lines = Lines::new(io::repeat(b'x'), 1000);
        let refusal = lines.next_line().unwrap_err();
        assert!(matches!(refusal, TextError::LongLine { line: 1, .. }));
    }
}
