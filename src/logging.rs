//! Logs, on stderr.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use crate::{
    flags::{Flags, LogFormat},
    log_queue,
    output::{self, NOTES, note},
};

/// These report every lost connection and election as an error.
const NOISY: &str = "openraft=off,tarpc=off";

pub fn start(flags: &Flags) {
    let ours = match flags.verbose {
        0 => "warn",
        1 => "info",
        2 => "debug",
        _ => "trace",
    };
    // What the libraries have to say reaches the user as an error of ours, or is of no use to them.
    let theirs = if flags.verbose == 0 { "off" } else { "warn" };
    let usual = format!("{theirs},tenprint={ours},{NOISY},{NOTES}=info");
    let filter = match std::env::var("TENPRINT_LOG") {
        // Later directives win, so a filter can turn the noisy targets on by name.
        Ok(asked) if !asked.is_empty() => {
            EnvFilter::try_new(format!("warn,{NOISY},{asked},{NOTES}=info"))
                .inspect_err(|error| note!("warning: TENPRINT_LOG is ignored: {error}"))
                .ok()
        }
        _ => None,
    };
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|| EnvFilter::new(usual)))
        .with_writer(|| log_queue::Stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .log_internal_errors(false);
    if flags.log_format == Some(LogFormat::Json) {
        logs.json().flatten_event(true).init();
        output::log_notes();
    } else {
        logs.init();
    }
}
