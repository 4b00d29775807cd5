//! The main job, through three nodes and a real S3 server that is killed in mid-backup.
//!
//! SeaweedFS checks signatures and conditional writes. `TENPRINT_TEST_TREE` names a
//! folder to back up, in place of a small made-up one.

use std::{env, fs, path::PathBuf, process::Command};

use serde_json::json;
use tenprint_testkit::{Run, Running, Sandbox, data, free_address, tool, tree, wait_until};

use crate::site::{assert_says, binary, with_s3};

struct Server {
    program: PathBuf,
    sandbox: Sandbox,
    /// That of S3. The seven ports after it are the server's own.
    address: String,
    process: Option<Running>,
}

impl Server {
    fn start(&mut self) {
        let (host, port) = self.address.split_once(':').unwrap();
        let identity = json!({
            "name": "test",
            "credentials": [{"accessKey": "tenprint-test", "secretKey": "not-a-secret"}],
            "actions": ["Admin", "Read", "List", "Write"],
        });
        self.sandbox.write(
            "weed/s3.json",
            json!({"identities": [identity]}).to_string(),
        );
        let mut command = Command::new(&self.program);
        command.env_clear().env("HOME", self.sandbox.path("weed"));
        command.args([
            "server",
            "-s3",
            "-dir=.",
            "-s3.config=s3.json",
            "-master.telemetry=false",
        ]);
        command.args([
            "-s3.port.iceberg=0",
            "-volume.max=100",
            "-master.volumeSizeLimitMB=256",
        ]);
        command.args([
            "-s3.localSocket=s3.socket",
            "-filer.localSocket=filer.socket",
        ]);
        command.args(["-master.electionTimeout=1s", "-volume.minFreeSpace=0"]);
        command.args(["ip", "ip.bind", "s3.ip.bind"].map(|flag| format!("-{flag}={host}")));
        let mut ports = port.parse::<u16>().unwrap()..;
        for part in ["s3", "master", "volume", "filer"] {
            for flag in ["port", "port.grpc"] {
                command.arg(format!("-{part}.{flag}={}", ports.next().unwrap()));
            }
        }
        self.process = Some(
            Run::new(command)
                .current_dir(self.sandbox.path("weed"))
                .spawn(),
        );
    }

    fn make_bucket(&mut self) {
        wait_until("SeaweedFS to make a bucket", || {
            let process = self.process.as_mut().unwrap();
            assert!(process.is_running(), "{}", process.stderr());
            let mut curl = Command::new("curl");
            curl.args([
                "-sf",
                "--noproxy",
                "*",
                "-X",
                "PUT",
                "-u",
                "tenprint-test:not-a-secret",
            ]);
            curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3"]);
            let request = Run::new(curl).arg(format!("http://{}/backups", self.address));
            request.output().code == 0
        });
    }
}

#[test]
fn a_backup_outlives_the_server_and_restores_after_a_prune() {
    let Some(program) = tool("weed", env!("CARGO_BIN_EXE_tenprint")) else {
        assert!(
            env::var_os("TENPRINT_TEST_TREE").is_none(),
            "SeaweedFS is not installed"
        );
        return;
    };
    let sandbox = Sandbox::new(binary());
    let address = free_address();
    let mut server = Server {
        program,
        sandbox: sandbox.clone(),
        address: address.clone(),
        process: None,
    };
    server.start();
    let source = env::var_os("TENPRINT_TEST_TREE").map_or_else(
        || {
            data::tree(&sandbox.path("tree"), 1, 400, 300 << 10);
            sandbox.path("tree")
        },
        |given| fs::canonicalize(given).unwrap(),
    );
    let cluster = sandbox.cluster(3, &["--ranges", "4"]);
    server.make_bucket();
    let run = |line: &str| {
        let run = with_s3(cluster.run(line.split_whitespace()), &address);
        run.env("TENPRINT_REPO", "s3://backups/fleet")
            .current_dir(&source)
    };
    let forged = run("init").env("AWS_SECRET_ACCESS_KEY", "another").fails(1);
    assert_says(&forged, &["403", "AWS_ACCESS_KEY_ID"]);
    run("init").ok();

    // The limit keeps uploads going when the server dies.
    let mut backup = run("backup . --json --limit-upload 16384").spawn();
    wait_until("a container to be indexed", || {
        cluster
            .status()
            .ranges
            .iter()
            .any(|range| range.entries > 0)
    });
    server.process.take().unwrap().kill();
    wait_until("the backup to miss the server", || {
        assert!(backup.is_running(), "{}", backup.stderr());
        backup.stderr().contains("waiting for the store")
    });
    server.start();
    let whole = backup.wait().expect(0);
    println!("backup: {}{}", whole.stdout(), whole.stderr);
    let out = sandbox.path("whole");
    run("restore latest --target").arg(&out).ok();
    tree::assert_same(&source, &out);

    // What is left of the tree without some of its files lies in part of nearly every container.
    let mut find = Command::new("find");
    find.arg(&out)
        .args(["-type", "f", "-name", "*[3h]", "-delete"]);
    Run::new(find).ok();
    run("backup .").current_dir(&out).ok();
    run("forget")
        .arg(whole.json()["snapshot_id"].as_str().unwrap())
        .ok();
    let pruned = run("prune --max-unused 0").json();
    println!("prune: {pruned}");
    assert!(pruned["containers_compacted"].as_u64() > Some(0));
    println!("check: {}", run("check --read-data").json());
    run("restore latest --target")
        .arg(sandbox.path("pruned"))
        .ok();
    tree::assert_same(&out, sandbox.path("pruned"));
}
