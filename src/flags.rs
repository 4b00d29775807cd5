//! The flags that every command takes.

use std::path::PathBuf;

use clap::{Arg, ArgAction, Command, builder::BoolishValueParser};
use tenprint_client::{Certificates, Security};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options", next_display_order = 100)]
pub struct Flags {
    #[arg(
        help = "The repository: a path, sftp:[USER@]HOST:PATH, or s3://, gs:// or az://BUCKET/PREFIX",
        short,
        long,
        global = true,
        env = "TENPRINT_REPO",
        hide_env_values = true,
        value_name = "LOCATION"
    )]
    pub repo: Option<String>,

    /// Read the repository's password from this file
    #[arg(
        short,
        long,
        global = true,
        env = "TENPRINT_PASSWORD_FILE",
        value_name = "FILE"
    )]
    pub password_file: Option<PathBuf>,

    /// Take the repository's password from this shell command's output
    #[arg(
        long,
        global = true,
        env = "TENPRINT_PASSWORD_COMMAND",
        hide_env_values = true,
        value_name = "COMMAND"
    )]
    pub password_command: Option<String>,

    /// Back up with this write-only key, in place of a password
    #[arg(long, global = true, env = "TENPRINT_KEY_FILE", value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Reach an sftp: repository by this command in place of ssh. It speaks SFTP on stdin and stdout
    #[arg(
        long,
        global = true,
        env = "TENPRINT_SFTP_COMMAND",
        hide_env_values = true,
        value_name = "COMMAND"
    )]
    pub sftp_command: Option<String>,

    /// Take what flags and variables leave open from this TOML file, or from NAME.toml in
    /// ~/.config/tenprint or /etc/tenprint
    #[arg(
        long,
        global = true,
        env = "TENPRINT_PROFILE",
        value_name = "NAME|PATH"
    )]
    pub profile: Option<std::ffi::OsString>,

    /// Any of the cluster's nodes. Without it, a node runs inside this process
    #[arg(long, global = true, env = "TENPRINT_CLUSTER", value_name = "HOST:PORT,...", value_parser = parse_addresses)]
    pub cluster: Option<Addresses>,

    /// Use mutual TLS, with one of the folders that `cluster certs` makes
    #[arg(long, global = true, env = "TENPRINT_CERTS", value_name = "DIR")]
    pub certs: Option<PathBuf>,

    /// Without --certs, allow plain text off loopback. Anyone on the network can then do anything
    #[arg(long, global = true, env = "TENPRINT_INSECURE", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, value_parser = BoolishValueParser::new())]
    pub insecure: Option<bool>,

    /// Where the embedded index lies [default: index/ in a local repository; otherwise, and
    /// for `index` and `cluster`, ~/.local/share/tenprint/index]
    #[arg(long, global = true, env = "TENPRINT_INDEX_DIR", value_name = "DIR")]
    pub index_dir: Option<PathBuf>,

    /// How long to wait for an index that makes no progress
    #[arg(long, global = true, env = "TENPRINT_PATIENCE", default_value = "20s", value_name = "DURATION", value_parser = crate::units::parse_duration)]
    pub patience: std::time::Duration,

    /// How long a failing store is tried again [default: 15m]
    #[arg(long, global = true, env = "TENPRINT_STORE_PATIENCE", value_name = "DURATION", value_parser = crate::units::parse_duration)]
    pub store_patience: Option<std::time::Duration>,

    /// Go on although the location holds another repository than the last time
    #[arg(long, global = true, env = "TENPRINT_ACCEPT_NEW_REPOSITORY", value_parser = BoolishValueParser::new())]
    pub accept_new_repository: bool,

    /// Where snapshots' records, tables and listings are cached [default: ~/.cache/tenprint]
    #[arg(long, global = true, env = "TENPRINT_CACHE_DIR", value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,

    /// The most that the cache may hold, over all repositories
    #[arg(long, global = true, env = "TENPRINT_CACHE_SIZE", default_value = "2GiB", value_name = "SIZE", value_parser = crate::units::parse_size)]
    pub cache_size: u64,

    /// Neither read nor write the cache
    #[arg(long, global = true, env = "TENPRINT_NO_CACHE", value_parser = BoolishValueParser::new())]
    pub no_cache: bool,

    /// Print the result as one JSON value
    #[arg(long, global = true)]
    pub json: bool,

    /// Show no progress and no report of success. Warnings, listings, data and JSON still print
    #[arg(short, long, global = true)]
    pub quiet: bool,

    /// Log more; repeat for more still. TENPRINT_LOG takes a filter instead
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,

    /// How to write logs and notes on stderr [default: text]
    #[arg(
        long,
        global = true,
        env = "TENPRINT_LOG_FORMAT",
        value_name = "FORMAT"
    )]
    pub log_format: Option<LogFormat>,
}

impl Flags {
    pub fn security(&self) -> anyhow::Result<Security> {
        Ok(match (&self.certs, self.insecure) {
            (Some(folder), _) => Security::Tls(Certificates::load(folder)?),
            (None, Some(true)) => Security::Insecure,
            (None, _) => Security::Loopback,
        })
    }
}

/// Has the flags take an empty variable as unset, since that is what `${NAME:-}` gives.
pub fn without_empty_variables(command: Command) -> Command {
    let ignore_if_empty = |flag: Arg| match flag.get_env().and_then(std::env::var_os) {
        Some(value) if value.is_empty() => flag.env(None::<&'static str>),
        _ => flag,
    };
    command
        .mut_args(ignore_if_empty)
        .mut_subcommands(without_empty_variables)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// Nodes' addresses. An empty list is as good as none.
#[derive(Debug, Clone, Default)]
pub struct Addresses(pub Vec<String>);

pub fn parse_addresses(text: &str) -> Result<Addresses, String> {
    let listed = text
        .split(',')
        .map(str::trim)
        .filter(|address| !address.is_empty());
    listed
        .map(parse_address)
        .collect::<Result<_, _>>()
        .map(Addresses)
}

pub fn parse_address(text: &str) -> Result<String, String> {
    let is_host = |host: &str| match host.strip_prefix('[') {
        Some(bracketed) => bracketed.ends_with(']'),
        None => !host.is_empty() && !host.contains([':', '/', ' ']),
    };
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(text.to_owned()),
        _ => Err(format!(
            "{text:?} is not HOST:PORT, as in 127.0.0.1:7400 or [::1]:7400"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_need_a_host_and_a_port() {
        assert_eq!(
            parse_addresses("a:1, [::1]:2,").unwrap().0,
            ["a:1", "[::1]:2"]
        );
        for bad in ["a", ":1", "a:", "a:70000", "::1", "http://a:1"] {
            assert!(parse_addresses(bad).is_err(), "{bad}");
        }
    }
}
