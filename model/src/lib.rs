//! Every order in which the requests of a few jobs can reach the store, the index and the catalogue.
//!
//! A job is plain code that makes one request at a time. Between any two it may stall for any
//! time, and one that has died is one that is not chosen again. Any lease may lapse at any moment,
//! and a write that was given up may land at any later one. In every state that can be reached,
//! each snapshot that was acknowledged or is listed must restore.
//!
//! The catalogue is the coordinator's own, and prune and rebuild decide by `tenprint-backup`'s own
//! `rules`. The order of each job's requests is written again here, so a change to it belongs in both.
//!
//! # Layers
//!
//! 1. `guard`, `key`: what can be taken out, and what tells two states apart
//! 2. `world`: the store, the index, the catalogue, and the promises about them
//! 3. `io`: how a job makes requests
//! 4. `jobs`: backup, forget, prune, repair and rebuild
//! 5. `scene`: who runs, and from which state
//! 6. `search`: trying every order

pub mod guard;
mod io;
mod jobs;
mod key;
pub mod scene;
pub mod search;
mod world;
