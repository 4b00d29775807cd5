//! A node's introductions to the others: who it is, where, and how far it has got.
//!
//! The answers tell it two things that it cannot see for itself: whether its folder is
//! genuine (see `lineage`), and whether it can be reached at the address that it gives.
//! After a restart it exchanges no Raft message with a node until that one has accepted it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::future::join_all;
use tenprint_protocol::{NodeId, Refusal, failpoint, limits};
use tokio::task::JoinHandle;

use super::{
    acquaintances::{Acquaintances, Trouble},
    context::PeerContext,
    peers::{Lane, Peers},
};
use crate::{
    ailments::Kind,
    error::{NodeError, unavailable},
    messages::{Envelope, Introduction, Member, PeerClient, Recognition, Standing},
    tasks::Spawner,
};

const TICK: Duration = Duration::from_millis(200);
/// Lets a burst of requests for an introduction go in one round.
const LEAST_GAP: Duration = Duration::from_millis(10);
const ANSWER_TIME: Duration = Duration::from_secs(3);
/// How long a start or a stop waits for nodes that do not answer.
const ROUND_TIME: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_millis(500);

/// Resolves once the nodes that answer know how far this one has got, or have found it to be a copy.
pub(crate) async fn introduce_to_all(context: &Arc<PeerContext>) {
    let introduce = |node| context.spawn(move |context| introduce(context, node));
    let _ = context
        .clock
        .timeout(
            ROUND_TIME,
            join_all(others(context).into_iter().map(introduce)),
        )
        .await;
}

/// Keeps every other node up to date on this one. Never returns.
pub(crate) async fn introduce_forever(context: Arc<PeerContext>) {
    let known = &context.acquaintances;
    let mut under_way: HashMap<NodeId, JoinHandle<_>> = HashMap::new();
    loop {
        let (others, now) = (others(&context), context.clock.now());
        under_way.retain(|_, introduction| !introduction.is_finished());
        known.nodes.lock().retain(|node, _| others.contains(node));
        for node in others.into_iter().filter(|&node| known.is_due(node, now)) {
            let begin = || context.spawn(|context| introduce(context, node));
            under_way.entry(node).or_insert_with(begin);
        }
        let complaint = known.nodes.lock().iter().find_map(|(node, known)| {
            let cause = &known
                .complaint
                .as_ref()
                .filter(|it| it.is_lasting(now))?
                .cause;
            Some(format!(
                "node {node} cannot reach it at the address that it advertises: {cause}"
            ))
        });
        context.complaints.set(Kind::Unreachable, complaint);
        context.clock.sleep(LEAST_GAP).await;
        let _ = context.clock.timeout(TICK, known.wanted.notified()).await;
    }
}

/// Stores the other nodes' marks as they come. Never returns.
pub(crate) async fn save_marks(context: Arc<PeerContext>) {
    let known = &context.acquaintances;
    loop {
        let _ = context
            .clock
            .timeout(SAVE_EVERY, known.worth_saving.notified())
            .await;
        // The store fails only for good, and the node then exits.
        let _ = known.lineage.save().await;
    }
}

/// In ascending order.
fn others(context: &PeerContext) -> Vec<NodeId> {
    let Ok(me) = context.peers.me() else {
        return Vec::new();
    };
    let directory = context.peers.directory.read();
    let nodes = directory.nodes.keys().copied();
    nodes.filter(|&node| node != me.node).collect()
}

async fn introduce(context: Arc<PeerContext>, node: NodeId) {
    let mark = context.acquaintances.lineage.mark();
    let answer = converse(&context, node).await;
    let now = context.clock.now();
    context.acquaintances.with(node, |known| {
        known.has_accepted |= answer.is_ok();
        known.told = answer.is_ok().then_some((mark, now));
        let failure = answer.as_ref().err().map(ToString::to_string);
        Trouble::update(&mut known.failure, failure, now);
        Trouble::update(&mut known.complaint, answer.ok().flatten(), now);
        if let Some(failure) = known.failure.as_mut().filter(|it| it.is_lasting(now))
            && !std::mem::replace(&mut failure.is_logged, true)
        {
            tracing::warn!("cannot reach node {node} at {}", failure.cause);
        }
    });
}

/// Succeeds once `node` has accepted this life. Returns why it cannot reach this node, if it cannot.
async fn converse(context: &PeerContext, node: NodeId) -> Result<Option<String>, Refusal> {
    let (lineage, mut standing) = (&context.acquaintances.lineage, Standing::Unchecked);
    // The first answer has the last life's mark, and the second confirms this life's.
    for _ in 0..2 {
        let Some(Recognition { mark, unreachable }) = send(context, node, standing).await? else {
            return Ok(None);
        };
        if !lineage.includes(mark) {
            let _ = context
                .clock
                .timeout(TICK, send(context, node, Standing::Copy))
                .await;
            context.tasks.fail(NodeError::Copy {
                folder: context.peers.folder.root().into(),
                node: context.peers.me()?.node,
                witness: node,
            });
            break;
        }
        if lineage.is_of_this_life(mark) {
            return Ok(unreachable);
        }
        standing = Standing::Follows(mark);
    }
    let address = context.peers.address(node).unwrap_or_default();
    Err(unavailable(format!(
        "{address}: it does not accept this node's folder"
    )))
}

/// `None` from a node of the first version, which keeps no marks.
async fn send(
    context: &PeerContext,
    node: NodeId,
    standing: Standing,
) -> Result<Option<Recognition>, Refusal> {
    let me = context.peers.me()?;
    let address = context
        .peers
        .address(node)
        .ok_or_else(|| unavailable("no known address"))?;
    let envelope = Envelope {
        from: me.node,
        to: Member { node, ..me },
    };
    let introduction = Introduction {
        identity: context.peers.identity.clone(),
        mark: context.acquaintances.lineage.mark(),
        standing,
    };
    let call = |client: PeerClient, rpc, version| async move {
        if version == limits::FIRST_VERSION || failpoint::is_set("no-marks") {
            return Ok(Ok(None));
        }
        let answer = client.introduce(rpc, envelope, introduction).await?;
        Ok(answer.map(Some))
    };
    let answer = context
        .peers
        .call_versioned(&address, Lane::Signals, ANSWER_TIME, call);
    answer.await?.map_err(|refusal| {
        if matches!(refusal, Refusal::Denied(_)) {
            context.tasks.fail(NodeError::Removed(me.node));
        }
        unavailable(format!("{address}: {refusal}"))
    })
}

pub(crate) fn answer_introduction(
    peers: &Peers,
    all: &Acquaintances,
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

    let kept = all.lineage.hear(from, mark, follows);
    if kept == mark {
        peers.directory.write().learn(from, &identity);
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
