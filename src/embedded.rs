//! The node that runs inside the process when no cluster is given.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context as _;
use tenprint_client::Cluster;
use tenprint_node::{Node, NodeError};
use tokio::sync::Mutex;

use crate::{flags::Flags, output::note};

const LOCK_POLL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Embedded(Mutex<Option<Node>>);

impl Embedded {
    /// Starts the node, unless it runs already. Waits while another process has its folder.
    pub async fn open(
        &self,
        flags: &Flags,
        local_repository: Option<&Path>,
    ) -> anyhow::Result<Cluster> {
        let folder = folder(flags, local_repository)?;
        let mut announced = None;
        loop {
            // Not held while waiting, so that Ctrl-C can get at it.
            let mut slot = self.0.lock().await;
            if let Some(node) = slot.as_ref() {
                let cluster = Cluster::new(vec![node.address().to_owned()], node.dialer());
                return Ok(cluster.with_patience(flags.patience));
            }
            match Node::embedded(&folder).await {
                Ok(node) => *slot = Some(node),
                Err(NodeError::Locked { holder, .. }) => {
                    drop(slot);
                    if announced.as_ref() != Some(&holder) {
                        note!("the index in {folder:?} is in use by {holder}; waiting for it");
                        announced = Some(holder);
                    }
                    tokio::time::sleep(LOCK_POLL).await;
                }
                Err(error) => return Err(error).context("cannot open the embedded index"),
            }
        }
    }

    pub async fn close(&self) {
        let mut slot = self.0.lock().await;
        if let Some(node) = slot.take() {
            // An embedded node closes its files whatever its disk does, so this does not fail.
            node.shutdown().await.ok();
        }
    }
}

pub fn folder(flags: &Flags, local_repository: Option<&Path>) -> anyhow::Result<PathBuf> {
    let in_data_folder =
        || Some(crate::folders::of_user("XDG_DATA_HOME", ".local/share")?.join("index"));
    (flags.index_dir.clone())
        .or_else(|| Some(local_repository?.join("index")))
        .or_else(in_data_folder)
        .context("there is no home folder to keep the index in; give --index-dir or --cluster")
}
