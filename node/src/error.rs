//! Why a node cannot start, or cannot go on.

use std::{io, path::PathBuf};

use tenprint_protocol::{
    ClusterId, NodeId, Refusal, certificates::CertificateError, simulation,
    transport::TransportError,
};

/// Why a node cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    #[error("{} is in use by {holder}", folder.display())]
    Locked { folder: PathBuf, holder: String },
    #[error("cannot use the data folder {}: {cause}", folder.display())]
    Folder { folder: PathBuf, cause: io::Error },
    #[error(
        "cannot use the data folder {} any more: {cause}. Check the folder and its disk, and start the node again; \
         if its data is lost, start it with an empty folder, and its peers refill it",
        folder.display()
    )]
    Disk { folder: PathBuf, cause: String },
    #[error("cannot listen on {address}: {cause}; choose another address with {flag}")]
    Listen {
        address: String,
        flag: &'static str,
        cause: io::Error,
    },
    #[error("will not listen on {0}: {why}", why = TransportError::PlainText)]
    PlainText(String),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("{0}")]
    Config(String),
    #[error(
        "the data in {} is damaged: {cause}. Empty the folder: a node of a cluster then joins again and is \
         refilled by its peers, and an embedded index is refilled by `tenprint rebuild-index`",
        folder.display()
    )]
    Damaged { folder: PathBuf, cause: String },
    #[error(
        "{} is an older copy of the folder of node {node}, or a clone of one that runs elsewhere: node {witness} \
         has seen node {node} get further. It could undo acknowledged writes, so this node stops. \
         Start it with an empty --data folder, and its peers refill it",
        folder.display()
    )]
    Copy {
        folder: PathBuf,
        node: NodeId,
        witness: NodeId,
    },
    #[error(
        "this data folder belongs to cluster {ours}, but {address} is in cluster {theirs}; \
         correct --join, or start with an empty --data folder"
    )]
    OtherCluster {
        ours: ClusterId,
        theirs: ClusterId,
        address: String,
    },
    #[error(
        "node {0} was removed from the cluster; to join again, start with an empty --data folder"
    )]
    Removed(NodeId),
}

/// A refusal for a condition that may pass.
pub(crate) fn unavailable(cause: impl ToString) -> Refusal {
    Refusal::Unavailable(cause.to_string())
}

/// Runs `work` off the async threads. It finishes even if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match simulation::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}
