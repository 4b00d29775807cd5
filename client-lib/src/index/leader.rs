//! Gets a request to the leader of a range, wherever that is by now.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, RwLock};
use tarpc::context::Context;
use tenprint_protocol::{
    Advice, Fingerprint, IndexClient, Interval, Keyed, LeaseId, RangeRef, Refusal, Route, SpaceId,
    SpaceRoutes, catalogue::REPOSITORY_SPACE_PREFIX, limits,
};
use tokio::time::Instant;

use super::{
    Cluster, IndexError,
    cluster::is_final,
    patience::Patience,
    peer::{Fault, Peer, Reply, Watch},
    routes::{RouteMap, Target},
};

pub(super) const PARTS_IN_FLIGHT: usize = 64;

/// A live leader gets this long for a request, and as much again for each failed
/// attempt, in case it is the connection that hangs.
pub(super) const ATTEMPT_TIME: Duration = Duration::from_secs(120);

const REFRESH_PATIENCE: Duration = Duration::from_secs(2);
const REFRESH_PAUSE: Duration = Duration::from_millis(100);

/// A node's advice holds for this long, or for two of its laps if that is longer.
const ADVICE_TIME: Duration = Duration::from_secs(10);

/// Counts the attempts of a write that may have changed something.
#[derive(Default)]
pub(super) struct Effects(AtomicUsize);

impl Effects {
    pub fn are_possible(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    /// Counts an attempt beforehand, because another part's failure may drop its future.
    pub fn begin(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Takes back an attempt that is known to have changed nothing.
    pub fn take_back(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// The leaders of one space's ranges.
pub(super) struct Leaders {
    pub cluster: Cluster,
    pub space: String,
    pub id: SpaceId,
    is_dropped: AtomicBool,
    pub routes: RwLock<RouteMap>,
    /// The latest from each node, by its address.
    advice: Mutex<HashMap<String, (Instant, Advice)>>,
    /// The latest lookup of each lease at each node, if that was lately.
    pub lookups: Mutex<Vec<(String, LeaseId, Instant)>>,
    refreshing: AtomicBool,
}

impl Leaders {
    pub fn new(cluster: Cluster, space: &str, found: SpaceRoutes) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            cluster,
            space: space.to_owned(),
            id: found.space,
            is_dropped: AtomicBool::new(false),
            routes: RwLock::new(RouteMap::new(found.routes)?),
            advice: Mutex::default(),
            lookups: Mutex::default(),
            refreshing: AtomicBool::new(false),
        }))
    }

    pub fn note_advice(&self, address: &str, advice: Advice) {
        let heard = (Instant::now(), advice);
        self.advice.lock().insert(address.to_owned(), heard);
    }

    /// The advice of the slowest node, since a batch waits for all of them.
    pub fn advice(&self) -> Advice {
        let mut all = self.advice.lock();
        all.retain(|_, (at, advice)| at.elapsed() < ADVICE_TIME.max(2 * advice.lap()));
        let advice = all.values().map(|&(_, advice)| advice);
        let slowest = advice.max_by_key(|advice| (advice.disk_bound, advice.lap_ms));
        slowest.unwrap_or_default()
    }

    /// Sends one part of a sorted batch to its range by itself. That takes more than one
    /// request if the range has split. `call` is given positions, and so is each answer.
    pub async fn send_alone<K: Keyed, T, F: Reply<T>>(
        self: &Arc<Self>,
        batch: &[K],
        mut part: Range<usize>,
        mut patience: Patience,
        effects: Option<&Effects>,
        call: &impl Fn(IndexClient, Context, RangeRef, Range<usize>) -> F,
    ) -> Result<Vec<(Range<usize>, T)>, IndexError> {
        let mut answers = Vec::new();
        while !part.is_empty() {
            let inside = |interval: Interval| {
                let keys = &batch[part.clone()];
                let count = keys.partition_point(|item| interval.ends_after(item.key()));
                part.start..part.start + count
            };
            let call =
                |client, context, range, interval| call(client, context, range, inside(interval));
            let at = *batch[part.start].key();
            let (interval, answer) = self.ask_with(at, &mut patience, effects, call).await?;
            patience.progress();
            let done = inside(interval);
            part.start = done.end;
            answers.push((done, answer));
        }
        Ok(answers)
    }

    /// The patience for a new request. Writes pass their `effects`.
    pub fn patience(&self, effects: Option<&Effects>) -> Patience {
        let at_most = match effects {
            Some(_) => limits::WRITE_RETRY_TIME,
            None => limits::REQUEST_TIME,
        };
        Patience::new(self.cluster.patience, at_most)
    }

    /// The replicas of `target` but the one at `address`.
    pub fn others(&self, target: &Target, address: &str) -> Vec<Arc<Peer>> {
        let others = target.addresses().into_iter().filter(|it| it != address);
        others.map(|other| self.cluster.peer(&other)).collect()
    }

