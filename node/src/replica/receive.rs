//! Receiving a Raft snapshot.
//!
//! Files gather in a folder for their range, and get their own names only once
//! they are whole and synced. So a transfer resumes after a broken connection, a
//! change of leader or a restart, as far as the files on offer are the same.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use openraft::Snapshot;
use tenprint_index::{IndexError, MANIFEST};
use tenprint_protocol::{RangeId, Refusal, failpoint, simulation};

use super::{Replica, context::ReplicaContext, lifecycle::discard_older, registry::Registry};
use crate::{
    error::{blocking, unavailable},
    folder::{self, FolderId},
    log::Ballot,
    machine::{Bookmark, RaftSnapshot, Received, State},
    messages::{Offer, Piece, Target},
};

const PARTIAL_SUFFIX: &str = ".part";

/// Makes the replica if it is new, and says how much of each file is here.
pub(crate) async fn offer(
    context: &Arc<ReplicaContext>,
    target: Target,
    offer: Offer,
) -> Result<Vec<u64>, Refusal> {
    offer
        .files
        .iter()
        .try_for_each(|(name, _)| check_name(name))?;
    let Target { range, replica: id } = target;
    discard_older(context, range, id).await;
    if context.is_disk_full() || context.declines_work() {
        return Err(unavailable("the node takes no pages now"));
    }
    let registry = context.registry.clone();
    blocking(move || {
        let blank = Bookmark::blank(offer.space);
        let created = registry.create(range, id, (offer.space, offer.interval), &blank);
        created.inspect_err(|_| failpoint::pause_blocking("raft-snapshot-refused"))?;
        resume(&registry.folder.incoming_for(range), &offer.files).map_err(unavailable)
    })
    .await
}

fn check_name(name: &str) -> Result<(), Refusal> {
    let is_plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_plain && (1..=128).contains(&name.len()) && !name.starts_with('.') {
        Ok(())
    } else {
        Err(Refusal::Invalid(
            "a Raft snapshot names a file that no index has".into(),
        ))
    }
}

fn partial(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}{PARTIAL_SUFFIX}"))
}

/// Keeps the whole files that are still on offer, and deletes the rest.
fn resume(folder: &Path, files: &[(String, u64)]) -> io::Result<Vec<u64>> {
    fs::create_dir_all(folder)?;
    let offered: HashSet<_> = files.iter().map(|(name, _)| folder.join(name)).collect();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if !offered.contains(&path) {
            fs::remove_file(path)?;
        }
    }
    let held = |(name, size): &(String, u64)| {
        fs::metadata(folder.join(name))
            .map_or(0, |file| if file.len() == *size { *size } else { 0 })
    };
    Ok(files.iter().map(held).collect())
}

pub(crate) async fn piece(
    context: &ReplicaContext,
    range: RangeId,
    piece: Piece,
) -> Result<(), Refusal> {
    check_name(&piece.name)?;
    if context.is_disk_full() {
        return Err(unavailable("the node has no room for pages"));
    }
    failpoint::pause("raft-snapshot-piece").await;
    let folder = context.registry.folder.incoming_for(range);
    let write = move || {
        let path = partial(&folder, &piece.name);
        let file = File::options()
            .write(true)
            .create(piece.offset == 0)
            .open(&path)?;
        file.write_all_at(&piece.bytes, piece.offset)?;
        if piece.is_last {
            simulation::sync_all(&file)?;
            fs::rename(path, folder.join(&piece.name))?;
        }
        io::Result::Ok(())
    };
    blocking(write).await.map_err(unavailable)
}

pub(crate) async fn install(
    context: &ReplicaContext,
    replica: &Replica,
    offer: Offer,
) -> Result<Ballot, Refusal> {
    offer
        .files
        .iter()
        .try_for_each(|(name, _)| check_name(name))?;
    let (registry, range, ballot) = (context.registry.clone(), replica.range, offer.ballot);
    let received = blocking(move || {
        let received = gather(&registry, range, &offer.files)?;
        if !received
            .bookmark
            .progress
            .applied
            .is_some_and(|applied| ballot.covers(applied))
        {
            return Err(unavailable("the sender has been deposed"));
        }
        registry.widen(range, (offer.space, received.interval()))?;
        Ok(received)
    })
    .await?;
    if let State::Coordinator(state) = &received.bookmark.state {
        context
            .registry
            .folder
            .adopt_version(state.cluster.version)
            .await?;
    }
    failpoint::pause("raft-snapshot-received").await;
    let snapshot = Snapshot {
        meta: received.bookmark.progress.meta(),
        snapshot: RaftSnapshot::Received(received),
    };
    let response = replica
        .raft
        .install_full_snapshot(ballot.into(), snapshot)
        .await
        .map_err(unavailable)?;
    context.meters.raft_snapshots.inc();
    let incoming = context.registry.folder.incoming_for(range);
    blocking(move || folder::remove(&incoming)).await;
    Ok(response.vote.into())
}

/// Links the files into a replica's folder, and checks them.
fn gather(
    registry: &Arc<Registry>,
    range: RangeId,
    files: &[(String, u64)],
) -> Result<Received, Refusal> {
    let (incoming, id) = (
        registry.folder.incoming_for(range),
        FolderId::draw(registry.random),
    );
    let path = registry.folder.replica(id);
    let link = || {
        fs::create_dir(&path)?;
        for (position, (name, _)) in files.iter().enumerate() {
            let from = incoming.join(name);
            let to = path.join(if position == 0 { MANIFEST } else { name });
            // Some file systems have no hard links.
            if fs::hard_link(&from, &to).is_err() {
                io::copy(&mut File::open(&from)?, &mut File::create_new(&to)?)?;
                folder::sync(&to)?;
            }
        }
        folder::sync(&path).and_then(|()| folder::sync(&registry.folder.replicas()))
    };
    link()
        .inspect_err(|_| folder::remove(&path))
        .map_err(unavailable)?;
    Received::check(registry.clone(), id).map_err(|error| match error {
        IndexError::Io(error) => unavailable(error),
        damage => {
            folder::remove(&incoming);
            Refusal::Invalid(format!("the Raft snapshot is unusable: {damage}"))
        }
    })
}
