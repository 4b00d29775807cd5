//! The caller's end of a connection.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use rustls::pki_types::ServerName;
use tokio::{
    net::{TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{
    Connection, Connector, Security, Service, TransportError, handshake,
    socket::{Stream, tls_error},
};
use crate::{
    certificates::{Role, fault},
    limits,
};

/// Makes connections to nodes.
#[derive(Debug, Clone)]
pub struct Dialer(Way);

#[derive(Debug, Clone)]
enum Way {
    Tcp(Security, Option<IpAddr>),
    InProcess(Arc<dyn Connector>),
}

impl Dialer {
    /// Dials over TCP, protected in the given way.
    pub fn new(security: Security) -> Self {
        Self(Way::Tcp(security, None))
    }

    /// Dials in plain TCP, and only loopback addresses.
    pub fn loopback() -> Self {
        Self::new(Security::Loopback)
    }

    /// Dials through `connector`, with no socket.
    #[doc(hidden)]
    pub fn through(connector: impl Connector + 'static) -> Self {
        Self(Way::InProcess(Arc::new(connector)))
    }

    /// Makes calls to loopback addresses come from `source`, if that is an IPv4
    /// loopback address too. Proxies and firewalls can then tell apart the
    /// callers on one machine.
    #[must_use]
    #[doc(hidden)]
    pub fn with_loopback_source(mut self, source: IpAddr) -> Self {
        if let Way::Tcp(_, from) = &mut self.0 {
            *from = Some(source).filter(|source| source.is_ipv4() && source.is_loopback());
        }
        self
    }

    /// Connects to `service` at `address`, which is `HOST:PORT`.
    #[doc(hidden)]
    pub async fn dial(
        &self,
        address: &str,
        service: Service,
    ) -> Result<Connection, TransportError> {
        let (connection, _) = self.negotiate(address, service).await?;
        Ok(connection)
    }

    /// Connects, and gives the newest wire version that both ends speak.
    pub(crate) async fn negotiate(
        &self,
        address: &str,
        service: Service,
    ) -> Result<(Connection, u16), TransportError> {
        let dial = async {
            let mut version = limits::WIRE_VERSION;
            loop {
                let mut stream = self.open(address).await?;
                let Err(refusal) = handshake::offer(&mut stream, service, version).await else {
                    return Ok((Connection(stream), version));
                };
                version = handshake::counter_offer(&refusal, version).ok_or(refusal)?;
            }
        };
        // TLS's state is large, and would otherwise be part of every call's future.
        let dialled = timeout(limits::HANDSHAKE_TIME, Box::pin(dial)).await;
        dialled
            .map_err(|_| TransportError::TimedOut)?
            .map_err(explain)
    }

    async fn open(&self, address: &str) -> Result<Box<dyn Stream>, TransportError> {
        let (security, source) = match &self.0 {
            Way::Tcp(security, source) => (security, *source),
            Way::InProcess(connector) => return Ok(connector.connect(address).await?),
        };
        let stream = connect(&security.resolve(address).await?, source).await?;
        stream.set_nodelay(true)?;
        let Security::Tls(certificates) = security else {
            return Ok(Box::new(stream));
        };
        certificates.refresh().await;
        let name = ServerName::try_from(Role::Node.dns_name()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(certificates.client_config());
        Ok(Box::new(connector.connect(name, stream).await?))
    }
}

async fn connect(targets: &[SocketAddr], loopback_source: Option<IpAddr>) -> io::Result<TcpStream> {
    match (loopback_source, targets) {
        (Some(source), &[target]) if target.is_ipv4() && target.ip().is_loopback() => {
            let socket = TcpSocket::new_v4()?;
            socket.bind((source, 0).into())?;
            socket.connect(target).await
        }
        _ => TcpStream::connect(targets).await,
    }
}

/// Says whose certificate a TLS error is about.
fn explain(error: TransportError) -> TransportError {
    let TransportError::Io(cause) = &error else {
        return error;
    };
    TransportError::Tls(match tls_error(cause) {
        None => return error,
        Some(rustls::Error::InvalidMessage(_)) => {
            "it does not use TLS; give --certs to both ends or to neither".into()
        }
        Some(alert @ rustls::Error::AlertReceived(_)) => {
            format!("the node refused our certificate, which {}", fault(alert))
        }
        Some(other) => format!("the node's certificate {}", fault(other)),
    })
}
