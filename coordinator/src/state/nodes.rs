//! Nodes joining and retiring.

use tenprint_protocol::{NodeId, Refusal};

use super::{ClusterState, NodeIdentity, NodeRecord, Standing, take};

impl ClusterState {
    pub(super) fn join(&mut self, identity: NodeIdentity) {
        if let Some(node) = self
            .nodes
            .values_mut()
            .find(|node| node.identity.token == identity.token)
        {
            if identity.start >= node.identity.start {
                node.identity = identity;
                if node.standing == Standing::Replaced {
                    node.standing = Standing::Active;
                }
            }
            return;
        }
        for node in self.nodes.values_mut() {
            if node.identity.address == identity.address && node.standing != Standing::Removed {
                node.standing = Standing::Replaced;
            }
        }
        self.nodes.insert(
            NodeId(take(&mut self.next_node)),
            NodeRecord {
                identity,
                standing: Standing::Active,
            },
        );
    }

    pub(super) fn set_standing(&mut self, id: NodeId, standing: Standing) -> Result<(), Refusal> {
        self.node(id)?;
        if self
            .nodes
            .iter()
            .all(|(&other, node)| other == id || node.standing != Standing::Active)
        {
            return Err(Refusal::Invalid(format!(
                "node {id} is the last active node; add another first"
            )));
        }
        if let Some(node) = self
            .nodes
            .get_mut(&id)
            .filter(|node| node.standing != Standing::Removed)
        {
            node.standing = standing;
        }
        Ok(())
    }
}
