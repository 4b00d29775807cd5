//! The node that runs inside the process when no cluster is given.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Context as _;
use tenprint_client::Cluster;
use tenprint_node::{Node, NodeError};
use tokio::sync::Mutex;

use crate::{flags::Flags, output::note};

const LOCK_POLL: Duration = Duration::from_millis(100);

/// An embedded index that cannot start from what its folder holds.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use the damaged index in {folder:?}: {cause}. Snapshots do not depend on it and are safe; \
     run `tenprint rebuild-index`, which sets it aside and fills a new one from the repository. \
     If it served only `tenprint index`, empty the folder and insert the lists again"
)]
pub struct Damaged {
    folder: PathBuf,
    cause: String,
}

impl Damaged {
    /// Makes way for a new index. Nothing is deleted, since the folder may also have held
    /// other repositories' indexes, and entries that exist nowhere else.
    pub fn set_aside(&self) -> anyhow::Result<()> {
        let rename = || {
            let folder = self.folder.canonicalize()?;
            let mut names = (1..u32::MAX)
                .map(|number| folder.with_added_extension(format!("damaged-{number}")));
            let aside = names.find(|name| !name.exists()).unwrap_or_default();
            fs::rename(&folder, &aside)?;
            // The old name may be a link to it.
            fs::create_dir(&folder)?;
            fs::set_permissions(&folder, aside.metadata()?.permissions())?;
            io::Result::Ok(aside)
        };
        let folder = &self.folder;
        let aside = rename().with_context(|| {
            format!("the index in {folder:?} is damaged, and cannot be set aside; empty the folder and run this again")
        })?;
        note!(
            "warning: the damaged index has been moved to {aside:?}, which can be deleted unless `tenprint index` kept entries in it"
        );
        Ok(())
    }
}

#[derive(Default)]
pub struct Embedded(Arc<Mutex<Option<Node>>>);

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
            let mut slot = self.0.clone().lock_owned().await;
            if let Some(node) = slot.as_ref() {
                let cluster = Cluster::new(vec![node.address().to_owned()], node.dialer());
                return Ok(cluster.with_patience(flags.patience));
            }
            // A task, so that `close` waits for a start that its caller has given up.
            // Exiting while RocksDB opens would crash.
            let path = folder.clone();
            let start = async move { Node::embedded(&path).await.map(|node| *slot = Some(node)) };
            match tokio::spawn(start).await? {
                Ok(()) => {}
                Err(NodeError::Locked { holder, .. }) => {
                    if announced.as_ref() != Some(&holder) {
                        note!("the index in {folder:?} is in use by {holder}; waiting for it");
                        announced = Some(holder);
                    }
                    tokio::time::sleep(LOCK_POLL).await;
                }
                Err(NodeError::Damaged { cause, .. }) => {
                    return Err(Damaged { folder, cause }.into());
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
