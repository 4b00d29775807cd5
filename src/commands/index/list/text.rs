//! A list of lines: plain, or a table with a header.

use std::io::Read;

use anyhow::{anyhow, bail};
use tenprint_client::Entry;
use tenprint_repository::text::{Line, Lines};

use super::{
    Sink, Values,
    line::{self, Fault, Rest},
    table::Table,
};
use crate::shown::counted;

/// Room for the longest path, escaped, and for a table's widest row.
const LINE_BYTES: usize = 256 << 10;
/// How many lines may stand above a table's header.
const TITLE_LINES: usize = 10;
/// How many lines one row may take. More suggest a quote that was never closed.
const ROW_LINES: u64 = 200;

struct Reader<'a> {
    values: Values,
    sink: &'a mut dyn Sink,
    form: Form,
    /// The first line of each of two kinds that cannot be in one list.
    first_value: Option<u64>,
    first_number_as_name: Option<u64>,
    /// Whether the line that was read last would be wrong if it were cut short.
    may_be_cut: bool,
    failed_cells: u64,
    empty_cells: u64,
}

enum Form {
    Unknown {
        /// A comment that may turn out to be the header.
        commented: Option<Table>,
        /// Why each line so far is wrong, should no header follow.
        titles: Vec<anyhow::Error>,
    },
    Plain,
    /// With the start of a row whose quote is still open, and its first line.
    Table(Table, Option<(u64, Vec<u8>)>),
}

pub(super) fn read(text: impl Read, values: Values, sink: &mut dyn Sink) -> anyhow::Result<()> {
    let mut lines = Lines::new(text, LINE_BYTES);
    let mut reader = Reader {
        values,
        sink,
        form: Form::Unknown {
            commented: None,
            titles: Vec::new(),
        },
        first_value: None,
        first_number_as_name: None,
        may_be_cut: false,
        failed_cells: 0,
        empty_cells: 0,
    };
    while let Some(line) = lines.next_line()? {
        let number = line.number;
        reader.may_be_cut = false;
        reader.take(line)?;
        if reader.may_be_cut && !lines.was_ended() {
            reader.sink.warn(format!(
                "line {number} is the last and has no line end, so its value may be cut short; if the list is \
                 incomplete, remove that line's entry, since no later insert replaces a value"
            ));
        }
    }
    reader.finish()
}

fn bad_line(Line { number, bytes }: Line<'_>, fault: &str) -> anyhow::Error {
    anyhow!(
        "line {number}, {:?}, {fault}",
        line::excerpt(bytes.trim_ascii())
    )
}

