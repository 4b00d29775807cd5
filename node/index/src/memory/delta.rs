//! The net effect of a series of changes.

use std::{borrow::Cow, hint::select_unpredictable};

use tenprint_protocol::Entry;

use crate::memory::search::precedes;

/// Entries to take out, and then entries to put in, each in order.
///
/// Only what is present is ever removed, and only what is absent is ever added.
/// So the entries of an interval number its additions less its removals, and can
/// be counted without merging anything.
#[derive(Default)]
pub(crate) struct Delta<'a> {
    pub removed: Cow<'a, [Entry]>,
    pub added: Cow<'a, [Entry]>,
}

impl Delta<'_> {
    pub fn len(&self) -> usize {
        self.removed.len() + self.added.len()
    }

    /// The effect of `self` and then `newer`.
    pub fn then(mut self, mut newer: Self) -> Self {
        if !self.added.is_empty() && !newer.removed.is_empty() {
            let surviving = difference(&self.added, &newer.removed);
            newer.removed = difference(&newer.removed, &self.added).into();
            self.added = surviving.into();
        }
        Self {
            removed: union(self.removed, newer.removed),
            added: union(self.added, newer.added),
        }
    }

    /// The effect of `deltas`, the oldest first.
    pub fn chain(mut deltas: Vec<Self>) -> Self {
        // Joining the smallest neighbours first copies each entry the fewest times.
        let pair_len =
            |deltas: &[Self], newer: usize| deltas[newer - 1].len() + deltas[newer].len();
        while let Some(position) = (1..deltas.len()).min_by_key(|&at| pair_len(&deltas, at)) {
            let newer = deltas.remove(position);
            deltas[position - 1] = std::mem::take(&mut deltas[position - 1]).then(newer);
        }
        deltas.pop().unwrap_or_default()
    }
}

/// The entries of `kept` whose fingerprints `dropped` lacks.
fn difference(kept: &[Entry], dropped: &[Entry]) -> Vec<Entry> {
    let mut dropped = dropped.iter().map(|entry| &entry.fingerprint).peekable();
    let survives = |entry: &&Entry| {
        while dropped.next_if(|key| **key < entry.fingerprint).is_some() {}
        dropped.peek() != Some(&&entry.fingerprint)
    };
    kept.iter().filter(survives).copied().collect()
}

/// Merges two sequences that have no fingerprint in common.
fn union<'a>(left: Cow<'a, [Entry]>, right: Cow<'a, [Entry]>) -> Cow<'a, [Entry]> {
    if left.is_empty() {
        return right;
    }
    if right.is_empty() {
        return left;
    }
    let (left, right) = (&*left, &*right);
    let mut merged = Vec::with_capacity(left.len() + right.len());
    let (mut in_left, mut in_right) = (0, 0);
    while let (Some(a), Some(b)) = (left.get(in_left), right.get(in_right)) {
        let takes_left = precedes(&a.fingerprint, &b.fingerprint);
        merged.push(*select_unpredictable(takes_left, a, b));
        in_left += usize::from(takes_left);
        in_right += usize::from(!takes_left);
    }
    merged.extend_from_slice(&left[in_left..]);
    merged.extend_from_slice(&right[in_right..]);
    merged.into()
}
