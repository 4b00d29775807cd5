//! Sending a Raft snapshot: a checkpoint's files, as they are.

use std::{
    fs::{self, File},
    io::{self, Read, Seek},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use tenprint_index::MANIFEST;
use tenprint_protocol::{Refusal, failpoint, simulation};

use super::registry::Registry;
use crate::{
    error::{blocking, unavailable},
    folder,
    log::Ballot,
    machine::Machine,
    messages::{Offer, Piece, Target},
    peer::{Lane, Peers},
    random::Random,
};

const PIECE_BYTES: u64 = 1 << 20;
/// While one file is being synced, others are on the wire.
const FILES_AT_ONCE: usize = 6;
const PIECE_TIME: Duration = Duration::from_secs(20);
const INSTALL_TIME: Duration = Duration::from_secs(300);

/// Links to a checkpoint's files, which keep merges from deleting them.
struct Export(PathBuf);

impl Drop for Export {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.0);
        drop(simulation::spawn_blocking(move || folder::remove(&path)));
    }
}

/// Sends the machine's last checkpoint, and returns the receiver's vote.
///
/// That checkpoint may be later than the one openraft asked for. This is
/// harmless: it is committed too, and the leader only sends some entries in vain.
pub(super) async fn send_checkpoint(
    peers: &Peers,
    registry: &Arc<Registry>,
    machine: Arc<Machine>,
    target: Target,
    ballot: Ballot,
) -> Result<Ballot, Refusal> {
    let node = target.replica.node;
    if !peers.answers(node) || peers.is_disk_full(node) {
        return Err(unavailable("the receiver is away, or has no room"));
    }
    let (data, random) = (registry.folder.clone(), registry.random);
    let (export, offer) = blocking(move || {
        let (id, bookmark, interval) = machine.export().map_err(unavailable)?;
        let export = Export(data.replica(id));
        let files = list(&export.0, random).map_err(unavailable)?;
        Ok::<_, Refusal>((
            export,
            Offer {
                ballot,
                space: bookmark.space_and_epoch().0,
                interval,
                files,
            },
        ))
    })
    .await?;

    let offered = offer.clone();
    let held = peers.call(
        node,
        Lane::Pages,
        PIECE_TIME,
        |client, rpc, envelope| async move { client.offer(rpc, envelope, target, offered).await },
    );
    let files = offer.files.clone().into_iter().zip(held.await?).enumerate();
    let send = |(position, ((name, size), held)): (usize, ((String, u64), u64))| {
        let path = export.0.join(if position == 0 { MANIFEST } else { &name });
        send_file(peers, target, path, name, held..size)
    };
    stream::iter(files)
        .map(send)
        .buffer_unordered(FILES_AT_ONCE)
        .try_collect::<()>()
        .await?;

    let installed = peers.call(
        node,
        Lane::Pages,
        INSTALL_TIME,
        |client, rpc, envelope| async move { client.install(rpc, envelope, target, offer).await },
    );
    let installed = installed.await;
    if let (Err(Refusal::Invalid(_)), Ok(replica)) = (&installed, registry.running(target.range)) {
        // The receiver found a bad checksum, which may have come from here.
        replica.scrub_wanted.notify_one();
    }
    installed
}

/// The manifest first. It is the one file whose name does not fix its content, so it travels under a new one.
fn list(folder: &Path, random: Random) -> io::Result<Vec<(String, u64)>> {
    let mut files = vec![(
        format!("manifest-{:016x}", random.number()),
        fs::metadata(folder.join(MANIFEST))?.len(),
    )];
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name() != MANIFEST {
            files.push((
                entry.file_name().to_string_lossy().into_owned(),
                entry.metadata()?.len(),
            ));
        }
    }
    // The order of a listing is the file system's, and a simulation must not depend on it.
    files[1..].sort_unstable();
    Ok(files)
}

async fn send_file(
    peers: &Peers,
    target: Target,
    path: PathBuf,
    name: String,
    left: std::ops::Range<u64>,
) -> Result<(), Refusal> {
    for offset in left.clone().step_by(PIECE_BYTES as usize) {
        let length = PIECE_BYTES.min(left.end - offset);
        throttle(peers, length).await;
        let path = path.clone();
        let bytes = blocking(move || read_piece(&path, offset, length))
            .await
            .map_err(unavailable)?;
        let piece = Piece {
            name: name.clone(),
            offset,
            bytes: bytes.into(),
            is_last: offset + length == left.end,
        };
        let sent = peers.call(
            target.replica.node,
            Lane::Pages,
            PIECE_TIME,
            |client, rpc, envelope| async move { client.piece(rpc, envelope, target, piece).await },
        );
        sent.await?;
    }
    failpoint::pause("raft-snapshot-file-sent").await;
    Ok(())
}

fn read_piece(path: &Path, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::with_capacity(length as usize));
    file.seek(io::SeekFrom::Start(offset))?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Waits for this node's share of bandwidth, which all its transfers draw on.
async fn throttle(peers: &Peers, bytes: u64) {
    let rate = peers.settings().move_bytes_per_second;
    if rate > 0 {
        let turn = {
            let mut free_at = peers.pages_free_at.lock();
            let turn = peers.clock.now().max(*free_at);
            *free_at = turn + Duration::from_secs_f64(bytes as f64 / rate as f64);
            turn
        };
        peers.clock.sleep_until(turn).await;
    }
}
