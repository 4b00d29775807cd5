//! The whole command line's definition, and `tenprint completions` and `tenprint man`, which are made from it.

use std::{io::Write, path::PathBuf};

use anyhow::Context as _;
use clap::{ArgMatches, CommandFactory, FromArgMatches};
use clap_complete::Shell;

use super::{Command, choose::show};
use crate::{flags::Flags, output};

const EXAMPLES: &str = "\
Examples:
  tenprint --repo /srv/backups init
  tenprint --repo /srv/backups backup ~/work
  tenprint --repo /srv/backups restore latest --target /tmp/out
  sha1sum *.iso | tenprint index insert -

Exit codes:
  0 done, 1 failed, 2 wrong usage, 3 snapshot saved but incomplete, 10 no repository,
  11 index unreachable, 12 wrong password, 130 interrupted, 141 stdout was closed";

/// Deduplicating backup on a distributed fingerprint index
#[derive(clap::Parser)]
#[command(name = "tenprint", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    flags: Flags,
}

impl Command {
    /// The command line: every command, and the flags that they share.
    pub fn definition() -> clap::Command {
        Cli::command()
    }

    /// Reads what the [`definition`](Self::definition) has matched.
    pub fn with_flags(matches: &ArgMatches) -> Result<(Self, Flags), clap::Error> {
        Cli::from_arg_matches(matches).map(|cli| (cli.command, cli.flags))
    }
}

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tenprint completions bash > ~/.local/share/bash-completion/completions/tenprint
  tenprint completions fish > ~/.config/fish/completions/tenprint.fish")]
pub struct CompletionsArgs {
    /// The shell to write them for
    shell: Shell,
}

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tenprint man | man -l -
  tenprint man --dir /usr/local/share/man/man1")]
pub struct ManArgs {
    /// Write a page for every command into this folder, instead of the main page to stdout
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub fn completions(args: CompletionsArgs) -> anyhow::Result<()> {
    // The generator panics if its writer fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "tenprint", &mut script);
    let mut out = output::stdout();
    out.write_all(&script)?;
    Ok(out.flush()?)
}

pub fn man(args: ManArgs) -> anyhow::Result<()> {
    if let Some(folder) = args.dir {
        let written = std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder));
        return written.with_context(|| format!("cannot write the manual into {}", show(&folder)));
    }
    let mut out = output::stdout();
    clap_mangen::Man::new(Cli::command()).render(&mut out)?;
    Ok(out.flush()?)
}
