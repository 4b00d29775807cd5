//! How a node comes to be in a cluster.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tenprint_coordinator::{ClusterState, ReplicaId, Version};
use tenprint_protocol::{ClusterId, Interval, RangeId, Refusal, SpaceId, admin::Settings};

use super::{addresses, forward, report};
use crate::{
    error::{NodeError, blocking, unavailable},
    host::Host,
    machine::{CoordinatorState, Home, Stamp, State},
    messages::{Directory, Member, Request, Response, mismatch},
};

const JOIN_EVERY: Duration = Duration::from_millis(100);

/// Takes up the place that the node's record gives it, and finishes a founding that a crash cut short.
pub(crate) async fn resume(host: &Arc<Host>) -> Result<(), Refusal> {
    let Some((member, founded_with)) = host.joining.place().await else {
        return Ok(());
    };
    let _ = host.peers.member.set(member);
    let Some(settings) = founded_with.filter(|_| !host.registry.knows(RangeId::COORDINATOR)) else {
        return Ok(());
    };
    let cluster = Arc::new(ClusterState::new(
        member.cluster,
        settings,
        host.identity.clone(),
    ));
    let state = State::Coordinator(CoordinatorState {
        cluster,
        catalogue: Box::default(),
        now_ms: 0,
    });
    let (registry, id) = (host.registry.clone(), ReplicaId::first(member.node));
    let stamp = Stamp::birth(Version::FIRST, [id], state);
    blocking(move || {
        registry.create(
            RangeId::COORDINATOR,
            id,
            (SpaceId(0), Interval::ALL),
            &stamp,
        )
    })
    .await
}

/// Makes this node the first of a new cluster, unless it is in one.
pub(crate) async fn found(host: &Arc<Host>, settings: Settings) -> Result<(), Refusal> {
    host.see_through(|host| async move {
        let _deciding = host.joining.deciding.lock().await;
        if host.peers.me().is_ok() {
            return Ok(());
        }
        host.joining.check_unexpected()?;
        // Small enough to survive a JSON reader that has only doubles.
        let member = Member {
            cluster: ClusterId(rand::random_range(1..1 << 48)),
            node: ClusterState::FOUNDER,
        };
        let directory = Directory::of(&ClusterState::new(
            member.cluster,
            settings,
            host.identity.clone(),
        ));
        take_place(&host, member, directory, Some(settings)).await
    })
    .await
}

async fn take_place(
    host: &Arc<Host>,
    member: Member,
    directory: Directory,
    founded_with: Option<Settings>,
) -> Result<(), Refusal> {
    host.peers.directory.write().update(directory);
    host.joining
        .save(
            &host.registry.store,
            &host.peers,
            Some((member, founded_with)),
        )
        .await
        .map_err(unavailable)?;
    let _ = host.joining.placed.set(Instant::now());
    tracing::info!("this is node {} of cluster {}", member.node, member.cluster);
    resume(host).await
}

/// Joins a cluster if the node is in none, and then reports to it. Never returns.
pub(crate) async fn belong(host: Arc<Host>) {
    if let Ok(me) = host.peers.me() {
        host.spawn(|host| check_seeds(host, me));
    }
    let since = Instant::now();
    while host.peers.me().is_err() {
        tokio::select! {
            () = tokio::time::sleep(JOIN_EVERY) => {}
            () = host.registry.news.notified() => {}
        }
        addresses::watch_over_join(&host, since, try_to_join(&host)).await;
    }
    report::report_forever(&host).await;
}

async fn try_to_join(host: &Arc<Host>) -> Result<(), Refusal> {
    let _deciding = host.joining.deciding.lock().await;
    if host.peers.me().is_ok() {
        return Ok(());
    }
    match forward::search(
        host,
        host.joining.seeds.clone(),
        Request::Join(host.identity.clone()),
    )
    .await?
    {
        Response::Joined(member, directory) => take_place(host, member, directory, None).await,
        _ => Err(mismatch()),
    }
}

/// Stops a node whose `--join` addresses lead only to another cluster.
async fn check_seeds(host: Arc<Host>, me: Member) {
    let hellos = addresses::greet_seeds(&host).await;
    let others = hellos.iter().filter_map(|(address, hello)| {
        Some((
            address,
            hello.as_ref().ok()?.member.filter(|&member| member != me)?,
        ))
    });
    let (ours, foreign): (Vec<_>, Vec<_>) =
        others.partition(|(_, member)| member.cluster == me.cluster);
    if let ([], [(address, theirs), ..]) = (&ours[..], &foreign[..]) {
        host.fail(NodeError::OtherCluster {
            ours: me.cluster,
            theirs: theirs.cluster,
            address: (**address).into(),
        });
    }
}
