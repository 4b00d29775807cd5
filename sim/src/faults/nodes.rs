//! Faults of nodes, their disks and their clocks.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use rand::{RngExt, seq::IndexedRandom};
use tenprint_chaos::{check::Anomaly, operator::groups};
use tenprint_protocol::simulation::SyncCall;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};

use super::{Fault, links};
use crate::{
    disk::End,
    machine::{Machine, Trap},
    world::one_of,
};

/// How long a crash lies in wait for its sync.
const TRAP_TIME: Duration = Duration::from_secs(2);
const MOST_SKIPPED_SYNCS: u32 = 12;
const SHUTDOWN_TIME: Duration = Duration::from_secs(90);

/// Ends those of the nodes that are up, and boots them after a while.
async fn crash<'a>(
    fault: &mut Fault,
    machines: impl IntoIterator<Item = &'a Machine>,
    end: End,
) -> Option<()> {
    let mut machines = Vec::from_iter(machines);
    machines.retain(|machine| machine.end(end));
    machines.first()?;
    recover(fault, &machines, end).await
}

/// A killed node's machine refuses connections. One with no power says nothing.
async fn recover(fault: &mut Fault, machines: &[&Machine], end: End) -> Option<()> {
    let world = fault.world.clone();
    let hosts = Vec::from_iter(machines.iter().map(|machine| machine.host));
    fault.strike(format!("{end:?} of {hosts:?}"));
    let dark = Vec::from_iter(hosts.iter().map(|&host| match end {
        End::Kill => Vec::new(),
        End::PowerCut | End::Wipe => links::out_of(&world, &[host]),
    }));
    world
        .network
        .trouble(&dark.concat(), |trouble| trouble.cuts += 1);
    for (machine, links) in machines.iter().zip(dark) {
        fault.last(5, 1500).await;
        world.network.trouble(&links, |trouble| trouble.cuts -= 1);
        machine.boot();
    }
    Some(())
}

pub async fn kill(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let machine = fault.machine(&world);
    crash(fault, [machine], End::Kill).await
}

pub async fn cut_power(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let machine = fault.machine(&world);
    crash(fault, [machine], End::PowerCut).await
}

pub async fn black_out(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    crash(fault, world.machines.iter().map(Arc::as_ref), End::PowerCut).await
}

/// Strikes between two steps of a write, a checkpoint, a merge, a split or a transfer.
pub async fn crash_in_sync(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let machine = fault.machine(&world);
    let (sender, sprung) = oneshot::channel();
    let end = one_of(&mut fault.random, &[End::Kill, End::PowerCut]);
    machine.set_trap(Trap {
        call: one_of(
            &mut fault.random,
            &[SyncCall::Data, SyncCall::All, SyncCall::All],
        ),
        skipped: fault.random.random_range(0..=MOST_SKIPPED_SYNCS),
        end,
        sprung: sender,
    });
    timeout(TRAP_TIME, sprung).await.ok()?.ok()?;
    recover(fault, &[machine], end).await
}

/// Shuts a node down in good order, and then cuts its power.
pub async fn restart(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let machine = fault.machine(&world);
    let life = machine.life().filter(|life| !life.stop.is_cancelled())?;
    life.stop.cancel();
    if timeout(SHUTDOWN_TIME, life.stopped.cancelled())
        .await
        .is_err()
    {
        let detail = format!("node {} does not shut down", machine.host.0);
        world.journal.violation(Anomaly::NotHealed, detail);
    }
    if life.ended.is_cancelled() {
        return None;
    }
    crash(fault, [machine], End::PowerCut).await
}

pub async fn wipe(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let status = world.operator.status_since(0)?;
    let node = status.nodes.choose(&mut fault.random)?.id;
    let machine = world.machine_of(node).filter(|it| it.life().is_some())?;
    if world.wiped.lock().is_some() || groups(&status).any(|(_, voters)| voters.len() < 3) {
        return None;
    }
    *world.wiped.lock() = Some(node);
    crash(fault, [machine], End::Wipe).await
}

pub async fn slow_disk(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let (machine, more) = (fault.machine(&world), fault.time(10, 300));
    machine.life()?;
    machine.disk.lock().longest_sync += more;
    fault.strike(format!("node {}, by up to {more:?}", machine.host.0));
    fault.last(100, 2000).await;
    machine.disk.lock().longest_sync -= more;
    Some(())
}

pub async fn hang_disk(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let (machine, time) = (fault.machine(&world), fault.time(100, 6000));
    machine.life()?;
    let until = machine
        .disk
        .lock()
        .hangs_until
        .max(Some(Instant::now() + time));
    machine.disk.lock().hangs_until = until;
    fault.strike(format!("node {}, for {time:?}", machine.host.0));
    tokio::time::sleep(time).await;
    Some(())
}

/// Sets a node's wall clock wrong by up to two days, and then right again.
pub async fn jump_clock(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let machine = fault.machine(&world);
    machine.life()?;
    let skew_ms = fault.time(100, 48 * 3_600_000).as_millis() as i64;
    let skew_ms = skew_ms * one_of(&mut fault.random, &[-1, 1]);
    machine.wall_skew_ms.fetch_add(skew_ms, Relaxed);
    fault.strike(format!("node {}, by {skew_ms} ms", machine.host.0));
    fault.last(100, 3000).await;
    machine.wall_skew_ms.fetch_sub(skew_ms, Relaxed);
    Some(())
}
