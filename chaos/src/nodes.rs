//! The node processes, and what a supervisor does when one of them ends.

use std::{
    fs::{self, File},
    io::Write,
    net::SocketAddr,
    path::PathBuf,
    time::Duration,
};

use anyhow::Result;
use tenprint_testkit::{Running, Signal};

use crate::{
    budget::Budget, check::Anomaly, disk::Disk, machine::Machine, network::Party, setup::Feature,
    stage::Stage,
};

/// In a run with two versions, this many founders have the older one. They are the last.
const OLD_FOUNDERS: usize = 3;

/// One machine. It keeps its place, address and disk through restarts and wipes.
pub struct Node {
    /// Before the disk, so that it dies before the disk is unmounted.
    process: Option<Running>,
    pub disk: Disk,
    pub machine: Machine,
    /// It runs the earlier release.
    pub is_old: bool,
    listen: SocketAddr,
    pub address: String,
    pub log: PathBuf,
    pub service: Service,
    /// Its present data folder was tampered with.
    pub is_corrupted: bool,
    pub was_ever_corrupted: bool,
    /// The operator has asked for the node in its present data folder to be removed.
    pub may_be_removed: bool,
    /// Its disk fails now.
    pub is_failing: bool,
    /// Its disk has failed since it last started.
    pub has_met_failure: bool,
    started_on_full_disk: bool,
    /// It could not go on for lack of room, or for its disk's errors.
    waits_for_disk: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Service {
    Active,
    Draining,
    /// Never started again.
    Retired,
}

impl Node {
    pub fn data(&self) -> PathBuf {
        self.disk.root().join("data")
    }

    pub fn is_up(&self) -> bool {
        self.process.is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        if let Some(process) = &mut self.process {
            process.signal(signal);
        }
    }
}

pub struct Nodes<'a> {
    stage: &'a Stage,
    pub all: Vec<Node>,
}

impl<'a> Nodes<'a> {
    /// Starts the nodes that found the cluster.
    pub fn start(stage: &'a Stage) -> Result<Self> {
        let mut nodes = Self {
            stage,
            all: Vec::new(),
        };
        let founders = stage.setup.founders();
        for place in 0..founders {
            nodes.add()?;
            nodes.all[place].is_old =
                stage.setup.has(Feature::TwoVersions) && place >= founders - OLD_FOUNDERS;
        }
        nodes.start_all()?;
        Ok(nodes)
    }

    /// Adds a machine that is not started yet, and returns its place.
    pub fn add(&mut self) -> Result<usize> {
        let place = self.all.len();
        let (listen, address) = self.stage.network.add_node(Party(place))?;
        let root = self.stage.sandbox.path(format!("node-{place}"));
        self.all.push(Node {
            process: None,
            log: root.with_extension("log"),
            disk: Disk::new(root, self.stage.plan.needs_images())?,
            machine: Machine::new(&self.stage.sandbox),
            is_old: false,
            listen,
            address: address.to_string(),
            service: Service::Active,
            is_corrupted: false,
            was_ever_corrupted: false,
            may_be_removed: false,
            is_failing: false,
            has_met_failure: false,
            started_on_full_disk: false,
            waits_for_disk: false,
        });
        Ok(place)
    }

    pub fn addresses(&self) -> Vec<String> {
        let in_service = self
            .all
            .iter()
            .filter(|node| node.service != Service::Retired);
        in_service.map(|node| node.address.clone()).collect()
    }

    /// The places of the nodes that have a process, paused or not.
    pub fn up(&self) -> Vec<usize> {
        (0..self.all.len())
            .filter(|&place| self.all[place].is_up())
            .collect()
    }

    pub fn start_all(&mut self) -> Result<()> {
        (0..self.all.len()).try_for_each(|place| self.start_one(place))
    }

