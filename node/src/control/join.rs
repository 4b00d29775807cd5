//! How a node comes to be in a cluster.

use std::{sync::Arc, time::Duration};

use tenprint_coordinator::{ClusterState, ReplicaId, Version};
use tenprint_protocol::{ClusterId, Interval, RangeId, Refusal, SpaceId, admin::Settings};

use super::{addresses, context::ControlContext, forward, report};
use crate::{
    error::{NodeError, blocking, unavailable},
    machine::{Bookmark, CoordinatorState, Home, State},
    messages::{Directory, Member, Request, Response, mismatch},
    tasks::Spawner,
};

const JOIN_EVERY: Duration = Duration::from_millis(100);

/// Takes up the place that the node's record gives it, and finishes a founding that a crash cut short.
pub(crate) async fn resume(context: &Arc<ControlContext>) -> Result<(), Refusal> {
    let Some((member, founded_with)) = context.joining.place().await else {
        return Ok(());
    };
    let _ = context.peers.member.set(member);
    let Some(settings) = founded_with.filter(|_| !context.registry.knows(RangeId::COORDINATOR))
    else {
        return Ok(());
    };
    let cluster = Arc::new(ClusterState::new(
        member.cluster,
        settings,
        context.peers.identity.clone(),
    ));
    let state = State::Coordinator(CoordinatorState {
        cluster,
        catalogue: Box::default(),
        now_ms: 0,
    });
    let (registry, id) = (context.registry.clone(), ReplicaId::first(member.node));
    let bookmark = Bookmark::birth(Version::FIRST, [id], state);
    blocking(move || {
        registry.create(
            RangeId::COORDINATOR,
            id,
            (SpaceId(0), Interval::ALL),
            &bookmark,
        )
    })
    .await
}

/// Makes this node the first of a new cluster, unless it is in one.
pub(crate) async fn found(
    context: &Arc<ControlContext>,
    settings: Settings,
) -> Result<(), Refusal> {
    context
        .see_through(|context| async move {
            let _deciding = context.joining.deciding.lock().await;
            if context.peers.me().is_ok() {
                return Ok(());
            }
            context.joining.check_unexpected()?;
            // Small enough to survive a JSON reader that has only doubles.
            let member = Member {
                cluster: ClusterId(context.random.within(1..1 << 48)),
                node: ClusterState::FOUNDER,
            };
            let directory = Directory::of(&ClusterState::new(
                member.cluster,
                settings,
                context.peers.identity.clone(),
            ));
            take_place(&context, member, directory, Some(settings)).await
        })
        .await
}

async fn take_place(
    context: &Arc<ControlContext>,
    member: Member,
    directory: Directory,
    founded_with: Option<Settings>,
) -> Result<(), Refusal> {
    context.peers.directory.write().update(directory);
    context
        .joining
        .save(
            &context.registry.store,
            &context.peers,
            Some((member, founded_with)),
        )
        .await
        .map_err(unavailable)?;
    let _ = context.joining.placed.set(context.clock.now());
    tracing::info!("this is node {} of cluster {}", member.node, member.cluster);
    resume(context).await
}

/// Joins a cluster if the node is in none, and then reports to it. Never returns.
pub(crate) async fn belong(context: Arc<ControlContext>) {
    if let Ok(me) = context.peers.me() {
        context.spawn(|context| check_seeds(context, me));
    }
    let since = context.clock.now();
    while context.peers.me().is_err() {
        tokio::select! {
            () = context.clock.sleep(JOIN_EVERY) => {}
            () = context.registry.news.notified() => {}
        }
        addresses::watch_over_join(&context, since, try_to_join(&context)).await;
    }
    report::report_forever(&context).await;
}

async fn try_to_join(context: &Arc<ControlContext>) -> Result<(), Refusal> {
    let _deciding = context.joining.deciding.lock().await;
    if context.peers.me().is_ok() {
        return Ok(());
    }
    match forward::search(
        context,
        context.joining.seeds.clone(),
        Request::Join(context.peers.identity.clone()),
    )
    .await?
    {
        Response::Joined(member, directory) => take_place(context, member, directory, None).await,
        _ => Err(mismatch()),
    }
}

/// Stops a node whose `--join` addresses lead only to another cluster.
async fn check_seeds(context: Arc<ControlContext>, me: Member) {
    let hellos = addresses::greet_seeds(&context).await;
    let others = hellos.iter().filter_map(|(address, hello)| {
        Some((
            address,
            hello.as_ref().ok()?.member.filter(|&member| member != me)?,
        ))
    });
    let (ours, foreign): (Vec<_>, Vec<_>) =
        others.partition(|(_, member)| member.cluster == me.cluster);
    if let ([], [(address, theirs), ..]) = (&ours[..], &foreign[..]) {
        context.tasks.fail(NodeError::OtherCluster {
            ours: me.cluster,
            theirs: theirs.cluster,
            address: (**address).into(),
        });
    }
}