impl Reader<'_> {
    fn take(&mut self, line: Line<'_>) -> anyhow::Result<()> {
        let item = line.bytes.trim_ascii();
        match &self.form {
            Form::Table(..) => self.take_row(line),
            _ if line::is_blank_row(item) => Ok(()),
            _ if item.starts_with(b"#") => {
                self.take_comment(line.number, item);
                Ok(())
            }
            form => match (line::parse(item), form) {
                (Ok(_), Form::Unknown { titles, .. }) if !titles.is_empty() => self.finish(),
                (Ok((fingerprint, rest)), _) => {
                    self.form = Form::Plain;
                    let value = self.value(line.number, rest)?;
                    self.sink.entry(Entry::new(fingerprint, value))
                }
                (Err(fault), _) => self.take_unknown(line, &fault),
            },
        }
    }

    fn take_comment(&mut self, number: u64, item: &[u8]) {
        if line::is_failed_cell(item) {
            self.note_failed_cell(number);
        } else if let Form::Unknown { commented, .. } = &mut self.form
            && let Some(Ok(table)) = Table::from_header(&item[1..])
            && table.width > 1
        {
            *commented = Some(table);
        }
    }

    /// A line that no plain list has. At the top, it may belong to a table.
    fn take_unknown(&mut self, line: Line<'_>, fault: &Fault) -> anyhow::Result<()> {
        let Form::Unknown { commented, titles } = &mut self.form else {
            return Err(bad_line(line, fault));
        };
        let is_data = line::has_hash(line.bytes);
        let header = if is_data {
            commented.take().map(Ok)
        } else {
            Table::from_header(line.bytes)
        };
        let Some(Ok(table)) = header else {
            let is_refused = header.is_some();
            let error = bad_line(line, header.and_then(Result::err).as_ref().unwrap_or(fault));
            // What is wrong with a header says more than what is wrong with a title.
            titles.insert(if is_refused { 0 } else { titles.len() }, error);
            return if is_data || titles.len() > TITLE_LINES {
                self.finish()
            } else {
                Ok(())
            };
        };
        if table.has_value_column && self.values == Values::Used {
            let warning = "a table's values are 0, so its column `value` is not read; to store values, write lines of FINGERPRINT VALUE";
            self.sink.warn(warning.into());
        }
        self.form = Form::Table(table, None);
        if is_data { self.take_row(line) } else { Ok(()) }
    }

    fn take_row(&mut self, line: Line<'_>) -> anyhow::Result<()> {
        let Form::Table(table, open) = &mut self.form else {
            return Ok(());
        };
        let joined = open
            .take()
            .map(|(number, start)| (number, [&start[..], line.bytes].join(&b'\n')));
        let whole = joined.as_ref().map_or(line, |(number, bytes)| Line {
            number: *number,
            bytes,
        });
        let (row, item) = (table.row(whole.bytes), whole.bytes.trim_ascii());
        let cell = row.cell.map(|cell| &whole.bytes[cell]);
        let fingerprint = cell.map(line::whole_fingerprint);
        // A name in the first column may begin with a # too.
        let is_comment = item.starts_with(b"#")
            && !matches!(fingerprint, Some(Ok(_)))
            && !cell.is_some_and(line::is_failed_cell);
        if is_comment || line::is_blank_row(item) {
            return Ok(());
        }
        if row.is_open && line.number - whole.number < ROW_LINES {
            *open = Some((whole.number, whole.bytes.to_vec()));
            return Ok(());
        }
        if row.is_open || joined.is_some() && row.width != table.width {
            return Err(bad_line(whole, UNCLOSED));
        }
        let (Some(cell), Some(fingerprint)) = (cell, fingerprint) else {
            return Err(bad_line(
                whole,
                &format!(
                    "ends before column {}, which has the fingerprints",
                    table.column + 1
                ),
            ));
        };
        match fingerprint {
            Ok(fingerprint) => return self.sink.entry(Entry::new(fingerprint, 0)),
            // Tables that were joined with `cat`.
            Err(_) if cell == table.name => {}
            Err(_) if line::is_failed_cell(cell) => self.note_failed_cell(whole.number),
            Err(_) if cell.is_empty() => {
                self.empty_cells += 1;
                if self.empty_cells == 1 {
                    self.sink.warn(format!(
                        "line {} has no fingerprint in its column, and is skipped",
                        whole.number
                    ));
                }
            }
            Err(fault) => bail!(
                "line {}, column {}, {:?}, {fault}",
                whole.number,
                table.column + 1,
                line::excerpt(cell)
            ),
        }
        Ok(())
    }

    fn value(&mut self, number: u64, rest: Rest) -> anyhow::Result<u64> {
        let value = match rest {
            _ if self.values == Values::Ignored => return Ok(0),
            Rest::FileName => return Ok(0),
            Rest::Nothing => {
                self.may_be_cut = self.first_value.is_some();
                return Ok(0);
            }
            Rest::FailedCell => {
                self.note_failed_cell(number);
                return Ok(0);
            }
            Rest::Absent => {
                bail!("line {number} has - for a value; give a number, or nothing for 0")
            }
            Rest::Value(value) => {
                self.first_value.get_or_insert(number);
                self.may_be_cut = true;
                value
            }
            Rest::NumberAsFileName => {
                if self.first_number_as_name.or(self.first_value).is_none() {
                    self.sink.warn(format!(
                        "line {number} has two spaces before a number, which is taken as a \
                         file name from sha1sum and stored as 0; put one space before a value"
                    ));
                }
                self.first_number_as_name.get_or_insert(number);
                0
            }
        };
        if let (Some(_), Some(doubtful)) = (self.first_value, self.first_number_as_name) {
            bail!(
                "line {doubtful} is ambiguous: after two spaces a number is a file name from \
                 sha1sum, but other lines have values; put one space before each value"
            );
        }
        Ok(value)
    }

    fn note_failed_cell(&mut self, number: u64) {
        self.failed_cells += 1;
        if self.failed_cells == 1 {
            self.sink.warn(format!(
                "line {number} has a spreadsheet's error, such as #DIV/0! or #N/A, which is read as a comment: \
                 a fingerprint is then missing, or a value is 0; mend the cell and export the list again"
            ));
        }
    }

    /// Fails if lines are still waiting for what would explain them.
    fn finish(&mut self) -> anyhow::Result<()> {
        for (lines, what) in [
            (self.failed_cells, "a spreadsheet's error"),
            (self.empty_cells, "no fingerprint"),
        ] {
            if lines > 1 {
                self.sink
                    .warn(format!("in all, {} had {what}", counted(lines, "line")));
            }
        }
        match &mut self.form {
            Form::Unknown { titles, .. } => titles.drain(..).next().map_or(Ok(()), Err),
            Form::Table(_, Some((number, bytes))) => Err(bad_line(
                Line {
                    number: *number,
                    bytes,
                },
                UNCLOSED,
            )),
            _ => Ok(()),
        }
    }
}

const UNCLOSED: &str =
    "opens a quote that is not closed within its row; check that the list is whole, and the quote";
