//! Faults, which overlap freely. Each seed draws which kinds it has, and how fast they come.

mod links;
mod nodes;
mod operations;

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use tenprint_chaos::{journal::FaultRecord, plan::Random};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    machine::Machine,
    world::{World, draw_time, one_of},
};

/// A seed goes on until it has injected so many.
const LEAST_FAULTS: usize = 10;
/// After so many faults or so comes a lull, in which the cluster recovers and gets on with its work.
const FAULTS_PER_STORM: u32 = 25;
const LULL: Duration = Duration::from_millis(1500);

/// Makes a fault, waits, and undoes it. `None` if it found no target.
type Inject = for<'a> fn(&'a mut Fault) -> BoxFuture<'a, Option<()>>;

/// Each with its name and its weight.
const KINDS: &[(&str, u32, Inject)] = &[
    ("kill", 3, |it| nodes::kill(it).boxed()),
    ("power-cut", 3, |it| nodes::cut_power(it).boxed()),
    ("crash-in-sync", 6, |it| nodes::crash_in_sync(it).boxed()),
    ("blackout", 2, |it| nodes::black_out(it).boxed()),
    ("restart", 1, |it| nodes::restart(it).boxed()),
    ("wipe", 1, |it| nodes::wipe(it).boxed()),
    ("slow-disk", 8, |it| nodes::slow_disk(it).boxed()),
    ("disk-hang", 4, |it| nodes::hang_disk(it).boxed()),
    ("clock-jump", 6, |it| nodes::jump_clock(it).boxed()),
    ("isolate", 6, |it| links::isolate(it).boxed()),
    ("halves", 5, |it| links::halve(it).boxed()),
    ("one-way", 8, |it| links::cut_one_way(it).boxed()),
    ("cut-link", 10, |it| links::cut_link(it).boxed()),
    ("delay", 12, |it| links::delay(it).boxed()),
    ("reset", 14, |it| links::reset(it).boxed()),
    ("cut-in-move", 5, |it| operations::cut_in_move(it).boxed()),
    ("deaf-in-split", 3, |it| {
        operations::deafen_in_split(it).boxed()
    }),
    ("drain", 1, |it| operations::drain(it).boxed()),
];

/// One fault in the making.
struct Fault {
    name: &'static str,
    world: Arc<World>,
    random: Random,
    /// Its place in the journal, once it has struck.
    place: Option<usize>,
}

impl Fault {
    /// Notes that it has taken effect. Only then does it count.
    fn strike(&mut self, detail: String) {
        tracing::info!("fault {}: {detail}", self.name);
        let (began_us, mut records) = (self.world.journal.now_us(), self.world.journal.records());
        self.place = Some(records.faults.len());
        records.faults.push(FaultRecord {
            name: self.name,
            detail,
            began_us,
            ended_us: began_us,
        });
    }

    fn time(&mut self, least_ms: u64, most_ms: u64) -> Duration {
        let [least, most] = [least_ms, most_ms].map(Duration::from_millis);
        draw_time(&mut self.random, least, most)
    }

    async fn last(&mut self, least_ms: u64, most_ms: u64) {
        sleep(self.time(least_ms, most_ms)).await;
    }

    fn machine<'a>(&mut self, world: &'a World) -> &'a Machine {
        &world.machines[self.random.random_range(0..world.machines.len())]
    }

    async fn run(mut self, inject: Inject) {
        inject(&mut self).await;
        if let Some(place) = self.place {
            let journal = &self.world.journal;
            journal.records().faults[place].ended_us = journal.now_us();
            tracing::info!("fault {} is over", self.name);
        }
    }
}

/// Injects faults for `duration`. Returns when all have been undone.
pub async fn inject(world: &Arc<World>, duration: Duration, mut random: Random) {
    // Some bugs show only while other kinds of fault stay away.
    let weigh =
        |&(name, weight, inject)| (name, weight * one_of(&mut random, &[0, 1, 1, 3]), inject);
    let mut kinds = Vec::from_iter(KINDS.iter().map(weigh));
    // This one always finds a target, so every seed comes to its end.
    kinds.push(("delay", 1, |it| links::delay(it).boxed()));
    let [least, most] = [80, 400].map(Duration::from_millis);
    let longest_gap = draw_time(&mut random, least, most);

    let end_us = world.journal.now_us() + duration.as_micros() as u64;
    let mut faults = JoinSet::new();
    while world.journal.now_us() < end_us || world.journal.records().faults.len() < LEAST_FAULTS {
        sleep(match random.random_ratio(1, FAULTS_PER_STORM) {
            true => LULL,
            false => longest_gap.mul_f64(random.random()),
        })
        .await;
        if let Ok(&(name, _, inject)) = kinds.choose_weighted(&mut random, |kind| kind.1) {
            let fault = Fault {
                name,
                world: world.clone(),
                random: Random::from_rng(&mut random),
                place: None,
            };
            faults.spawn(fault.run(inject));
        }
    }
    faults.join_all().await;
}
