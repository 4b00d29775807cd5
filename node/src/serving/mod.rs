//! Taking connections, and answering clients and other nodes.

mod access;
mod clients;
mod gate;
mod lobby;
mod parts;
mod peers;
mod ranges;
mod session;
mod view;

pub(crate) use gate::{ACCEPT_PAUSE, Gate, accept};
pub(crate) use lobby::Lobby;
