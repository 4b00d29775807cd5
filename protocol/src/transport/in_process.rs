//! Connections that need no socket: to the embedded node, and in a simulated network.

use std::{fmt, io};

use futures::future::BoxFuture;
use tokio::sync::mpsc;

use super::socket::Stream;

const BUFFER_BYTES: usize = 256 << 10;

/// Makes streams in place of the system's sockets.
pub trait Connector: fmt::Debug + Send + Sync {
    /// A stream to whoever listens at `address`.
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>>;
}

/// Leads to one listener, under any address.
#[derive(Debug)]
pub(super) struct Direct(pub mpsc::Sender<Box<dyn Stream>>);

impl Connector for Direct {
    fn connect<'a>(&'a self, _: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async {
            let (ours, theirs) = tokio::io::duplex(BUFFER_BYTES);
            let sent = self.0.send(Box::new(theirs)).await;
            sent.map_err(|_| io::Error::from(io::ErrorKind::ConnectionRefused))?;
            Ok(Box::new(ours) as _)
        })
    }
}
