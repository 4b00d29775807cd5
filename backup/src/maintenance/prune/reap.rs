//! Deleting. Every container and forwarding record goes through here.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use tenprint_protocol::failpoint;
use tenprint_repository::{
    container_id::ContainerId,
    repository::{FILES_IN_FLIGHT, reserve::with_room},
};

use super::{PruneReport, shortcuts, survey::Survey};
use crate::{
    error::Result,
    lease::Lease,
    maintenance::reachable::layout::{DAMAGED, DOOMS, Doom, Layout},
};

/// Few enough that a doom record fits in the reserve many times.
pub(super) const IDS_PER_DOOM: usize = 1024;

pub(super) struct Reaper<'a> {
    pub lease: &'a Lease,
    pub report: PruneReport,
    dooms: u64,
    pub bytes_deleted: u64,
    /// Since the last survey.
    deleted: BTreeSet<ContainerId>,
    /// Those of them that were compacted, and into which.
    pub compacted: BTreeMap<ContainerId, ContainerId>,
}

impl<'a> Reaper<'a> {
    pub(super) fn new(lease: &'a Lease) -> Self {
        Self {
            lease,
            report: PruneReport::default(),
            dooms: 0,
            bytes_deleted: 0,
            deleted: BTreeSet::new(),
            compacted: BTreeMap::new(),
        }
    }

    pub(super) fn net_bytes(&self) -> u64 {
        self.bytes_deleted.saturating_sub(self.report.bytes_written)
    }

    pub(super) fn finish(self) -> PruneReport {
        PruneReport {
            bytes_freed: self.net_bytes(),
            ..self.report
        }
    }

    pub(super) async fn delete_containers(
        &mut self,
        layout: &Layout,
        ids: &[ContainerId],
    ) -> Result<()> {
        for ids in ids.chunks(IDS_PER_DOOM) {
            self.carry_out(Doom {
                containers: ids.iter().copied().collect(),
                ..Doom::default()
            })
            .await?;
            self.bytes_deleted += ids
                .iter()
                .filter_map(|id| layout.containers.get(id))
                .sum::<u64>();
            self.deleted.extend(ids);
        }
        Ok(())
    }

    /// Deletes the records that have nothing more to say.
    pub(super) async fn clear_records(&mut self, survey: &Survey) -> Result<()> {
        let (layout, repository) = (&survey.layout, self.lease.repository());
        let deleted = std::mem::take(&mut self.deleted);
        let spent = survey.marked().spent_records(&deleted);
        for ids in spent.forwards.chunks(IDS_PER_DOOM) {
            self.carry_out(Doom {
                forwards: ids.iter().copied().collect(),
                ..Doom::default()
            })
            .await?;
        }
        let compacted = std::mem::take(&mut self.compacted);
        let is_spent = |id: &ContainerId| survey.marked().is_spent(*id, &deleted);
        if let Err(error) = shortcuts::update(layout, &compacted, is_spent).await {
            tracing::warn!("restores may follow long chains of forwarding records: {error}");
        }
        repository.delete_all(DAMAGED, spent.damaged).await?;
        Ok(repository.delete_all(DOOMS, spent.dooms).await?)
    }

    /// However long this process stalls after the check, whoever comes next sees the
    /// doom record and brings nothing in it back into use.
    async fn carry_out(&mut self, doom: Doom) -> Result<()> {
        let repository = self.lease.repository();
        let (name, content) = (
            format!("{}-{}", self.lease.name(), self.dooms),
            doom.encode(),
        );
        self.dooms += 1;
        failpoint::pause("prune-before-doom").await;
        with_room(repository, || repository.create_own(DOOMS, &name, &content)).await?;
        failpoint::pause("prune-doomed").await;
        self.lease.verify().await?;
        failpoint::pause("prune-before-delete").await;
        let containers = stream::iter(doom.containers).map(|id| repository.delete_container(id));
        containers
            .buffer_unordered(FILES_IN_FLIGHT)
            .try_collect::<()>()
            .await?;
        let forwards = stream::iter(doom.forwards).map(|id| repository.delete_forward(id));
        forwards
            .buffer_unordered(FILES_IN_FLIGHT)
            .try_collect::<()>()
            .await?;
        failpoint::pause("prune-deleted").await;
        Ok(repository.delete(DOOMS, &name).await?)
    }
}
