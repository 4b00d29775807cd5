//! What `--http` serves: metrics, health, and the status page. All of it only reads.

mod health;
mod hosts;
mod html;
mod http;
mod metrics;
mod page;
mod sample;

pub(crate) use http::serve;
