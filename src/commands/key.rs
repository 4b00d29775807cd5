//! `tenprint key`.

use std::path::PathBuf;

use serde_json::json;
use tenprint_repository::{Key, KeyOrigin, Password, Repository};

use crate::{context::Context, output, password, repository};

const EXAMPLES: &str = "\
Examples:
  tenprint key list
  tenprint key add --new-password-file colleague.txt --user sam
  tenprint key remove 3fa9
  tenprint key passwd

Every key unlocks the same secret. Removing one stops its password from opening the
repository, but takes nothing from someone who has kept a copy of the key's file.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the keys. A star marks the one in use
    List,
    /// Let another password open the repository
    Add(NewKey),
    /// Remove a key other than the one in use
    Remove {
        /// The key's id, or a unique prefix of it
        id: String,
    },
    /// Change the password of the key in use
    Passwd(NewKey),
}

#[derive(clap::Args)]
struct NewKey {
    /// Read the new password from this file instead of asking
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,

    /// The user to list the key under [default: this one]
    #[arg(long)]
    user: Option<String>,

    /// The host to list the key under [default: this one]
    #[arg(long)]
    host: Option<String>,
}

impl NewKey {
    fn read(self) -> anyhow::Result<(Password, KeyOrigin)> {
        let here = KeyOrigin::here();
        let origin = KeyOrigin {
            user: self.user.unwrap_or(here.user),
            host: self.host.unwrap_or(here.host),
            created: here.created,
        };
        Ok((
            password::another(self.new_password_file.as_deref())?,
            origin,
        ))
    }
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = repository::open(context).await?;
    repository.current_key()?;
    let (done, id) = match args.command {
        Command::List => return list(&repository, context).await,
        Command::Add(new) => {
            let (password, origin) = new.read()?;
            ("Added key", repository.add_key(&password, &origin).await?)
        }
        Command::Remove { id } => ("Removed key", repository.remove_key(&id).await?),
        Command::Passwd(new) => {
            let (password, origin) = new.read()?;
            let id = repository.change_password(&password, &origin).await?;
            ("Changed the password. The key is now", id)
        }
    };
    context.confirm(&json!({ "id": id }), |out| writeln!(out, "{done} {id}."))
}

async fn list(repository: &Repository, context: &Context) -> anyhow::Result<()> {
    let keys = repository.keys().await?;
    let describe = |key: &Key| {
        let origin = key.origin.as_ref();
        json!({
            "id": key.id,
            "current": key.current,
            "user": origin.map(|origin| &origin.user),
            "host": origin.map(|origin| &origin.host),
            "created": origin.map(|origin| origin.created),
        })
    };
    let row = |key: &Key| {
        let id = format!("{}{}", key.id, if key.current { " *" } else { "" });
        let Some(KeyOrigin {
            user,
            host,
            created,
        }) = key.origin.clone()
        else {
            return [id, "(damaged)".into(), String::new(), String::new()];
        };
        let created = created.to_zoned_datetime(jiff::tz::TimeZone::system());
        [id, user, host, created.strftime("%F %T").to_string()]
    };
    context.report(&Vec::from_iter(keys.iter().map(describe)), |out| {
        output::table(
            out,
            &["ID", "USER", "HOST", "CREATED"],
            keys.iter().map(row),
        )
    })
}
