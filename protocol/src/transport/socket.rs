//! What both ends of a connection have in common.

use std::{io, net::SocketAddr};

use tokio::io::{AsyncRead, AsyncWrite};

use crate::{certificates::Certificates, limits};

/// How connections are protected. Both ends must use TLS, or neither.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Security {
    /// Plain TCP, on loopback addresses only.
    #[default]
    Loopback,
    /// Plain TCP anywhere. Whoever can reach a node may do anything to the cluster.
    Insecure,
    /// Mutual TLS, with roles.
    Tls(Certificates),
}

impl Security {
    /// Resolves `HOST:PORT` to those of its addresses that may be used, of which there is at least one.
    #[doc(hidden)]
    pub async fn resolve(&self, address: &str) -> Result<Vec<SocketAddr>, TransportError> {
        let mut found = Vec::from_iter(tokio::net::lookup_host(address).await?);
        if found.is_empty() {
            return Err(io::Error::from(io::ErrorKind::AddrNotAvailable).into());
        }
        if matches!(self, Self::Loopback) {
            found.retain(|address| address.ip().to_canonical().is_loopback());
        }
        if found.is_empty() {
            return Err(TransportError::PlainText);
        }
        Ok(found)
    }
}

/// Why a connection could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("no answer within {} s", limits::HANDSHAKE_TIME.as_secs())]
    TimedOut,
    #[error("the other end does not speak Tenprint's protocol")]
    Foreign,
    #[error("the node refused the connection: {0}")]
    Refused(String),
    #[error(
        "plain text is for loopback only; give --certs, or --insecure if the network is trusted"
    )]
    PlainText,
    /// One end did not accept the other's certificate, or does not use TLS.
    #[error("{0}")]
    Tls(String),
}

/// The TLS error inside an I/O error, if it has one.
pub(super) fn tls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// What a connection runs over.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A byte stream whose handshake is done.
pub struct Connection(pub(super) Box<dyn Stream>);
