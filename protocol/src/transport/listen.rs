//! The node's end of a connection.

use std::{fmt, io, net::SocketAddr, sync::Arc};

use rustls::pki_types::CertificateDer;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::mpsc,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::{
    Connection, Dialer, Security, Service, TransportError, handshake,
    in_process::Direct,
    socket::{Stream, tls_error},
};
use crate::{
    certificates::{Certificates, Holder, Role, fault},
    limits,
};

const BACKLOG: u32 = 4096;
/// The first byte of every TLS connection.
const TLS_HANDSHAKE: u8 = 22;
/// More than an honest caller sends before it waits for an answer.
const LINGER_BYTES: u64 = 64 << 10;

/// Takes connections for a node.
pub struct Listener(Door);

enum Door {
    Tcp(TcpListener, Option<Certificates>),
    InProcess(mpsc::Receiver<Box<dyn Stream>>, Option<SocketAddr>),
}

impl Listener {
    /// Listens on `address`, which is `HOST:PORT`.
    pub async fn bind(address: &str, security: &Security) -> Result<Self, TransportError> {
        let address = security.resolve(address).await?[0];
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let certificates = match security {
            Security::Tls(certificates) => Some(certificates.clone()),
            Security::Loopback | Security::Insecure => None,
        };
        Ok(Self(Door::Tcp(socket.listen(BACKLOG)?, certificates)))
    }

    /// A listener with no socket, and the one dialer that reaches it, under any address.
    pub fn in_process() -> (Self, Dialer) {
        let (sender, receiver) = mpsc::channel(BACKLOG as usize);
        (
            Self(Door::InProcess(receiver, None)),
            Dialer::through(Direct(sender)),
        )
    }

    /// A listener that takes these streams as a socket at `address` would, without TLS.
    pub fn simulated(address: SocketAddr, streams: mpsc::Receiver<Box<dyn Stream>>) -> Self {
        Self(Door::InProcess(streams, Some(address)))
    }

    /// The socket's address, if there is a socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        match &self.0 {
            Door::Tcp(listener, _) => listener.local_addr().ok(),
            Door::InProcess(_, address) => *address,
        }
    }

    /// Waits for the next caller.
    pub async fn accept(&mut self) -> io::Result<Incoming> {
        match &mut self.0 {
            Door::Tcp(listener, certificates) => {
                let (stream, from) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok(Incoming(Arrival::Tcp(stream, from, certificates.clone())))
            }
            Door::InProcess(receiver, address) => {
                let stream = receiver.recv().await.ok_or(io::ErrorKind::BrokenPipe)?;
                let role = address.map_or(Role::Admin, |_| Role::Node);
                Ok(Incoming(Arrival::InProcess(stream, role)))
            }
        }
    }
}

/// Who is at the other end. Shows as the name in the certificate.
pub struct Caller {
    /// Without TLS nobody can be told apart, so every caller on a socket is a node.
    /// The caller inside the process is an admin.
    pub role: Role,
    /// The wire version of its connection.
    pub version: u16,
    /// What its certificate says, if it has one.
    pub holder: Option<Arc<Holder>>,
    proof: Option<(Certificates, Vec<CertificateDer<'static>>)>,
}

impl Caller {
    fn unproven(role: Role) -> Self {
        Self {
            role,
            version: limits::FIRST_VERSION,
            holder: None,
            proof: None,
        }
    }

    /// Resolves, with the reason, when the certificate expires or its authority is no longer trusted.
    pub async fn withdrawal(&self) -> String {
        match &self.proof {
            Some((certificates, chain)) => {
                format!("its certificate {}", certificates.withdrawal(chain).await)
            }
            None => std::future::pending().await,
        }
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad((self.holder.as_ref()).map_or("a caller without TLS", |holder| &holder.name))
    }
}

/// A caller that has not said yet who it is or what it wants.
pub struct Incoming(Arrival);

enum Arrival {
    Tcp(TcpStream, SocketAddr, Option<Certificates>),
    InProcess(Box<dyn Stream>, Role),
}

impl Incoming {
    /// Where it calls from, if over a socket.
    pub fn origin(&self) -> Option<SocketAddr> {
        match self.0 {
            Arrival::Tcp(_, from, _) => Some(from),
            Arrival::InProcess(..) => None,
        }
    }

    /// Shakes hands. `admit` is given the wire version too, and may turn the caller
    /// away with a reason that the caller is told.
    pub async fn greet(
        self,
        admit: impl FnOnce(Service, &Caller, u16) -> Result<(), String>,
    ) -> Result<(Service, Caller, Connection), TransportError> {
        let greet = async {
            let (mut stream, caller) = match self.0 {
                Arrival::Tcp(stream, _, certificates) => identify(stream, certificates).await?,
                Arrival::InProcess(stream, role) => (stream, Caller::unproven(role)),
            };
            let admit = |service, version| admit(service, &caller, version);
            let (service, version) = handshake::answer(&mut stream, admit).await?;
            Ok((service, Caller { version, ..caller }, Connection(stream)))
        };
        // TLS's state is large, and would otherwise stay in the connection's task twice.
        let greeted = timeout(limits::HANDSHAKE_TIME, Box::pin(greet)).await;
        greeted.map_err(|_| TransportError::TimedOut)?
    }
}

async fn identify(
    stream: TcpStream,
    certificates: Option<Certificates>,
) -> Result<(Box<dyn Stream>, Caller), TransportError> {
    let mut first = [0];
    if stream.peek(&mut first).await? == 0 {
        return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
    }
    match (certificates, first[0] == TLS_HANDSHAKE) {
        (None, false) => Ok((Box::new(stream), Caller::unproven(Role::Node))),
        (Some(certificates), true) => accept_tls(stream, certificates).await,
        (None, true) => Err(turn_away(stream, "it does not use TLS".into()).await),
        (Some(_), false) => {
            Err(turn_away(stream, "it needs a certificate; give --certs".into()).await)
        }
    }
}

async fn accept_tls(
    stream: TcpStream,
    certificates: Certificates,
) -> Result<(Box<dyn Stream>, Caller), TransportError> {
    let acceptor = TlsAcceptor::from(certificates.server_config());
    let stream = match acceptor.accept(stream).into_fallible().await {
        Ok(stream) => stream,
        Err((error, stream)) => {
            linger(stream).await;
            let fault = tls_error(&error).map(fault);
            let explained =
                fault.map(|fault| TransportError::Tls(format!("a certificate {fault}")));
            return Err(explained.unwrap_or(error.into()));
        }
    };
    let chain = stream.get_ref().1.peer_certificates();
    let chain = chain.unwrap_or_default().to_vec();
    match Certificates::holder(&chain) {
        Ok(holder) => {
            let caller = Caller {
                role: holder.role,
                version: limits::FIRST_VERSION,
                holder: Some(holder.into()),
                proof: Some((certificates, chain)),
            };
            Ok((Box::new(stream), caller))
        }
        Err(lack) => Err(turn_away(stream, format!("the caller's certificate {lack}")).await),
    }
}

async fn turn_away(mut stream: impl Stream, reason: String) -> TransportError {
    let refusal = handshake::refuse(&mut stream, reason).await;
    linger(stream).await;
    refusal
}

/// Closing a socket that has unread bytes resets it, and the caller might never read why.
async fn linger(mut stream: impl Stream) {
    if stream.shutdown().await.is_ok() {
        let (mut unread, mut nowhere) = (stream.take(LINGER_BYTES), tokio::io::sink());
        let drained = tokio::io::copy(&mut unread, &mut nowhere);
        let _ = timeout(limits::HANDSHAKE_TIME / 5, drained).await;
    }
}
