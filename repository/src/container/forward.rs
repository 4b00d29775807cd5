//! Forwarding records: where compaction took what was left of a container.

use std::collections::BTreeMap;

use crate::{
    container_id::ContainerId,
    encoding::Malformed,
    error::{Error, Result},
    repository::{FileKind, Repository, SmallFile},
    store::{Created, Seen},
};

const FORWARDS: FileKind = FileKind::new("forwards", 1).common();

impl Repository {
    /// Records that all that is kept of `old` is in `new`, whose id must be greater.
    ///
    /// Changes nothing if `old` has a record already.
    pub async fn forward(&self, old: ContainerId, new: ContainerId) -> Result<Created> {
        if new <= old {
            return Err(Error::Invalid(format!(
                "container {old} cannot be forwarded to the earlier {new}"
            )));
        }
        self.create(FORWARDS, &old.to_string(), &new.0.to_le_bytes())
            .await
    }

    /// The container that `old`'s record names, which may have a record of its own.
    pub async fn forwarded(&self, old: ContainerId) -> Result<Option<ContainerId>> {
        let name = old.to_string();
        let listed = self
            .inventory()
            .and_then(|it| it.forwards.get(&old).copied());
        let Some(SmallFile { content, .. }) = self.read_listed(FORWARDS, &name, listed).await?
        else {
            return Ok(None);
        };
        // Ids only rise along a chain, so following one always ends.
        match content
            .try_into()
            .map(|bytes| ContainerId(u64::from_le_bytes(bytes)))
        {
            Ok(new) if new > old => Ok(Some(new)),
            _ => Err(Malformed("it names no later container").of(FORWARDS.path(&name))),
        }
    }

    /// The containers that have a forwarding record.
    pub async fn forwards(&self) -> Result<BTreeMap<ContainerId, Seen>> {
        self.listed(FORWARDS, "").await
    }

    /// Deletes the forwarding record of `old`, if it has one.
    pub async fn delete_forward(&self, old: ContainerId) -> Result<()> {
        self.delete(FORWARDS, &old.to_string()).await
    }
}
