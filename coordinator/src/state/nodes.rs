//! Nodes joining and retiring.

use tenprint_protocol::{NodeId, Refusal};

use super::{ClusterState, NodeIdentity, NodeRecord, Standing, take};

impl ClusterState {
    /// The nodes that may still take part: all but the removed, and the replaced that hold nothing.
    pub fn members(&self) -> impl Iterator<Item = (NodeId, &NodeRecord)> {
        let nodes = self.nodes.iter().map(|(&id, node)| (id, node));
        nodes.filter(|&(id, node)| match node.standing {
            Standing::Active | Standing::Draining => true,
            Standing::Replaced => self.replicas_on(id) > 0,
            Standing::Removed => false,
        })
    }

    /// How many ranges have the node as a voter or a learner.
    pub fn replicas_on(&self, node: NodeId) -> usize {
        let members = self
            .ranges
            .values()
            .flat_map(|record| record.descriptor.members());
        members.filter(|member| member.node == node).count()
    }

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

    pub(super) fn undrain(&mut self, id: NodeId) -> Result<(), Refusal> {
        if matches!(
            self.node(id)?.standing,
            Standing::Replaced | Standing::Removed
        ) {
            return Err(Refusal::Invalid(format!(
                "node {id} was removed or replaced; to join again, it has to start with an empty --data folder"
            )));
        }
        self.nodes
            .entry(id)
            .and_modify(|node| node.standing = Standing::Active);
        Ok(())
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
