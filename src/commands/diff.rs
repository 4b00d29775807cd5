//! `tenprint diff`.

use std::io::Write;

use serde::Serialize;
use tenprint_backup::browse::{Change, Difference, diff};
use tenprint_repository::{
    ChunkReader,
    listing::{Kind, Listing, path},
};

use super::choose::SnapshotFlags;
use crate::{
    context::Context,
    output,
    shown::{self, JsonArray, JsonPath},
    units::count,
};

const EXAMPLES: &str = "\
Examples:
  tenprint diff 4bba301e latest
  tenprint diff --metadata --json 4bba301e 79766175

Marks: + added, - removed, M content changed, T type changed, U only metadata changed";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The earlier snapshot: an id, a unique prefix of one, or `latest`
    #[arg(value_name = "A")]
    first: String,

    /// The later snapshot
    #[arg(value_name = "B")]
    second: String,

    /// Also show paths of which only the mode, owner, time or attributes changed
    #[arg(long)]
    metadata: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Serialize)]
struct Row {
    change: &'static str,
    #[serde(flatten)]
    path: JsonPath,
    r#type: &'static str,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open_as_host(context).await?;
    let reader = ChunkReader::new(&repository);
    let first = Listing::new(&reader, &args.among.find(&repository, &args.first).await?);
    let second = Listing::new(&reader, &args.among.find(&repository, &args.second).await?);
    let (mut out, mut array) = (output::stdout(), JsonArray::default());
    let (mut added, mut removed, mut changed) = (0, 0, 0);
    let tell = |Difference { change, entry, .. }: Difference<'_>| {
        let (mark, change, tally) = match change {
            Change::Added => ('+', "added", &mut added),
            Change::Removed => ('-', "removed", &mut removed),
            Change::Content => ('M', "content", &mut changed),
            Change::Kind => ('T', "type", &mut changed),
            Change::Metadata if args.metadata => ('U', "metadata", &mut changed),
            Change::Metadata => return anyhow::Ok(()),
        };
        *tally += 1;
        if context.flags.json {
            let path = JsonPath::new(&shown::rooted(&entry.path));
            return Ok(array.push(
                &mut out,
                &Row {
                    change,
                    path,
                    r#type: shown::kind(&entry.kind).0,
                },
            )?);
        }
        let slash = if entry.kind == Kind::Folder { "/" } else { "" };
        Ok(writeln!(
            out,
            "{mark}    /{}{slash}",
            path::display(&entry.path)
        )?)
    };
    tokio::task::block_in_place(|| diff(&first, &second, tell))?;
    if context.flags.json {
        array.finish(&mut out)?;
    } else {
        writeln!(
            out,
            "{} added, {} removed, {} changed",
            count(added),
            count(removed),
            count(changed)
        )?;
    }
    Ok(out.flush()?)
}