    /// Sends a request to ranges that, between them, own the whole space.
    pub async fn broadcast<F: Reply<()>>(
        self: &Arc<Self>,
        call: impl Fn(IndexClient, Context, RangeRef) -> F,
    ) -> Result<(), IndexError> {
        let call = &|client, context, range, _: Interval| call(client, context, range);
        let send = |segment: Interval| async move {
            let mut next = Some(segment.start);
            while let Some(at) = next.filter(|at| segment.ends_after(at)) {
                next = self.ask(at, call).await?.0.end;
            }
            Ok(())
        };
        let sending = stream::iter(self.segments()).map(send);
        sending
            .buffer_unordered(PARTS_IN_FLIGHT)
            .try_collect()
            .await
    }

    /// Calls the leader of the range that owns `at`. Returns the interval that the
    /// range had when it answered, which `call` was given too.
    pub async fn ask<T, F: Reply<T>>(
        self: &Arc<Self>,
        at: Fingerprint,
        call: impl Fn(IndexClient, Context, RangeRef, Interval) -> F,
    ) -> Result<(Interval, T), IndexError> {
        self.ask_with(at, &mut self.patience(None), None, call)
            .await
    }

    async fn ask_with<T, F: Reply<T>>(
        self: &Arc<Self>,
        at: Fingerprint,
        patience: &mut Patience,
        effects: Option<&Effects>,
        call: impl Fn(IndexClient, Context, RangeRef, Interval) -> F,
    ) -> Result<(Interval, T), IndexError> {
        loop {
            let target = self.routes.read().target(at);
            let address = target.likely_leader();
            let time = (ATTEMPT_TIME * (1 + patience.failures())).min(patience.at_most());
            let others = || self.others(&target, &address);
            let watch = Watch {
                range: Some(target.range),
                others: &others,
                may_be_slow: true,
                shared_every: None,
                patience,
            };
            let mut sent = false;
            let call = |client, context, _| {
                sent = effects.inspect(|effects| effects.begin()).is_some();
                call(client, context, target.range, target.interval)
            };
            let fault = match self.cluster.peer(&address).attempt(time, watch, call).await {
                Ok(answer) => return Ok((target.interval, answer)),
                Err(fault) => fault,
            };
            if let Some(effects) = effects.filter(|_| sent && !fault.may_have_taken_effect()) {
                effects.take_back();
            }
            let hint = self.heed(&fault)?;
            if hint.is_none() || patience.failures() > 1 {
                self.refresh();
            }
            target.pass_over(&address, hint);
            patience.retry(&address, fault.to_string()).await?;
        }
    }

    /// Learns what a failure has to teach. Returns the leader's address, if it names one.
    pub fn heed(&self, fault: &Fault) -> Result<Option<String>, Refusal> {
        match fault {
            Fault::Refused(refusal) if is_final(refusal) => Err(refusal.clone()),
            _ if self.is_dropped.load(Relaxed) => Err(self.dropped()),
            Fault::Refused(Refusal::StaleRoute(routes)) => {
                self.learn(routes.clone());
                Ok(None)
            }
            Fault::Refused(Refusal::NotLeader(leader)) | Fault::Replaced(leader) => {
                Ok(leader.clone())
            }
            _ => Ok(None),
        }
    }

    fn dropped(&self) -> Refusal {
        if !self.space.starts_with(REPOSITORY_SPACE_PREFIX) {
            return Refusal::NoSuchSpace(self.space.clone());
        }
        Refusal::Invalid(
            "the repository's index was dropped meanwhile, as when `rebuild-index` has handed over \
             to a new one; run the command again"
                .into(),
        )
    }

    fn learn(&self, routes: Vec<Route>) {
        let mut map = self.routes.write();
        routes.into_iter().for_each(|route| map.learn(route));
    }

    /// Fetches the routes in the background, so that no retry waits for the coordinator.
    pub fn refresh(self: &Arc<Self>) {
        if self.refreshing.swap(true, Relaxed) {
            return;
        }
        let leaders = self.clone();
        tokio::spawn(async move {
            let cluster = leaders.cluster.clone().with_patience(REFRESH_PATIENCE);
            let is_dropped = match cluster.routes(&leaders.space, false).await {
                Ok(found) if found.space == leaders.id => {
                    leaders.learn(found.routes);
                    false
                }
                // A later space has the name now. An earlier one comes from a stale copy.
                Ok(found) => found.space > leaders.id,
                Err(error) => matches!(error.refusal(), Some(Refusal::NoSuchSpace(_))),
            };
            leaders.is_dropped.fetch_or(is_dropped, Relaxed);
            // A node that is cut off answers from a stale copy.
            cluster.rotate();
            tokio::time::sleep(REFRESH_PAUSE).await;
            leaders.refreshing.store(false, Relaxed);
        });
    }

    fn segments(&self) -> Vec<Interval> {
        let routes = self.routes.read();
        let segment = |start| Interval {
            start,
            end: routes.bound_after(start),
        };
        let first = segment(Fingerprint::MIN);
        std::iter::successors(Some(first), |last| last.end.map(segment)).collect()
    }
}
