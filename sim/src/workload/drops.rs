//! A client that fills a space and drops it, again and again under one name.
//!
//! A drop reaches the ranges only with their nodes' next reports, so the space is judged once the cluster has healed.

use std::{sync::Arc, time::Duration};

use rand::RngExt;
use tenprint_chaos::{check::Anomaly, plan::Random};
use tenprint_client::{Cluster, Entry, Fingerprint, IndexError};
use tenprint_protocol::admin::AdminRequest;
use tokio::time::sleep;

use crate::world::World;

const SPACE: &str = "scratch";
const ENTRIES: usize = 8;

/// Ends on a drop that was acknowledged.
pub async fn run(world: Arc<World>, cluster: Cluster, mut random: Random) {
    while !world.stop.is_cancelled() {
        let entries = [(); ENTRIES].map(|()| Entry::new(Fingerprint(random.random()), 0));
        if let Ok(space) = cluster.space(SPACE).await {
            // What a fault interrupts here is dropped like the rest.
            let _ = space.insert(&entries).await;
        }
        loop {
            sleep(Duration::from_millis(random.random_range(0..3000))).await;
            let request = AdminRequest::DropSpace(SPACE.into());
            if cluster.admin(request).await.is_ok() {
                break;
            }
        }
        world.count("drops");
    }
}

/// A late request may have made the space again, but none of its entries may be back.
pub async fn check_finally(world: &World, cluster: &Cluster) -> Result<(), IndexError> {
    if let Some(space) = cluster.existing_space(SPACE).await?
        && let Some(entry) = space.scan(Fingerprint::MIN, 1).await?.first()
    {
        let detail = format!("{} is there after its space was dropped", entry.fingerprint);
        world.journal.violation(Anomaly::StaleValue, detail);
    }
    Ok(())
}
