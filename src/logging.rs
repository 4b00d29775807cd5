//! Logs, on stderr.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use crate::{flags::Flags, output::note};

/// These report every lost connection and election as an error.
const NOISY: &str = "openraft=off,tarpc=off";

pub fn start(flags: &Flags) {
    let ours = match flags.verbose {
        0 => "warn",
        1 => "info",
        2 => "debug",
        _ => "trace",
    };
    let usual = format!("warn,tenprint={ours},{NOISY}");
    let filter = match std::env::var("TENPRINT_LOG") {
        // Later directives win, so a filter can turn the noisy targets on by name.
        Ok(asked) if !asked.is_empty() => EnvFilter::try_new(format!("warn,{NOISY},{asked}"))
            .inspect_err(|error| note!("warning: TENPRINT_LOG is ignored: {error}"))
            .ok(),
        _ => None,
    };
    tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|| EnvFilter::new(usual)))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .log_internal_errors(false)
        .init();
}
