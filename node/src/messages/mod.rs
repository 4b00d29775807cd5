//! What nodes say to each other, and the directory that they pass on.

mod control;
mod directory;
mod peer;

pub(crate) use control::{
    Briefing, Led, REPORT_EVERY, ReplicaReport, Report, Request, Response, Usage, bans_checksum,
    mismatch,
};
pub(crate) use directory::{Directory, Member};
pub(crate) use peer::{
    Envelope, Hello, Holding, Introduction, Inventory, LEADER_SILENCE, Lead, Mark, Offer, Order,
    OrderDone, Peer, PeerClient, PeerRequest, PeerResponse, Piece, Pulse, PulseReply, RaftMessage,
    RaftReply, Recognition, Standing, Target,
};
