//! What clients do while the faults strike.

pub mod drops;
pub mod leases;

use std::{sync::Arc, time::Duration};

use leases::Ledger;
use parking_lot::Mutex;
use tenprint_chaos::{plan::Random, workload::index};
use tenprint_client::{Cluster, Space};
use tokio::time::sleep;

use crate::world::World;

/// That of the index clients.
pub const SPACE: &str = "simulated";
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One client, with its number in the history.
#[derive(Clone, Copy)]
pub enum Role {
    /// As in `tenprint-chaos`, where the number tells writers from readers.
    Index(usize),
    Backup(usize),
    Prune(usize),
    Drop,
}

pub const ROLES: [Role; 7] = [
    Role::Index(0),
    Role::Index(1),
    Role::Index(index::WRITERS),
    Role::Backup(10),
    Role::Backup(11),
    Role::Prune(12),
    Role::Drop,
];

impl Role {
    /// Returns some time after the world says stop.
    pub async fn play(
        self,
        world: Arc<World>,
        cluster: Cluster,
        ledger: Arc<Mutex<Ledger>>,
        random: Random,
        duration: Duration,
    ) {
        match self {
            Self::Index(number) => {
                let client = index::Client {
                    number,
                    space: open(&cluster, SPACE).await,
                    journal: world.journal.clone(),
                    random,
                    duration,
                };
                client.run(world.stop.clone()).await;
            }
            Self::Backup(number) | Self::Prune(number) => {
                let client = leases::Client {
                    number,
                    world,
                    space: open(&cluster, leases::SPACE).await,
                    cluster,
                    ledger,
                    random,
                };
                match self {
                    Self::Backup(_) => client.back_up_repeatedly().await,
                    _ => client.prune_repeatedly().await,
                }
            }
            Self::Drop => drops::run(world, cluster, random).await,
        }
    }
}

/// Tries until it succeeds.
pub async fn open(cluster: &Cluster, name: &str) -> Space {
    loop {
        match cluster.space(name).await {
            Ok(space) => return space,
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    }
}
