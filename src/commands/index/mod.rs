//! `tenprint index`

mod list;
mod spaces;

pub use list::fuzzing::check_list;

use std::{io::Write, path::PathBuf};

use futures::{StreamExt, TryStreamExt};
use serde_json::json;
use tenprint_client::{Cluster, Entry, Fingerprint, Space};

use self::list::{List, Values};
use crate::{
    context::Context,
    output::{self, note},
    units::count,
};

const QUERIES_IN_FLIGHT: usize = 2;
const DUMP_ENTRIES: usize = 1 << 17;

const EXAMPLES: &str = "\
A line is 40 hex digits, then optionally a decimal 64-bit value (0 if absent).
Also read are the output of sha1sum and of `index dump --json`, HASH:COUNT, sha1:BASE32,
swh:1:cnt:HEX, 0xHEX, and CSV or TSV with a SHA-1 column; each as it is, or in gzip or zstd.

Examples:
  sha1sum *.iso | tenprint index insert -
  tenprint index query wanted.txt --space photos
  tenprint index dump | tenprint index insert - --cluster 127.0.0.1:7400";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// The space to work on [default: default]
    #[arg(long, global = true, value_name = "NAME", value_parser = parse_space)]
    space: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Insert what is absent; the first value wins
    Insert(Input),
    /// Print each fingerprint with its value, or with - if it is absent
    Query(Input),
    /// Remove entries, whatever their values
    Remove(Input),
    /// Print every entry, in order
    Dump,
    /// List the spaces
    Spaces,
    /// Delete the space that --space names, with all its entries
    Drop {
        /// Go ahead without asking
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
struct Input {
    /// The list of fingerprints, or - for stdin
    file: PathBuf,
}

fn parse_space(name: &str) -> Result<String, tenprint_client::Refusal> {
    tenprint_protocol::check_name("space", name).map(|()| name.into())
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let name = args.space.as_deref().unwrap_or("default");
    let open = async |input: Input, values| {
        // One process at a time has the embedded index, and the other end of a
        // pipe may be such a process, as in `index dump | index remove -`.
        let spool = context.addresses().is_empty();
        List::open(input.file, values, spool).await
    };
    match args.action {
        Action::Insert(input) => insert(open(input, Values::Used).await?, name, context).await,
        Action::Query(input) => query(open(input, Values::Ignored).await?, name, context).await,
        Action::Remove(input) => remove(open(input, Values::Ignored).await?, name, context).await,
        Action::Dump => dump(name, context).await,
        Action::Spaces => spaces::list(context).await,
        Action::Drop { yes } => spaces::drop(args.space.as_deref(), yes, context).await,
    }
}

async fn insert(mut list: List, name: &str, context: &Context) -> anyhow::Result<()> {
    let space = context.cluster(None).await?.space(name).await?;
    let (mut inserted, mut existing) = (0, 0);
    // One batch at a time, or a later line's value could win.
    while let Some(entries) = list.next().await {
        let stopped = stopped_after(inserted + existing);
        let answers = space.insert(&entries.map_err(stopped)?).await;
        let answers = answers.map_err(|error| stopped(error.into()))?;
        let (present, absent) = tally(&answers);
        inserted += absent;
        existing += present;
    }
    context.confirm(
        &json!({ "inserted": inserted, "existing": existing }),
        |out| {
            writeln!(
                out,
                "{} inserted, {} there already",
                count(inserted),
                count(existing)
            )
        },
    )
}

async fn query(list: List, name: &str, context: &Context) -> anyhow::Result<()> {
    let space = existing(&context.cluster(None).await?, name).await?;
    let ask = |entries: anyhow::Result<Vec<Entry>>| {
        let space = space.clone();
        tokio::spawn(async move {
            let keys = fingerprints(entries?);
            let answers = match space {
                Some(space) => space.query(&keys).await?,
                None => vec![None; keys.len()],
            };
            anyhow::Ok((keys, answers))
        })
    };
    let mut answered = list
        .into_stream()
        .map(ask)
        .buffered(QUERIES_IN_FLIGHT)
        .boxed();
    let mut out = output::stdout();
    let (mut found, mut missing) = (0, 0);
    while let Some(batch) = answered.try_next().await? {
        let (keys, answers) = batch?;
        let (present, absent) = tally(&answers);
        found += present;
        missing += absent;
        if !context.flags.json {
            for (key, answer) in keys.iter().zip(answers) {
                match answer {
                    Some(value) => writeln!(out, "{key} {value}")?,
                    None => writeln!(out, "{key} -")?,
                }
            }
            out.flush()?;
        }
    }
    context.report(&json!({ "found": found, "missing": missing }), |_| Ok(()))
}

async fn remove(mut list: List, name: &str, context: &Context) -> anyhow::Result<()> {
    let space = existing(&context.cluster(None).await?, name).await?;
    let (mut removed, mut missing) = (0, 0);
    while let Some(entries) = list.next().await {
        let stopped = stopped_after(removed + missing);
        let keys = fingerprints(entries.map_err(stopped)?);
        let (present, absent) = match &space {
            Some(space) => tally(
                &space
                    .remove(&keys)
                    .await
                    .map_err(|error| stopped(error.into()))?,
            ),
            None => (0, keys.len() as u64),
        };
        removed += present;
        missing += absent;
    }
    context.confirm(&json!({ "removed": removed, "missing": missing }), |out| {
        writeln!(
            out,
            "{} removed, {} not there",
            count(removed),
            count(missing)
        )
    })
}

/// Under `--json`, an array that is written as it is read.
async fn dump(name: &str, context: &Context) -> anyhow::Result<()> {
    let space = existing(&context.cluster(None).await?, name).await?;
    let mut out = output::stdout();
    let mut separator = "";
    if context.flags.json {
        write!(out, "[")?;
    }
    let mut next = Some(Fingerprint::MIN);
    while let (Some(space), Some(from)) = (&space, next) {
        let entries = space.scan(from, DUMP_ENTRIES).await?;
        next = entries
            .get(DUMP_ENTRIES - 1)
            .and_then(|last| last.fingerprint.successor());
        for entry in entries {
            let (key, value) = (entry.fingerprint, entry.value());
            if context.flags.json {
                write!(
                    out,
                    r#"{separator}{{"fingerprint":"{key}","value":{value}}}"#
                )?;
                separator = ",";
            } else {
                writeln!(out, "{key} {value}")?;
            }
        }
    }
    if context.flags.json {
        writeln!(out, "]")?;
    }
    Ok(out.flush()?)
}

/// Only `insert` creates a space. To the other commands a missing one is empty.
async fn existing(cluster: &Cluster, name: &str) -> anyhow::Result<Option<Space>> {
    let space = cluster.existing_space(name).await?;
    if space.is_none() && name != "default" {
        note!("warning: there is no space named {name:?}; `tenprint index spaces` lists them");
    }
    Ok(space)
}

/// Adds to an error how much of the list has been applied.
fn stopped_after(done: u64) -> impl Fn(anyhow::Error) -> anyhow::Error + Copy {
    move |error| match done {
        0 => error,
        _ => error.context(format!(
            "stopped after {} of the list's entries (it is safe to run again)",
            count(done)
        )),
    }
}

fn fingerprints(entries: Vec<Entry>) -> Vec<Fingerprint> {
    entries.iter().map(|entry| entry.fingerprint).collect()
}

/// How many fingerprints had a value, and how many had none.
fn tally(answers: &[Option<u64>]) -> (u64, u64) {
    let present = answers.iter().flatten().count();
    (present as u64, (answers.len() - present) as u64)
}
