//! Fault runs on real `tenprint` processes, in the manner of Jepsen.
//!
//! A run founds a cluster behind proxies (`nodes`, `network`, `disk`), sets
//! clients to work on it (`workload`), and injects faults on a seeded schedule
//! (`faults`). The `journal` records what the clients saw, and `check` judges
//! that alone. docs/internals/testing.md says what is checked.
//! `tenprint-sim` runs the same index clients, operator and checker on a simulated cluster.
//!
//! # Layers
//!
//! 1. `setup`, `plan`, `history`, `budget`: what is asked for, and what clients can see
//! 2. `check`, `journal`: the record of a run, and the judge of it
//! 3. `disk`, `machine`, `store`, `network`, `operator`, `stage`, `nodes`: the cluster and its surroundings
//! 4. `workload`, `faults`: what is done to it
//! 5. `report`, `timeline`, `evidence`: what is said of it
//! 6. `run`: one seed from start to end

mod budget;
pub mod check;
pub mod disk;
mod evidence;
mod faults;
pub mod history;
pub mod journal;
mod machine;
mod network;
mod nodes;
pub mod operator;
pub mod plan;
pub mod report;
pub mod run;
pub mod setup;
mod stage;
mod store;
mod timeline;
pub mod workload;
