//! The operator's longer commands, which run while further faults strike.

use std::{
    sync::{atomic::Ordering::SeqCst, mpsc::Receiver},
    thread::sleep,
    time::Duration,
};

use rand::{RngExt, seq::IteratorRandom};
use tenprint_client::{Cluster, Fingerprint};
use tenprint_protocol::catalogue::REPOSITORY_SPACE_PREFIX;
use tenprint_testkit::data;

use super::commands::{Commands, User};
use crate::{check::Anomaly, journal::Era, operator::Operator, plan::Random, stage::Stage};

#[derive(Debug, Clone, Copy)]
pub enum Errand {
    /// Rebuilds the index of a repository that is in use.
    Rebuild,
    /// Fills a new space, and drops it while it splits and moves.
    DropOwnSpace,
    /// Drops the space of a repository that is in use.
    DropRepositorysSpace,
}

/// Runs errands until the faults end. Returns the spaces that were filled and dropped.
pub fn run(
    stage: &Stage,
    commands: &Commands<'_>,
    operator: &Operator,
    errands: Receiver<Errand>,
    mut random: Random,
) -> Vec<(String, Era)> {
    let run = |arguments: &[&str]| commands.run(User::Admin, arguments).succeeded();
    let drop_space = |name: &str| run(&["index", "drop", "--yes", "--space", name]);
    let mut dropped = Vec::new();
    while !stage.stop.is_cancelled() {
        match errands.recv_timeout(Duration::from_millis(200)) {
            Ok(Errand::Rebuild) => {
                stage.may_need_rebuild.store(true, SeqCst);
                run(&["rebuild-index"]);
            }
            Ok(Errand::DropRepositorysSpace) => {
                stage.may_need_rebuild.store(true, SeqCst);
                let status = operator.status_since(0);
                let spaces = (status.iter().flat_map(|it| &it.ranges)).map(|range| &range.space);
                let spaces = spaces.filter(|name| name.starts_with(REPOSITORY_SPACE_PREFIX));
                if spaces.choose(&mut random).is_some_and(|it| drop_space(it)) {
                    stage.journal.reach("dropped-repository");
                }
            }
            Ok(Errand::DropOwnSpace) => {
                let (era, seed) = (stage.journal.era(), random.random());
                let name = format!("spare-{seed:x}");
                stage
                    .sandbox
                    .write(&name, data::lines(&data::entries(seed, 700)));
                let is_filled = run(&["index", "insert", &name, "--space", &name]);
                sleep(Duration::from_millis(random.random_range(0..1500)));
                if drop_space(&name) && is_filled {
                    stage.journal.reach("dropped-space");
                    dropped.push((name, era));
                }
            }
            Err(_) => {}
        }
    }
    dropped
}

/// A late request may make a dropped space anew, but its entries must stay gone.
pub async fn check_dropped(
    stage: &Stage,
    cluster: &Cluster,
    dropped: &[(String, Era)],
) -> Result<(), String> {
    let era = stage.journal.era();
    for (name, _) in dropped.iter().filter(|(_, then)| era.continues(*then)) {
        let found = async {
            match cluster.existing_space(name).await? {
                Some(space) => space.scan(Fingerprint::MIN, 1).await,
                None => Ok(Vec::new()),
            }
        };
        if !found.await.map_err(|error| error.to_string())?.is_empty() {
            let detail = format!("the space {name} has entries after it was dropped");
            stage.journal.violation(Anomaly::StaleValue, detail);
        }
    }
    Ok(())
}
