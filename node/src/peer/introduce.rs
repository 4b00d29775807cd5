//! A node's introductions to the others: who it is, where, and how far it has got.
//!
//! The answers tell it two things that it cannot see for itself: whether its folder is
//! genuine (see `lineage`), and whether it can be reached at the address that it gives.
//! After a restart it exchanges no Raft message with a node until that one has accepted it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use parking_lot::Mutex;
use tenprint_protocol::{NodeId, Refusal, failpoint, limits};
use tokio::{sync::Notify, task::JoinHandle, time::timeout};

use super::{lineage::Lineage, peers::Lane};
use crate::{
    ailments::Kind,
    error::{NodeError, unavailable},
    host::Host,
    messages::{Envelope, Introduction, Mark, Member, PeerClient, Recognition, Standing},
};

const TICK: Duration = Duration::from_millis(200);
/// Lets a burst of requests for an introduction go in one round.
const LEAST_GAP: Duration = Duration::from_millis(10);
/// How often a node that has written nothing introduces itself all the same.
const IDLE_EVERY: Duration = Duration::from_secs(2);
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// How long a start or a stop waits for nodes that do not answer.
const ROUND_TIME: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_millis(500);
/// Trouble with an address is reported once it has lasted this long.
const LASTING: Duration = Duration::from_secs(3);

/// What this node and each other one know of each other.
pub(crate) struct Acquaintances {
    pub lineage: Lineage,
    nodes: Mutex<BTreeMap<NodeId, Acquaintance>>,
    /// Some node is waiting for an introduction.
    wanted: Notify,
    /// Another node has begun a new run.
    worth_saving: Notify,
}

#[derive(Default)]
struct Acquaintance {
    has_accepted: bool,
    told: Option<(Mark, Instant)>,
    /// This node cannot reach that one.
    failure: Option<Trouble>,
    /// That node says that it cannot reach this one.
    complaint: Option<Trouble>,
    /// The address from which a copy of its folder was last turned away.
    copy_at: Option<String>,
}

struct Trouble {
    since: Instant,
    cause: String,
    is_logged: bool,
}

impl Trouble {
    fn update(trouble: &mut Option<Self>, cause: Option<String>) {
        let before = trouble.take();
        *trouble = cause.map(|cause| match before {
            Some(before) => Self { cause, ..before },
            None => Self {
                since: Instant::now(),
                cause,
                is_logged: false,
            },
        });
    }

    fn is_lasting(&self) -> bool {
        self.since.elapsed() >= LASTING
    }
}

impl Acquaintances {
    pub fn new(lineage: Lineage) -> Self {
        Self {
            lineage,
            nodes: Mutex::default(),
            wanted: Notify::new(),
            worth_saving: Notify::new(),
        }
    }

    /// Refuses to deal with a node that has yet to accept this one's folder.
    pub fn check_accepted_by(&self, node: NodeId) -> Result<(), Refusal> {
        let has_accepted = || {
            self.nodes
                .lock()
                .get(&node)
                .is_some_and(|known| known.has_accepted)
        };
        if self.lineage.is_new() || has_accepted() {
            return Ok(());
        }
        Err(unavailable(format!(
            "node {node} has yet to accept this node's folder"
        )))
    }

    /// Has the introductions made now, since `node` is heard from and has yet to accept this one.
    pub fn hasten(&self, node: NodeId) {
        if self.check_accepted_by(node).is_err() {
            self.wanted.notify_one();
        }
    }

    /// The nodes that cannot be reached, each with its address and the cause.
    pub fn unreachable(&self) -> Vec<(NodeId, String)> {
        let nodes = self.nodes.lock();
        let failed = |(&node, known): (&NodeId, &Acquaintance)| {
            Some((node, known.failure.as_ref()?.cause.clone()))
        };
        nodes.iter().filter_map(failed).collect()
    }

    /// The nodes whose folders were found to be copies, each with the address of the copy.
    pub fn copies(&self) -> Vec<(NodeId, String)> {
        let nodes = self.nodes.lock();
        let copy = |(&node, known): (&NodeId, &Acquaintance)| Some((node, known.copy_at.clone()?));
        nodes.iter().filter_map(copy).collect()
    }

    fn with<T>(&self, node: NodeId, work: impl FnOnce(&mut Acquaintance) -> T) -> T {
        work(self.nodes.lock().entry(node).or_default())
    }

    fn is_due(&self, node: NodeId) -> bool {
        let is_current =
            |(mark, at): (Mark, Instant)| mark == self.lineage.mark() && at.elapsed() < IDLE_EVERY;
        !self.with(node, |known| known.told.is_some_and(is_current))
    }
}

/// Resolves once the nodes that answer know how far this one has got, or have found it to be a copy.
pub(crate) async fn introduce_to_all(host: &Arc<Host>) {
    let introduce = |node| host.spawn(move |host| introduce(host, node));
    let _ = timeout(
        ROUND_TIME,
        join_all(others(host).into_iter().map(introduce)),
    )
    .await;
}

