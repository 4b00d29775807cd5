//! What a node serves with `--http`.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use crate::{node::TestNode, wait::wait_until};

/// What to give the node as `--http`.
pub fn http_address(node: &TestNode) -> String {
    let (host, port) = node.address.rsplit_once(':').unwrap();
    format!("{host}:{}", port.parse::<u16>().unwrap() + 1)
}

/// The status code and the body.
pub fn http(node: &TestNode, method: &str, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(http_address(node)).unwrap();
    let request = format!("{method} {path} HTTP/1.1\r\nHost: node\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

/// The value of `series`, which is a name after `tenprint_`, with its labels.
pub fn metric(node: &TestNode, series: &str) -> Option<f64> {
    let (prefix, (_, text)) = (format!("tenprint_{series} "), http(node, "GET", "/metrics"));
    (text.lines()).find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
}

#[track_caller]
pub fn wait_for_metric(node: &TestNode, series: &str, holds: impl Fn(f64) -> bool) {
    wait_until(series, || metric(node, series).is_some_and(&holds));
}
