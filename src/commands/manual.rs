//! `tenprint completions` and `tenprint man`, both made from the command line's own definition.

use std::{io::Write, path::PathBuf};

use anyhow::Context as _;
use clap::CommandFactory;
use clap_complete::Shell;

use super::choose::show;
use crate::{Cli, output};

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
