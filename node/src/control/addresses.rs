//! Addresses that are wrong, and nodes that have moved.
//!
//! A node is known by its id. One that moves tells the others, at the addresses that it
//! has for them. If they have all moved at once, they find each other through `--join`.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use tenprint_coordinator::NodeIdentity;
use tenprint_protocol::Refusal;

use super::context::ControlContext;
use crate::{
    ailments::Kind,
    messages::{Hello, PeerClient},
    peer::Lane,
};

/// Short of the time that a joining node waits for its answer.
const HELLO_TIME: Duration = Duration::from_millis(1500);
/// One `--join` address that is silent delays every attempt to join by this much.
const SEED_TIME: Duration = Duration::from_millis(500);
const GREETING_TIME: Duration = Duration::from_secs(2);
/// How long the nodes that a cluster was founded on get to join it.
const FOUNDING_TIME: Duration = Duration::from_secs(30);
const SEARCH_EVERY: Duration = Duration::from_millis(500);
/// Nodes that are started together need a moment to listen.
const JOIN_GRACE: Duration = Duration::from_secs(3);
/// A node that is turned away keeps asking, so the complaint about it lapses once it stops.
const KNOCK_TIME: Duration = Duration::from_secs(5);

/// Asks whatever node is at `address` who it is.
pub(crate) async fn greet(
    context: &ControlContext,
    address: &str,
    time: Duration,
) -> Result<Hello, Refusal> {
    let hello = |client: PeerClient, rpc| async move { client.hello(rpc).await };
    context
        .peers
        .call_address(address, Lane::Control, time, hello)
        .await
}

async fn hellos_within(context: &ControlContext, time: Duration) -> Vec<Result<Hello, Refusal>> {
    join_all(
        context
            .joining
            .seeds
            .iter()
            .map(|seed| greet(context, seed, time)),
    )
    .await
}

/// Looks for the nodes that cannot be reached at the `--join` addresses. Never returns.
pub(crate) async fn find_moved_nodes(context: Arc<ControlContext>) {
    let mut saved = context.peers.directory.read().nodes.clone();
    loop {
        context.clock.sleep(SEARCH_EVERY).await;
        let (Ok(me), lost) = (
            context.peers.me(),
            context.replicas.acquaintances.unreachable(),
        ) else {
            continue;
        };
        if !lost.is_empty() {
            for Hello { identity, member } in hellos_within(&context, HELLO_TIME)
                .await
                .into_iter()
                .flatten()
            {
                let member = member.filter(|member| member.cluster == me.cluster);
                let found =
                    member.filter(|member| lost.iter().any(|(node, _)| *node == member.node));
                if let Some(found) = found {
                    context.peers.directory.write().learn(found.node, &identity);
                }
            }
        }
        // The coordinator's copy brings no news of an address that was learnt first-hand.
        let nodes = context.peers.directory.read().nodes.clone();
        if std::mem::replace(&mut saved, nodes) != saved {
            // The store fails only for good, and the node then exits.
            let _ = context.save_directory().await;
        }
    }
}

/// Makes one attempt to `join`, unless `--join` is ambiguous, and says what is in its way.
///
/// Seeds that answer and are in no cluster are no trouble: they wait for `cluster init`.
pub(crate) async fn watch_over_join(
    context: &ControlContext,
    since: Instant,
    join: impl Future<Output = Result<(), Refusal>>,
) {
    let hellos = hellos_within(context, SEED_TIME).await;
    let cluster =
        |(seed, hello): (_, &Result<Hello, _>)| Some((hello.as_ref().ok()?.member?.cluster, seed));
    let clusters = BTreeMap::from_iter(
        context
            .joining
            .seeds
            .iter()
            .zip(&hellos)
            .filter_map(cluster),
    );
    let trouble = if clusters.len() > 1 {
        let each = clusters
            .iter()
            .map(|(id, seed)| format!("{seed} is in cluster {id}"));
        Some(format!(
            "--join names different clusters: {}",
            Vec::from_iter(each).join(", ")
        ))
    } else {
        match join.await {
            Ok(()) => None,
            Err(refusal @ Refusal::Invalid(_)) => Some(refusal.to_string()),
            Err(refusal) => {
                tracing::debug!("not joined yet: {refusal}");
                let failures = hellos.iter().filter_map(|hello| hello.as_ref().err());
                let failures = Vec::from_iter(failures.map(ToString::to_string)).join("; ");
                (!failures.is_empty())
                    .then(|| format!("no node answers at these --join addresses: {failures}"))
            }
        }
    };
    let trouble =
        trouble.filter(|_| context.clock.since(since) >= JOIN_GRACE && context.peers.me().is_err());
    let trouble = trouble.map(|trouble| format!("it cannot join a cluster: {trouble}"));
    context.replicas.complaints.set(Kind::CannotJoin, trouble);
}

/// Refuses a new node that is not at the address that it gives. Ranges placed on it would never start.
pub(crate) async fn check_reachable(
    context: &ControlContext,
    joiner: &NodeIdentity,
) -> Result<(), Refusal> {
    let cause = match greet(context, &joiner.address, HELLO_TIME).await {
        Ok(hello) if hello.identity.token == joiner.token => return Ok(()),
        Ok(_) => format!("{}: another node answers there", joiner.address),
        Err(refusal) => refusal.to_string(),
    };
    let complaint = format!(
        "a new node is turned away, because it cannot be reached at the address that it advertises: {cause}"
    );
    context
        .replicas
        .complaints
        .set_for(Kind::JoinerUnreachable, complaint, KNOCK_TIME);
    Err(Refusal::Invalid(format!(
        "the cluster cannot reach this node at the address that it advertises: {cause}"
    )))
}

/// What each of the `--join` addresses says of itself.
pub(super) async fn greet_seeds(context: &ControlContext) -> Vec<(&str, Result<Hello, Refusal>)> {
    let greet = |address| async move { (address, greet(context, address, GREETING_TIME).await) };
    join_all(context.joining.seeds.iter().map(String::as_str).map(greet)).await
}

/// Whether the cluster is new, and one of the `--join` addresses is still about to join it.
/// That node may be older, or hold the version.
pub(super) async fn awaits_founders(context: &ControlContext) -> bool {
    let placed = context.joining.placed.get();
    placed.is_some_and(|at| context.clock.since(*at) < FOUNDING_TIME)
        && (greet_seeds(context).await.into_iter())
            .any(|(_, hello)| hello.is_ok_and(|hello| hello.member.is_none()))
}
