//! What every command is given: the global flags, the index, and word of Ctrl-C.

use std::{
    io::{self, Write},
    path::Path,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use serde::Serialize;
use tenprint_client::{Cluster, Dialer};
use tokio::sync::watch;

use crate::{flags::Flags, output, profile::Hooks};

pub struct Context {
    pub flags: Flags,
    pub hooks: Hooks,
    #[cfg(feature = "node")]
    embedded: crate::embedded::Embedded,
    #[cfg(feature = "node")]
    index_folder: crate::index_folder::IndexFolder,
    dialled: OnceLock<Cluster>,
    interrupted: watch::Sender<bool>,
    command_cleans_up: AtomicBool,
}

impl Context {
    pub fn new(flags: Flags, hooks: Hooks) -> Self {
        Self {
            flags,
            hooks,
            #[cfg(feature = "node")]
            embedded: Default::default(),
            #[cfg(feature = "node")]
            index_folder: Default::default(),
            dialled: OnceLock::new(),
            interrupted: watch::Sender::new(false),
            command_cleans_up: AtomicBool::new(false),
        }
    }

    /// The nodes of `--cluster`. None means the embedded index.
    pub fn addresses(&self) -> &[String] {
        self.flags.cluster.as_ref().map_or(&[], |list| &list.0)
    }

    /// A client of the nodes at `addresses`.
    pub fn connect(&self, addresses: &[String]) -> anyhow::Result<Cluster> {
        let dialer = Dialer::new(self.flags.security()?);
        Ok(Cluster::new(addresses.to_vec(), dialer).with_patience(self.flags.patience))
    }

    /// Begins to connect to `--cluster`, so that the handshakes pass while a key is opened.
    /// Any trouble is left for the first real request to report.
    pub fn dial_ahead(&self) {
        if !self.addresses().is_empty()
            && let Ok(cluster) = self.connect(self.addresses())
        {
            let brief = cluster.clone().with_patience(Duration::ZERO);
            tokio::spawn(async move { brief.existing_space("default").await.ok() });
            self.dialled.get_or_init(|| cluster);
        }
    }

    /// The index: that of `--cluster`, or else the embedded one, which by default
    /// lies in `local_repository` if there is one.
    pub async fn cluster(&self, local_repository: Option<&Path>) -> anyhow::Result<Cluster> {
        if !self.addresses().is_empty() {
            let dialled = self.dialled.get().cloned();
            return dialled.map_or_else(|| self.connect(self.addresses()), Ok);
        }
        #[cfg(feature = "node")]
        {
            let cluster = self.embedded.open(&self.flags, local_repository).await?;
            if let Some(repository) = local_repository.filter(|_| self.flags.index_dir.is_none()) {
                self.index_folder.share(repository);
            }
            Ok(cluster)
        }
        #[cfg(not(feature = "node"))]
        {
            let _ = local_repository;
            let missing = anyhow::anyhow!("this build has no embedded index; give --cluster");
            Err(crate::exit::Exit::Usage.because(missing))
        }
    }

    /// The same for a command that changes nothing, which works in a read-only repository too.
    pub async fn cluster_to_read(
        &self,
        local_repository: Option<&Path>,
    ) -> anyhow::Result<Cluster> {
        #[cfg(feature = "node")]
        if let Some(repository) = local_repository
            && self.addresses().is_empty()
            && self.flags.index_dir.is_none()
        {
            return self
                .cluster(Some(self.index_folder.writable(repository)?))
                .await;
        }
        self.cluster(local_repository).await
    }

    /// Prints a command's result: `value` under `--json`, or else what `text` writes.
    pub fn report(
        &self,
        value: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        if self.flags.json {
            return Ok(output::json(value)?);
        }
        let mut out = output::stdout();
        text(&mut out)?;
        Ok(out.flush()?)
    }

    /// The same for a result that only tells of success, so that `--quiet` leaves its text out.
    pub fn confirm(
        &self,
        value: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        self.confirm_unless(false, value, text)
    }

    /// The same, unless it `is_news`: what a dry run has found, or a fault.
    pub fn confirm_unless(
        &self,
        is_news: bool,
        value: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        self.report(value, |out| {
            if is_news || !self.flags.quiet {
                text(out)
            } else {
                Ok(())
            }
        })
    }

    /// Resolves on Ctrl-C or SIGTERM. From this call on, the first such signal no
    /// longer ends the process, but leaves the command to clean up and return.
    pub fn on_interrupt(&self) -> impl Future<Output = ()> + Send + use<> {
        self.command_cleans_up.store(true, SeqCst);
        let mut interrupted = self.interrupted.subscribe();
        async move {
            interrupted.wait_for(|&is_set| is_set).await.ok();
        }
    }

    /// The same, but only from when it is first polled. Until then there is nothing to clean up.
    pub async fn interrupted_later(&self) {
        self.on_interrupt().await;
    }

    pub fn is_interrupted(&self) -> bool {
        *self.interrupted.borrow()
    }

    /// Passes a signal on. Returns whether the command will see to it.
    pub fn interrupt(&self) -> bool {
        self.interrupted.send_replace(true);
        self.command_cleans_up.load(SeqCst)
    }

    /// Shuts the embedded index down, if it was started.
    pub async fn close(&self) {
        #[cfg(feature = "node")]
        {
            self.embedded.close().await;
            self.index_folder.close();
        }
    }
}
