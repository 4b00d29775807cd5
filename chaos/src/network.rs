//! A loopback network whose links can be cut and slowed.
//!
//! Each party has a loopback address of its own, and dials from it. A node
//! advertises a proxy, which so knows both ends of every connection. A cut holds
//! bytes back, as TCP does while packets are lost: nobody gets an error, and old
//! messages arrive when the cut is mended.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    runtime::Handle,
    sync::watch,
};

/// Below the ports that the kernel hands out, so that they stay free while a node is down.
const NODE_PORT: u16 = 7400;
const PROXY_PORT: u16 = 7401;
const BUFFER_BYTES: usize = 16 << 10;

/// One end of a connection. Nodes have the numbers of their places.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Party(pub usize);

impl Party {
    pub const MOST_NODES: usize = 16;
    /// The operator and the backup commands.
    pub const OUTSIDE: Self = Self(31);

    pub fn client(number: usize) -> Self {
        Self(Self::MOST_NODES + number)
    }
}

/// A set of parties.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Side(u32);

impl Side {
    pub const NODES: Self = Self((1 << Party::MOST_NODES) - 1);
    pub const EVERYONE: Self = Self(u32::MAX);

    pub fn of(parties: impl IntoIterator<Item = Party>) -> Self {
        Self(
            parties
                .into_iter()
                .fold(0, |bits, party| bits | 1 << party.0),
        )
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    fn has(self, party: Party) -> bool {
        self.0 >> party.0 & 1 == 1
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Rule {
    /// No bytes go from the first side to the second.
    HoldBytes(Side, Side),
    /// Connections that the first side dials to the second carry nothing.
    HoldCalls(Side, Side),
    /// Bytes from and to this side are late.
    Delay(Side, Duration),
}

/// The rules in force, by the fault that made them.
type Rules = BTreeMap<usize, Vec<Rule>>;

/// One direction of a connection.
#[derive(Clone, Copy)]
struct Flow {
    from: Party,
    to: Party,
    is_reply: bool,
}

impl Flow {
    fn is_held(self, rules: &Rules) -> bool {
        let (caller, callee) = if self.is_reply {
            (self.to, self.from)
        } else {
            (self.from, self.to)
        };
        rules.values().flatten().any(|rule| match *rule {
            Rule::HoldBytes(from, to) => from.has(self.from) && to.has(self.to),
            Rule::HoldCalls(from, to) => from.has(caller) && to.has(callee),
            Rule::Delay(..) => false,
        })
    }

    /// Waits for as long as the rules say.
    async fn pass(self, rules: &mut watch::Receiver<Rules>) -> io::Result<()> {
        let delay = |rule: &Rule| match *rule {
            Rule::Delay(side, time) if side.has(self.from) || side.has(self.to) => Some(time),
            _ => None,
        };
        let open = rules.wait_for(|rules| !self.is_held(rules)).await;
        let delay = open.map(|rules| rules.values().flatten().filter_map(delay).max());
        if let Some(delay) = delay.map_err(io::Error::other)? {
            tokio::time::sleep(delay).await;
        }
        Ok(())
    }

    async fn carry(
        self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        mut rules: watch::Receiver<Rules>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            // The end of a connection does not cross a cut either.
            let length = from.read(&mut buffer).await.unwrap_or(0);
            self.pass(&mut rules).await?;
            if length == 0 {
                return Ok(());
            }
            to.write_all(&buffer[..length]).await?;
        }
    }
}

pub struct Network {
    /// The middle two numbers of this run's addresses.
    subnet: [u8; 2],
    /// Keeps other runs off the subnet.
    _claim: std::net::TcpListener,
    rules: watch::Sender<Rules>,
    callers: Arc<AtomicU32>,
    runtime: Handle,
}

impl Network {
    pub fn new(runtime: Handle) -> Result<Self> {
        let claim = |_| {
            let subnet = [rand::random_range(192..=254), rand::random()];
            let claim = std::net::TcpListener::bind((
                Ipv4Addr::new(127, subnet[0], subnet[1], 254),
                NODE_PORT,
            ));
            Some((subnet, claim.ok()?))
        };
        let (subnet, _claim) = (0..100).find_map(claim).context(
            "cannot listen in 127.192.0.0/10; fault runs need Linux, where all of it is loopback",
        )?;
        Ok(Self {
            subnet,
            _claim,
            rules: watch::Sender::default(),
            callers: Arc::default(),
            runtime,
        })
    }

    pub fn host(&self, party: Party) -> IpAddr {
        Ipv4Addr::new(127, self.subnet[0], self.subnet[1], party.0 as u8 + 1).into()
    }

    /// Starts a node's proxy. Returns the addresses for the node to listen on and to advertise.
    pub fn add_node(&self, node: Party) -> Result<(SocketAddr, SocketAddr)> {
        let address = |port| SocketAddr::new(self.host(node), port);
        let (inner, outer) = (address(NODE_PORT), address(PROXY_PORT));
        let listener = self.runtime.block_on(TcpListener::bind(outer));
        let listener = listener.with_context(|| format!("cannot listen on {outer}"))?;
        let (subnet, rules, callers) = (self.subnet, self.rules.subscribe(), self.callers.clone());
        self.runtime.spawn(async move {
            loop {
                let Ok((stream, source)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                    continue;
                };
                let from = party_at(subnet, source.ip());
                callers.fetch_or(Side::of([from]).0, Relaxed);
                tokio::spawn(relay(
                    stream,
                    inner,
                    Flow {
                        from,
                        to: node,
                        is_reply: false,
                    },
                    rules.clone(),
                ));
            }
        });
        Ok((inner, outer))
    }

    /// Whether a proxy has recognised a call from this party. If not, no cut would touch its calls.
    pub fn has_heard(&self, party: Party) -> bool {
        Side(self.callers.load(Relaxed)).has(party)
    }

    pub fn impose(&self, fault: usize, rules: Vec<Rule>) {
        self.rules.send_modify(|all| _ = all.insert(fault, rules));
    }

    pub fn mend(&self, fault: usize) {
        self.rules.send_modify(|all| _ = all.remove(&fault));
    }
}

fn party_at(subnet: [u8; 2], source: IpAddr) -> Party {
    match source {
        IpAddr::V4(source) => match source.octets() {
            [127, a, b, host @ 1..32] if [a, b] == subnet => Party(usize::from(host) - 1),
            _ => Party::OUTSIDE,
        },
        IpAddr::V6(_) => Party::OUTSIDE,
    }
}

async fn relay(
    mut caller: TcpStream,
    node: SocketAddr,
    call: Flow,
    mut rules: watch::Receiver<Rules>,
) -> io::Result<()> {
    call.pass(&mut rules).await?;
    let mut callee = TcpStream::connect(node).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    let reply = Flow {
        from: call.to,
        to: call.from,
        is_reply: true,
    };
    tokio::select! {
        ended = call.carry(from_caller, to_callee, rules.clone()) => ended,
        ended = reply.carry(from_callee, to_caller, rules) => ended,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_holds_one_party_s_bytes_until_it_is_mended() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let network = Network::new(runtime.handle().clone()).unwrap();
        let (inner, outer) = network.add_node(Party(0)).unwrap();
        network.impose(0, vec![Rule::HoldBytes(Side::of([Party(1)]), Side::NODES)]);
        runtime.block_on(async {
            let node = TcpListener::bind(inner).await.unwrap();
            let mut open = Vec::new();
            for party in [1, 2] {
                let socket = tokio::net::TcpSocket::new_v4().unwrap();
                socket.bind((network.host(Party(party)), 0).into()).unwrap();
                let mut stream = socket.connect(outer).await.unwrap();
                stream.write_u8(party as u8).await.unwrap();
                open.push(stream);
            }
            let next = async || node.accept().await.unwrap().0.read_u8().await.unwrap();
            assert_eq!(next().await, 2);
            network.mend(0);
            assert_eq!(next().await, 1);
        });
    }
}
