//! The `tenprint` command: arguments and output. The work is done in the libraries.
//!
//! # Layers
//!
//! 1. `folders`, `heap`, `index_folder`, `log_queue`, `units`: what needs nothing else
//! 2. `flags`, `output`, `shown`, `exit`, `logging`, `progress`, `stages`: what goes in and what comes out
//! 3. `config`, `variables`, `known`, `password`, `profile`: what a command takes from its surroundings
//! 4. `embedded`, `context`, `process`, `repository`: the index and the repository that it opens
//! 5. `commands`: the command line, and a module for each command
//! 6. `fuzzing`
//!
//! This is a library only so that its parsers can be fuzzed. Other programs use `tenprint-client`.

mod commands;
#[cfg(feature = "node")]
mod config;
mod context;
#[cfg(feature = "node")]
mod embedded;
mod exit;
mod flags;
mod folders;
#[doc(hidden)]
pub mod fuzzing;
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
mod profile;
mod progress;
mod repository;
mod shown;
mod stages;
mod units;
mod variables;

use std::sync::Arc;

use crate::{commands::Command, context::Context, exit::Exit};

/// Runs the command line, and ends the process.
pub fn main() {
    let definition = flags::without_empty_variables(Command::definition());
    let line = profile::complete(&definition, std::env::args_os().collect());
    let line = line.unwrap_or_else(|error| exit::report(&error).now());
    let matches = definition.try_get_matches_from(line.arguments);
    let matches = matches.unwrap_or_else(|error| variables::exit_for(error, line.file.as_deref()));
    let (mut command, mut flags) =
        Command::with_flags(&matches).unwrap_or_else(|error| error.exit());
    let configured = command.read_config(&mut flags);
    logging::start(&flags);
    if let Err(error) = configured {
        exit::report(&error).now()
    }
    process::prepare();
    progress::prepare(&flags);
    #[cfg(feature = "node")]
    if matches!(command, Command::Node(_)) {
        heap::use_one();
    }
    let runtime = match tokio::runtime::Runtime::new() {
        Ok(runtime) => runtime,
        Err(error) => {
            exit::report(&anyhow::Error::new(error).context("cannot start threads")).now()
        }
    };
    let context = Arc::new(Context::new(flags, line.hooks));
    let exit = runtime.block_on(async {
        let outcome = match process::watch_signals(context.clone()) {
            Ok(()) => commands::run(command, &context).await,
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
        Command::definition().debug_assert();
    }
}
