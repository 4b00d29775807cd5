//! Calling the other nodes, and being known to them. `serving` answers their calls.

mod acquaintances;
mod context;
mod introduce;
mod lineage;
mod peers;

pub(crate) use acquaintances::Acquaintances;
pub(crate) use context::PeerContext;
pub(crate) use introduce::{
    answer_introduction, describe_copy, introduce_forever, introduce_to_all, save_marks,
};
pub(crate) use lineage::Lineage;
pub(crate) use peers::{Lane, Peers};
