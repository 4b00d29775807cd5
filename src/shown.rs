//! How paths, times and long lists from a snapshot are shown.

use std::io::{self, Write};

use jiff::{Timestamp, tz::TimeZone};
use serde::Serialize;
use tenprint_repository::{Snapshot, listing::Kind, snapshots::SnapshotId};

/// Enough digits of an id to type.
pub fn short(id: SnapshotId) -> String {
    format!("{:.8}", id.to_string())
}

/// What to put after a snapshot in a table, if it may lack what its user believes it has.
pub fn doubt(snapshot: &Snapshot) -> &'static str {
    match (snapshot.problems, snapshot.empty_sources) {
        (0, 0) => "",
        (0, _) => " (empty source)",
        _ => " (incomplete)",
    }
}

pub fn local_time(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S")
        .to_string()
}

/// A path inside a snapshot, as users write it.
pub fn rooted(path: &[u8]) -> Vec<u8> {
    [b"/", path].concat()
}

/// JSON strings hold only Unicode. Other bytes get a second field, with this in it.
pub fn hex_unless_text(bytes: &[u8]) -> Option<String> {
    str::from_utf8(bytes).is_err().then(|| hex::encode(bytes))
}

/// The `path` and `path_hex` fields.
#[derive(Serialize)]
pub struct JsonPath {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
}

impl JsonPath {
    pub fn new(bytes: &[u8]) -> Self {
        Self {
            path: String::from_utf8_lossy(bytes).into_owned(),
            path_hex: hex_unless_text(bytes),
        }
    }
}

/// The kind's name in JSON, and its letter in `ls -l`.
pub fn kind(kind: &Kind) -> (&'static str, char) {
    match kind {
        Kind::File(_) => ("file", '-'),
        Kind::Folder => ("dir", 'd'),
        Kind::Symlink(_) => ("symlink", 'l'),
        Kind::Fifo => ("fifo", 'p'),
        Kind::Socket => ("socket", 's'),
        Kind::CharacterDevice(..) => ("chardev", 'c'),
        Kind::BlockDevice(..) => ("dev", 'b'),
    }
}

/// Writes a JSON array an item at a time, since it may be too long to hold.
#[derive(Default)]
pub struct JsonArray {
    has_items: bool,
}

impl JsonArray {
    pub fn push(&mut self, out: &mut impl Write, item: &impl Serialize) -> io::Result<()> {
        let separator = if std::mem::replace(&mut self.has_items, true) {
            ",\n"
        } else {
            "["
        };
        write!(out, "{separator}{}", crate::output::json_text(item)?)
    }

    pub fn finish(self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}]", if self.has_items { "" } else { "[" })
    }
}

/// As in "1 file" and "2,000 files".
pub fn counted(number: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        crate::units::count(number),
        if number == 1 { "" } else { "s" }
    )
}
