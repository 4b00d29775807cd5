//! The faults, and their seeded schedule.
//!
//! The seed fixes which faults are drawn, and for how long. Whom a fault hits
//! depends on who leads at that moment, so a seed repeats a run only roughly.

mod damage;
mod links;
mod machines;
mod operations;
mod processes;
mod stores;

use std::{
    collections::BTreeSet,
    sync::mpsc::SyncSender,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use tenprint_protocol::{NodeId, admin::AdminRequest};
use tenprint_testkit::Signal;

use crate::{
    journal::FaultRecord,
    nodes::Nodes,
    operator::Operator,
    plan::{Kind, Random},
    stage::Stage,
    workload::{commands::Commands, errands::Errand},
};

const TICK: Duration = Duration::from_millis(20);
const AT_ONCE: usize = 2;
/// After this many faults comes a lull. Without it, few commands would get as far as their later steps.
const FAULTS_PER_BURST: usize = 6;
const LULL: Duration = Duration::from_secs(3);

/// Tries to inject a fault. `None` means that it has no target now.
type Inject = fn(&mut Nemesis<'_>) -> Result<Option<Injected>>;

impl Kind {
    fn faults(self) -> &'static [(&'static str, Inject)] {
        match self {
            Self::Kill => &[
                ("kill-leader", processes::kill_leader),
                ("kill-follower", processes::kill_follower),
                ("kill-coordinator", processes::kill_coordinator),
                ("kill-all", processes::kill_all),
                ("kill-client", processes::kill_client),
            ],
            Self::Pause => &[
                ("pause-node", processes::pause_node),
                ("pause-client", processes::pause_client),
            ],
            Self::Partition => &[
                ("partition-node", links::isolate),
                ("partition-halves", links::halves),
                ("partition-bridge", links::bridge),
                ("partition-one-way", links::one_way),
                ("partition-old-leader", links::old_leader),
            ],
            Self::Delay => &[("delay", links::delay)],
            Self::Membership => &[
                ("membership-add", processes::add_node),
                ("membership-drain", processes::drain_node),
                ("membership-wipe", damage::wipe),
            ],
            Self::Corrupt => &[
                ("corrupt-pages", damage::corrupt_pages),
                ("corrupt-log", damage::corrupt_log),
                ("corrupt-two-nodes", damage::corrupt_two),
            ],
            Self::DiskFull => &[
                ("disk-full-nodes", damage::fill_nodes),
                ("disk-full-repository", damage::fill_repository),
            ],
            Self::DiskHang => &[("disk-hang", machines::hang_disk)],
            Self::DiskSlow => &[("disk-slow", machines::slow_disk)],
            Self::DiskFail => &[
                ("disk-fail", machines::fail_disk),
                ("disk-read-only", machines::turn_read_only),
            ],
            Self::Power => &[
                ("power-node", damage::power_node),
                ("power-all", damage::power_all),
                ("power-repository", damage::power_repository),
                ("power-torn", damage::tear),
            ],
            Self::Store => &[
                ("store-errors", stores::fail),
                ("store-stall", stores::stall),
                ("store-late", stores::answer_late),
                ("store-lies", stores::lie),
                ("store-outage", stores::go_away),
            ],
            Self::Clock => &[
                ("clock-node", machines::shift_node_clock),
                ("clock-clients", machines::shift_clients_clock),
            ],
            Self::Operator => &[
                ("operator-remove", operations::remove),
                ("operator-undrain", operations::drain_and_undrain),
                ("operator-split", operations::split),
                ("operator-recover", operations::recover),
                ("operator-rebuild", operations::rebuild),
                ("operator-drop", operations::drop_space),
                ("operator-upgrade", operations::upgrade),
            ],
            Self::Failover => &[("failover", processes::fail_over)],
        }
    }
}

struct Injected {
    detail: String,
    /// The bounds of how long it lasts.
    lasts_ms: std::ops::Range<u64>,
    undo: Undo,
}

