//! What nodes say to each other.

mod directory;
mod introduce;
mod lineage;
mod messages;
mod network;
mod orders;
mod peers;
mod pulse;
mod receive;
mod send;
mod server;

pub(crate) use directory::Directory;
pub(crate) use introduce::{
    Acquaintances, describe_copy, introduce_forever, introduce_to_all, save_marks,
};
pub(crate) use lineage::Lineage;
pub(crate) use messages::{Hello, Holding, Inventory, Member, Order, OrderDone, Peer, PeerClient};
#[cfg(test)]
pub(crate) use messages::{PeerRequest, PeerResponse};
pub(crate) use network::Network;
pub(crate) use orders::order;
pub(crate) use peers::{Lane, Peers};
pub(crate) use pulse::send_pulses;
pub(crate) use server::PeerServer;
