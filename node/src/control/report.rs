//! Telling the coordinator what this node holds, and hearing what it should drop.

use std::{sync::Arc, time::Duration};

use rand::seq::IteratorRandom;
use tenprint_coordinator::{Incarnation, Vitals};
use tenprint_protocol::{Refusal, limits};

use super::{forward, leader::adopt_version, record::Hold};
use crate::{
    error::{NodeError, unavailable},
    findings::ailments,
    host::Host,
    messages::{Briefing, Led, REPORT_EVERY, ReplicaReport, Report, Request, Response, mismatch},
    replica::{self, Phase, Replica},
};

const RETRY_EVERY: Duration = Duration::from_millis(100);
/// Lets a burst of news go in one report.
const LEAST_GAP: Duration = Duration::from_millis(5);
/// Asked after the coordinator's known members, in case it has moved altogether.
const OTHER_CANDIDATES: usize = 3;

pub(super) async fn report_forever(host: &Arc<Host>) {
    let mut directory_checksum = 0;
    loop {
        let reported = report(host, &mut directory_checksum).await;
        let pause = reported
            .inspect_err(|refusal| tracing::debug!("cannot report: {refusal}"))
            .map_or(RETRY_EVERY, |()| REPORT_EVERY);
        tokio::time::sleep(LEAST_GAP).await;
        let _ = tokio::time::timeout(pause, host.registry.news.notified()).await;
    }
}

async fn report(host: &Arc<Host>, directory_checksum: &mut u64) -> Result<(), Refusal> {
    let node = host.peers.me()?.node;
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
    let replicas = host.registry.all().into_iter().map(describe).collect();
    let report = Report {
        node,
        identity: host.identity.clone(),
        load: host.load(),
        replicas,
        directory_checksum: *directory_checksum,
    };
    let vitals = Vitals {
        version: limits::WIRE_VERSION,
        holds_version: host.joining.hold != Hold::No,
        format: host.registry.folder.format(),
        incarnation: host.joining.recoveries.lock().incarnation.clone(),
        ailments: ailments(host),
    };
    let briefing =
        match forward::search(host, candidates(host), Request::CheckIn(report, vitals)).await? {
            Response::CheckedIn(briefing) => briefing,
            Response::Reported { discard, directory } => Briefing {
                discard,
                directory,
                version: limits::FIRST_VERSION,
                incarnation: Incarnation::default(),
            },
            Response::Removed => {
                host.fail(NodeError::Removed(node));
                return Ok(());
            }
            _ => return Err(mismatch()),
        };
    if let Some(directory) = &briefing.directory {
        *directory_checksum = directory.checksum();
    }
    heed(host, briefing);
    Ok(())
}

/// Writes only in the background, since a full disk must not stop the reports that say so.
fn heed(host: &Arc<Host>, briefing: Briefing) {
    let version = briefing.version;
    if version > host.registry.folder.format() && host.joining.adopting.try_lock().is_ok() {
        host.spawn(|host| async move { adopt_version(&host, version).await });
    }
    let mut is_news = false;
    if let Some(directory) = briefing.directory {
        let before = host.peers.directory.read().clone();
        host.peers.directory.write().update(directory);
        is_news = before != *host.peers.directory.read();
    }
    let mut recoveries = host.joining.recoveries.lock();
    if briefing.incarnation.number > recoveries.incarnation.number {
        (recoveries.incarnation, is_news) = (briefing.incarnation, true);
    }
    drop(recoveries);
    if is_news {
        host.spawn(|host| async move { host.save_directory().await.map_err(unavailable) });
    }
    for (range, id) in briefing.discard {
        host.spawn(|host| async move { replica::discard(&host, range, id).await });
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

fn candidates(host: &Host) -> Vec<String> {
    let mut candidates = Vec::from_iter(host.contact.leader(host));
    let directory = host.peers.directory.read();
    let members = directory
        .coordinators
        .iter()
        .filter_map(|node| directory.nodes.get(node));
    let others = directory
        .nodes
        .values()
        .sample(&mut rand::rng(), OTHER_CANDIDATES);
    candidates.extend(
        members
            .chain(others)
            .map(|identity| identity.address.clone()),
    );
    candidates.extend(host.joining.seeds.iter().cloned());
    candidates
}