impl Injected {
    /// A fault that is over once it has struck.
    fn at_once(detail: impl Into<String>) -> Self {
        Self {
            detail: detail.into(),
            lasts_ms: 0..1,
            undo: Undo::Nothing,
        }
    }
}

enum Undo {
    Nothing,
    Start(Vec<usize>),
    ResumeNode(usize),
    ResumeClient(u64),
    Mend,
    RoomOnNodes(Vec<usize>),
    RoomInRepository,
    CureDisk(usize),
    MendStore,
    /// That of a node, or else of the clients.
    SetClock(Option<usize>),
    Undrain(NodeId),
}

struct Active {
    /// Its place in the journal.
    number: usize,
    until: Instant,
    undo: Undo,
}

/// Injects faults and undoes them.
pub struct Nemesis<'a> {
    stage: &'a Stage,
    operator: &'a Operator,
    commands: &'a Commands<'a>,
    pub nodes: Nodes<'a>,
    /// Draws the details of the fault at hand.
    random: Random,
    active: Vec<Active>,
    /// When the last fault was undone.
    calm_since_us: u64,
    /// When a drained node was last dealt with.
    retired_us: u64,
    /// The only machines whose data is destroyed with no recovery. They are too few for a majority.
    fragile: Vec<damage::Fragile>,
    /// The nodes that were destroyed ahead of a recovery, or that the operator asked to remove.
    given_up: BTreeSet<NodeId>,
    /// Takes one only while the operator has nothing else to do.
    errands: SyncSender<Errand>,
    /// The files that the store has lied about.
    lies: stores::Lies,
}

impl<'a> Nemesis<'a> {
    pub fn new(
        stage: &'a Stage,
        operator: &'a Operator,
        commands: &'a Commands<'a>,
        nodes: Nodes<'a>,
        errands: SyncSender<Errand>,
        mut random: Random,
    ) -> Self {
        let newer = Vec::from_iter((0..nodes.all.len()).filter(|&place| !nodes.all[place].is_old));
        let fragile = newer.sample(&mut random, stage.setup.fragile_machines());
        let fragile = fragile.copied().map(damage::Fragile::new).collect();
        Self {
            stage,
            operator,
            commands,
            nodes,
            random,
            active: Vec::new(),
            calm_since_us: 0,
            retired_us: 0,
            fragile,
            given_up: BTreeSet::new(),
            errands,
            lies: stores::Lies::default(),
        }
    }

    /// Injects faults for the run's duration, undoes what is left of them, and finishes any upgrade.
    pub fn run(&mut self) -> Result<()> {
        let mut schedule = Random::from_rng(&mut self.random);
        let (start, mut due) = (Instant::now(), Instant::now() + Duration::from_secs(1));
        while start.elapsed() < self.stage.plan.duration {
            sleep(TICK);
            self.tend()?;
            while let Some(over) = self
                .active
                .iter()
                .position(|fault| fault.until <= Instant::now())
            {
                self.undo(over)?;
            }
            if Instant::now() >= due && self.active.len() < AT_ONCE {
                self.random = Random::from_rng(&mut schedule);
                if self.inject()? {
                    due = self.next_due();
                }
            }
        }
        while !self.active.is_empty() {
            self.undo(0)?;
        }
        for place in self.nodes.old() {
            self.nodes.upgrade(place, Signal::TERM)?;
        }
        self.nodes.start_all()
    }

    fn next_due(&mut self) -> Instant {
        match self.active.iter().map(|fault| fault.until).max() {
            Some(end)
                if !self.stage.plan.is_failover()
                    && self.next_number().is_multiple_of(FAULTS_PER_BURST) =>
            {
                end + LULL
            }
            _ => Instant::now() + Duration::from_millis(self.random.random_range(200..1400)),
        }
    }

    /// Does an operator's chores: restarts nodes that asked for it, and retires drained ones.
    pub fn tend(&mut self) -> Result<()> {
        self.nodes.supervise()?;
        processes::retire_drained(self);
        Ok(())
    }

