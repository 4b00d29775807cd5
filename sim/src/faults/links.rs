//! Faults of the network.

use std::time::Duration;

use rand::{RngExt, seq::IteratorRandom};
use tokio::time::sleep;

use super::Fault;
use crate::{
    network::{Host, Link},
    world::{CLIENT_HOSTS, LONGEST_TICK, World, one_of},
};

fn hosts(world: &World) -> Vec<Host> {
    world.node_hosts().chain(CLIENT_HOSTS).collect()
}

/// The links from `side` to all other hosts.
pub fn out_of(world: &World, side: &[Host]) -> Vec<Link> {
    let others = hosts(world).into_iter().filter(|to| !side.contains(to));
    let links = others.flat_map(|to| side.iter().map(move |&from| (from, to)));
    links.collect()
}

async fn cut(fault: &mut Fault, links: &[Link], time: Duration, detail: String) -> Option<()> {
    let network = fault.world.network.clone();
    network.trouble(links, |trouble| trouble.cuts += 1);
    fault.strike(format!("{detail}, for {time:?}"));
    sleep(time).await;
    network.trouble(links, |trouble| trouble.cuts -= 1);
    Some(())
}

/// Loses all that reaches `host`, or all that leaves it. Its connections then break, for TCP leaves no gaps.
pub async fn lose(fault: &mut Fault, host: Host, is_inward: bool, time: Duration) -> Option<()> {
    let world = fault.world.clone();
    let mut links = out_of(&world, &[host]);
    if is_inward {
        links = links.into_iter().map(|(from, to)| (to, from)).collect();
    }
    world.network.trouble(&links, |trouble| trouble.losses += 1);
    let way = if is_inward { "to" } else { "from" };
    fault.strike(format!("{way} {host:?}, for {time:?}"));
    sleep(time).await;
    world.network.trouble(&links, |trouble| trouble.losses -= 1);
    // Until the change has reached turmoil, a new connection would get a gap too.
    sleep(LONGEST_TICK).await;
    world.network.reset(host);
    Some(())
}

/// Cuts these nodes off, together with some of the clients.
pub async fn cut_off(fault: &mut Fault, mut side: Vec<Host>, time: Duration) -> Option<()> {
    side.extend(CLIENT_HOSTS.into_iter().filter(|_| fault.random.random()));
    let links = out_of(&fault.world, &side);
    cut(fault, &links, time, format!("{side:?}")).await
}

pub async fn isolate(fault: &mut Fault) -> Option<()> {
    let side = fault.world.node_hosts().sample(&mut fault.random, 1);
    let time = fault.time(100, 4000);
    cut_off(fault, side, time).await
}

pub async fn halve(fault: &mut Fault) -> Option<()> {
    let side = fault.world.node_hosts().sample(&mut fault.random, 2);
    let time = fault.time(50, 3000);
    cut_off(fault, side, time).await
}

pub async fn cut_one_way(fault: &mut Fault) -> Option<()> {
    let host = one_of(&mut fault.random, &hosts(&fault.world));
    let (is_inward, time) = (fault.random.random(), fault.time(20, 2500));
    lose(fault, host, is_inward, time).await
}

/// Parts two nodes, which both still reach the others.
pub async fn cut_link(fault: &mut Fault) -> Option<()> {
    let pair = fault.world.node_hosts().sample(&mut fault.random, 2);
    let (links, time) = ([(pair[0], pair[1])], fault.time(50, 4000));
    cut(fault, &links, time, format!("{pair:?}")).await
}

pub async fn delay(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let host = one_of(&mut fault.random, &hosts(&world));
    let (links, more) = (out_of(&world, &[host]), fault.time(5, 800));
    world
        .network
        .trouble(&links, |trouble| trouble.delay += more);
    fault.strike(format!("{host:?}, by up to {more:?}"));
    fault.last(100, 2000).await;
    world
        .network
        .trouble(&links, |trouble| trouble.delay -= more);
    Some(())
}

pub async fn reset(fault: &mut Fault) -> Option<()> {
    let host = one_of(&mut fault.random, &hosts(&fault.world));
    (fault.world.network.reset(host)).then(|| fault.strike(format!("{host:?}")))
}
