//! Searching sorted fingerprints.

use std::ops::Range;

use tenprint_protocol::{Entry, Fingerprint, Interval, Keyed};

/// The lesser of two ends, where `None` is the top of the space.
pub(crate) fn earlier(a: Option<Fingerprint>, b: Option<Fingerprint>) -> Option<Fingerprint> {
    a.into_iter().chain(b).min()
}

/// How many of the sorted items lie below `end`. It gallops, because mostly few do.
pub(crate) fn count_below<K: Keyed>(items: &[K], end: Option<Fingerprint>) -> usize {
    let Some(end) = end else {
        return items.len();
    };
    let mut reach = 1;
    while items.get(reach).is_some_and(|item| *item.key() < end) {
        reach *= 2;
    }
    let unsure = &items[reach / 2..reach.min(items.len())];
    reach / 2 + unsure.partition_point(|item| *item.key() < end)
}

/// The positions of the sorted items that lie in `interval`.
pub(crate) fn within<K: Keyed>(items: &[K], interval: &Interval) -> Range<usize> {
    let start = items.partition_point(|item| *item.key() < interval.start);
    start..start + items[start..].partition_point(|item| interval.ends_after(item.key()))
}

/// The value of `key` among sorted entries.
#[inline]
pub(crate) fn bisect(entries: &[Entry], key: &Fingerprint) -> Option<u64> {
    let entry = entries.get(entries.partition_point(|entry| precedes(&entry.fingerprint, key)))?;
    (entry.fingerprint == *key).then(|| entry.value())
}

/// `a < b`, in a form whose only branch is one that the processor predicts.
#[inline]
pub(crate) fn precedes(a: &Fingerprint, b: &Fingerprint) -> bool {
    if a.prefix() == b.prefix() {
        std::hint::cold_path();
        return a < b;
    }
    a.prefix() < b.prefix()
}

/// Starts to fetch the memory at `address` into the CPU's cache.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address is only a hint.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
