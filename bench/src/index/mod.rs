//! Benchmarks of the index. Each checks every answer that it gets.

mod baselines;
pub mod catalogue;
pub mod compare;
pub mod fleet;
pub mod io;
mod local;
pub mod nodes;
pub mod outage;
pub mod rebalance;
pub mod scale;
pub mod streams;
pub mod workload;
