//! The machines of one run, and the set-up that its seed draws.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use tenprint_chaos::{journal::Journal, operator::Operator, plan::Random, workload::index};
use tenprint_client::Cluster;
use tenprint_node::NodeConfig;
use tenprint_protocol::{NodeId, admin::Setting};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use turmoil::Sim;

use crate::{
    disk::Disk,
    machine::Machine,
    network::{BACKLOG, Host, Network},
};

/// The hosts that clients are spread over. Nodes' hosts count from 1.
pub const CLIENT_HOSTS: [Host; 2] = [Host(101), Host(102)];
/// Where the operator and the faults run. No partition cuts it off.
pub const OPERATOR_HOST: Host = Host(100);

/// Hosts take turns of up to this length, and messages arrive between turns.
pub const LONGEST_TICK: Duration = Duration::from_millis(5);

pub struct World {
    pub journal: Arc<Journal>,
    pub network: Network,
    pub machines: Vec<Arc<Machine>>,
    /// Those of the clients' hosts, from the first step on.
    runtimes: Mutex<BTreeMap<Host, Handle>>,
    pub operator: Arc<Operator>,
    pub settings: Vec<Setting>,
    /// Ends the workloads.
    pub stop: CancellationToken,
    /// The node that lost its disk. A second such loss could take a majority.
    pub wiped: Mutex<Option<NodeId>>,
    /// How often each step of the workloads succeeded.
    pub work: Mutex<BTreeMap<&'static str, u64>>,
}

/// As likely in each decade from `least` to `most`.
pub fn draw_time(random: &mut Random, least: Duration, most: Duration) -> Duration {
    least.mul_f64(most.div_duration_f64(least).powf(random.random()))
}

pub fn one_of<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    *choices.choose(random).expect("there is a choice")
}

impl World {
    /// Also gives the simulation, with every host but the operator's.
    pub fn draw(
        folder: &Path,
        journal: Arc<Journal>,
        random: &mut Random,
    ) -> (Arc<Self>, Sim<'static>) {
        let [millis, micros] = [Duration::from_millis, Duration::from_micros];
        let latency = millis(one_of(random, &[2, 10, 30]));
        let mut sim = turmoil::Builder::new()
            .rng_seed(random.random())
            .tick_duration(one_of(random, &[millis(2), LONGEST_TICK, LONGEST_TICK]))
            .min_message_latency(millis(1))
            .max_message_latency(latency)
            .enable_random_order()
            .tcp_capacity(BACKLOG)
            .ephemeral_ports(10_000..=u16::MAX)
            .simulation_duration(Duration::MAX)
            .build();
        let network = Network::new(latency);
        let hosts = Vec::from_iter((1..=random.random_range(4..=5)).map(Host));
        let addresses = Vec::from_iter(hosts.iter().map(|host| host.address().to_string()));
        let machine = |(&host, address): (&Host, &String)| {
            let mut config = NodeConfig::new(folder, address);
            config.join = addresses.clone();
            config.memory_bytes = one_of(random, &[4 << 20, 64 << 20]);
            let longest_sync = draw_time(random, micros(100), micros(10_000));
            let folder = folder.join(host.0.to_string());
            let disk = Disk::new(&folder, longest_sync, Random::from_rng(random));
            Arc::new(Machine::new(
                host,
                config,
                disk,
                network.clone(),
                journal.clone(),
            ))
        };
        let machines = hosts.iter().zip(&addresses).map(machine).collect();
        let cluster = Cluster::new(
            addresses,
            network.dialer(OPERATOR_HOST, CancellationToken::new()),
        );
        let world = Arc::new(Self {
            runtimes: Mutex::default(),
            operator: Operator::new(cluster, journal.clone()),
            journal,
            network,
            machines,
            settings: vec![
                Setting::Ranges(random.random_range(1..=2)),
                Setting::PageBytes(1 << 10),
                Setting::SplitBytes(one_of(random, &[8 << 10, 32 << 10])),
                Setting::DeadAfterMs(one_of(random, &[2000, 5000, 600_000])),
                Setting::LeaseTtlMs(one_of(random, &[1000, 4000])),
                Setting::ScrubEveryMs(one_of(random, &[5000, 600_000])),
            ],
            stop: CancellationToken::new(),
            wiped: Mutex::default(),
            work: Mutex::default(),
        });
        for machine in world.machines.clone() {
            sim.host(machine.host.ip(), move || machine.clone().software());
        }
        for host in CLIENT_HOSTS {
            let world = world.clone();
            sim.client(host.ip(), async move {
                world.runtimes.lock().insert(host, Handle::current());
                std::future::pending().await
            });
        }
        (world, sim)
    }

    pub fn node_hosts(&self) -> impl Iterator<Item = Host> {
        self.machines.iter().map(|machine| machine.host)
    }

    /// A new client, for use on `host` alone.
    pub fn client(&self, host: Host) -> Cluster {
        let addresses = self.node_hosts().map(|host| host.address().to_string());
        let dialer = self.network.dialer(host, CancellationToken::new());
        Cluster::new(addresses.collect(), dialer).with_patience(index::PATIENCE)
    }

    pub fn runtime_of(&self, host: Host) -> Handle {
        self.runtimes.lock()[&host].clone()
    }

    /// The machine that the last status puts this node on.
    pub fn machine_of(&self, id: NodeId) -> Option<&Machine> {
        let status = self.operator.status_since(0)?;
        let node = status.nodes.iter().find(|node| node.id == id)?;
        let is_there = |machine: &&Arc<Machine>| machine.host.address().to_string() == node.address;
        self.machines.iter().find(is_there).map(Arc::as_ref)
    }

    pub fn count(&self, step: &'static str) {
        *self.work.lock().entry(step).or_default() += 1;
    }
}
