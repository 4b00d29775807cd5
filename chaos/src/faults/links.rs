//! Partitions and delay.

use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, seq::SliceRandom};

use super::{Injected, Nemesis, Undo, names};
use crate::{
    network::{Party, Rule, Side},
    workload::index::{READERS, WRITERS},
};

fn impose(nemesis: &Nemesis<'_>, detail: String, rules: Vec<Rule>) -> Injected {
    nemesis.stage.network.impose(nemesis.next_number(), rules);
    Injected {
        detail,
        lasts_ms: 1000..4500,
        undo: Undo::Mend,
    }
}

fn side(places: &[usize]) -> Side {
    Side::of(places.iter().map(|&place| Party(place)))
}

fn cut(left: Side, right: Side) -> Vec<Rule> {
    vec![Rule::HoldBytes(left, right), Rule::HoldBytes(right, left)]
}

fn shuffled_nodes(nemesis: &mut Nemesis<'_>) -> Vec<usize> {
    let mut places = nemesis.nodes.up();
    places.shuffle(&mut nemesis.random);
    places
}

/// Cuts a leader off from the other nodes. Clients still reach it.
pub fn isolate(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_target().map(|place| {
        let alone = side(&[place]);
        impose(
            nemesis,
            names(&[place]),
            cut(alone, Side::NODES.without(alone)),
        )
    }))
}

pub fn halves(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let places = shuffled_nodes(nemesis);
    let half = Some(&places[..places.len() / 2]).filter(|half| !half.is_empty());
    Ok(half.map(|half| {
        impose(
            nemesis,
            names(half),
            cut(side(half), Side::NODES.without(side(half))),
        )
    }))
}

/// Two halves that both reach one node between them.
pub fn bridge(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let places = shuffled_nodes(nemesis);
    let parts = places.split_first().filter(|(_, rest)| rest.len() >= 2);
    Ok(parts.map(|(middle, rest)| {
        let (left, right) = rest.split_at(rest.len() / 2);
        let detail = format!("{} | node-{middle} | {}", names(left), names(right));
        impose(nemesis, detail, cut(side(left), side(right)))
    }))
}

pub fn one_way(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_target().map(|place| {
        let (node, others) = (side(&[place]), Side::NODES.without(side(&[place])));
        let (what, rule) = match nemesis.random.random_range(0..4) {
            0 => ("is not heard", Rule::HoldBytes(node, others)),
            1 => ("hears nothing", Rule::HoldBytes(others, node)),
            2 => ("cannot call", Rule::HoldCalls(node, others)),
            _ => ("cannot be called", Rule::HoldCalls(others, node)),
        };
        impose(nemesis, format!("node-{place} {what}"), vec![rule])
    }))
}

/// Cuts a leader off together with the readers and one writer, for long enough that it is replaced.
pub fn old_leader(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_leader().map(|place| {
        let clients = (WRITERS - 1..WRITERS + READERS).map(Party::client);
        let island = Side::of(clients.chain([Party(place)]));
        let rules = cut(island, Side::EVERYONE.without(island));
        Injected {
            lasts_ms: 3000..5000,
            ..impose(nemesis, names(&[place]), rules)
        }
    }))
}

/// Slows all links a little, or one node's by about as long as a failure takes to notice.
pub fn delay(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let (whom, slow, most_ms) = match nemesis.any_target().filter(|_| nemesis.random.random()) {
        Some(place) => (names(&[place]), side(&[place]), 800),
        None => ("everyone".into(), Side::EVERYONE, 150),
    };
    let delay_ms = nemesis.random.random_range(10..most_ms);
    let rule = Rule::Delay(slow, Duration::from_millis(delay_ms));
    Ok(Some(impose(
        nemesis,
        format!("{whom} by {delay_ms} ms"),
        vec![rule],
    )))
}
