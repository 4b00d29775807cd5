//! Our twins of openraft's types, so that no stored byte depends on its version.
//!
//! They are stored as a version byte and then bincode. The order of their fields
//! is the format, which the releases' fixtures pin.

use std::{collections::BTreeSet, io};

use openraft::{
    EmptyNode, Entry, EntryPayload, Membership, Vote,
    impls::leader_id_adv::LeaderId,
    type_config::alias::{EntryOf, LogIdOf, VoteOf},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::{
    Refusal,
    transport::{decode, encode},
};

use super::{Command, Outcome};
use crate::{planted::Bug, random::Random};

const STORED_VERSION: u8 = 1;

openraft::declare_raft_types!(
    /// One configuration serves the ranges and the coordinator.
    pub(crate) Types:
        D = Command,
        R = Result<Outcome, Refusal>,
        NodeId = ReplicaId,
        Node = EmptyNode,
        AsyncRuntime = Runtime,
);

#[cfg(not(feature = "simulation"))]
type Runtime = openraft::impls::TokioRuntime;
#[cfg(feature = "simulation")]
type Runtime = openraft::rt::deterministic_rng::DeterministicRng<openraft::impls::TokioRuntime>;

/// Has the Raft that `start` starts draw its chance from `random`, in a build that can be simulated.
pub(crate) fn seeded<F: Future>(random: Random, start: F) -> impl Future<Output = F::Output> {
    #[cfg(feature = "simulation")]
    let start = Runtime::scope(random.number(), start);
    let _ = random;
    start
}

pub(crate) fn to_stored<T: Serialize>(value: &T) -> io::Result<Vec<u8>> {
    encode(&(STORED_VERSION, value))
}

pub(crate) fn from_stored<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let invalid = |text: String| io::Error::new(io::ErrorKind::InvalidData, text);
    match bytes.split_first() {
        Some((&STORED_VERSION, rest)) => decode(rest),
        Some((version, _)) => Err(invalid(format!(
            "a record has version {version}, and this Tenprint reads {STORED_VERSION}"
        ))),
        None => Err(invalid("a record is empty".into())),
    }
}

/// A place in a log. Ordered as Raft compares logs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub term: u64,
    pub leader: ReplicaId,
    pub index: u64,
}

impl Position {
    /// Where a new range's log begins: past zero, so that a later replica cannot
    /// be caught up from the log alone and miss what the range was born with.
    pub fn birth(version: Version) -> Self {
        Self {
            term: version.term(),
            leader: ReplicaId::default(),
            index: version.index(),
        }
    }

    pub fn version(&self) -> Version {
        Version::new(self.term, self.index)
    }
}

impl From<LogIdOf<Types>> for Position {
    fn from(id: LogIdOf<Types>) -> Self {
        Self {
            term: id.leader_id.term,
            leader: id.leader_id.node_id,
            index: id.index,
        }
    }
}

impl From<Position> for LogIdOf<Types> {
    fn from(
        Position {
            term,
            leader,
            index,
        }: Position,
    ) -> Self {
        Self::new(
            LeaderId {
                term,
                node_id: leader,
            },
            index,
        )
    }
}

/// A vote, or once `won` a leader's right to lead.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub term: u64,
    pub candidate: ReplicaId,
    pub won: bool,
}

impl Ballot {
    /// Whether this leader, or an earlier one, wrote the entry at `position`.
    pub fn covers(&self, position: Position) -> bool {
        (position.term, position.leader) <= (self.term, self.candidate)
    }
}

impl From<VoteOf<Types>> for Ballot {
    fn from(vote: VoteOf<Types>) -> Self {
        Self {
            term: vote.leader_id.term,
            candidate: vote.leader_id.node_id,
            won: vote.committed,
        }
    }
}

impl From<Ballot> for VoteOf<Types> {
    fn from(
        Ballot {
            term,
            candidate,
            won,
        }: Ballot,
    ) -> Self {
        Vote {
            leader_id: LeaderId {
                term,
                node_id: candidate,
            },
            committed: won,
        }
    }
}

/// The members of a group.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Members {
    /// One set, or two during a joint consensus.
    pub voters: Vec<BTreeSet<ReplicaId>>,
    pub learners: BTreeSet<ReplicaId>,
}

