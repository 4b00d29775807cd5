//! The `tenprint` command: arguments and output. The work is done in the libraries.

mod commands;
#[cfg(feature = "node")]
mod config;
mod context;
#[cfg(feature = "node")]
mod embedded;
mod exit;
mod flags;
mod folders;
#[cfg(feature = "node")]
mod heap;
#[cfg(feature = "node")]
mod index_folder;
mod known;
mod log_queue;
mod logging;
mod output;
mod password;
mod process;
mod progress;
mod repository;
mod shown;
mod units;
mod variables;

use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser};

use crate::{context::Context, exit::Exit, flags::Flags};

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
#[derive(Parser)]
#[command(name = "tenprint", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    flags: Flags,
}

fn main() {
    let matches = flags::without_empty_variables(Cli::command()).try_get_matches();
    let matches = matches.unwrap_or_else(|error| variables::exit_for(error));
    let mut cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let configured = cli.command.read_config(&mut cli.flags);
    logging::start(&cli.flags);
    if let Err(error) = configured {
        exit::report(&error).now()
    }
    process::prepare();
    progress::prepare(&cli.flags);
    #[cfg(feature = "node")]
    if matches!(cli.command, commands::Command::Node(_)) {
        heap::use_one();
    }
    let runtime = match tokio::runtime::Runtime::new() {
        Ok(runtime) => runtime,
        Err(error) => {
            exit::report(&anyhow::Error::new(error).context("cannot start threads")).now()
        }
    };
    let context = Arc::new(Context::new(cli.flags));
    let exit = runtime.block_on(async {
        let outcome = match process::watch_signals(context.clone()) {
            Ok(()) => commands::run(cli.command, &context).await,
            Err(error) => Err(error),
        };
        let exit = match outcome {
            Ok(()) => Exit::Done,
            Err(_) if context.is_interrupted() => Exit::Interrupted,
            Err(error) => exit::report(&error),
        };
        variables::explain(exit, &matches);
        context.close().await;
        exit
    });
    // Dropping the runtime would wait for threads that are blocked on input.
    exit.now()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Cli::command().debug_assert();
    }
}
