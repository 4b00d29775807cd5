//! CSV and its kin, as far as is needed to take one column.
//!
//! Published tables put spaces before quotes and leave quotes in names
//! unescaped, which a strict reader would cut in the wrong places.

use std::ops::Range;

use super::line::Fault;

const DELIMITERS: [u8; 4] = *b"\t,;|";
/// Words that a column's name may have beside `sha1`, or by themselves if no column has that.
const PLAIN_WORDS: [&str; 7] = [
    "fingerprint",
    "checksum",
    "digest",
    "swhid",
    "hash",
    "sum",
    "hex",
];
const OTHER_HASHES: [&str; 6] = ["md5", "sha2", "sha3", "sha5", "blake", "crc32"];

/// What a header line says.
pub(super) struct Table {
    delimiter: u8,
    /// The column of the fingerprints, counted from 0.
    pub column: usize,
    pub width: usize,
    /// That column's name, by which a repeated header is known.
    pub name: Vec<u8>,
    pub has_value_column: bool,
}

/// A row, cut into cells.
pub(super) struct Row {
    /// Where the cell in the fingerprints' column lies, if the row is long enough to have one.
    pub cell: Option<Range<usize>>,
    pub width: usize,
    /// A quoted cell goes on in the next line.
    pub is_open: bool,
}

impl Table {
    /// `None` if the line is no header, and a fault if it is one that does not say where the SHA-1 is.
    pub fn from_header(line: &[u8]) -> Option<Result<Self, Fault>> {
        let cut = |delimiter| {
            let mut cells = Vec::new();
            split(line, delimiter, |cell| cells.push(&line[cell]));
            (delimiter, cells)
        };
        let (delimiter, cells) = DELIMITERS
            .into_iter()
            .rev()
            .map(cut)
            .max_by_key(|(_, cells)| cells.len())?;
        let names = Vec::from_iter(cells.iter().map(|cell| simplified(cell)));
        let has_several = names.iter().filter(|name| !name.is_empty()).count() > 1;
        let bare = |name: &str| {
            PLAIN_WORDS
                .iter()
                .fold(name.to_owned(), |name, word| name.replace(word, ""))
        };
        let from_best: [&dyn Fn(&str) -> bool; 3] = [
            &|name| bare(name) == "sha1",
            // By itself, such a cell is more likely a title.
            &|name| has_several && name.contains("sha1"),
            &|name| !name.is_empty() && bare(name).is_empty(),
        ];
        let fitting = |fits: &dyn Fn(&str) -> bool| {
            Vec::from_iter((0..names.len()).filter(|&column| fits(&names[column])))
        };
        match from_best.into_iter().map(fitting).find(|columns| !columns.is_empty()).as_deref() {
            Some(&[column]) => Some(Ok(Self {
                delimiter,
                column,
                width: names.len(),
                name: cells[column].to_vec(),
                has_value_column: names.iter().any(|name| name == "value"),
            })),
            Some(_) => Some(Err("has several columns that may hold the fingerprints; name only one of them sha1".into())),
            None => (names.iter().any(|name| OTHER_HASHES.iter().any(|other| bare(name).starts_with(other))))
                .then(|| Err("names other hashes, but no SHA-1 column, and a fingerprint is the 40 hex digits of a SHA-1".into())),
        }
    }

    pub fn row(&self, text: &[u8]) -> Row {
        let (mut cell, mut width) = (None, 0);
        let is_open = split(text, self.delimiter, |range| {
            if width == self.column {
                cell = Some(range);
            }
            width += 1;
        });
        Row {
            cell,
            width,
            is_open,
        }
    }
}

fn simplified(name: &[u8]) -> String {
    let kept = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    kept.map(|byte| char::from(byte.to_ascii_lowercase()))
        .collect()
}

/// Gives each cell, without its quotes and the space around it. Returns whether the last quote is still open.
fn split(text: &[u8], delimiter: u8, mut take: impl FnMut(Range<usize>)) -> bool {
    let is_space = |byte: &u8| *byte != delimiter && byte.is_ascii_whitespace();
    let past_space = |at: usize| at + text[at..].iter().take_while(|byte| is_space(byte)).count();
    let find = |from: usize, wanted: u8| {
        text[from..]
            .iter()
            .position(|&byte| byte == wanted)
            .map(|found| from + found)
    };
    let mut at = 0;
    while at <= text.len() {
        let start = past_space(at);
        if text.get(start) != Some(&b'"') {
            let end = find(start, delimiter).unwrap_or(text.len());
            take(start..start + text[start..end].trim_ascii_end().len());
            at = end + 1;
            continue;
        }
        at = start + 1;
        loop {
            let Some(quote) = find(at, b'"') else {
                return true;
            };
            at = past_space(quote + 1);
            if text.get(quote + 1) == Some(&b'"') {
                at = quote + 2;
            } else if text.get(at).is_none_or(|&next| next == delimiter) {
                let inner = &text[start + 1..quote];
                let first = quote - inner.trim_ascii_start().len();
                take(first..first + inner.trim_ascii().len());
                at += 1;
                break;
            }
        }
    }
    false
}
