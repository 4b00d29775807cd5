//! Real Tenprint processes for tests, benchmarks and fault runs.
//!
//! ```no_run
//! use tenprint_testkit::{Sandbox, data};
//!
//! let sandbox = Sandbox::new("target/debug/tenprint");
//! let mut cluster = sandbox.cluster(3, &["--ranges", "4"]);
//! let entries = data::lines(&data::entries(1, 1000));
//! cluster.run(["index", "insert", "-"]).stdin(entries).ok();
//! let leader = cluster.leader_of(cluster.status().ranges[0].id);
//! cluster.nodes[leader].kill();
//! assert_eq!(cluster.run(["index", "dump"]).ok().stdout().lines().count(), 1000);
//! ```
//!
//! Everything here blocks, and panics on what a test would fail on. When a
//! thread panics, the logs of its nodes are printed. Children die with the
//! process that started them, however that ends.
//!
//! # Layers
//!
//! 1. `data`, `needs`, `spawn`, `tree`, `wait`: seeded data, comparisons and waiting
//! 2. `command`, `failpoints`: one process
//! 3. `sandbox`, `disk`, `mischief`, `bucket`: where processes run, and the stores that they use
//! 4. `node`, `cluster`, `http`, `sick_disk`, `wrong_clock`: nodes, and what tests do to them

pub mod bucket;
mod cluster;
mod command;
pub mod data;
mod disk;
mod failpoints;
mod http;
pub mod mischief;
mod needs;
mod node;
mod sandbox;
mod sick_disk;
mod spawn;
pub mod tree;
mod wait;
mod wrong_clock;

pub use cluster::TestCluster;
pub use command::{Output, Run, Running};
pub use disk::{SmallDisk, may_mount};
pub use failpoints::Failpoints;
pub use http::{http, http_address, metric, wait_for_metric};
pub use needs::{can, tool};
pub use node::{TestNode, free_address};
pub use rustix::process::Signal;
pub use sandbox::{PASSWORD, Sandbox};
pub use sick_disk::SickDisk;
pub use wait::{wait_for, wait_until};
pub use wrong_clock::WrongClock;
