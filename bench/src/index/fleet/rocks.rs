//! RocksDB in the place of a cluster, in this process and with no replicas or claims.

use std::sync::Arc;

use anyhow::Result;
use tenprint_protocol::{Advice, Claim, Entry, Fingerprint, Wait};
use tokio::{sync::Semaphore, task::spawn_blocking};

use super::client::Index;
use crate::index::{baselines::Rocks, workload::sorted};

#[derive(Clone)]
pub struct RocksIndex {
    pub rocks: Arc<Rocks>,
    /// One permit for each thread that may read.
    pub readers: Arc<Semaphore>,
    /// What the cluster told as many clients, so that they make the same requests here.
    pub advice: Advice,
}

impl Index for RocksIndex {
    fn advice(&self) -> Advice {
        self.advice
    }

    async fn claim(&self, keys: Vec<Fingerprint>, _: Wait) -> Result<Vec<Claim>> {
        let (turn, rocks) = (
            self.readers.clone().acquire_owned().await?,
            self.rocks.clone(),
        );
        let look_up = move || {
            let (_turn, mut claims) = (turn, vec![Claim::Yours; keys.len()]);
            let mut pairs = Vec::from_iter(keys.into_iter().zip(0..));
            pairs.sort_unstable();
            let (keys, positions): (Vec<_>, Vec<usize>) = pairs.into_iter().unzip();
            for (position, answer) in positions.into_iter().zip(rocks.query(&keys)?) {
                claims[position] = answer.map_or(Claim::Yours, Claim::Present);
            }
            Ok(claims)
        };
        spawn_blocking(look_up).await?
    }

    async fn insert(&self, entries: Vec<Entry>, _: Wait) -> Result<()> {
        let rocks = self.rocks.clone();
        spawn_blocking(move || rocks.insert(&sorted(entries))).await?
    }

    async fn hold_claims(&self) -> Result<()> {
        Ok(())
    }
}
