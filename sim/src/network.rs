//! The hosts' connections over turmoil's TCP, and what is wrong with the links between them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io, mem,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tenprint_protocol::transport::{Connector, Dialer, Listener, Stream};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use turmoil::{
    Sim,
    net::{TcpListener, TcpStream},
};

const PORT: u16 = 7400;
pub const BACKLOG: usize = 4096;

/// A node's machine, or a client's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(pub u8);

impl Host {
    /// These are set aside for examples. No real socket is ever opened.
    pub fn ip(self) -> IpAddr {
        [192, 0, 2, self.0].into()
    }

    pub fn address(self) -> SocketAddr {
        (self.ip(), PORT).into()
    }
}

/// From one host to another.
pub type Link = (Host, Host);

/// What faults do to a link. They add up.
#[derive(Default, Clone, Copy)]
pub struct Trouble {
    /// Both ways, messages wait until the cut ends, as retransmissions would make them.
    pub cuts: u32,
    /// This way, messages are lost.
    pub losses: u32,
    /// Both ways, messages take up to so much longer.
    pub delay: Duration,
}

struct State {
    longest_latency: Duration,
    troubles: BTreeMap<Link, Trouble>,
    changed: BTreeSet<Link>,
    /// Cancelling a host's breaks the connections that it has.
    fuses: BTreeMap<Host, CancellationToken>,
}

#[derive(Clone)]
pub struct Network(Arc<Mutex<State>>);

impl Network {
    pub fn new(longest_latency: Duration) -> Self {
        Self(Arc::new(Mutex::new(State {
            longest_latency,
            troubles: BTreeMap::new(),
            changed: BTreeSet::new(),
            fuses: BTreeMap::new(),
        })))
    }

    /// Takes effect with the next [`apply`](Self::apply).
    pub fn trouble(&self, links: &[Link], change: impl Fn(&mut Trouble)) {
        let mut state = self.0.lock();
        for &link in links {
            change(state.troubles.entry(link).or_default());
            state.changed.insert(link);
        }
    }

    /// Tells turmoil of the links that have changed.
    pub fn apply(&self, sim: &Sim<'_>) {
        let mut state = self.0.lock();
        for (one, other) in mem::take(&mut state.changed) {
            let trouble = |link| state.troubles.get(&link).copied().unwrap_or_default();
            let (out, back) = (trouble((one, other)), trouble((other, one)));
            let (one, other) = (one.ip(), other.ip());
            let latency = state.longest_latency + out.delay + back.delay;
            sim.set_link_max_message_latency(one, other, latency);
            match out.cuts + back.cuts {
                0 => sim.release(one, other),
                _ => sim.hold(one, other),
            }
            for (from, to, trouble) in [(one, other, out), (other, one, back)] {
                if trouble.losses > 0 {
                    sim.partition_oneway(from, to);
                }
            }
        }
    }

    /// Breaks the connections that a host has now. Says whether it has made or taken any since the last time.
    pub fn reset(&self, host: Host) -> bool {
        let fuse = self.0.lock().fuses.remove(&host);
        fuse.inspect(CancellationToken::cancel).is_some()
    }

    fn socket(&self, host: Host, ended: &CancellationToken, stream: TcpStream) -> Box<dyn Stream> {
        let fuse = self.0.lock().fuses.entry(host).or_default().clone();
        Box::new(Socket {
            stream,
            broken: Box::pin(fuse.clone().cancelled_owned()),
            fuses: [fuse, ended.clone()],
        })
    }

    /// For use on that host alone. Once `ended` is cancelled, its connections send nothing more.
    pub fn dialer(&self, host: Host, ended: CancellationToken) -> Dialer {
        Dialer::through(Origin(self.clone(), host, ended))
    }

    /// The same for the connections that the host takes.
    pub async fn listen(&self, host: Host, ended: CancellationToken) -> Listener {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).await;
        let listener = listener.expect("the last life's port is closed");
        let (network, (sender, streams)) = (self.clone(), mpsc::channel(BACKLOG));
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await
                && sender
                    .send(network.socket(host, &ended, stream))
                    .await
                    .is_ok()
            {}
        });
        Listener::simulated(host.address(), streams)
    }
}

struct Origin(Network, Host, CancellationToken);

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}

impl Connector for Origin {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let address: SocketAddr = address.parse().map_err(io::Error::other)?;
            let stream = TcpStream::connect(address).await?;
            Ok(self.0.socket(self.1, &self.2, stream))
        })
    }
}

/// A connection that can be broken from outside.
struct Socket {
    stream: TcpStream,
    broken: Pin<Box<WaitForCancellationFutureOwned>>,
    fuses: [CancellationToken; 2],
}

fn reset<T>() -> Poll<io::Result<T>> {
    Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.broken.as_mut().poll(context) {
            Poll::Ready(()) => reset(),
            Poll::Pending => Pin::new(&mut self.stream).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.fuses.iter().any(CancellationToken::is_cancelled) {
            return reset();
        }
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
