//! How to run a node.

use std::{io, path::PathBuf, time::Duration};

use tenprint_index::Reading;
use tenprint_protocol::{
    certificates::{Certificates, Role},
    check_name,
    transport::{Listener, Security, TransportError},
};
use tokio::net::TcpListener;

use crate::error::NodeError;

const DEFAULT_MEMORY_BYTES: u64 = 1 << 30;
const LEAST_MEMORY_BYTES: u64 = 4 << 20;

/// How to run a node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeConfig {
    /// The data folder. It is made if missing.
    pub data: PathBuf,
    /// `HOST:PORT`.
    pub listen: String,
    /// The address that others use, if not the one listened on.
    pub advertise: Option<String>,
    /// Addresses of nodes of the cluster. This node's own may be among them.
    pub join: Vec<String>,
    /// One budget for all the node's ranges.
    pub memory_bytes: u64,
    /// A range's replicas are kept in different zones.
    pub zone: Option<String>,
    /// For the connections that the node takes, and those that it makes.
    pub security: Security,
    /// `HOST:PORT` for the status page, metrics and health checks, in plain HTTP.
    pub http: Option<String>,
    /// Keeps the cluster version from rising, so that nodes can go back to the release before.
    pub hold_version: bool,
    /// Reads the index's files past the kernel's cache.
    pub direct_reads: bool,
    /// Starts no index runs. This is the baseline that benchmarks measure them against.
    pub without_runs: bool,
    /// Makes a small index seem as slow as one whose laps take this long, to try clients against.
    ///
    /// A request by node that could join a run, and that finds anything, is answered no sooner.
    pub least_lap: Option<Duration>,
}

impl NodeConfig {
    /// A node that joins nobody, with 1 GiB of memory, for loopback only.
    pub fn new(data: impl Into<PathBuf>, listen: impl Into<String>) -> Self {
        Self {
            data: data.into(),
            listen: listen.into(),
            advertise: None,
            join: Vec::new(),
            memory_bytes: DEFAULT_MEMORY_BYTES,
            zone: None,
            security: Security::Loopback,
            http: None,
            hold_version: false,
            direct_reads: false,
            without_runs: false,
            least_lap: None,
        }
    }

    pub(crate) fn reading(&self) -> Reading {
        Reading {
            direct: self.direct_reads,
            without_runs: self.without_runs,
        }
    }

    pub(crate) fn check(&self) -> Result<(), NodeError> {
        if self.memory_bytes < LEAST_MEMORY_BYTES {
            return Err(NodeError::Config(format!(
                "--memory must be at least {} MiB",
                LEAST_MEMORY_BYTES >> 20
            )));
        }
        if let Some(certificates) = self.certificates() {
            certificates.check(Role::Node)?;
        }
        let zone = self
            .zone
            .iter()
            .try_for_each(|zone| check_name("zone", zone));
        zone.map_err(|refusal| NodeError::Config(refusal.to_string()))
    }

    pub(crate) fn certificates(&self) -> Option<Certificates> {
        match &self.security {
            Security::Tls(certificates) => Some(certificates.clone()),
            _ => None,
        }
    }

    pub(crate) async fn bind(&self) -> Result<Listener, NodeError> {
        let listener = Listener::bind(&self.listen, &self.security).await;
        listener.map_err(|error| listen_error(&self.listen, "--listen", error))
    }

    pub(crate) async fn bind_http(&self) -> Result<Option<TcpListener>, NodeError> {
        let Some(address) = &self.http else {
            return Ok(None);
        };
        let bind =
            async { Ok(TcpListener::bind(&self.security.resolve(address).await?[..]).await?) };
        (bind.await.map(Some)).map_err(|error| listen_error(address, "--http", error))
    }

    pub(crate) fn address(&self, listener: &Listener) -> Result<String, NodeError> {
        match (&self.advertise, listener.local_address()) {
            (Some(address), _) => Ok(address.clone()),
            (None, Some(bound)) if bound.ip().is_unspecified() => Err(NodeError::Config(format!(
                "others cannot dial {}; give this node's address with --advertise HOST:PORT",
                self.listen
            ))),
            (None, Some(bound)) if self.listen.ends_with(":0") => Ok(bound.to_string()),
            (None, _) => Ok(self.listen.clone()),
        }
    }
}

fn listen_error(address: &str, flag: &'static str, error: TransportError) -> NodeError {
    let address = address.into();
    let cause = match error {
        TransportError::PlainText => return NodeError::PlainText(address),
        TransportError::Io(cause) => cause,
        other => io::Error::other(other),
    };
    NodeError::Listen {
        address,
        flag,
        cause,
    }
}
