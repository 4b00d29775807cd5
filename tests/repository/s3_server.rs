//! The s3s-fs server on loopback, behind a relay that fails on request.

use std::{
    collections::VecDeque,
    env, fs, io,
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, LazyLock, Mutex},
};

use tenprint_testkit::{Run, Running, Sandbox, free_address, wait_until};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};

const ACCESS_KEY: &str = "tenprint-test";
const SECRET_KEY: &str = "not-a-secret";
const REFUSAL: &[u8] = b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

/// From `PATH`, or else installed under `target/` once. As a dependency it would
/// turn on features of the product's own, so that tests and builds shared nothing.
static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("s3s-fs");
    let installed = root.join("bin/s3s-fs");
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).map(|folder| folder.join("s3s-fs"));
    if let Some(found) = places.find(|place| place.is_file()) {
        return found;
    }
    if !installed.is_file() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args([
            "install",
            "--locked",
            "--debug",
            "--features",
            "binary",
            "s3s-fs@0.14.1",
        ]);
        cargo
            .arg("--root")
            .arg(&root)
            .arg("--target-dir")
            .arg(root.join("build"));
        let status = cargo
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .status()
            .unwrap();
        assert!(
            status.success(),
            "cannot install the S3 server with {cargo:?}"
        );
    }
    installed
});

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
    pub fn new(sandbox: &Sandbox) -> Self {
        fs::create_dir_all(sandbox.path("s3/bucket")).unwrap();
        let server_address = free_address();
        let (host, port) = server_address.split_once(':').unwrap();
        let process = Run::new(Command::new(&*PROGRAM))
            .args(["--host", host, "--port", port])
            .args(["--access-key", ACCESS_KEY, "--secret-key", SECRET_KEY])
            .arg(sandbox.path("s3"))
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
        server.open();
        server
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

    /// Where the repository's files lie on the server's disk.
    pub fn folder(&self) -> PathBuf {
        self.sandbox.path("s3/bucket/some/prefix")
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
