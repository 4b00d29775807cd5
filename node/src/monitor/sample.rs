//! The cluster's status, fetched at a bounded rate however many ask.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use tenprint_protocol::{
    NodeId,
    admin::{NodeStatus, Overview},
};
use tokio::sync::Mutex;

use crate::control::{self, ControlContext};

const FRESH_FOR: Duration = Duration::from_secs(1);
const FETCH_TIME: Duration = Duration::from_secs(3);
/// Rates are averages over at most this long.
const RATE_WINDOW: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Sampler(Mutex<History>);

#[derive(Default)]
struct History {
    /// Oldest first. The last is kept however old it is.
    samples: VecDeque<Sample>,
    asked: Option<Instant>,
    trouble: Option<String>,
}

#[derive(Clone)]
pub(super) struct Sample {
    pub at: Instant,
    pub overview: Arc<Overview>,
}

/// What is known of the cluster.
pub(super) struct View {
    /// Why the coordinator gave no status this time.
    pub trouble: Option<String>,
    pub latest: Option<Sample>,
    earlier: Option<Sample>,
}

impl Sampler {
    pub async fn view(&self, context: &Arc<ControlContext>) -> View {
        let mut history = self.0.lock().await;
        if history.asked.is_none_or(|at| at.elapsed() >= FRESH_FOR) {
            let fetched = fetch(context).await;
            let at = Instant::now();
            history.asked = Some(at);
            history.trouble = fetched.as_ref().err().cloned();
            if let Ok(overview) = fetched {
                history.samples.retain(|old| at - old.at <= RATE_WINDOW);
                history.samples.push_back(Sample { at, overview });
            }
        }
        let samples = &history.samples;
        View {
            trouble: history.trouble.clone(),
            latest: samples.back().cloned(),
            earlier: samples.front().filter(|_| samples.len() > 1).cloned(),
        }
    }

    /// Waits for a second sample if there is only one.
    pub async fn view_with_rates(&self, context: &Arc<ControlContext>) -> View {
        let view = self.view(context).await;
        if view.trouble.is_some() || view.earlier.is_some() {
            return view;
        }
        tokio::time::sleep(FRESH_FOR).await;
        self.view(context).await
    }
}

async fn fetch(context: &Arc<ControlContext>) -> Result<Arc<Overview>, String> {
    match tokio::time::timeout(FETCH_TIME, control::overview(context)).await {
        Ok(Ok(overview)) => Ok(overview.into()),
        Ok(Err(refusal)) => Err(refusal.to_string()),
        Err(_) => Err("the coordinator does not answer".into()),
    }
}

impl View {
    /// Of a node's recent answers that needed a file, the share that index runs gave.
    pub fn share_from_runs(&self, node: NodeId) -> Option<f64> {
        let read = |sample: &Option<Sample>| sample.as_ref()?.overview.reads.get(&node).copied();
        let (before, after) = (read(&self.earlier)?, read(&self.latest)?);
        let from_runs = after.run_answers.checked_sub(before.run_answers)? as f64;
        let all = from_runs + after.block_answers.checked_sub(before.block_answers)? as f64;
        (all > 0.0 && self.trouble.is_none()).then(|| from_runs / all)
    }

    /// How fast one of a node's counters grows, per second.
    pub fn rate(&self, node: NodeId, counter: fn(&NodeStatus) -> u64) -> Option<f64> {
        let read = |sample: &Option<Sample>| {
            let Sample { at, overview } = sample.as_ref()?;
            Some((
                *at,
                counter(overview.status.nodes.iter().find(|n| n.id == node)?),
            ))
        };
        let ((then, before), (now, after)) = (read(&self.earlier)?, read(&self.latest)?);
        // A counter that went back belongs to a node that has restarted.
        let grown = after
            .checked_sub(before)
            .filter(|_| self.trouble.is_none())?;
        Some(grown as f64 / (now - then).as_secs_f64())
    }
}