    /// Starts a node, unless it is up or retired.
    pub fn start_one(&mut self, place: usize) -> Result<()> {
        let (join, node) = (self.addresses().join(","), &mut self.all[place]);
        if node.is_up() || node.service == Service::Retired {
            return Ok(());
        }
        let mut log = File::options().create(true).append(true).open(&node.log)?;
        writeln!(
            log,
            "--- started at {} ms",
            self.stage.journal.now_us() / 1000
        )?;
        let (stage, memory) = (self.stage, self.stage.setup.node_memory());
        let sandbox = match stage.plan.old_binary.as_ref().filter(|_| node.is_old) {
            Some(binary) => stage.sandbox.with_binary(binary),
            None => stage.sandbox.clone(),
        };
        let (listen, certificate) = (node.listen.to_string(), stage.certificate("node"));
        let mut run = sandbox
            .run(["node", "--verbose", "--memory", memory, "--join", &join])
            .args(["--listen", &listen, "--advertise", &node.address, "--data"])
            .arg(node.data())
            .env(
                "TENPRINT_PLANTED_BUG",
                stage.plan.plant.as_deref().unwrap_or_default(),
            );
        if !certificate.is_empty() {
            run = run.args(["--certs", &certificate]);
        }
        if stage.setup.has(Feature::LargeFile) && !node.is_old {
            // It then advises backups to roll.
            run = run.args(["--least-lap", "200ms"]);
        }
        (node.started_on_full_disk, node.waits_for_disk) = (node.disk.is_filled(), false);
        node.has_met_failure = node.is_failing;
        let run = node.machine.host(run);
        node.process = Some(run.configure(|command| command.stderr(log)).spawn());
        Ok(())
    }

    /// Restarts a node with the newer release, at once or after it has handed its leads over.
    pub fn upgrade(&mut self, place: usize, signal: Signal) -> Result<()> {
        self.all[place].signal(signal);
        // A paused node, or one whose disk hangs, never gets to the end.
        let mut budget = Budget::new(Duration::from_secs(2));
        while (self.all[place].process.as_mut()).is_some_and(Running::is_running) && budget.pause()
        {
        }
        self.kill(&[place]);
        self.all[place].is_old = false;
        self.start_one(place)
    }

    /// The places of the nodes in service that run the earlier release.
    pub fn old(&self) -> Vec<usize> {
        let is_old = |node: &Node| node.is_old && node.service != Service::Retired;
        Vec::from_iter((0..self.all.len()).filter(|&place| is_old(&self.all[place])))
    }

    /// SIGKILL, to all of them before any is waited for.
    pub fn kill(&mut self, places: &[usize]) {
        for &place in places {
            self.all[place].signal(Signal::KILL);
        }
        for &place in places {
            self.all[place].process = None;
        }
    }

    pub fn wipe(&mut self, place: usize) -> Result<()> {
        self.kill(&[place]);
        let node = &mut self.all[place];
        if node.data().exists() {
            fs::remove_dir_all(node.data())?;
        }
        (node.is_corrupted, node.may_be_removed) = (false, false);
        Ok(File::open(node.disk.root())?.sync_all()?)
    }

    /// Deals with nodes that have ended by themselves.
    ///
    /// A node may refuse to start on a full disk, and stop on one that fails. It is started again
    /// once the disk is sound. It may give up on a data folder that was tampered with or whose node
    /// was removed, and is then started with an empty one, as it asks. Any other end is a violation.
    pub fn supervise(&mut self) -> Result<()> {
        for place in 0..self.all.len() {
            let node = &mut self.all[place];
            if node.waits_for_disk && !node.disk.is_filled() && !node.is_failing {
                self.start_one(place)?;
            } else if node
                .process
                .take_if(|process| !process.is_running())
                .is_some()
            {
                self.explain_end(place)?;
            }
        }
        Ok(())
    }

    fn explain_end(&mut self, place: usize) -> Result<()> {
        let node = &mut self.all[place];
        let log = String::from_utf8_lossy(&fs::read(&node.log)?).into_owned();
        let last_words = log.lines().last().unwrap_or_default();
        let says = |words: &[&str]| words.iter().any(|it| last_words.contains(it));
        if node.started_on_full_disk && says(&["No space left"])
            || node.has_met_failure && says(&["Input/output error", "Read-only file system"])
        {
            node.waits_for_disk = true;
        } else if node.is_corrupted && says(&["damaged", "older copy"])
            || node.may_be_removed && says(&["was removed"])
        {
            self.wipe(place)?;
            self.start_one(place)?;
        } else if node.service != Service::Retired {
            let detail = format!("node-{place} ended by itself: {last_words}");
            self.stage.journal.violation(Anomaly::Crash, detail);
        }
        Ok(())
    }

    /// Reports panics, and damage on nodes whose files nobody touched.
    pub fn check_logs(&self) -> Result<()> {
        for (place, node) in self.all.iter().enumerate() {
            let log = fs::read(&node.log).unwrap_or_default();
            let is_alarming = |line: &&str| {
                line.contains("panicked at")
                    || line.contains("is damaged") && !node.was_ever_corrupted
            };
            if let Some(line) = String::from_utf8_lossy(&log).lines().find(is_alarming) {
                self.stage
                    .journal
                    .violation(Anomaly::Crash, format!("node-{place}: {line}"));
            }
        }
        Ok(())
    }
}
