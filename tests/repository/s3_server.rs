//! Moto's S3 server on loopback, behind a relay that fails on request.

use std::{
    collections::VecDeque,
    env,
    io::{self, Read, Write},
    process::Command,
    sync::{Arc, Mutex},
};

use tenprint_testkit::{Run, Running, Sandbox, free_address, tool, wait_until};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};

const ACCESS_KEY: &str = "tenprint-test";
const SECRET_KEY: &str = "not-a-secret";
const REFUSAL: &[u8] = b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

/// What befalls the next upload of a container.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// It is turned away with a 503.
    Refused,
    /// It is stored, and then the connection breaks.
    AnswerLost,
}

#[derive(Default)]
pub struct Traffic {
    pub faults: VecDeque<Fault>,
    /// Each request's first line and headers.
    pub requests: Vec<String>,
}

pub struct S3Server {
    sandbox: Sandbox,
    _process: Running,
    server_address: String,
    relay_address: String,
    relay: Option<Runtime>,
    pub traffic: Arc<Mutex<Traffic>>,
}

impl S3Server {
    pub fn new(sandbox: &Sandbox) -> Option<Self> {
        let program = tool("moto_server", env!("CARGO_BIN_EXE_tenprint"))?;
        let server_address = free_address();
        let (host, port) = server_address.split_once(':').unwrap();
        let process = Run::new(Command::new(program))
            .args(["--host", host, "--port", port])
            // Pages this short make the client follow nearly every listing.
            .env("MOTO_S3_DEFAULT_MAX_KEYS", "1")
            .spawn();
        wait_until("the S3 server to listen", || {
            std::net::TcpStream::connect(&server_address).is_ok()
        });
        let mut server = Self {
            sandbox: sandbox.clone(),
            _process: process,
            server_address,
            relay_address: free_address(),
            relay: None,
            traffic: Arc::default(),
        };
        server.request("PUT /bucket");
        server.open();
        Some(server)
    }

    /// Takes connections.
    pub fn open(&mut self) {
        let (server, traffic) = (self.server_address.clone(), self.traffic.clone());
        let runtime = self.relay.insert(Runtime::new().unwrap());
        let listener = runtime
            .block_on(TcpListener::bind(&self.relay_address))
            .unwrap();
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, server.clone(), traffic.clone()));
            }
        });
    }

    /// Breaks every connection, and refuses new ones.
    pub fn close(&mut self) {
        self.relay = None;
    }

    /// The size of all containers, as the server lists them.
    pub fn container_bytes(&self) -> u64 {
        let listing = self.request("GET /bucket?prefix=some/prefix/containers/&max-keys=1000");
        let sizes = listing.split("<Size>").skip(1);
        sizes
            .map(|rest| rest.split('<').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    /// Goes round the relay. The server wants a key's name, but checks no signature.
    fn request(&self, line: &str) -> String {
        let mut server = std::net::TcpStream::connect(&self.server_address).unwrap();
        let key =
            format!("AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/20000101/us-east-1/s3/aws4_request");
        let host = &self.server_address;
        write!(
            server,
            "{line} HTTP/1.0\r\nhost: {host}\r\nauthorization: {key}\r\n\r\n"
        )
        .unwrap();
        let mut answer = String::new();
        server.read_to_string(&mut answer).unwrap();
        assert_eq!(answer.split(' ').nth(1), Some("200"), "{answer}");
        answer
    }

    /// A command on the repository. Its endpoint and keys are fixed, so it can reach nothing else.
    pub fn run(&self, arguments: &[&str]) -> Run {
        let mut command = self.sandbox.command();
        for (name, _) in env::vars_os() {
            let upper = name.to_string_lossy().to_uppercase();
            if upper.starts_with("AWS_") || upper.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        (Run::new(command).args(arguments))
            .env("TENPRINT_REPO", "s3://bucket/some/prefix")
            .env("AWS_ENDPOINT", format!("http://{}", self.relay_address))
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .env("AWS_ACCESS_KEY_ID", ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    }
}

async fn relay(
    mut client: TcpStream,
    server: String,
    traffic: Arc<Mutex<Traffic>>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let (mut request, mut answer) = (vec![0; 64 << 10], vec![0; 64 << 10]);
    let mut fault = None;
    loop {
        tokio::select! {
            length = client.read(&mut request) => {
                let bytes = &request[..length?];
                fault = fault.or_else(|| note_request(bytes, &traffic));
                if bytes.is_empty() {
                    return Ok(());
                } else if fault == Some(Fault::Refused) {
                    client.write_all(REFUSAL).await?;
                    return tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop);
                }
                server.write_all(bytes).await?;
            }
            length = server.read(&mut answer) => {
                let bytes = &answer[..length?];
                if bytes.is_empty() || fault == Some(Fault::AnswerLost) {
                    return Ok(());
                }
                client.write_all(bytes).await?;
            }
        }
    }
}

/// The client waits for each answer, so a request always begins a read.
fn note_request(bytes: &[u8], traffic: &Mutex<Traffic>) -> Option<Fault> {
    let methods: [&[u8]; 2] = [b"GET /bucket", b"PUT /bucket"];
    methods
        .into_iter()
        .find(|method| bytes.starts_with(method))?;
    let text = String::from_utf8_lossy(bytes);
    let head = text.split("\r\n\r\n").next()?;
    let mut traffic = traffic.lock().unwrap();
    traffic.requests.push(head.to_owned());
    traffic
        .faults
        .pop_front_if(|_| head.starts_with("PUT /bucket/some/prefix/containers/"))
}
