//! One attempt at one node.
//!
//! A slow answer may come from a long index run or from a node that hangs, and a
//! time-out cannot tell them apart. So while a call is slow, the node is probed
//! over a connection of its own, and the other nodes are asked who leads.

use std::{fmt, io, sync::Arc, time::Duration};

use futures::{StreamExt, future::OptionFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use tarpc::{client::RpcError, context::Context};
use tenprint_protocol::{
    ClusterId, Epoch, IndexClient, IndexRequest, IndexResponse, RangeId, RangeRef, Refusal,
    transport::{CallError, Dialer, Link, Service, TransportError},
};
use tokio::time::{Instant, sleep, timeout};

use super::patience::{PROBE_TIME, Patience};

pub(super) const PROBE_EVERY: Duration = Duration::from_millis(500);
/// How often the others are asked who leads, once a node has left a probe unanswered.
const SUCCESSOR_POLL: Duration = Duration::from_millis(125);
const EAGER_TIME: Duration = Duration::from_secs(2);

/// No cluster has this range, so any live node refuses it at once.
const NO_RANGE: RangeRef = RangeRef {
    cluster: ClusterId(0),
    id: RangeId::COORDINATOR,
    epoch: Epoch(0),
};

type IndexLink = Link<IndexRequest, IndexResponse>;

/// What a method of [`IndexClient`] returns.
pub(super) trait Reply<T>: Future<Output = Result<Result<T, Refusal>, RpcError>> {}
impl<T, F: Future<Output = Result<Result<T, Refusal>, RpcError>>> Reply<T> for F {}

/// Why an attempt failed.
pub(super) enum Fault {
    Refused(Refusal),
    Call(CallError),
    /// The node fell silent or lost the lead. The one at this address, if any, can take its place.
    Replaced(Option<String>),
}

impl Fault {
    pub fn may_have_taken_effect(&self) -> bool {
        match self {
            Self::Refused(refusal) => {
                matches!(refusal, Refusal::Unavailable(_) | Refusal::OutcomeForgotten)
            }
            Self::Call(error) => !matches!(error, CallError::Dial(_)),
            Self::Replaced(_) => true,
        }
    }

    pub fn is_outdated(&self) -> bool {
        matches!(self, Self::Refused(Refusal::Outdated(_)))
    }

    /// Whether the address is wrong, or the node there will not talk to us.
    pub fn is_rejection(&self) -> bool {
        match self {
            Self::Call(CallError::Dial(TransportError::Io(error))) => {
                error.kind() == io::ErrorKind::InvalidInput
            }
            Self::Call(CallError::Dial(error)) => !matches!(error, TransportError::TimedOut),
            _ => false,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Call(error) => error.fmt(f),
            Self::Replaced(_) => CallError::TimedOut.fmt(f),
        }
    }
}

/// How to watch over a slow call.
pub(super) struct Watch<'a> {
    /// The range that the node has to lead, if any.
    pub range: Option<RangeRef>,
    /// The nodes that might take over.
    pub others: &'a (dyn Fn() -> Vec<Arc<Peer>> + Sync),
    /// Whether a node that answers probes is making progress.
    pub may_be_slow: bool,
    /// If set, the call is probed this seldom, and not at all while the node passes other
    /// calls' probes. It suits calls that fail by themselves when their range loses its leader.
    pub shared_every: Option<Duration>,
    pub patience: &'a mut Patience,
}

/// The connections to one node.
pub(super) struct Peer {
    dialer: Dialer,
    calls: Mutex<Arc<IndexLink>>,
    /// For probes and heartbeats, which must never wait behind batches.
    probes: IndexLink,
    /// When the node last showed a probe that it leads a range.
    passed: Mutex<Option<Instant>>,
    /// When it last answered any call.
    heard: Mutex<Option<Instant>>,
    /// Held through a probe that calls share, so that a slow node is not sent more of them.
    /// It has the time at which one last found the node silent.
    probing: tokio::sync::Mutex<Option<Instant>>,
}

impl Peer {
    pub fn new(dialer: Dialer, address: &str) -> Self {
        Self {
            calls: Mutex::new(Arc::new(link(&dialer, address))),
            probes: link(&dialer, address),
            passed: Mutex::default(),
            heard: Mutex::default(),
            probing: Default::default(),
            dialer,
        }
    }

    pub fn address(&self) -> &str {
        self.probes.address()
    }

    /// Makes one call, for at most `time`. `call` is given the connection's wire version.
    pub async fn attempt<T, F: Reply<T>>(
        &self,
        time: Duration,
        watch: Watch<'_>,
        call: impl FnOnce(IndexClient, Context, u16) -> F,
    ) -> Result<T, Fault> {
        let calls = self.calls.lock().clone();
        tokio::select! {
            biased;
            answer = calls.call_versioned(time, call) => self.hear(answer),
            fault = self.watch(watch) => {
                // The connection may be dead without a word.
                let mut current = self.calls.lock();
                if Arc::ptr_eq(&current, &calls) {
                    *current = Arc::new(link(&self.dialer, self.address()));
                }
                Err(fault)
            }
        }
    }

    fn hear<T>(&self, answer: Result<Result<T, Refusal>, CallError>) -> Result<T, Fault> {
        let answer = answer.map_err(Fault::Call)?;
        *self.heard.lock() = Some(Instant::now());
        answer.map_err(Fault::Refused)
    }

