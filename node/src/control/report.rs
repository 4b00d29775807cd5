//! Telling the coordinator what this node holds, and hearing what it should drop.

use std::{sync::Arc, time::Duration};

use rand::seq::IteratorRandom;
use tenprint_coordinator::{Incarnation, Tls, Vitals};
use tenprint_protocol::{Refusal, limits};

use super::{context::ControlContext, forward, record::Hold};
use crate::{
    error::{NodeError, unavailable},
    findings::ailments,
    messages::{Briefing, Led, REPORT_EVERY, ReplicaReport, Report, Request, Response, mismatch},
    replica::{self, Phase, Replica},
    tasks::Spawner,
};

const RETRY_EVERY: Duration = Duration::from_millis(100);
/// Lets a burst of news go in one report.
const LEAST_GAP: Duration = Duration::from_millis(5);
/// Asked after the coordinator's known members, in case it has moved altogether.
const OTHER_CANDIDATES: usize = 3;

pub(super) async fn report_forever(context: &Arc<ControlContext>) {
    let mut directory_checksum = 0;
    loop {
        let reported = report(context, &mut directory_checksum).await;
        let pause = reported
            .inspect_err(|refusal| tracing::debug!("cannot report: {refusal}"))
            .map_or(RETRY_EVERY, |()| REPORT_EVERY);
        context.clock.sleep(LEAST_GAP).await;
        let _ = context
            .clock
            .timeout(pause, context.registry.news.notified())
            .await;
    }
}

async fn report(
    context: &Arc<ControlContext>,
    directory_checksum: &mut u64,
) -> Result<(), Refusal> {
    let node = context.peers.me()?.node;
    let describe = |(range, id, phase)| ReplicaReport {
        range,
        id,
        damaged: matches!(phase, Phase::Damaged(_)),
        led: if let Phase::Running(replica) = phase {
            led(&replica)
        } else {
            None
        },
    };
    let replicas = context.registry.all().into_iter().map(describe).collect();
    let report = Report {
        node,
        identity: context.peers.identity.clone(),
        load: context.replicas.load(),
        replicas,
        directory_checksum: *directory_checksum,
    };
    let vitals = Vitals {
        version: limits::WIRE_VERSION,
        holds_version: context.joining.hold != Hold::No,
        format: context.registry.folder.format(),
        incarnation: context.joining.recoveries.lock().incarnation.clone(),
        ailments: ailments(&context.replicas),
        reads: Some(context.replicas.reads()),
        tls: (context.contact.tls.lock().as_ref()).map(|(certificates, checksum)| Tls {
            certificate: certificates.name(),
            bans_checksum: *checksum,
        }),
    };
    let briefing = match forward::search(
        context,
        candidates(context),
        Request::CheckIn(report, vitals),
    )
    .await?
    {
        Response::CheckedIn(briefing) => briefing,
        Response::Reported { discard, directory } => Briefing {
            discard,
            directory,
            version: limits::FIRST_VERSION,
            incarnation: Incarnation::default(),
        },
        Response::Removed => {
            context.tasks.fail(NodeError::Removed(node));
            return Ok(());
        }
        _ => return Err(mismatch()),
    };
    if let Some(directory) = &briefing.directory {
        *directory_checksum = directory.checksum();
    }
    heed(context, briefing);
    Ok(())
}

/// Writes only in the background, since a full disk must not stop the reports that say so.
fn heed(context: &Arc<ControlContext>, briefing: Briefing) {
    let version = briefing.version;
    if version > context.registry.folder.format() && !context.registry.folder.is_adopting() {
        context
            .spawn(|context| async move { context.registry.folder.adopt_version(version).await });
    }
    let mut is_news = false;
    if let Some(directory) = briefing.directory {
        let before = context.peers.directory.read().clone();
        context.peers.directory.write().update(directory);
        is_news = before != *context.peers.directory.read();
    }
    let mut recoveries = context.joining.recoveries.lock();
    if briefing.incarnation.number > recoveries.incarnation.number {
        (recoveries.incarnation, is_news) = (briefing.incarnation, true);
    }
    drop(recoveries);
    if is_news {
        context.spawn(|context| async move { context.save_directory().await.map_err(unavailable) });
    }
    for (range, id) in briefing.discard {
        context
            .spawn(|context| async move { replica::discard(&context.replicas, range, id).await });
    }
}

fn led(replica: &Replica) -> Option<Led> {
    let term = replica.leading_term()?;
    let stats = replica.machine.summary().index.stats();
    Some(Led {
        term,
        descriptor: replica.machine.descriptor(),
        entries: stats.entries,
        pages: stats.pages,
    })
}

fn candidates(context: &ControlContext) -> Vec<String> {
    let mut candidates = Vec::from_iter(context.leader_address());
    let directory = context.peers.directory.read();
    let members = directory
        .coordinators
        .iter()
        .filter_map(|node| directory.nodes.get(node));
    let others = directory
        .nodes
        .values()
        .sample(&mut context.random.generator(), OTHER_CANDIDATES);
    candidates.extend(
        members
            .chain(others)
            .map(|identity| identity.address.clone()),
    );
    candidates.extend(context.joining.seeds.iter().cloned());
    candidates
}