/// Keeps every other node up to date on this one. Never returns.
pub(crate) async fn introduce_forever(host: Arc<Host>) {
    let known = &host.acquaintances;
    let mut under_way: HashMap<NodeId, JoinHandle<_>> = HashMap::new();
    loop {
        let others = others(&host);
        under_way.retain(|_, introduction| !introduction.is_finished());
        known.nodes.lock().retain(|node, _| others.contains(node));
        for node in others.into_iter().filter(|&node| known.is_due(node)) {
            let begin = || host.spawn(|host| introduce(host, node));
            under_way.entry(node).or_insert_with(begin);
        }
        let complaint = known.nodes.lock().iter().find_map(|(node, known)| {
            let cause = &known.complaint.as_ref().filter(|it| it.is_lasting())?.cause;
            Some(format!(
                "node {node} cannot reach it at the address that it advertises: {cause}"
            ))
        });
        host.complaints.set(Kind::Unreachable, complaint);
        tokio::time::sleep(LEAST_GAP).await;
        let _ = timeout(TICK, known.wanted.notified()).await;
    }
}

/// Stores the other nodes' marks as they come. Never returns.
pub(crate) async fn save_marks(host: Arc<Host>) {
    let known = &host.acquaintances;
    loop {
        let _ = timeout(SAVE_EVERY, known.worth_saving.notified()).await;
        // The store fails only for good, and the node then exits.
        let _ = known.lineage.save().await;
    }
}

/// In ascending order.
fn others(host: &Host) -> Vec<NodeId> {
    let Ok(me) = host.peers.me() else {
        return Vec::new();
    };
    let directory = host.peers.directory.read();
    let nodes = directory.nodes.keys().copied();
    nodes.filter(|&node| node != me.node).collect()
}

async fn introduce(host: Arc<Host>, node: NodeId) {
    let mark = host.acquaintances.lineage.mark();
    let answer = converse(&host, node).await;
    host.acquaintances.with(node, |known| {
        known.has_accepted |= answer.is_ok();
        known.told = answer.is_ok().then(|| (mark, Instant::now()));
        let failure = answer.as_ref().err().map(ToString::to_string);
        Trouble::update(&mut known.failure, failure);
        Trouble::update(&mut known.complaint, answer.ok().flatten());
        if let Some(failure) = known.failure.as_mut().filter(|it| it.is_lasting())
            && !std::mem::replace(&mut failure.is_logged, true)
        {
            tracing::warn!("cannot reach node {node} at {}", failure.cause);
        }
    });
}

/// Succeeds once `node` has accepted this run. Returns why it cannot reach this node, if it cannot.
async fn converse(host: &Host, node: NodeId) -> Result<Option<String>, Refusal> {
    let (lineage, mut standing) = (&host.acquaintances.lineage, Standing::Unchecked);
    // The first answer has the last run's mark, and the second confirms this run's.
    for _ in 0..2 {
        let Some(Recognition { mark, unreachable }) = send(host, node, standing).await? else {
            return Ok(None);
        };
        if !lineage.includes(mark) {
            let _ = timeout(TICK, send(host, node, Standing::Copy)).await;
            host.fail(NodeError::Copy {
                folder: host.registry.folder.root().into(),
                node: host.peers.me()?.node,
                witness: node,
            });
            break;
        }
        if lineage.is_of_this_run(mark) {
            return Ok(unreachable);
        }
        standing = Standing::Follows(mark);
    }
    let address = host.peers.address(node).unwrap_or_default();
    Err(unavailable(format!(
        "{address}: it does not accept this node's folder"
    )))
}

/// `None` from a node of the first version, which keeps no marks.
async fn send(
    host: &Host,
    node: NodeId,
    standing: Standing,
) -> Result<Option<Recognition>, Refusal> {
    let me = host.peers.me()?;
    let address = host
        .peers
        .address(node)
        .ok_or_else(|| unavailable("no known address"))?;
    let envelope = Envelope {
        from: me.node,
        to: Member { node, ..me },
    };
    let introduction = Introduction {
        identity: host.identity.clone(),
        mark: host.acquaintances.lineage.mark(),
        standing,
    };
    let call = |client: PeerClient, context, version| async move {
        if version == limits::FIRST_VERSION || failpoint::is_set("no-marks") {
            return Ok(Ok(None));
        }
        let answer = client.introduce(context, envelope, introduction).await?;
        Ok(answer.map(Some))
    };
    let answer = host
        .peers
        .call_versioned(&address, Lane::Signals, ANSWER_TIME, call);
    answer.await?.map_err(|refusal| {
        if matches!(refusal, Refusal::Denied(_)) {
            host.fail(NodeError::Removed(me.node));
        }
        unavailable(format!("{address}: {refusal}"))
    })
}

pub(crate) fn answer_introduction(
    host: &Host,
    from: NodeId,
    introduction: Introduction,
) -> Recognition {
    let Introduction {
        identity,
        mark,
        standing,
    } = introduction;
    let follows = match standing {
        Standing::Follows(mark) => Some(mark),
        Standing::Unchecked | Standing::Copy => None,
    };
    let all = &host.acquaintances;
    let kept = all.lineage.hear(from, mark, follows);
    if kept == mark {
        host.peers.directory.write().learn(from, &identity);
    }
    if follows.is_some() {
        all.worth_saving.notify_one();
    }
    all.hasten(from);
    all.with(from, |known| {
        if standing == Standing::Copy {
            if known.copy_at.replace(identity.address.clone()).is_none() {
                tracing::error!("{}", describe_copy(from, &identity.address));
            }
        } else if kept == mark {
            known.copy_at = None;
        }
        Recognition {
            mark: kept,
            unreachable: known.failure.as_ref().map(|failure| failure.cause.clone()),
        }
    })
}

pub(crate) fn describe_copy(node: NodeId, address: &str) -> String {
    let address = tenprint_protocol::printable(address);
    format!(
        "node {node} was started at {address} from an older copy of its folder, or a clone, and was turned away"
    )
}
