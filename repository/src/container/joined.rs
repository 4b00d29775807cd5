//! Fetching neighbouring frames with one request, where requests are slow.

use std::{ops::Range, time::Duration};

use bytes::Bytes;

use super::Container;
use crate::error::{Error, Result};

/// About what one connection moves in a second. Requests grow until their bytes take as long as their delay.
const BYTES_PER_SECOND: f64 = (128 << 20) as f64;

/// Many requests are in memory at once.
const MOST_BYTES: u64 = 4 << 20;

/// Unwanted frames are fetched along with their neighbours if they are at most this share of a full request.
const GAP_DIVISOR: u64 = 32;

/// How many bytes are worth one request to a store that answers after `delay`.
fn request_bytes(delay: Duration) -> u64 {
    ((delay.as_secs_f64() * BYTES_PER_SECOND) as u64).min(MOST_BYTES)
}

/// Whether the stored bytes `next` are to be added to a request for `run`.
fn joins(run: &Range<u64>, next: &Range<u64>, request_bytes: u64) -> bool {
    let gap = next.start.checked_sub(run.end);
    gap.is_some_and(|gap| gap <= request_bytes / GAP_DIVISOR)
        && next.end - run.start <= request_bytes
}

impl Container {
    /// Cuts `frames`, which are in order, into the runs that are each worth one request.
    pub fn join_frames(&self, frames: impl IntoIterator<Item = usize>) -> Vec<Vec<usize>> {
        let request_bytes = request_bytes(self.repository().files().delay());
        let (mut runs, mut stored) = (Vec::<Vec<usize>>::new(), 0..0);
        for frame in frames {
            let next = self.stored_range(frame);
            match runs.last_mut() {
                Some(run) if joins(&stored, &next, request_bytes) => {
                    run.push(frame);
                    stored.end = next.end;
                }
                _ => {
                    runs.push(vec![frame]);
                    stored = next;
                }
            }
        }
        runs
    }

    /// Fetches one of those runs, still sealed. Also returns how many bytes came.
    ///
    /// If the file is cut short or its disk is bad, the frames are fetched one by one,
    /// so that damage costs only those that it touches.
    pub(crate) async fn fetch_frames(&self, run: &[usize]) -> (Vec<Result<Bytes>>, u64) {
        let mut recalled = Vec::with_capacity(run.len());
        for &frame in run {
            recalled.push(self.recall_frame(frame).await);
        }
        if let &[first, .., last] = run
            && recalled.iter().any(Option::is_none)
        {
            let range = self.stored_range(first).start..self.stored_range(last).end;
            let (store, path) = (self.repository().files(), self.id().path());
            match store.read_range(&path, range.clone()).await {
                Ok(bytes) => {
                    let part = |&frame: &usize| {
                        let Range { start, end } = self.stored_range(frame);
                        Ok(bytes
                            .slice((start - range.start) as usize..(end - range.start) as usize))
                    };
                    return (run.iter().map(part).collect(), bytes.len() as u64);
                }
                // One by one, these are also noted in the cache.
                Err(Error::Damaged { .. } | Error::Missing { .. }) => {}
                Err(error) => return (vec![Err(error); run.len()], 0),
            }
        }
        let (mut frames, mut bytes) = (Vec::with_capacity(run.len()), 0);
        for (&frame, recalled) in run.iter().zip(recalled) {
            frames.push(match recalled {
                Some(sealed) => Ok(sealed),
                None => (self.fetch(frame).await).inspect(|it| bytes += it.len() as u64),
            });
        }
        (frames, bytes)
    }

    /// Reads, authenticates and decompresses one of those runs.
    pub async fn read_frames(&self, run: Vec<usize>) -> Result<Vec<Bytes>> {
        let (this, (sealed, _)) = (self.clone(), self.fetch_frames(&run).await);
        let open = move || {
            let frames = run.into_iter().zip(sealed);
            (frames.map(|(frame, sealed)| this.open_frame(frame, sealed?))).collect()
        };
        tokio::task::spawn_blocking(open).await?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slower_the_store_the_more_is_joined() {
        const MIB: u64 = 1 << 20;
        let joined = |microseconds, run, next| {
            joins(
                &run,
                &next,
                request_bytes(Duration::from_micros(microseconds)),
            )
        };
        assert!(!joined(100, 0..MIB, MIB..2 * MIB));
        assert!(joined(100, 0..1000, 1000..2000));
        assert!(joined(30_000, 0..2 * MIB, 2 * MIB..3 * MIB));
        assert!(joined(30_000, 0..MIB, MIB + 50_000..2 * MIB));
        assert!(!joined(30_000, 0..MIB, 2 * MIB..3 * MIB));
        assert!(!joined(5_000_000, 0..4 * MIB, 4 * MIB..5 * MIB));
    }
}
