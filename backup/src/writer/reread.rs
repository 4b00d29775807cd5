//! Reading a rolled chunk again, once the index has said that it is new.

use std::{fs::File, sync::Arc};

use bytes::Bytes;
use tenprint_client::hash::Fingerprinter;
use tenprint_protocol::{Claim, failpoint};

use super::{
    Shared,
    draft::{Draft, SmallDraft},
    original::Original,
};
use crate::error::Result;

impl Shared {
    /// Gives their bytes back to the rolled chunks that are ours to store.
    ///
    /// One that is not in its file any more stays rolled, and its claim is given up.
    pub(super) async fn reread(&self, mut drafts: Vec<Draft>) -> Result<Vec<Draft>> {
        if !drafts.iter().any(lacks_bytes) {
            return Ok(drafts);
        }
        failpoint::pause("writer-before-reread").await;
        let fingerprinter = self.repository.fingerprinter().clone();
        let read = move || {
            let mut open = None;
            for draft in drafts.iter_mut().filter(|draft| lacks_bytes(draft)) {
                refill(draft, &mut open, &fingerprinter);
            }
            drafts
        };
        let drafts = crate::threads::on_thread("backup-reread", move || Ok(read())).await?;
        let lost = drafts.iter().filter(|draft| lacks_bytes(draft));
        let lost = Vec::from_iter(lost.map(|draft| draft.fingerprint));
        if !lost.is_empty() {
            self.index.release_claims(&lost).await?;
        }
        Ok(drafts)
    }
}

pub(super) fn lacks_bytes(draft: &Draft) -> bool {
    draft.rolled.is_some() && draft.answer == Some(Claim::Yours)
}

/// `open` is the file that was read last.
fn refill(
    draft: &mut Draft,
    open: &mut Option<(Arc<Original>, File)>,
    fingerprinter: &Fingerprinter,
) {
    let (Some(original), Some(lengths)) = (&draft.original, &draft.rolled) else {
        return;
    };
    if original.has_changed() {
        return;
    }
    if !open
        .as_ref()
        .is_some_and(|open| Arc::ptr_eq(&open.0, original))
    {
        *open = original
            .address
            .open()
            .ok()
            .map(|file| (original.clone(), file));
    }
    let read = |(_, file): &(_, File)| original.read(file, draft.offset, draft.size as usize).ok();
    let Some(mut bytes) = open.as_ref().and_then(read).map(Bytes::from) else {
        return original.set_changed();
    };
    let parts = Vec::from_iter(
        lengths
            .iter()
            .map(|&length| bytes.split_to(length as usize)),
    );
    let fingerprints = fingerprinter.hash_many(&Vec::from_iter(parts.iter().map(|part| &part[..])));
    if fingerprinter.combine(&fingerprints) != draft.fingerprint {
        return original.set_changed();
    }
    let smalls = fingerprints.into_iter().zip(parts);
    draft.smalls = smalls
        .map(|(fingerprint, bytes)| SmallDraft::new(fingerprint, bytes))
        .collect();
    draft.rolled = None;
}
