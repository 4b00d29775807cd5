//! One node process.

use std::{
    fs::{self, File},
    net::TcpStream,
    path::PathBuf,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use rustix::process::Signal;

use crate::{
    command::{Output, Running},
    failpoints::Failpoints,
    sandbox::Sandbox,
    wait::wait_until,
};

const LOG_LINES_SHOWN: usize = 60;

/// A loopback address that no other test or process will be given, and whose next
/// nine ports are free too.
///
/// The host is made from the process id, and the port lies below those that the
/// kernel hands out. So it stays free while its node is down.
pub fn free_address() -> String {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let port = 10_000 + TAKEN.fetch_add(1, Relaxed) % 2000 * 10;
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    if cfg!(target_os = "linux") {
        format!("127.{}.{middle}.{low}:{port}", 64 + high)
    } else {
        format!("127.0.0.1:{port}")
    }
}

/// A node, running or not. Its fields take effect at the next start.
pub struct TestNode {
    pub address: String,
    /// Its `--data`.
    pub data: PathBuf,
    pub join: Vec<String>,
    /// Further flags for `tenprint node`.
    pub flags: Vec<String>,
    pub env: Vec<(String, String)>,
    /// This node's alone.
    pub failpoints: Failpoints,
    /// Whose binary it runs.
    pub sandbox: Sandbox,
    log: PathBuf,
    process: Option<Running>,
}

impl TestNode {
    /// A node that is not started yet.
    pub fn new(sandbox: &Sandbox) -> Self {
        let folder = sandbox.new_folder("node-");
        Self {
            address: free_address(),
            data: folder.join("data"),
            join: Vec::new(),
            flags: Vec::new(),
            env: Vec::new(),
            failpoints: Failpoints::new(folder.join("failpoints")),
            log: folder.join("log"),
            process: None,
            sandbox: sandbox.clone(),
        }
    }

    /// Starts the node, and waits until it takes connections.
    #[track_caller]
    pub fn start(&mut self) {
        self.spawn();
        self.wait_until_listening();
    }

    /// Starts the node without waiting, as for one that is to be refused.
    #[track_caller]
    pub fn spawn(&mut self) {
        assert!(
            !self.is_running(),
            "the node at {} runs already",
            self.address
        );
        let log = File::options().create(true).append(true).open(&self.log);
        let log = log.expect("the node's log can be opened");
        let run = (self
            .sandbox
            .run(["node", "--verbose", "--listen", &self.address]))
        .args(["--join", &self.join.join(","), "--data"])
        .arg(&self.data)
        .args(&self.flags)
        .failpoints(&self.failpoints)
        .configure(|command| command.envs(self.env.clone()).stderr(log));
        self.process = Some(run.spawn());
    }

    #[track_caller]
    pub(crate) fn wait_until_listening(&mut self) {
        wait_until("a node to listen", || {
            assert!(self.is_running(), "the node at {} has exited", self.address);
            TcpStream::connect(&self.address).is_ok()
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(Running::is_running)
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Running::id)
    }

    /// SIGKILL, if it runs.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// SIGTERM, after which it must exit with 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        self.wait().expect(0);
    }

    /// SIGKILL, and a new start.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    /// SIGSTOP.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
    }

    /// SIGCONT.
    pub fn resume(&mut self) {
        self.signal(Signal::CONT);
    }

    /// Kills the node and deletes its folder.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(&self.data).expect("the node's folder can be deleted");
    }

    /// Waits for the node to exit. Its stderr is in [`log`](Self::log).
    #[track_caller]
    pub fn wait(&mut self) -> Output {
        self.process.take().expect("the node was started").wait()
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Sends a signal, if it runs.
    pub fn signal(&mut self, signal: Signal) {
        if let Some(process) = &mut self.process {
            process.signal(signal);
        }
    }
}

impl Drop for TestNode {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- the log of the node at {} ---\n{last}", self.address);
        } else if let Some(at) = log.find("panicked at") {
            panic!("the node at {} {:.2000}", self.address, &log[at..]);
        }
    }
}