impl Members {
    pub fn of(voters: impl IntoIterator<Item = ReplicaId>) -> Self {
        Self {
            voters: vec![voters.into_iter().collect()],
            learners: BTreeSet::new(),
        }
    }

    /// The voters of every side.
    pub fn all_voters(&self) -> BTreeSet<ReplicaId> {
        self.voters.iter().flatten().copied().collect()
    }

    pub fn is_changing(&self) -> bool {
        self.voters.len() > 1 || !self.learners.is_empty()
    }

    /// Whether the voters that pass `test` are a majority of every side.
    pub fn has_majority(&self, test: impl Fn(ReplicaId) -> bool) -> bool {
        let is_majority =
            |side: &BTreeSet<_>| side.iter().filter(|&&voter| test(voter)).count() * 2 > side.len();
        self.voters.iter().all(is_majority)
    }
}

impl From<&Membership<ReplicaId, EmptyNode>> for Members {
    fn from(membership: &Membership<ReplicaId, EmptyNode>) -> Self {
        let mut voters = membership.get_joint_config().clone();
        if Bug::JointDropsOldVoters.is_planted() && voters.len() > 1 {
            voters.remove(0);
        }
        Self {
            voters,
            learners: membership.learner_ids().collect(),
        }
    }
}

impl From<Members> for Membership<ReplicaId, EmptyNode> {
    fn from(members: Members) -> Self {
        Self::new_with_defaults(members.voters, members.learners)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogEntry {
    pub position: Position,
    pub payload: Payload,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Payload {
    Blank,
    Members(Members),
    Command(Command),
}

impl LogEntry {
    pub fn into_raft(self) -> EntryOf<Types> {
        let payload = match self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Members(members) => EntryPayload::Membership(members.into()),
            Payload::Command(command) => EntryPayload::Normal(command),
        };
        Entry {
            log_id: self.position.into(),
            payload,
        }
    }

    /// Whether it is a client's change to the index, as nearly all of a log's bytes are.
    pub fn is_write(&self) -> bool {
        matches!(
            self.payload,
            Payload::Command(Command::Write { .. } | Command::Inserts { .. })
        )
    }

    /// About how much of the log it takes.
    pub fn size_bytes(&self) -> usize {
        match &self.payload {
            Payload::Command(command) => 64 + command.size_bytes(),
            Payload::Blank | Payload::Members(_) => 64,
        }
    }
}

impl From<EntryOf<Types>> for LogEntry {
    fn from(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Membership(membership) => Payload::Members((&membership).into()),
            EntryPayload::Normal(command) => Payload::Command(command),
        };
        Self {
            position: entry.log_id.into(),
            payload,
        }
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::{Change, Epoch, Fingerprint, LeaseId, NodeId, Write, WriteId};

    use super::*;

    #[test]
    fn a_stored_write_keeps_its_layout() {
        let entries = vec![tenprint_protocol::Entry::new(Fingerprint([0xab; 20]), 11)];
        let id = WriteId {
            writer: 7,
            sequence: 8,
            position: 9,
            settled_below: 10,
        };
        let write = Write {
            id,
            lease: Some(LeaseId(12)),
            change: Change::Insert(entries.into()),
        };
        let entry = LogEntry {
            position: Position {
                term: 1,
                leader: ReplicaId {
                    node: NodeId(2),
                    since: Version(3),
                },
                index: 4,
            },
            payload: Payload::Command(Command::Write {
                epoch: Epoch(5),
                now_ms: 6,
                write,
            }),
        };
        let numbers = |numbers: &[u64]| {
            Vec::from_iter(numbers.iter().flat_map(|number| number.to_le_bytes()))
        };
        let expected = [
            vec![1],
            numbers(&[1, 2, 3, 4]),
            vec![2, 0, 0, 0, 0, 0, 0, 0],
            numbers(&[5, 6, 7, 0, 8, 9, 10]),
            vec![1],
            numbers(&[12]),
            vec![0, 0, 0, 0],
            numbers(&[28]),
            vec![0xab; 20],
            numbers(&[11]),
        ];
        let mut stored = to_stored(&entry).unwrap();
        assert_eq!(stored, expected.concat());
        assert_eq!(from_stored::<LogEntry>(&stored).unwrap(), entry);
        stored[0] = 2;
        assert!(
            from_stored::<LogEntry>(&stored)
                .unwrap_err()
                .to_string()
                .contains("version 2")
        );
    }
}
