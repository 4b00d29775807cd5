//! Opening the repository that the global flags name.

use anyhow::anyhow;
use tenprint_repository::{Error, Location, Patience, Repository};

use crate::{context::Context, exit::Exit, known::Known, output::note, password};

pub fn location(context: &Context) -> anyhow::Result<Location> {
    let absent = || anyhow!("no repository was named; give --repo or set TENPRINT_REPO");
    let text = context
        .flags
        .repo
        .as_deref()
        .filter(|text| !text.is_empty());
    let text = text.ok_or_else(|| Exit::Usage.because(absent()))?;
    let location: Location = text
        .parse()
        .map_err(|error: Error| Exit::Usage.because(error))?;
    let mut patience = Patience::default();
    if let Some(time) = context.flags.store_patience {
        patience.outage = time;
        // An address that has served before is not a wrong one.
        if Known::at(&location).exists() {
            patience.first_contact = time;
        }
    }
    Ok(location.with_patience(patience))
}

pub async fn open(context: &Context) -> anyhow::Result<Repository> {
    let mut no_password = None;
    let ask = || {
        let password = tokio::task::block_in_place(|| password::existing(&context.flags));
        password.map_err(|error| {
            no_password = Some(error);
            Error::Stopped
        })
    };
    let opened = Repository::open(&location(context)?, ask).await;
    let repository = opened.map_err(|error| no_password.unwrap_or_else(|| error.into()))?;
    let known = Known::at(repository.location());
    if context.flags.accept_new_repository {
        known.remember(&repository);
    } else {
        known.verify(&repository)?;
    }
    // On a first visit, this may be the only sign that the repository was swapped.
    if !repository.is_encrypted() && password::is_given(&context.flags) {
        note!(
            "warning: a password was given, but {} is not encrypted",
            repository.location()
        );
    }
    Ok(repository)
}
