//! The flags that name a second repository, to read from.

use std::path::PathBuf;

use anyhow::Context as _;
use tenprint_repository::Repository;

use crate::{context::Context, password, repository};

#[derive(clap::Args)]
#[command(next_help_heading = "The source")]
pub struct FromFlags {
    /// The repository to read from
    #[arg(
        long,
        env = "TENPRINT_FROM_REPO",
        hide_env_values = true,
        value_name = "LOCATION"
    )]
    from_repo: Option<String>,

    /// Read its password from this file, if not from TENPRINT_FROM_PASSWORD
    #[arg(long, env = "TENPRINT_FROM_PASSWORD_FILE", value_name = "FILE")]
    from_password_file: Option<PathBuf>,

    /// Take its password from this shell command's output
    #[arg(
        long,
        env = "TENPRINT_FROM_PASSWORD_COMMAND",
        hide_env_values = true,
        value_name = "COMMAND"
    )]
    from_password_command: Option<String>,

    /// Reach it by this command [default: that of --sftp-command]
    #[arg(
        long,
        env = "TENPRINT_FROM_SFTP_COMMAND",
        hide_env_values = true,
        value_name = "COMMAND"
    )]
    from_sftp_command: Option<String>,
}

impl FromFlags {
    /// `None` if no source is named.
    pub async fn open(&self, context: &Context) -> anyhow::Result<Option<Repository>> {
        let Some(text) = &self.from_repo else {
            return Ok(None);
        };
        let command = self
            .from_sftp_command
            .as_ref()
            .or(context.flags.sftp_command.as_ref());
        let password = password::Sources {
            file: self.from_password_file.as_deref(),
            command: self.from_password_command.as_deref(),
            role: password::SOURCE,
        };
        let open = async {
            let location = repository::locate(text, command.map(String::as_str))?.as_source();
            let location = repository::with_patience(context, location);
            repository::open_at(context, &location, &password).await
        };
        open.await.map(Some).context("cannot open the source")
    }
}
