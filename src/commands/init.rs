//! `tenprint init`.

use serde_json::json;
use tenprint_client::chunk::{Algorithm, Hash, Policy, Settings};
use tenprint_repository::Repository;

use super::from::FromFlags;
use crate::{
    context::Context, exit::Exit, known::Known, output::note, password, repository, units,
};

const EXAMPLES: &str = "\
Examples:
  tenprint --repo /srv/backups init
  tenprint --repo s3://bucket/laptop --password-file ~/.backup-password init
  tenprint --repo /srv/backups init --chunker fastcdc --policy none --size 16K
  tenprint --repo sftp:vault:/srv/copy init --from-repo /srv/backups

These settings last as long as the repository. `tenprint analyze` compares them on your data.
With --from-repo they are that repository's, and so is the chunking secret, so that `tenprint copy`
reads only what is new. All other keys are new.";

const SETTINGS: [&str; 9] = [
    "hash",
    "chunker",
    "policy",
    "size",
    "backup_levels",
    "k",
    "resync",
    "long_lookahead",
    "factor",
];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("from_repo", |from| from.conflicts_with_all(SETTINGS)))]
pub struct Args {
    /// Store data unencrypted, with no password
    #[arg(long)]
    no_encryption: bool,

    /// The keyed hash of fingerprints: sha1, or blake3 for clients that distrust each other
    #[arg(long, default_value_t = Settings::default().hash)]
    hash: Hash,

    /// How streams are cut into chunks
    #[arg(long, default_value_t = Settings::default().chunker)]
    chunker: Algorithm,

    /// How those chunks are joined: none, break-apart, k-fixed, k-var or sliced
    #[arg(long, default_value_t = Settings::default().policy)]
    policy: Policy,

    /// The mean size of the chunker's chunks
    #[arg(long, default_value_t = Settings::default().size.into(), value_parser = units::parse_size)]
    size: u64,

    /// Levels of backup cut points, for the Rabin chunkers
    #[arg(long, default_value_t = Settings::default().backup_levels, value_name = "LEVELS")]
    backup_levels: u8,

    /// Small chunks in a full run of k-fixed and k-var, from 2 to 32
    #[arg(long, default_value_t = Settings::default().k, value_name = "N")]
    k: u16,

    /// For those two, one small chunk in N ends any run; 0 is none
    #[arg(long, default_value_t = Settings::default().resync, value_name = "N")]
    resync: u16,

    /// Have those two look 3k - 1 small chunks ahead, and not 2k
    #[arg(long)]
    long_lookahead: bool,

    /// How many times larger the big chunks of break-apart are, from 2 to 64
    #[arg(long, default_value_t = Settings::default().factor, value_name = "N")]
    factor: u16,

    /// restic needs this with --from-repo. Here it changes nothing
    #[arg(long, hide = true, requires = "from_repo")]
    copy_chunker_params: bool,

    #[command(flatten)]
    from: FromFlags,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut settings = Settings::default();
    (settings.chunker, settings.policy) = (args.chunker, args.policy);
    (settings.hash, settings.backup_levels) = (args.hash, args.backup_levels);
    (settings.k, settings.resync) = (args.k, args.resync);
    (settings.long_lookahead, settings.factor) = (args.long_lookahead, args.factor);
    settings.size = args.size.try_into().unwrap_or(u32::MAX);
    settings
        .check()
        .map_err(|error| Exit::Usage.because(error))?;
    let location = repository::location(context)?;
    let model = args.from.open(context).await?;
    let password = (!args.no_encryption)
        .then(|| password::Sources::of(&context.flags).first())
        .transpose()?;
    let repository = match &model {
        Some(model) => Repository::init_like(&location, model, password.as_ref()).await?,
        None => Repository::init(&location, settings, password.as_ref()).await?,
    };
    if password.is_none() && model.is_some_and(|model| model.is_encrypted()) {
        note!(
            "warning: whoever can read this repository now has the source's chunking secret, and can test guesses against the source's index"
        );
    }
    Known::at(&location).remember(&repository);
    let result = json!({
        "repository_id": repository.id(),
        "encrypted": repository.is_encrypted(),
        "settings": repository.settings(),
    });
    context.confirm(&result, |out| {
        writeln!(out, "Made repository {} at {location}.", repository.id())?;
        if repository.is_encrypted() {
            writeln!(
                out,
                "Keep the password safe: without it, nothing can be restored."
            )
        } else {
            writeln!(
                out,
                "It is not encrypted: whoever can read it can read your files."
            )
        }
    })
}