    fn was_heard_within(&self, time: Duration) -> bool {
        self.heard.lock().is_some_and(|at| at.elapsed() < time)
    }

    /// Resolves when the call is no longer worth waiting for.
    async fn watch(&self, mut watch: Watch<'_>) -> Fault {
        loop {
            sleep(watch.shared_every.unwrap_or(PROBE_EVERY)).await;
            let due = Instant::now();
            let mut turn =
                OptionFuture::from(watch.shared_every.map(|_| self.probing.lock())).await;
            if turn.as_deref().is_some_and(|&gave_up| gave_up > Some(due)) {
                return Fault::Replaced(None);
            }
            if let Some(fault) = Box::pin(self.look(&mut watch)).await {
                // A probe that took long speaks for the calls that waited behind it.
                if let Some(gave_up) = turn.as_deref_mut().filter(|_| due.elapsed() >= PROBE_EVERY)
                {
                    *gave_up = Some(Instant::now());
                }
                return fault;
            }
        }
    }

    /// Why to wait no longer, if there is a reason.
    async fn look(&self, watch: &mut Watch<'_>) -> Option<Fault> {
        let passed = (*self.passed.lock()).zip(watch.shared_every);
        let probed = if passed.is_some_and(|(at, every)| at.elapsed() < every) {
            Ok(Ok(()))
        } else {
            tokio::select! {
                biased;
                probed = self.probe(watch.range) => probed,
                address = self.successor(watch.range, watch.others) => return Some(Fault::Replaced(Some(address))),
            }
        };
        match probed {
            Ok(Ok(())) if watch.may_be_slow => watch.patience.progress(),
            Ok(Err(Refusal::NotLeader(leader))) => return Some(Fault::Replaced(leader)),
            // The node is alive, though it may have no room for a second connection.
            Ok(_) | Err(CallError::Dial(TransportError::Refused(_))) => {}
            // It is only slow, and sending everything again would make it slower.
            Err(CallError::TimedOut) if self.was_heard_within(PROBE_TIME) => {}
            Err(_) => return Some(Fault::Call(CallError::TimedOut)),
        }
        let is_exhausted = watch.patience.is_exhausted();
        is_exhausted.then_some(Fault::Call(CallError::TimedOut))
    }

    /// Succeeds if the node leads `range` or, without one, is alive.
    async fn probe(&self, range: Option<RangeRef>) -> Result<Result<(), Refusal>, CallError> {
        let query = |client: IndexClient, context| async move {
            let range = range.unwrap_or(NO_RANGE);
            client.query(context, range, Vec::new().into()).await
        };
        Ok(match self.probes.call(PROBE_TIME, query).await? {
            Err(refusal) if range.is_some() => Err(refusal),
            Err(_) => Ok(()),
            Ok(_) => {
                *self.passed.lock() = Some(Instant::now());
                Ok(())
            }
        })
    }

    /// Makes one call without watching over it. One that `is_signal` takes the probes' connection.
    pub async fn call_once<T, F: Reply<T>>(
        &self,
        is_signal: bool,
        time: Duration,
        call: impl FnOnce(IndexClient, Context, u16) -> F,
    ) -> Result<T, Fault> {
        let calls = self.calls.lock().clone();
        let link = if is_signal { &self.probes } else { &*calls };
        let answer = link.call_versioned(time, call).await;
        self.hear(answer)
    }

    /// Awaits a call. `None` stands for one that was not made, because the node is too old to know it.
    pub async fn if_known<T>(
        &self,
        call: Option<impl Reply<T>>,
    ) -> Result<Result<T, Refusal>, RpcError> {
        match call {
            Some(reply) => reply.await,
            None => Ok(Err(Refusal::Outdated(self.address().to_owned()))),
        }
    }

    /// Resolves to the address of another node that can serve the request.
    async fn successor(
        &self,
        range: Option<RangeRef>,
        others: &(dyn Fn() -> Vec<Arc<Peer>> + Sync),
    ) -> String {
        let (began, mut pause) = (Instant::now(), PROBE_EVERY);
        loop {
            sleep(pause).await;
            // Elections are over in two seconds. After that, polling only adds to the nodes' load.
            pause = if began.elapsed() < EAGER_TIME {
                SUCCESSOR_POLL
            } else {
                2 * PROBE_EVERY
            };
            if range.is_some() && self.was_heard_within(began.elapsed().min(4 * PROBE_EVERY)) {
                continue;
            }
            let mut probes = FuturesUnordered::new();
            for other in others() {
                probes.push(async move {
                    match timeout(2 * PROBE_EVERY, other.probe(range)).await {
                        Ok(Ok(Ok(()) | Err(Refusal::StaleRoute(_)))) => {
                            Some(other.address().to_owned())
                        }
                        Ok(Ok(Err(Refusal::NotLeader(leader)))) => leader,
                        _ => None,
                    }
                });
            }
            while let Some(found) = probes.next().await {
                if let Some(address) = found.filter(|address| address != self.address()) {
                    return address;
                }
            }
        }
    }
}

fn link(dialer: &Dialer, address: &str) -> IndexLink {
    Link::new(dialer.clone(), address.to_owned(), Service::Index)
}
