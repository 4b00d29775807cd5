//! One run: a new cluster, workloads under faults, healing, and the checks.

use std::{sync::Arc, thread, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use rand::SeedableRng;
use tenprint_client::{Cluster, Dialer, Space};
use tenprint_protocol::admin::AdminRequest;
use tenprint_testkit::Sandbox;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{
    budget::{Budget, PATIENCE},
    check::{Anomaly, check_history},
    disk::Disk,
    evidence,
    faults::Nemesis,
    journal::Journal,
    network::{Network, Party},
    nodes::Nodes,
    operator::{Operator, groups},
    plan::{Plan, Random},
    report::Report,
    stage::Stage,
    workload::{
        backups::{self, Backups},
        commands::Commands,
        index,
    },
};

const SPACE: &str = "chaos";
/// A run that has failed already need not wait long for a cluster that may never heal.
const PATIENCE_AFTER_VIOLATION: Duration = Duration::from_secs(10);

/// Runs one seed. An error means that the run could not be made, and proves nothing.
pub fn run(plan: &Plan, seed: u64) -> Result<Report> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let sandbox = Sandbox::new_in(&plan.binary, &plan.scratch);
    let stage = Stage {
        plan: plan.clone(),
        journal: Arc::new(Journal::new()),
        stop: CancellationToken::new(),
        network: Network::new(runtime.handle().clone())?,
        runtime,
        repository: Disk::new(sandbox.path("store"), plan.needs_images())?,
        sandbox,
    };
    let performed = stage.perform(Random::seed_from_u64(seed));
    let mut records = std::mem::take(&mut *stage.journal.records());
    records.violations.extend(check_history(&records.calls));
    records.violations.sort_by_key(|violation| violation.at_us);
    let mut report = Report::of(seed, &records);
    report.errors.extend(
        performed
            .err()
            .map(|error| format!("seed {seed}: {error:#}")),
    );
    evidence::save(&stage, seed, &report, &records)?;
    Ok(report)
}

impl Stage {
    fn perform(&self, mut random: Random) -> Result<()> {
        let nodes = Nodes::start(self)?;
        let cluster = Cluster::new(nodes.addresses(), Dialer::loopback());
        let operator = Operator::new(cluster, self.journal.clone());
        let commands = Commands::new(self, nodes.addresses());
        let mut spaces = self.found(&nodes, &operator, &commands)?;
        let backups = Backups::new(self, &commands);
        let mut fork = || Random::from_rng(&mut random);
        let mut nemesis = Nemesis::new(self, &operator, &commands, nodes, fork());

        let space = spaces.pop().context("there is no client")?;
        let every = Duration::from_millis(if self.plan.is_failover() { 50 } else { 400 });
        let probe = self.runtime.spawn(index::probe(
            space.clone(),
            self.journal.clone(),
            every,
            self.stop.clone(),
        ));
        let clients = self.start_index_clients(spaces, &mut fork);
        self.runtime.spawn(
            self.stop
                .clone()
                .run_until_cancelled_owned(operator.clone().stir(fork())),
        );
        thread::scope(|scope| {
            let stop = self.stop.clone().drop_guard();
            let (backups, random) = (&backups, fork());
            scope.spawn(move || backups.prune_repeatedly(random));
            let writers = Vec::from_iter((0..backups::CLIENTS).map(|client| {
                let random = fork();
                scope.spawn(move || backups.back_up_repeatedly(client, random))
            }));
            // Whatever went wrong, a paused client must not keep its thread waiting.
            nemesis
                .run()
                .inspect_err(|_| commands.processes().clear())?;
            drop(stop);
            writers
                .into_iter()
                .try_for_each(|writer| writer.join().ok().context("a workload panicked")?)
        })?;
        clients
            .into_iter()
            .try_for_each(|client| self.runtime.block_on(client))?;

        let mut budget = Budget::new(if self.has_failed() {
            PATIENCE_AFTER_VIOLATION
        } else {
            PATIENCE
        });
        match self.heal(&mut nemesis, &operator, &space, &probe, &mut budget)? {
            Ok(()) => backups.check_finally(&mut budget)?,
            Err(_) if self.has_failed() => {}
            Err(cause) => self.journal.violation(Anomaly::NotHealed, cause),
        }
        nemesis.tend()?;
        nemesis.nodes.check_logs()
    }

