//! One run: a new cluster, workloads under faults, healing, and the checks.

use std::{
    sync::{Arc, mpsc},
    thread::{self, ScopedJoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use rand::SeedableRng;
use tenprint_client::{Cluster, Space};
use tenprint_protocol::admin::{AdminRequest, ClusterStatus, Problem};
use tokio::task::JoinHandle;

use crate::{
    budget::{Budget, PATIENCE},
    check::{Anomaly, check_history},
    evidence,
    faults::Nemesis,
    network::Party,
    nodes::Nodes,
    operator::{Operator, groups},
    plan::{Plan, Random},
    report::Report,
    setup::{Feature, Setup},
    stage::Stage,
    workload::{
        backups::Backups,
        bulk::{self, Bulk},
        commands::Commands,
        copies::Copies,
        errands, index,
    },
};

const SPACE: &str = "chaos";
/// A run that has failed already need not wait long for a cluster that may never heal.
const PATIENCE_AFTER_VIOLATION: Duration = Duration::from_secs(10);

/// Runs one seed. An error means that the run could not be made, and proves nothing.
pub fn run(plan: &Plan, seed: u64) -> Result<Report> {
    let mut random = Random::seed_from_u64(seed);
    let drawn = Setup::draw(&mut random, plan.old_binary.is_some());
    let stage = Stage::new(plan, plan.setup.clone().unwrap_or(drawn))?;
    let performed = stage.perform(random);
    let mut records = std::mem::take(&mut *stage.journal.records());
    records.violations.extend(check_history(&records.calls));
    records.violations.sort_by_key(|violation| violation.at_us);
    let mut report = Report::of(seed, &records);
    report.setups = stage.setup.features().map(|it| (it, 1)).collect();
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
        let cluster = Cluster::new(nodes.addresses(), self.dialer()?);
        let operator = Operator::new(cluster.clone(), self.journal.clone());
        let commands = Commands::new(self, nodes.addresses());
        let mut fork = || Random::from_rng(&mut random);
        let mut spaces = self.found(&nodes, &operator)?;
        let backups = Backups::new(self, &commands)?;
        let copies =
            (self.setup.has(Feature::Copy)).then(|| Copies::new(self, &commands, &backups, fork()));
        let mut copies = copies.transpose()?;
        let bulk = self.start_bulk_client(&cluster, fork())?;
        let (sender, errands) = mpsc::sync_channel(0);
        let mut nemesis = Nemesis::new(self, &operator, &commands, nodes, sender, fork());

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
        let dropped = thread::scope(|scope| {
            let stop = self.stop.clone().drop_guard();
            let (backups, commands, operator, random) = (&backups, &commands, &*operator, fork());
            scope.spawn(move || backups.prune_repeatedly(random));
            let mut writers = Vec::from_iter(backups.clients().map(|client| {
                let random = fork();
                scope.spawn(move || backups.back_up_repeatedly(client, random))
            }));
            writers
                .extend((copies.as_mut()).map(|copies| scope.spawn(|| copies.copy_repeatedly())));
            let random = fork();
            let errands =
                scope.spawn(move || errands::run(self, commands, operator, errands, random));
            // Whatever went wrong, a paused client must not keep its thread waiting.
            nemesis
                .run()
                .inspect_err(|_| commands.processes().clear())?;
            drop(stop);
            for writer in writers {
                joined(writer, &mut nemesis)??;
            }
            joined(errands, &mut nemesis)
        })?;
        clients
            .into_iter()
            .try_for_each(|client| self.runtime.block_on(client))?;
        let bulk = bulk.map(|bulk| self.runtime.block_on(bulk)).transpose()?;

        let mut budget = Budget::new(if self.has_failed() {
            PATIENCE_AFTER_VIOLATION
        } else {
            PATIENCE
        });
        let read_everything = async || {
            if let Some(bulk) = &bulk {
                bulk.read_everything().await?;
            }
            errands::check_dropped(self, &cluster, &dropped).await?;
            index::read_everything(&space, &self.journal).await
        };
        match self.heal(
            &mut nemesis,
            &operator,
            &probe,
            read_everything,
            &mut budget,
        )? {
            Ok(()) => {
                backups.check_finally(&mut budget)?;
                (copies.as_mut()).map_or(Ok(()), |copies| copies.check_finally(&mut budget))?;
            }
            Err(_) if self.has_failed() => {}
            Err(cause) => self.journal.violation(Anomaly::NotHealed, cause),
        }
        nemesis.tend()?;
        nemesis.nodes.check_logs()
    }

    /// Tiny ranges would split thousands of times over one of its batches.
    fn start_bulk_client(
        &self,
        cluster: &Cluster,
        random: Random,
    ) -> Result<Option<JoinHandle<Bulk>>> {
        if self.setup.has(Feature::Tiny) {
            return Ok(None);
        }
        let cluster = cluster.clone().with_patience(bulk::PATIENCE);
        let space = self.runtime.block_on(cluster.space(bulk::SPACE))?;
        let bulk = Bulk::new(space, self.journal.clone(), random);
        Ok(Some(self.runtime.spawn(bulk.run(self.stop.clone()))))
    }

    /// Founds the cluster. Opens the space once for each client, and once more.
    fn found(&self, nodes: &Nodes<'_>, operator: &Arc<Operator>) -> Result<Vec<Space>> {
        let mut budget = Budget::new(PATIENCE);
        let settings = [self.setup.settings(), self.plan.times()].concat();
        let init = || operator.ask(AdminRequest::Init(settings.clone()));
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

        let open = |number| loop {
            let dialer = self
                .dialer()?
                .with_loopback_source(self.network.host(Party::client(number)));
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
        probe: &JoinHandle<()>,
        read_everything: impl AsyncFn() -> Result<(), String>,
        budget: &mut Budget,
    ) -> Result<Result<(), String>> {
        let mut since_us = self.journal.now_us();
        loop {
            nemesis.tend()?;
            let (cause, has_time) = match operator.status_since(since_us) {
                Some(status) if is_at_rest(&status) && probe.is_finished() => {
                    let examined = self.runtime.block_on(async {
                        for (range, _) in groups(&status) {
                            operator.verify(range).await?;
                        }
                        operator.await_newest_version().await?;
                        read_everything().await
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

/// A repository that waits for its rebuild is for the checks of the repositories, which follow.
fn is_at_rest(status: &ClusterStatus) -> bool {
    let asks_for_rebuild = |problem: &Problem| problem.remedy.contains("rebuild-index");
    status.settled && status.problems.iter().all(asks_for_rebuild)
}

/// Waits for a workload, whose last command may need a node that has yet to be started again.
fn joined<T>(workload: ScopedJoinHandle<'_, T>, nemesis: &mut Nemesis<'_>) -> Result<T> {
    while !workload.is_finished() {
        nemesis.tend()?;
        thread::sleep(Duration::from_millis(20));
    }
    workload.join().ok().context("a workload panicked")
}
