//! `tenprint ls`.

use std::{
    ffi::OsString,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
};

use anyhow::bail;
use serde::Serialize;
use tenprint_backup::browse::{Below, locate};
use tenprint_repository::listing::{Entry, Kind, Listing, path};

use super::choose::SnapshotFlags;
use crate::{
    context::Context,
    output::{self, note},
    shown::{self, JsonArray, JsonPath},
};

const EXAMPLES: &str = "\
Examples:
  tenprint ls latest
  tenprint ls --long 4bba301e /home/me
  tenprint ls latest /etc --recursive --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An id, a unique prefix of one, or `latest`
    snapshot: String,

    /// List only these, and what is directly in them [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,

    /// Show mode, owner, size and time
    #[arg(short, long)]
    long: bool,

    /// List all that is below each PATH
    #[arg(short = 'R', long)]
    recursive: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    path: JsonPath,
    r#type: &'static str,
    size: u64,
    mode: u32,
    uid: u32,
    gid: u32,
    /// Null if the year has more than four digits.
    mtime: Option<jiff::Timestamp>,
    mtime_seconds: i64,
    mtime_nanoseconds: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_hex: Option<String>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open_as_host(context).await?;
    let listing = args.among.listing(&repository, &args.snapshot).await?;
    tokio::task::block_in_place(|| list(&args, &listing, context.flags.json))
}

fn list(args: &Args, listing: &Listing, json: bool) -> anyhow::Result<()> {
    let mut tops = Vec::new();
    for typed in &args.paths {
        let path = path::clean(typed.as_bytes());
        let own = locate(listing, &path)?.filter(|_| !path.is_empty());
        tops.push((
            own,
            if args.recursive {
                Below::all(listing, &path)
            } else {
                Below::children(listing, &path)
            },
        ));
    }
    if tops.is_empty() {
        tops.push((None, Below::all(listing, &[])));
    }
    let (mut out, mut array, mut gaps) = (output::stdout(), JsonArray::default(), 0);
    for entry in tops
        .into_iter()
        .flat_map(|(own, below)| own.map(Ok).into_iter().chain(below))
    {
        match entry {
            Ok(entry) if json => array.push(&mut out, &Row::new(&entry))?,
            Ok(entry) if args.long => write_long(&mut out, &entry)?,
            Ok(entry) => writeln!(out, "/{}", path::display(&entry.path))?,
            Err(gap) => {
                gaps += 1;
                note!("error: {gap}");
            }
        }
    }
    if json {
        array.finish(&mut out)?;
    }
    out.flush()?;
    if gaps > 0 {
        bail!(
            "the list is incomplete: see the {} above",
            shown::counted(gaps, "error")
        );
    }
    Ok(())
}

impl Row {
    pub fn new(entry: &Entry) -> Self {
        let target = match &entry.kind {
            Kind::Symlink(target) => Some(&target[..]),
            _ => None,
        };
        Self {
            path: JsonPath::new(&shown::rooted(&entry.path)),
            r#type: shown::kind(&entry.kind).0,
            size: entry.size(),
            mode: entry.mode,
            uid: entry.user,
            gid: entry.group,
            mtime: entry.modified.to_timestamp(),
            mtime_seconds: entry.modified.seconds,
            mtime_nanoseconds: entry.modified.nanoseconds,
            target: target.map(|target| String::from_utf8_lossy(target).into_owned()),
            target_hex: target.and_then(shown::hex_unless_text),
        }
    }
}

pub fn write_long(out: &mut impl Write, entry: &Entry) -> io::Result<()> {
    let time = entry
        .modified
        .to_timestamp()
        .map_or_else(|| format!("@{}", entry.modified.seconds), shown::local_time);
    let (kind, mode, path) = (
        shown::kind(&entry.kind).1,
        mode_letters(entry.mode),
        path::display(&entry.path),
    );
    write!(
        out,
        "{kind}{mode} {:>5} {:>5} {:>11} {time} /{path}",
        entry.user,
        entry.group,
        entry.size()
    )?;
    match &entry.kind {
        Kind::Symlink(target) => writeln!(out, " -> {}", path::display(target)),
        _ => writeln!(out),
    }
}

fn mode_letters(mode: u32) -> String {
    let triplets =
        [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')].map(|(shift, special, mark)| {
            let letter = |bit: u32, letter| {
                if mode >> shift & bit != 0 {
                    letter
                } else {
                    '-'
                }
            };
            let last = match (letter(1, 'x'), mode & special != 0) {
                (plain, false) => plain,
                ('x', true) => mark,
                (_, true) => char::to_ascii_uppercase(&mark),
            };
            [letter(4, 'r'), letter(2, 'w'), last]
        });
    triplets.as_flattened().iter().collect()
}
