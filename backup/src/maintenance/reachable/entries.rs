//! Reading the index's entries, and writing those that marks stand for.

use futures::{Stream, stream};
use tenprint_client::Space;
use tenprint_protocol::{Entry, Fingerprint, catalogue::Action, failpoint};

use crate::{
    error::Result,
    lease::Lease,
    maintenance::{
        BATCH_ENTRIES,
        headway::{Headway, Unit},
        reachable::marks::Mark,
    },
    sorter::Sorted,
};

/// All of a space's entries, in order, a batch at a time.
pub(crate) fn scan(space: Space) -> impl Stream<Item = Result<Vec<Entry>>> {
    stream::try_unfold(Some(Fingerprint::MIN), move |next| {
        let space = space.clone();
        async move {
            let Some(from) = next else { return Ok(None) };
            let batch = space.scan(from, BATCH_ENTRIES).await?;
            let last = batch.get(BATCH_ENTRIES - 1);
            let next = last.and_then(|last| last.fingerprint.successor());
            Ok(Some((batch, next)))
        }
    })
}

impl Sorted<Mark> {
    /// The entries behind the marks, a batch at a time.
    fn batches(
        &self,
        stage: &'static str,
        headway: &Headway,
    ) -> Result<impl Iterator<Item = Result<Vec<Entry>>>> {
        headway.begin(stage, Unit::Things, self.most_records());
        let mut last = 0;
        let mut marks = self.read()?;
        Ok(std::iter::from_fn(move || {
            let entries = marks
                .by_ref()
                .take(BATCH_ENTRIES)
                .map(|mark| mark.map(Mark::entry));
            let batch: Result<Vec<_>> = entries.collect();
            headway
                .advance(std::mem::replace(&mut last, batch.as_ref().map_or(0, Vec::len)) as u64);
            (!batch.as_ref().is_ok_and(Vec::is_empty)).then_some(batch)
        }))
    }

    /// Inserts the entries. Returns how many were absent.
    pub(crate) async fn insert(&self, lease: &Lease, headway: &Headway) -> Result<u64> {
        let mut inserted = 0;
        for batch in self.batches("inserting entries", headway)? {
            let answers = lease.space().insert(&batch?).await?;
            inserted += answers.iter().filter(|answer| answer.is_none()).count() as u64;
        }
        Ok(inserted)
    }

    /// Removes the entries, unless the index has another copy of the chunk by now.
    /// Nothing can then be deleted until the backups that are open have ended.
    pub(crate) async fn remove(&self, lease: &Lease, headway: &Headway) -> Result<u64> {
        let mut removed = 0;
        lease.act(Action::BeginRemoval).await?;
        failpoint::pause("removal-begun").await;
        for batch in self.batches("removing entries", headway)? {
            let batch = batch?;
            let answers = lease.space().remove_if(&batch).await?;
            let outcomes = batch.iter().zip(answers);
            removed += outcomes
                .filter(|(entry, before)| *before == Some(entry.value()))
                .count() as u64;
        }
        failpoint::pause("removal-done").await;
        lease.act(Action::EndRemoval(lease.id())).await?;
        Ok(removed)
    }
}
