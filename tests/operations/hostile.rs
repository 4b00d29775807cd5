//! What callers that misbehave can cost a node.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use futures::{StreamExt, stream};
use rustix::process::{Resource, getrlimit, setrlimit};
use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{limits, transport::Service};
use tenprint_testkit::{TestNode, data};

use crate::{http, http_address, metric, sandbox, start_nodes, wait_for_metric};

const MIB: usize = 1 << 20;

fn peak_memory_bytes(node: &TestNode) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid().unwrap())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse::<usize>()
        .unwrap()
        << 10
}

fn allow_many_sockets() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();
}

/// Connects in plain text, and gives the node's reason to refuse, which is empty if it does not.
fn greet(node: &TestNode, version: u16, service: Service) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(&node.address).unwrap();
    let greeting = [
        &b"TENPRINT"[..],
        &version.to_be_bytes()[..],
        &[service as u8],
    ];
    stream.write_all(&greeting.concat()).unwrap();
    let mut verdict = [0; 10];
    stream.read_exact(&mut verdict).unwrap();
    let mut reason = vec![0; u16::from_be_bytes([verdict[8], verdict[9]]).into()];
    stream.read_exact(&mut reason).unwrap();
    (stream, String::from_utf8(reason).unwrap())
}

#[test]
fn garbage_and_unfinished_frames_cost_bounded_memory() {
    let sandbox = sandbox();
    let cluster = start_nodes(&sandbox, 1, &[]);
    cluster.run(["cluster", "init"]).ok();
    let node = &cluster.nodes[0];
    let (_, reason) = greet(node, limits::WIRE_VERSION + 1, Service::Index);
    assert!(reason.contains("upgrade the older of the two"), "{reason}");

    for seed in 0..400 {
        let garbage = data::bytes(seed, 1 + seed as usize * 7);
        for address in [&node.address, &http_address(node)] {
            let _ = TcpStream::connect(address).unwrap().write_all(&garbage);
        }
        // A well-formed start, with an endless deadline, takes the garbage to each method's decoder.
        let service = [Service::Index, Service::Peer][seed as usize % 2];
        let method = (seed as u32 / 2 % 10).to_le_bytes();
        let frame = [&[0; 12][..], &[0xff; 4], &method, &garbage].concat();
        let mut stream = greet(node, limits::WIRE_VERSION, service).0;
        stream
            .write_all(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat())
            .unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    }

    // Each of these sends all but the last byte of the largest frame, if the node will read it.
    let (before, body) = (peak_memory_bytes(node), vec![0; limits::FRAME_BYTES - 1]);
    let mut streams = Vec::new();
    for _ in 0..64 {
        let mut stream = greet(node, limits::WIRE_VERSION, Service::Index).0;
        stream
            .write_all(&(limits::FRAME_BYTES as u32).to_be_bytes())
            .unwrap();
        stream
            .set_write_timeout(Some(Duration::from_millis(500)))
            .unwrap();
        streams.push(stream);
    }
    std::thread::scope(|scope| {
        for mut stream in &streams {
            let body = &body;
            scope.spawn(move || stream.write_all(body).is_ok());
        }
    });
    // An eighth of the default --memory.
    let allowed = 128 * MIB;
    let full = (allowed - limits::FRAME_BYTES) as f64;
    wait_for_metric(node, "in_flight_bytes{caller=\"client\"}", |held| {
        held >= full
    });
    let entries = data::entries(3, 20);
    cluster
        .run(["index", "insert", "-"])
        .stdin(data::lines(&entries))
        .ok();
    let grown = peak_memory_bytes(node) - before;
    assert!(grown < allowed + 64 * MIB, "{} MiB", grown / MIB);

    drop(streams);
    assert_eq!(
        cluster.run(["index", "dump"]).ok().stdout(),
        data::dump(&entries)
    );
}

#[test]
fn two_thousand_clients_are_served_among_silent_callers() {
    const CLIENTS: usize = 2000;
    allow_many_sockets();
    let sandbox = sandbox();
    // In plain text, since so many TLS handshakes take 40 s of CPU.
    let cluster = start_nodes(&sandbox, 1, &[]);
    cluster.run(["cluster", "init"]).ok();
    let node = &cluster.nodes[0];
    let before = peak_memory_bytes(node);
    let silent = |address: &str, count| {
        Vec::from_iter((0..count).map(|_| TcpStream::connect(address).unwrap()))
    };
    let _silent = (
        silent(&http_address(node), 300),
        silent(&node.address, limits::GREETINGS + 100),
    );
    assert_eq!(http(node, "GET", "/healthz").0, 200);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let connect = async |_| {
        let client = Cluster::new(cluster.addresses(), Dialer::loopback());
        client.space("default").await.unwrap()
    };
    let _spaces: Vec<_> =
        runtime.block_on(stream::iter(0..CLIENTS).map(connect).buffered(16).collect());
    assert!(metric(node, "connections{caller=\"client\"}").unwrap() >= CLIENTS as f64);
    cluster.run(["index", "dump"]).ok();
    let grown = peak_memory_bytes(node) - before;
    println!(
        "{CLIENTS} clients and the silent callers took {} MiB",
        grown / MIB
    );
    assert!(grown < 128 * MIB);
}
