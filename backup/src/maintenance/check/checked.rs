//! Which containers earlier checks have read whole and found sound.
//!
//! A container is noted together with what a listing shows of it. So one that was written again
//! counts as unread, and so do all those of a copy of the repository. A record that is lost or
//! damaged costs only the time to read its containers again.

use std::collections::BTreeSet;

use tenprint_repository::{
    container_id::ContainerId,
    repository::{FileKind, Repository},
};

use crate::{error::Result, maintenance::reachable::layout::Layout};

const CHECKED: FileKind = FileKind::new("checked", 1);

const CONTAINERS_PER_RECORD: usize = 1 << 20;

type Token = [u8; 8];

pub(super) struct Checked {
    pub containers: BTreeSet<ContainerId>,
    /// The names of the records that say so.
    records: Vec<String>,
}

impl Checked {
    pub(super) async fn read(layout: &Layout) -> Result<Self> {
        let (repository, mut tokens) = (&layout.repository, BTreeSet::<Token>::new());
        let mut records = Vec::new();
        for number in repository.names::<u64>(CHECKED).await? {
            let name = number.to_string();
            match repository.read(CHECKED, &name).await {
                Ok(content) => tokens.extend(content.unwrap_or_default().as_chunks().0),
                Err(error) if error.is_unreadable() => tracing::debug!(%error, "passed over"),
                Err(error) => return Err(error.into()),
            }
            records.push(name);
        }
        let ids = layout.containers.keys().copied();
        let containers = ids
            .filter(|&id| tokens.contains(&token(layout, id)))
            .collect();
        Ok(Self {
            containers,
            records,
        })
    }

    /// Replaces the records, if they are not to name just these containers.
    pub(super) async fn replace(
        self,
        layout: &Layout,
        sound: &BTreeSet<ContainerId>,
    ) -> Result<()> {
        if *sound == self.containers {
            return Ok(());
        }
        let repository: &Repository = &layout.repository;
        let tokens = Vec::from_iter(sound.iter().map(|&id| token(layout, id)));
        for tokens in tokens.chunks(CONTAINERS_PER_RECORD) {
            let name = rand::random::<u64>().to_string();
            repository
                .create_own(CHECKED, &name, tokens.as_flattened())
                .await?;
        }
        Ok(repository.delete_all(CHECKED, self.records).await?)
    }
}

fn token(layout: &Layout, id: ContainerId) -> Token {
    let seen = layout.inventory.containers[&id].to_bytes();
    let hash = blake3::hash(&[&id.0.to_le_bytes()[..], &seen].concat());
    std::array::from_fn(|byte| hash.as_bytes()[byte])
}
