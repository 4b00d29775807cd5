//! `tenprint key`.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, anyhow};
use serde_json::json;
use tenprint_client::hash::Hash;
use tenprint_repository::{Key, KeyOrigin, Password, Repository};

use crate::{
    context::Context,
    exit::Exit,
    output::{self, note},
    password, repository,
};

const EXAMPLES: &str = "\
Examples:
  tenprint key list
  tenprint key add --new-password-file colleague.txt --user sam
  tenprint key add --write-only --host web1 --output web1.key
  tenprint key remove 3fa9
  tenprint key passwd

Every password unlocks the same secret. Removing a key stops tenprint from opening the
repository with it, but takes nothing from someone who has kept a copy of the key's file.";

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
    /// Let another password open the repository, or make a host's write-only key
    Add {
        #[command(flatten)]
        new: NewKey,

        /// Make a key file with which --host can back up, but read no file's content
        #[arg(long, requires_all = ["host", "output"], conflicts_with = "new_password_file")]
        write_only: bool,

        /// Where to put that file. It must not exist
        #[arg(long, value_name = "FILE", requires = "write_only")]
        output: Option<PathBuf>,
    },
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
    fn origin(&self) -> KeyOrigin {
        let here = KeyOrigin::here();
        KeyOrigin {
            user: self.user.clone().unwrap_or(here.user),
            host: self.host.clone().unwrap_or(here.host),
            created: here.created,
        }
    }

    fn read(self) -> anyhow::Result<(Password, KeyOrigin)> {
        let password = password::another(self.new_password_file.as_deref())?;
        Ok((password, self.origin()))
    }
}

async fn add_write_only(
    repository: &Repository,
    origin: &KeyOrigin,
    path: &Path,
) -> anyhow::Result<String> {
    if origin.host.is_empty() {
        return Err(Exit::Usage.because(anyhow!(
            "--host is empty; give the name for the key's snapshots"
        )));
    }
    // First, so that a path that is of no use leaves no key in the repository.
    let failed = || format!("cannot write the key file {path:?}");
    let created = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path);
    let mut file = created.with_context(failed)?;
    let add = async {
        let key = repository.add_writer(origin).await?;
        let written = file
            .write_all(&key.to_text())
            .and_then(|()| file.sync_all());
        written.with_context(failed).map(|()| key.id().to_string())
    };
    let id = add.await.inspect_err(|_| _ = fs::remove_file(path))?;
    if repository.settings().hash == Hash::Sha1 {
        note!(
            "warning: with this key a host can make SHA-1 collisions; a repository from `init --hash blake3` rules that out"
        );
    }
    Ok(id)
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = repository::open(context).await?;
    repository.current_key()?;
    let (done, id) = match args.command {
        Command::List => return list(&repository, context).await,
        Command::Add {
            new,
            output: Some(path),
            ..
        } => (
            "Added write-only key",
            add_write_only(&repository, &new.origin(), &path).await?,
        ),
        Command::Add { new, .. } => {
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
            "write_only": key.write_only,
            "user": origin.map(|origin| &origin.user),
            "host": origin.map(|origin| &origin.host),
            "created": origin.map(|origin| origin.created),
        })
    };
    let row = |key: &Key| {
        let id = match (key.current, key.write_only) {
            (true, _) => format!("{} *", key.id),
            (_, true) => format!("{} write-only", key.id),
            _ => key.id.clone(),
        };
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
