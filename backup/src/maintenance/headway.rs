//! How far a prune, a check or a rebuild has come.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// A job's present stage, which any thread may look at. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Headway(Arc<Mutex<Option<Stage>>>);

/// A step whose size is known when it begins. What later steps take depends on what it finds.
#[derive(Debug, Clone, Copy)]
pub struct Stage {
    /// What is being done, such as "reading tables".
    pub name: &'static str,
    pub unit: Unit,
    pub done: u64,
    pub total: u64,
    began: Instant,
}

/// What a [`Stage`] counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Things,
    Bytes,
    /// Only the share that is done means anything.
    Share,
}

impl Headway {
    /// The present stage, if one has begun.
    pub fn stage(&self) -> Option<Stage> {
        *self.0.lock()
    }

    pub(super) fn begin(&self, name: &'static str, unit: Unit, total: u64) {
        tracing::debug!(total, "{name}");
        *self.0.lock() = Some(Stage {
            name,
            unit,
            done: 0,
            total,
            began: Instant::now(),
        });
    }

    pub(super) fn advance(&self, amount: u64) {
        if let Some(stage) = &mut *self.0.lock() {
            stage.done = stage.done.saturating_add(amount).min(stage.total);
        }
    }
}

impl Stage {
    /// At the pace so far, once there is one.
    pub fn time_left(&self) -> Option<Duration> {
        let pace = self.began.elapsed().as_secs_f64() / self.done as f64;
        Duration::try_from_secs_f64(pace * (self.total - self.done) as f64).ok()
    }
}
