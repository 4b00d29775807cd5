//! One seed: a new cluster, workloads under faults, healing, and the checks.

use std::{fs, path::Path, sync::Arc, thread, time::Duration};

use parking_lot::Mutex;
use rand::SeedableRng;
use tenprint_chaos::{
    check::{Anomaly, check_history},
    journal::Journal,
    operator::groups,
    plan::Random,
    workload::index,
};
use tenprint_client::Space;
use tenprint_protocol::{
    admin::{AdminRequest, ClusterStatus, NodeState},
    catalogue::Purpose,
    simulation,
};
use tokio::{
    sync::oneshot,
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing_subscriber::filter::Targets;

use crate::{
    alarms, faults, hooks,
    machine::{self, Machines},
    report::Report,
    workload::{
        ROLES, SPACE, drops,
        leases::{self, Ledger},
        open,
    },
    world::{CLIENT_HOSTS, OPERATOR_HOST, World},
};

/// How long a cluster gets to come up, and to heal after the last fault.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(100);

/// Runs a seed, with its files in `folder`. A process can do that only once, since tokio seeds from a counter.
pub fn run(seed: u64, duration: Duration, folder: &Path, log: Option<Targets>) -> Report {
    // On a new thread, which has drawn no keys for its hash tables yet.
    let outcome =
        thread::scope(|scope| scope.spawn(|| simulate(seed, duration, folder, log)).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn simulate(seed: u64, duration: Duration, folder: &Path, log: Option<Targets>) -> Report {
    let mut random = Random::seed_from_u64(seed);
    hooks::install(Random::from_rng(&mut random), machine::running_wall_skew_ms);
    let journal = Arc::new(Journal::new());
    alarms::install(&journal, log);
    simulation::install(&Machines);
    let (world, mut sim) = World::draw(folder, journal, &mut random);
    world.machines.iter().for_each(|machine| machine.boot());
    let mut run = Run {
        world: world.clone(),
        ledger: Arc::default(),
        random,
        awaited: String::new(),
    };
    let (sender, mut report) = oneshot::channel();
    sim.client(OPERATOR_HOST.ip(), async move {
        run.perform(duration).await;
        drop(sender.send(run.judge(seed)));
        Ok(())
    });
    loop {
        world.network.apply(&sim);
        world
            .machines
            .iter()
            .for_each(|machine| machine.apply(&mut sim));
        sim.step().expect("no host's software fails");
        hooks::set_elapsed(sim.elapsed());
        if let Ok(report) = report.try_recv() {
            let threads = fs::read_dir("/proc/self/task").map_or(0, Iterator::count);
            assert_eq!(
                threads, 2,
                "something has started a thread, which no seed governs"
            );
            // The process is about to end.
            std::mem::forget(sim);
            return report;
        }
    }
}

struct Run {
    world: Arc<World>,
    ledger: Arc<Mutex<Ledger>>,
    random: Random,
    /// What is being waited for, in case it never comes.
    awaited: String,
}

impl Run {
    fn fork(&mut self) -> Random {
        Random::from_rng(&mut self.random)
    }

    async fn perform(&mut self, duration: Duration) {
        let world = self.world.clone();
        let performed = async {
            let (clients, space) = timeout(PATIENCE, self.found(duration)).await?;
            let stir = world.operator.clone().stir(self.fork());
            tokio::spawn(world.stop.clone().run_until_cancelled_owned(stir));
            faults::inject(&world, duration, self.fork()).await;
            world.stop.cancel();
            tracing::info!("the faults are over");
            timeout(PATIENCE, self.heal(clients, &space)).await
        };
        if performed.await.is_err() {
            let detail = format!("waited in vain for {}", self.awaited);
            world.journal.violation(Anomaly::NotHealed, detail);
        }
    }

    /// Founds the cluster and starts its clients. Also gives their space.
    async fn found(&mut self, duration: Duration) -> (JoinSet<()>, Space) {
        let world = self.world.clone();
        self.awaited = "the cluster to be founded".into();
        let init = AdminRequest::Init(world.settings.clone());
        while world.operator.ask(init.clone()).await.is_none() {
            sleep(POLL).await;
        }
        tokio::spawn(world.operator.clone().watch());
        self.settle().await;

        self.awaited = "the spaces to open".into();
        let cluster = world.client(OPERATOR_HOST);
        while leases::apply(&cluster, Purpose::Backup, 0).await.is_none() {
            sleep(POLL).await;
        }
        open(&cluster, leases::SPACE).await;
        let space = open(&cluster, SPACE).await;
        (self.start_clients(duration), space)
    }

    fn start_clients(&mut self, duration: Duration) -> JoinSet<()> {
        let mut clients = JoinSet::new();
        for (role, host) in ROLES.into_iter().zip(CLIENT_HOSTS.into_iter().cycle()) {
            let (world, ledger, random) = (self.world.clone(), self.ledger.clone(), self.fork());
            let client = role.play(world.clone(), world.client(host), ledger, random, duration);
            clients.spawn_on(client, &world.runtime_of(host));
        }
        clients
    }

    /// Waits until the clients have ended, the cluster is at rest, its replicas are compared and its entries read.
    async fn heal(&mut self, clients: JoinSet<()>, space: &Space) {
        self.settle().await;
        self.awaited = "the clients' last requests".into();
        clients.join_all().await;
        loop {
            let status = self.settle().await;
            let examined = async {
                for (range, _) in groups(&status) {
                    self.world.operator.verify(range).await?;
                }
                let cluster = self.world.client(OPERATOR_HOST);
                let dropped = drops::check_finally(&self.world, &cluster).await;
                dropped.map_err(|error| error.to_string())?;
                index::read_everything(space, &self.world.journal).await
            };
            match examined.await {
                Ok(()) => return,
                Err(cause) => self.awaited = format!("a last look: {cause}"),
            }
        }
    }

    /// Waits for a healthy cluster at rest, on all machines. Does what its status asks of an operator.
    async fn settle(&mut self) -> Arc<ClusterStatus> {
        let (world, since_us) = (&self.world, self.world.journal.now_us());
        loop {
            sleep(POLL).await;
            let Some(status) = world.operator.status_since(since_us) else {
                continue;
            };
            let is_up = status.nodes.iter().all(|node| node.state == NodeState::Up);
            let is_whole = is_up && status.nodes.len() == world.machines.len();
            if is_whole && status.healthy && status.settled {
                return status;
            }
            self.awaited = format!("a cluster at rest: {status:?}");
            for node in &status.nodes {
                let request = match node.state {
                    _ if Some(node.id) == *world.wiped.lock() => AdminRequest::Remove(node.id),
                    NodeState::Draining | NodeState::Drained => AdminRequest::Undrain(node.id),
                    _ => continue,
                };
                world.operator.ask(request).await;
            }
        }
    }

    fn judge(&self, seed: u64) -> Report {
        let mut records = std::mem::take(&mut *self.world.journal.records());
        records.calls.append(&mut self.ledger.lock().calls);
        records.violations.extend(check_history(&records.calls));
        records.violations.sort_by_key(|violation| violation.at_us);
        let simulated = Duration::from_micros(self.world.journal.now_us());
        Report::of(seed, &records, &self.world.work.lock(), simulated)
    }
}
