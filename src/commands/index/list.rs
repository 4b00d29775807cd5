//! Reads lists of fingerprints, in batches and ahead of their use.

use std::{
    fs::File,
    io::{self, Seek},
    os::fd::AsFd,
    path::PathBuf,
};

use anyhow::{Context as _, anyhow};
use futures::Stream;
use tenprint_backup::text::Lines;
use tenprint_client::{Entry, Fingerprint};
use tokio::sync::mpsc;

use crate::output::note;

const BATCH_ENTRIES: usize = 1 << 20;

/// Room for the longest path, escaped.
const LINE_BYTES: usize = 16 << 10;

const DIGITS: usize = 40;

/// Whether the command has a use for the values in the list.
#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    Used,
    Ignored,
}

/// The batches of a list. A bad line ends it, after the entries above that line.
pub struct List(mpsc::Receiver<anyhow::Result<Vec<Entry>>>);

impl List {
    /// With `spool`, a pipe is first read to its end, into a temporary file.
    pub async fn open(path: PathBuf, values: Values, spool: bool) -> anyhow::Result<Self> {
        let is_stdin = path.as_os_str() == "-";
        let name = if is_stdin {
            "stdin".into()
        } else {
            format!("{path:?}")
        };
        let open = move || {
            let mut file = match is_stdin {
                true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
                false => File::open(path)?,
            };
            if !spool || file.metadata()?.is_file() || file.metadata()?.is_dir() {
                return anyhow::Ok(file);
            }
            let mut copy =
                tempfile::tempfile().context("there is no temporary file; set TMPDIR")?;
            io::copy(&mut file, &mut copy).context("copying it to a temporary file in TMPDIR")?;
            copy.rewind()?;
            Ok(copy)
        };
        let file = tokio::task::spawn_blocking(open).await?;
        let file = file.with_context(|| format!("cannot read {name}"))?;

        let (sender, receiver) = mpsc::channel(1);
        tokio::task::spawn_blocking(move || {
            let mut reader = Reader::new(file, values);
            loop {
                let mut batch = Vec::new();
                let more = reader.fill(&mut batch);
                let heard = batch.is_empty() || sender.blocking_send(Ok(batch)).is_ok();
                match more.with_context(|| format!("cannot read {name}")) {
                    Ok(true) if heard => {}
                    Ok(_) => return,
                    Err(error) => return drop(sender.blocking_send(Err(error))),
                }
            }
        });
        Ok(Self(receiver))
    }

    pub async fn next(&mut self) -> Option<anyhow::Result<Vec<Entry>>> {
        self.0.recv().await
    }

    pub fn into_stream(mut self) -> impl Stream<Item = anyhow::Result<Vec<Entry>>> {
        futures::stream::poll_fn(move |task| self.0.poll_recv(task))
    }
}

/// What follows the fingerprint on a line.
#[derive(Debug, PartialEq)]
enum Rest {
    Nothing,
    Value(u64),
    FileName,
    /// Two spaces and digits: what `sha1sum` prints for a file whose name is a number.
    NumberAsFileName,
    /// The `-` that `index query` prints.
    Absent,
}

struct Reader {
    lines: Lines<File>,
    values: Values,
    /// The first line of each of two kinds that cannot be in one list.
    first_value: Option<u64>,
    first_number_as_name: Option<u64>,
}

impl Reader {
    fn new(file: File, values: Values) -> Self {
        Self {
            lines: Lines::new(file, LINE_BYTES),
            values,
            first_value: None,
            first_number_as_name: None,
        }
    }

    /// Returns whether there may be more.
    fn fill(&mut self, batch: &mut Vec<Entry>) -> anyhow::Result<bool> {
        while batch.len() < BATCH_ENTRIES {
            let Some(line) = self.lines.next_item()? else {
                return Ok(false);
            };
            let number = line.number;
            let (fingerprint, rest) = parse(line.bytes).map_err(|fault| {
                let shown = String::from_utf8_lossy(&line.bytes[..line.bytes.len().min(70)]);
                anyhow!("line {number}, {shown:?}, {fault}")
            })?;
            batch.push(Entry::new(fingerprint, self.value(number, rest)?));
        }
        Ok(true)
    }

