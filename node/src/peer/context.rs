//! What a node needs to make itself known to the others.

use std::sync::Arc;

use super::{acquaintances::Acquaintances, peers::Peers};
use crate::{
    ailments::Complaints,
    clock::Clock,
    tasks::{Spawner, Tasks},
};

pub(crate) struct PeerContext {
    pub clock: Clock,
    pub peers: Arc<Peers>,
    pub acquaintances: Arc<Acquaintances>,
    pub tasks: Arc<Tasks>,
    pub complaints: Arc<Complaints>,
}

impl Spawner for PeerContext {
    fn tasks(&self) -> &Tasks {
        &self.tasks
    }
}
