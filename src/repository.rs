//! Opening the repository that the global flags name.

use std::{
    fs::File,
    sync::{Arc, OnceLock},
};

use anyhow::{Context as _, anyhow};
use tenprint_repository::{
    Error, Location, Patience, Repository, WriteOnlyKey, disk_cache::DiskCache,
};

use crate::{context::Context, exit::Exit, flags::Flags, known::Known, output::note, password};

pub fn location(context: &Context) -> anyhow::Result<Location> {
    let absent = || anyhow!("no repository was named; give --repo or set TENPRINT_REPO");
    let text = context
        .flags
        .repo
        .as_deref()
        .filter(|text| !text.is_empty());
    let text = text.ok_or_else(|| Exit::Usage.because(absent()))?;
    let location = locate(text, context.flags.sftp_command.as_deref())?;
    Ok(with_patience(context, location))
}

pub fn locate(text: &str, sftp_command: Option<&str>) -> anyhow::Result<Location> {
    let location = text
        .parse()
        .and_then(|location: Location| match sftp_command {
            Some(command) => location.with_sftp_command(command),
            None => Ok(location),
        });
    location.map_err(|error| Exit::Usage.because(error))
}

pub fn with_patience(context: &Context, location: Location) -> Location {
    let mut patience = Patience::default();
    if let Some(time) = context.flags.store_patience {
        patience.outage = time;
        // An address that has served before is not a wrong one.
        if Known::at(&location).exists() {
            patience.first_contact = time;
        }
    }
    location.with_patience(patience)
}

/// Opens the whole of it, which takes its password.
pub async fn open(context: &Context) -> anyhow::Result<Repository> {
    let (flags, location) = (&context.flags, location(context)?);
    let password = password::Sources::of(flags);
    if flags.key_file.is_some() && !password.is_named() {
        return Err(Exit::Usage.because(anyhow!(
            "a write-only key can only back up, and list its own snapshots; leave out --key-file, or give --password-file or --password-command"
        )));
    }
    open_at(context, &location, &password).await
}

/// Opens it for what a write-only key can do too.
pub async fn open_as_host(context: &Context) -> anyhow::Result<Repository> {
    let Some(path) = &context.flags.key_file else {
        return open(context).await;
    };
    if password::Sources::of(&context.flags).is_named() {
        let both = anyhow!("both a key file and a password were given; choose one");
        return Err(Exit::Usage.because(both));
    }
    let read = || anyhow::Ok(WriteOnlyKey::read(File::open(path)?)?);
    let key = read().with_context(|| format!("cannot use the key file {path:?}"))?;
    let repository = Repository::open_write_only(&location(context)?, key).await?;
    recognise(context, repository)
}

pub async fn open_at(
    context: &Context,
    location: &Location,
    password: &password::Sources<'_>,
) -> anyhow::Result<Repository> {
    let mut no_password = None;
    let ask = || {
        let password = tokio::task::block_in_place(|| password.existing());
        password.map_err(|error| {
            no_password = Some(error);
            Error::Stopped
        })
    };
    let opened = Repository::open(location, ask).await;
    let repository = opened.map_err(|error| no_password.unwrap_or_else(|| error.into()))?;
    let repository = recognise(context, repository)?;
    // On a first visit, this may be the only sign that the repository was swapped.
    if !repository.is_encrypted() && password.is_given() {
        note!(
            "warning: a password was given, but {} is not encrypted",
            repository.location()
        );
    }
    Ok(repository)
}

/// Refuses another repository than the last time, and gives this one the cache.
fn recognise(context: &Context, repository: Repository) -> anyhow::Result<Repository> {
    let known = Known::at(repository.location());
    if context.flags.accept_new_repository {
        known.remember(&repository);
    } else {
        known.verify(&repository)?;
    }
    Ok(match cache(&context.flags) {
        Some(cache) => repository.with_cache(cache),
        None => repository,
    })
}

/// The one cache of this process, whichever repositories it opens.
fn cache(flags: &Flags) -> Option<Arc<DiskCache>> {
    static CACHE: OnceLock<Arc<DiskCache>> = OnceLock::new();
    let usual = || crate::folders::of_user("XDG_CACHE_HOME", ".cache");
    let folder = flags
        .cache_dir
        .clone()
        .or_else(usual)
        .filter(|_| !flags.no_cache)?;
    let new = || {
        let shown = folder.clone();
        Arc::new(DiskCache::new(&folder, flags.cache_size, move |cause| {
            note!(
                "warning: cannot write to the cache in {shown:?} ({cause}), which costs only speed; give --cache-dir or --no-cache"
            )
        }))
    };
    Some(CACHE.get_or_init(new).clone())
}