    /// Founds the cluster and the repository. Opens the space once for each client, and once more.
    fn found(
        &self,
        nodes: &Nodes<'_>,
        operator: &Arc<Operator>,
        commands: &Commands<'_>,
    ) -> Result<Vec<Space>> {
        let mut budget = Budget::new(PATIENCE);
        let init = || operator.ask(AdminRequest::Init(self.plan.settings()));
        self.runtime.spawn(operator.clone().watch());
        let is_whole = || {
            let status = operator.status_since(0);
            status.is_some_and(|status| {
                status.healthy && status.settled && status.nodes.len() == nodes.all.len()
            })
        };
        while self.runtime.block_on(init()).is_none() {
            ensure!(
                budget.pause_after_attempt(),
                "the cluster cannot be founded"
            );
        }
        while !is_whole() {
            ensure!(
                budget.pause(),
                "the new cluster does not settle: {:?}",
                operator.status_since(0)
            );
        }
        let heard = (0..nodes.all.len()).all(|place| self.network.has_heard(Party(place)));
        ensure!(
            heard,
            "the nodes do not dial from their own addresses, so no link could be cut"
        );
        let record = commands.run(&["init", "--no-encryption"]);
        ensure!(record.succeeded(), "{}", record.failure());

        let open = |number| loop {
            let dialer =
                Dialer::loopback().with_loopback_source(self.network.host(Party::client(number)));
            let cluster = Cluster::new(nodes.addresses(), dialer).with_patience(index::PATIENCE);
            match self.runtime.block_on(cluster.space(SPACE)) {
                Ok(space) => return Ok(space),
                Err(error) if !budget.pause_after_attempt() => {
                    bail!("cannot open the space: {error}")
                }
                Err(_) => {}
            }
        };
        (0..=index::WRITERS + index::READERS).map(open).collect()
    }

    fn start_index_clients(
        &self,
        spaces: Vec<Space>,
        mut fork: impl FnMut() -> Random,
    ) -> Vec<JoinHandle<()>> {
        let start = |(number, space)| {
            let (journal, duration) = (self.journal.clone(), self.plan.duration);
            let client = index::Client {
                number,
                space,
                journal,
                random: fork(),
                duration,
            };
            self.runtime.spawn(client.run(self.stop.clone()))
        };
        spaces.into_iter().enumerate().map(start).collect()
    }

    fn has_failed(&self) -> bool {
        let records = self.journal.records();
        !records.violations.is_empty() || !check_history(&records.calls).is_empty()
    }

    /// Waits until the cluster is healthy and at rest, its replicas are compared, and
    /// all of the index is read. The inner error says what it was still waiting for.
    fn heal(
        &self,
        nemesis: &mut Nemesis<'_>,
        operator: &Operator,
        space: &Space,
        probe: &JoinHandle<()>,
        budget: &mut Budget,
    ) -> Result<Result<(), String>> {
        let mut since_us = self.journal.now_us();
        loop {
            nemesis.tend()?;
            let (cause, has_time) = match operator.status_since(since_us) {
                Some(status) if status.healthy && status.settled && probe.is_finished() => {
                    let examined = self.runtime.block_on(async {
                        for (range, _) in groups(&status) {
                            operator.verify(range).await?;
                        }
                        index::read_everything(space, &self.journal).await
                    });
                    let Err(cause) = examined else {
                        return Ok(Ok(()));
                    };
                    since_us = self.journal.now_us();
                    (cause, budget.pause_after_attempt())
                }
                Some(status) => {
                    let cause = format!(
                        "problems: {:?}; moves: {:?}; settled: {}",
                        status.problems, status.moves, status.settled
                    );
                    (cause, budget.pause())
                }
                None => ("the coordinator does not answer".into(), budget.pause()),
            };
            if !has_time {
                self.keep_status(operator)?;
                return Ok(Err(cause));
            }
        }
    }

    /// Puts the last status beside the nodes' logs.
    fn keep_status(&self, operator: &Operator) -> Result<()> {
        let status = serde_json::to_string_pretty(&operator.status_since(0))?;
        self.sandbox.write("last-status.log", status);
        Ok(())
    }
}
