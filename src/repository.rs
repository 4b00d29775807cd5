//! Opening the repository that the global flags name.

use std::sync::{Arc, OnceLock};

use anyhow::anyhow;
use tenprint_repository::{Error, Location, Patience, Repository, disk_cache::DiskCache};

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

pub async fn open(context: &Context) -> anyhow::Result<Repository> {
    open_at(
        context,
        &location(context)?,
        &password::Sources::of(&context.flags),
    )
    .await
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
    let known = Known::at(repository.location());
    if context.flags.accept_new_repository {
        known.remember(&repository);
    } else {
        known.verify(&repository)?;
    }
    // On a first visit, this may be the only sign that the repository was swapped.
    if !repository.is_encrypted() && password.is_given() {
        note!(
            "warning: a password was given, but {} is not encrypted",
            repository.location()
        );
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