    /// Draws a fault. Says whether it found a target.
    fn inject(&mut self) -> Result<bool> {
        let faults = Vec::from_iter(self.stage.plan.kinds.iter().flat_map(|kind| kind.faults()));
        let Some(&&(name, inject)) = faults.choose(&mut self.random) else {
            return Ok(false);
        };
        let began_us = self.stage.journal.now_us();
        let Some(Injected {
            detail,
            lasts_ms,
            undo,
        }) = inject(self)?
        else {
            return Ok(false);
        };
        let until = Instant::now() + Duration::from_millis(self.random.random_range(lasts_ms));
        self.active.push(Active {
            number: self.next_number(),
            until,
            undo,
        });
        let record = FaultRecord {
            name,
            detail,
            began_us,
            ended_us: began_us,
        };
        self.stage.journal.records().faults.push(record);
        Ok(true)
    }

    fn next_number(&self) -> usize {
        self.stage.journal.records().faults.len()
    }

    fn undo(&mut self, place: usize) -> Result<()> {
        let Active { number, undo, .. } = self.active.remove(place);
        match undo {
            Undo::Nothing => {}
            Undo::Start(places) => places
                .into_iter()
                .try_for_each(|place| self.nodes.start_one(place))?,
            Undo::ResumeNode(place) => self.nodes.all[place].signal(Signal::CONT),
            Undo::ResumeClient(id) => {
                if let Some(client) = self.commands.processes().get_mut(&id) {
                    client.running.signal(Signal::CONT);
                }
            }
            Undo::Mend => self.stage.network.mend(number),
            Undo::RoomOnNodes(places) => places
                .into_iter()
                .try_for_each(|place| self.nodes.all[place].disk.make_room())?,
            Undo::CureDisk(place) => {
                self.nodes.all[place].machine.syncs.cure();
                self.nodes.all[place].is_failing = false;
            }
            Undo::RoomInRepository => {
                (self.stage.store.disk()).map_or(Ok(()), |it| it.make_room())?
            }
            Undo::MendStore => stores::mend(self.stage),
            Undo::SetClock(Some(place)) => self.nodes.all[place].machine.clock.shift(0),
            Undo::SetClock(None) => self.stage.clients.clock.shift(0),
            Undo::Undrain(id) => _ = self.ask(AdminRequest::Undrain(id)),
        }
        self.calm_since_us = self.stage.journal.now_us();
        self.stage.journal.records().faults[number].ended_us = self.calm_since_us;
        Ok(())
    }

    /// Says whether the cluster agreed in time.
    fn ask(&self, request: AdminRequest) -> bool {
        let reply = self.operator.ask(request);
        self.stage.runtime.block_on(reply).is_some()
    }

    /// The place of a node that is up.
    fn place_of(&self, id: NodeId) -> Option<usize> {
        let status = self.operator.status_since(0)?;
        let address = &status.nodes.iter().find(|node| node.id == id)?.address;
        self.nodes
            .all
            .iter()
            .position(|node| node.address == *address && node.is_up())
    }

    /// The place of some range's leader, by the last status.
    fn any_leader(&mut self) -> Option<usize> {
        let status = self.operator.status_since(0)?;
        let leader = status.ranges.choose(&mut self.random)?.leader?;
        self.place_of(leader)
    }

    fn coordinator(&self) -> Option<usize> {
        self.place_of(self.operator.status_since(0)?.coordinator.leader?)
    }

    /// A node that leads a range, or else the coordinator.
    fn any_target(&mut self) -> Option<usize> {
        if self.random.random_bool(0.7) {
            self.any_leader()
        } else {
            self.coordinator()
        }
    }

    /// The same, for the faults that only this release is built to bear.
    fn any_newer_target(&mut self) -> Option<usize> {
        let place = self.any_target();
        place.filter(|&place| !self.nodes.all[place].is_old)
    }
}

/// As the logs are named.
fn names(places: &[usize]) -> String {
    Vec::from_iter(places.iter().map(|place| format!("node-{place}"))).join(", ")
}
