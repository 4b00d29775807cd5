//! Byte streams between two ends, over TCP or inside one process.

use std::{
    io,
    net::{IpAddr, SocketAddr, SocketAddrV4},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::mpsc,
    time::timeout,
};

use super::{Service, handshake};
use crate::limits;

const IN_PROCESS_BUFFER_BYTES: usize = 256 << 10;
const BACKLOG: u32 = 4096;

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
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// A byte stream whose handshake is done.
pub struct Connection(pub(super) Box<dyn Stream>);

/// Makes connections to nodes.
#[derive(Debug, Clone)]
pub struct Dialer(Way, Option<IpAddr>);

#[derive(Debug, Clone)]
enum Way {
    Tcp,
    InProcess(mpsc::Sender<DuplexStream>),
}

impl Dialer {
    /// Dials in plain TCP.
    pub fn tcp() -> Self {
        Self(Way::Tcp, None)
    }

    /// Makes calls to loopback addresses come from `source`, if that is an IPv4
    /// loopback address too. Proxies and firewalls can then tell apart the
    /// callers on one machine.
    #[must_use]
    pub fn with_loopback_source(self, source: IpAddr) -> Self {
        let source = Some(source).filter(|source| source.is_ipv4() && source.is_loopback());
        Self(self.0, source)
    }

    /// Connects to `service` at `address`, which is `HOST:PORT`.
    pub async fn dial(
        &self,
        address: &str,
        service: Service,
    ) -> Result<Connection, TransportError> {
        let dial = async {
            let mut stream = self.open(address).await?;
            handshake::offer(&mut stream, service).await?;
            Ok(Connection(stream))
        };
        timeout(limits::HANDSHAKE_TIME, dial)
            .await
            .map_err(|_| TransportError::TimedOut)?
    }

    async fn open(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        match &self.0 {
            Way::Tcp => {
                let stream = connect(address, self.1).await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            Way::InProcess(listener) => {
                let (ours, theirs) = tokio::io::duplex(IN_PROCESS_BUFFER_BYTES);
                listener
                    .send(theirs)
                    .await
                    .map_err(|_| io::ErrorKind::ConnectionRefused)?;
                Ok(Box::new(ours))
            }
        }
    }
}

async fn connect(address: &str, loopback_source: Option<IpAddr>) -> io::Result<TcpStream> {
    match (loopback_source, address.parse::<SocketAddrV4>()) {
        (Some(source), Ok(target)) if target.ip().is_loopback() => {
            let socket = TcpSocket::new_v4()?;
            socket.bind((source, 0).into())?;
            socket.connect(target.into()).await
        }
        _ => TcpStream::connect(address).await,
    }
}

/// Takes connections for a node.
pub struct Listener(Door);

enum Door {
    Tcp(TcpListener),
    InProcess(mpsc::Receiver<DuplexStream>),
}

impl Listener {
    /// Listens on `address`, which is `HOST:PORT`.
    pub async fn bind(address: &str) -> io::Result<Self> {
        let mut found = tokio::net::lookup_host(address).await?;
        let address = found.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        Ok(Self(Door::Tcp(socket.listen(BACKLOG)?)))
    }

    /// A listener with no socket, and the one dialer that reaches it, under any address.
    pub fn in_process() -> (Self, Dialer) {
        let (sender, receiver) = mpsc::channel(BACKLOG as usize);
        (
            Self(Door::InProcess(receiver)),
            Dialer(Way::InProcess(sender), None),
        )
    }

    /// The socket's address, if there is a socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        match &self.0 {
            Door::Tcp(listener) => listener.local_addr().ok(),
            Door::InProcess(_) => None,
        }
    }

    /// Waits for the next caller.
    pub async fn accept(&mut self) -> io::Result<Incoming> {
        match &mut self.0 {
            Door::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok(Incoming(Box::new(stream)))
            }
            Door::InProcess(receiver) => {
                let stream = receiver.recv().await.ok_or(io::ErrorKind::BrokenPipe)?;
                Ok(Incoming(Box::new(stream)))
            }
        }
    }
}

/// A caller that has not said yet what it wants.
pub struct Incoming(Box<dyn Stream>);

impl Incoming {
    /// Shakes hands. `admit` may turn the caller away, with a reason that the caller is told.
    pub async fn greet(
        mut self,
        admit: impl FnOnce(Service) -> Result<(), String>,
    ) -> Result<(Service, Connection), TransportError> {
        let answer = timeout(
            limits::HANDSHAKE_TIME,
            handshake::answer(&mut self.0, admit),
        );
        let service = answer.await.map_err(|_| TransportError::TimedOut)??;
        Ok((service, Connection(self.0)))
    }
}
