//! The node processes, and what a supervisor does when one of them ends.

use std::{
    fs::{self, File},
    io::Write,
    net::SocketAddr,
    path::PathBuf,
};

use anyhow::Result;
use tenprint_testkit::{Running, SickDisk, Signal};

use crate::{check::Anomaly, disk::Disk, network::Party, plan::Kind, stage::Stage};

const FOUNDERS: usize = 5;

/// One machine. It keeps its place, address and disk through restarts and wipes.
pub struct Node {
    /// Before the disk, so that it dies before the disk is unmounted.
    process: Option<Running>,
    pub disk: Disk,
    /// Only in a run whose disks may hang.
    pub syncs: Option<SickDisk>,
    listen: SocketAddr,
    pub address: String,
    pub log: PathBuf,
    pub service: Service,
    /// Its present data folder was tampered with.
    pub is_corrupted: bool,
    pub was_ever_corrupted: bool,
    started_on_full_disk: bool,
    /// It could not start for lack of room.
    waits_for_room: bool,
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
        for _ in 0..FOUNDERS {
            nodes.add()?;
        }
        nodes.start_all()?;
        Ok(nodes)
    }

    /// Adds a machine that is not started yet, and returns its place.
    pub fn add(&mut self) -> Result<usize> {
        let place = self.all.len();
        let (listen, address) = self.stage.network.add_node(Party(place))?;
        let root = self.stage.sandbox.path(format!("node-{place}"));
        let may_hang = self.stage.plan.kinds.contains(&Kind::DiskHang);
        self.all.push(Node {
            process: None,
            log: root.with_extension("log"),
            disk: Disk::new(root, self.stage.plan.needs_images())?,
            syncs: may_hang.then(|| SickDisk::new(&self.stage.sandbox)),
            listen,
            address: address.to_string(),
            service: Service::Active,
            is_corrupted: false,
            was_ever_corrupted: false,
            started_on_full_disk: false,
            waits_for_room: false,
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
        let run =
            (self
                .stage
                .sandbox
                .run(["node", "--verbose", "--memory", "16M", "--join", &join]))
            .args([
                "--listen",
                &node.listen.to_string(),
                "--advertise",
                &node.address,
                "--data",
            ])
            .arg(node.data())
            .env(
                "TENPRINT_PLANTED_BUG",
                self.stage.plan.plant.as_deref().unwrap_or_default(),
            );
        (node.started_on_full_disk, node.waits_for_room) = (node.disk.is_filled(), false);
        let env = node.syncs.iter().flat_map(SickDisk::env);
        node.process = Some(
            run.configure(|command| command.envs(env).stderr(log))
                .spawn(),
        );
        Ok(())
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
        node.is_corrupted = false;
        Ok(File::open(node.disk.root())?.sync_all()?)
    }

    /// Deals with nodes that have ended by themselves.
    ///
    /// A node may refuse to start on a full disk, and may give up on a data folder
    /// that was tampered with. It is then started again once there is room, or
    /// with an empty folder, as its message asks. Any other end is a violation.
    pub fn supervise(&mut self) -> Result<()> {
        for place in 0..self.all.len() {
            let node = &mut self.all[place];
            if node.waits_for_room && !node.disk.is_filled() {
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
        if node.started_on_full_disk && last_words.contains("No space left") {
            node.waits_for_room = true;
        } else if node.is_corrupted
            && ["damaged", "older copy"]
                .iter()
                .any(|it| last_words.contains(it))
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