    fn value(&mut self, number: u64, rest: Rest) -> anyhow::Result<u64> {
        let value = match rest {
            _ if self.values == Values::Ignored => return Ok(0),
            Rest::Nothing | Rest::FileName => return Ok(0),
            Rest::Absent => {
                anyhow::bail!("line {number} has - for a value; give a number, or nothing for 0")
            }
            Rest::Value(value) => {
                self.first_value.get_or_insert(number);
                value
            }
            Rest::NumberAsFileName => {
                if self.first_number_as_name.or(self.first_value).is_none() {
                    note!(
                        "warning: line {number} has two spaces before a number, which is taken as a \
                         file name from sha1sum and stored as 0; put one space before a value"
                    );
                }
                self.first_number_as_name.get_or_insert(number);
                0
            }
        };
        if let (Some(_), Some(doubtful)) = (self.first_value, self.first_number_as_name) {
            anyhow::bail!(
                "line {doubtful} is ambiguous: after two spaces a number is a file name from \
                 sha1sum, but other lines have values; put one space before each value"
            );
        }
        Ok(value)
    }
}

fn parse(line: &[u8]) -> Result<(Fingerprint, Rest), &'static str> {
    let read = |digits: &[u8]| {
        let fingerprint = str::from_utf8(digits)
            .ok()
            .and_then(|text| text.parse().ok());
        fingerprint.ok_or("does not begin with a fingerprint, which is 40 hex digits")
    };
    // `sha1sum` puts a backslash before a line whose file name it has escaped.
    let line = line.strip_prefix(b"\\").unwrap_or(line);
    if line.starts_with(b"SHA1") {
        let (tag, digits) = line.split_at(line.len().saturating_sub(DIGITS));
        if tag.ends_with(b"= ") {
            return Ok((read(digits)?, Rest::FileName));
        }
    }
    let (digits, rest) = line.split_at(line.len().min(DIGITS));
    let fingerprint = read(digits)?;
    let uncommented = rest.split(|&byte| byte == b'#').next().unwrap_or(rest);
    let word = uncommented.trim_ascii();
    let is_number = !word.is_empty() && word.iter().all(u8::is_ascii_digit);
    let rest = match rest {
        [] => Rest::Nothing,
        [next, ..] if next.is_ascii_hexdigit() => {
            return Err("has more than the 40 hex digits of a fingerprint");
        }
        [next, ..] if !matches!(next, b' ' | b'\t') => {
            return Err("needs a space after the fingerprint");
        }
        [b' ', b' ', b'0'..=b'9', ..] if is_number => Rest::NumberAsFileName,
        _ if is_number => {
            let value = str::from_utf8(word).ok().and_then(|text| text.parse().ok());
            Rest::Value(value.ok_or("has a value above 18446744073709551615")?)
        }
        [b' ', b' ' | b'*', _, ..] => Rest::FileName,
        _ if word.is_empty() => Rest::Nothing,
        _ if word == b"-" => Rest::Absent,
        _ => return Err("has a value that is not a whole decimal number from 0 up"),
    };
    Ok((fingerprint, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rest(line: &str) -> Result<Rest, &'static str> {
        let (fingerprint, rest) = parse(line.replace('@', &"aB".repeat(20)).as_bytes())?;
        assert_eq!(fingerprint, Fingerprint([0xab; 20]));
        Ok(rest)
    }

    #[test]
    fn values_and_every_form_of_sha1sum_are_read() {
        let forms = [
            ("@", Rest::Nothing),
            ("@ # why", Rest::Nothing),
            ("@ 7", Rest::Value(7)),
            ("@\t007 # why", Rest::Value(7)),
            ("@     7", Rest::Value(7)),
            ("@ 18446744073709551615", Rest::Value(u64::MAX)),
            ("@ -", Rest::Absent),
            ("@  -", Rest::FileName),
            ("@  7 up.txt", Rest::FileName),
            ("@ *7", Rest::FileName),
            ("\\@  a\\nb", Rest::FileName),
            ("SHA1 (a) = b) = @", Rest::FileName),
            ("@  7", Rest::NumberAsFileName),
        ];
        for (line, expected) in forms {
            assert_eq!(rest(line), Ok(expected), "{line}");
        }
    }

    #[test]
    fn near_misses_are_refused() {
        let bad = [
            "abc",
            "0x@",
            "@0",
            "@,7",
            "@ -1",
            "@ +1",
            "@ 1.0",
            "@ 1 2",
            "@ 0x10",
            "@ 18446744073709551616",
            "SHA1",
        ];
        for line in bad {
            assert!(rest(line).is_err(), "{line}");
        }
    }
}
