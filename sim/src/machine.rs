//! A machine, and the lives of the node on it.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs::File,
    future, io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tenprint_chaos::{check::Anomaly, journal::Journal};
use tenprint_node::{Node, NodeConfig, NodeError};
use tenprint_protocol::simulation::{Delay, Simulator, SyncCall};
use tokio::{
    runtime::{Handle, Id},
    sync::oneshot,
    task::yield_now,
    time::{sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;
use turmoil::Sim;

use crate::{
    disk::{Disk, End},
    network::{Host, Network},
};

/// So seldom, and for up to so long, work waits for a thread.
const STARVED_ONE_IN: u32 = 30;
const STARVED_MS: u64 = 20;

thread_local! {
    /// By the runtime that turmoil has given each.
    static LIVES: RefCell<HashMap<Id, (Arc<Machine>, Life)>> = RefCell::default();
}

pub struct Machine {
    pub host: Host,
    pub disk: Mutex<Disk>,
    pub wall_skew_ms: AtomicI64,
    config: NodeConfig,
    network: Network,
    journal: Arc<Journal>,
    life: Mutex<Option<Life>>,
    trap: Mutex<Option<Trap>>,
    /// A life has begun or ended, and turmoil has yet to hear of it.
    has_changed: AtomicBool,
}

#[derive(Clone, Default)]
pub struct Life {
    /// Asks the node to shut down.
    pub stop: CancellationToken,
    /// It has shut down, or has been ended.
    pub stopped: CancellationToken,
    /// Its tasks may run until the end of the step, but nothing that they do has any effect.
    pub ended: CancellationToken,
}

/// Ends a life within a sync.
pub struct Trap {
    pub call: SyncCall,
    /// How many such calls pass first.
    pub skipped: u32,
    pub end: End,
    pub sprung: oneshot::Sender<()>,
}

/// The node whose task is running, if it is a node's.
fn running() -> Option<(Arc<Machine>, Life)> {
    let runtime = Handle::try_current().ok()?.id();
    LIVES.with_borrow(|lives| lives.get(&runtime).cloned())
}

pub fn running_wall_skew_ms() -> i64 {
    running().map_or(0, |(machine, _)| machine.wall_skew_ms.load(Relaxed))
}

pub fn is_running_after_its_end() -> bool {
    running().is_some_and(|(_, life)| life.ended.is_cancelled())
}

impl Machine {
    pub fn new(
        host: Host,
        config: NodeConfig,
        disk: Disk,
        network: Network,
        journal: Arc<Journal>,
    ) -> Self {
        Self {
            host,
            disk: Mutex::new(disk),
            wall_skew_ms: AtomicI64::new(0),
            config,
            network,
            journal,
            life: Mutex::default(),
            trap: Mutex::default(),
            has_changed: AtomicBool::new(false),
        }
    }

    pub fn life(&self) -> Option<Life> {
        self.life.lock().clone()
    }

    /// Starts the node, which must be down.
    pub fn boot(&self) {
        *self.life.lock() = Some(Life::default());
        self.has_changed.store(true, Relaxed);
    }

    /// Ends the node's life at once. Says whether it had one. Whoever ends it must boot it again.
    pub fn end(&self, end: End) -> bool {
        let Some(life) = self.life.lock().take() else {
            return false;
        };
        life.stopped.cancel();
        life.ended.cancel();
        let passed = self.disk.lock().pass_on(end);
        passed.expect("the simulator's own folder is usable");
        self.has_changed.store(true, Relaxed);
        true
    }

    /// Replaces any earlier trap.
    pub fn set_trap(&self, trap: Trap) {
        *self.trap.lock() = Some(trap);
    }

    fn pass_trap(&self, call: SyncCall) {
        let mut slot = self.trap.lock();
        let Some(mut trap) = slot.take_if(|trap| trap.call == call) else {
            return;
        };
        if trap.skipped > 0 {
            trap.skipped -= 1;
            *slot = Some(trap);
        } else if trap.sprung.send(()).is_ok() {
            self.end(trap.end);
        }
    }

    /// Has turmoil drop all tasks and start afresh, if a life has begun or ended.
    pub fn apply(&self, sim: &mut Sim<'_>) {
        if self.has_changed.swap(false, Relaxed) {
            sim.bounce(self.host.ip());
        }
    }

    /// What the host runs until the next change. Without a node, it refuses connections.
    pub fn software(self: Arc<Self>) -> impl Future<Output = turmoil::Result> {
        let (life, data) = (self.life(), self.disk.lock().data());
        self.run(life, data)
    }

    async fn run(self: Arc<Self>, life: Option<Life>, data: PathBuf) -> turmoil::Result {
        if let Some(life) = life {
            let entry = (self.clone(), life.clone());
            LIVES.with_borrow_mut(|lives| lives.insert(Handle::current().id(), entry));
            if let Err(error) = self.serve(&life, data).await
                && !life.ended.is_cancelled()
            {
                let detail = format!("node {}: {error}", self.host.0);
                self.journal.violation(Anomaly::Crash, detail);
            }
            life.stopped.cancel();
        }
        future::pending().await
    }

    async fn serve(&self, life: &Life, data: PathBuf) -> Result<(), NodeError> {
        let mut config = self.config.clone();
        config.data = data;
        let listener = self.network.listen(self.host, life.ended.clone()).await;
        let dialer = self.network.dialer(self.host, life.ended.clone());
        let node = Node::start_on(config, listener, dialer).await?;
        if let Some(failure) = life.stop.run_until_cancelled(node.failure()).await {
            return Err(failure);
        }
        match node.shutdown().await {
            // It may give up on a disk that hangs.
            Err(NodeError::Disk { cause, .. }) if cause.contains("hangs") => Ok(()),
            stopped => stopped,
        }
    }
}

/// Leads a node's syncs and waits to its machine.
pub struct Machines;

impl Simulator for Machines {
    fn sync(&self, file: &File, call: SyncCall) -> io::Result<()> {
        let is_alive = |(_, life): &(_, Life)| !life.ended.is_cancelled();
        running()
            .filter(is_alive)
            .inspect(|(machine, _)| machine.pass_trap(call));
        match running().filter(is_alive) {
            Some((machine, _)) => machine.disk.lock().sync(file),
            None => Err(io::Error::other("the machine is down")),
        }
    }

    fn wait(&self, what: Delay) -> BoxFuture<'static, ()> {
        match (running(), what) {
            (Some((machine, _)), Delay::Sync) => {
                sleep_until(machine.disk.lock().end_of_sync()).boxed()
            }
            _ if rand::random_ratio(1, STARVED_ONE_IN) => {
                sleep(Duration::from_millis(rand::random_range(0..STARVED_MS))).boxed()
            }
            _ => yield_now().boxed(),
        }
    }
}
