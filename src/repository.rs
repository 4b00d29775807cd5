//! Opening the repository that the global flags name.

use anyhow::anyhow;
use tenprint_backup::{Error, Location, Repository};

use crate::{context::Context, exit::Exit, output::note, password};

pub fn location(context: &Context) -> anyhow::Result<Location> {
    let absent = || anyhow!("no repository was named; give --repo or set TENPRINT_REPO");
    let text = context
        .flags
        .repo
        .as_deref()
        .filter(|text| !text.is_empty());
    let text = text.ok_or_else(|| Exit::Usage.because(absent()))?;
    text.parse()
        .map_err(|error: Error| Exit::Usage.because(error))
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
    // Whoever controls the store could have put this repository in place of an encrypted one.
    if !repository.is_encrypted() && password::is_given(&context.flags) {
        note!(
            "warning: a password was given, but {} is not encrypted",
            repository.location()
        );
    }
    Ok(repository)
}
