//! Disks that hang, drag or fail, and clocks that jump.

use std::{ops::Range, time::Duration};

use anyhow::Result;
use rand::RngExt;

use super::{Injected, Nemesis, Undo, names};
use crate::{nodes::Node, plan::Random};

/// Has `sicken` act on the disk of a leader, and say how.
fn sicken_disk(
    nemesis: &mut Nemesis<'_>,
    lasts_ms: Range<u64>,
    sicken: impl FnOnce(&mut Node, &mut Random) -> String,
) -> Result<Option<Injected>> {
    let place = nemesis.any_newer_target();
    let place = place.filter(|&place| !nemesis.nodes.all[place].machine.syncs.is_sick());
    Ok(place.map(|place| {
        let how = sicken(&mut nemesis.nodes.all[place], &mut nemesis.random);
        Injected {
            detail: format!("{}{how}", names(&[place])),
            lasts_ms,
            undo: Undo::CureDisk(place),
        }
    }))
}

pub fn hang_disk(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    sicken_disk(nemesis, 3000..8000, |node, _| {
        node.machine.syncs.hang();
        String::new()
    })
}

pub fn slow_disk(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    sicken_disk(nemesis, 1500..4500, |node, random| {
        let delay_ms = random.random_range(20..900);
        node.machine
            .syncs
            .slow_down(Duration::from_millis(delay_ms));
        format!(" by {delay_ms} ms")
    })
}

pub fn fail_disk(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    sicken_disk(nemesis, 300..2500, |node, random| {
        let folder = ["/data", "/data/logs", "/data/replicas"][random.random_range(0..3)];
        (node.is_failing, node.has_met_failure) = (true, true);
        node.machine.syncs.fail(folder);
        format!(" in {folder}")
    })
}

pub fn turn_read_only(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    sicken_disk(nemesis, 300..2500, |node, _| {
        (node.is_failing, node.has_met_failure) = (true, true);
        node.machine.syncs.turn_read_only(&node.data());
        String::new()
    })
}

/// Past a lease, past what a range remembers of a writer, and past a certificate's first day.
fn jump_seconds(random: &mut Random) -> i64 {
    let size = [10, 3600, 30 * 24 * 3600][random.random_range(0..3)];
    if random.random() { size } else { -size }
}

/// The clock jumps once more when the fault ends.
fn shifted(whose: &str, seconds: i64, place: Option<usize>) -> Injected {
    Injected {
        detail: format!("{whose} by {seconds} s"),
        lasts_ms: 500..4000,
        undo: Undo::SetClock(place),
    }
}

pub fn shift_node_clock(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let seconds = jump_seconds(&mut nemesis.random);
    Ok(nemesis.any_newer_target().map(|place| {
        nemesis.nodes.all[place].machine.clock.shift(seconds);
        shifted(&names(&[place]), seconds, Some(place))
    }))
}

pub fn shift_clients_clock(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let seconds = jump_seconds(&mut nemesis.random);
    nemesis.stage.clients.clock.shift(seconds);
    Ok(Some(shifted("the clients", seconds, None)))
}
