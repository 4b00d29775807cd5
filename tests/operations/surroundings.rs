//! A log that nobody reads, and certificates that fail.

use std::{
    fs::{self, File},
    io::{Read, Write},
    os::unix::net::UnixStream,
    time::{Duration, SystemTime},
};

use tenprint_protocol::certificates::{Authority, Role};
use tenprint_testkit::{Signal, data, free_address, wait_until};

use crate::{http, run_as, sandbox, secure_cluster, wait_for_metric};

#[test]
fn a_node_serves_and_stops_while_nobody_reads_its_log() {
    let (sandbox, address) = (sandbox(), free_address());
    let (mut reader, mut writer) = UnixStream::pair().unwrap();
    writer.set_nonblocking(true).unwrap();
    while writer.write(b"\n").is_ok() {}
    writer.set_nonblocking(false).unwrap();
    let start = |stderr: UnixStream| {
        let node = sandbox.run(["node", "--data", "data", "--listen", &address]);
        let stderr = std::os::fd::OwnedFd::from(stderr);
        let node = node.env("TENPRINT_LOG", "openraft=debug");
        node.configure(|command| command.stderr(stderr)).spawn()
    };
    let run = |command: &str| {
        sandbox
            .run(command.split(' '))
            .env("TENPRINT_CLUSTER", &address)
    };
    let status = || run("cluster status").ok().stdout();
    let entries = data::entries(1, 1000);

    let mut node = start(writer.try_clone().unwrap());
    run("cluster init --ranges 4").ok();
    run("index insert -").stdin(data::lines(&entries)).ok();
    wait_until("the status to say so", || {
        status().contains("has stopped reading")
    });
    node.signal(Signal::TERM);
    node.wait().expect(0);

    let _node = start(writer);
    for range in 1..=4 {
        run(&format!("cluster split {range}")).ok();
    }
    assert_eq!(run("index dump").ok().stdout(), data::dump(&entries));
    let mut log = Vec::new();
    reader.set_nonblocking(true).unwrap();
    wait_until("the gap to be noted", || {
        reader.read_to_end(&mut log).ok();
        String::from_utf8_lossy(&log).contains("lines of this log were dropped")
    });
}

#[test]
fn a_log_on_a_full_disk_is_named_in_the_status() {
    let (sandbox, address) = (sandbox(), free_address());
    let full = File::options().write(true).open("/dev/full").unwrap();
    let node = sandbox.run(["node", "--data", "data", "--listen", &address]);
    let _node = node.configure(|command| command.stderr(full)).spawn();
    let cluster = |action| sandbox.run(["cluster", action, "--cluster", &address]).ok();
    cluster("init");
    wait_until("the status to say so", || {
        cluster("status")
            .stdout()
            .contains("cannot write to stderr: No space left")
    });
}

#[test]
fn a_node_says_when_its_certificate_files_or_its_certificate_fail_it() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    let node = &cluster.nodes[0];
    fs::remove_file(sandbox.path("certs/node/tls.key")).unwrap();
    wait_until("the status to say so", || {
        let status = run_as(&cluster, "certs/admin", "cluster status")
            .ok()
            .stdout();
        status.contains("certificate files are unusable") && status.contains("tls.key")
    });
    assert_eq!(http(node, "GET", "/readyz").0, 200);

    let authority = Authority::open_or_create(&sandbox.path("certs")).unwrap();
    let issue = |seconds| {
        let expires = SystemTime::now() + Duration::from_secs(seconds);
        authority.issue(Role::Node, "node", expires).unwrap();
    };
    // A node passes over a certificate that has expired before it is read.
    wait_until("a brief certificate to be taken up", || {
        let is_taken = node.log().contains("using the new certificates");
        if !is_taken {
            issue(4);
        }
        is_taken
    });
    wait_for_metric(node, "ailments{kind=\"certificate\"}", |count| count == 1.0);
    let (code, reason) = http(node, "GET", "/readyz");
    assert!(
        code == 503 && reason.contains("tls.crt") && reason.contains("has expired"),
        "{reason}"
    );
    wait_until("the log to say so", || {
        node.log().contains("its certificate is of no use")
    });

    let kept = sandbox.run(["cluster", "certs"]).ok().stderr;
    assert!(
        kept.contains("certs/node/tls.crt") && kept.contains("--renew"),
        "{kept}"
    );
    issue(3600);
    wait_for_metric(node, "ready", |ready| ready == 1.0);
}

#[test]
fn no_unusable_certificate_is_issued_in_silence() {
    let sandbox = sandbox();
    let certs = |flags: &str| sandbox.run(["cluster", "certs"]).args(flags.split(' '));
    assert!(certs("--valid-for 0s").fails(2).contains("--valid-for"));
    assert_eq!(certs("--client a").ok().stderr, "");
    let warning = certs("--client b --valid-for 9000d").ok().stderr;
    assert!(warning.contains("end sooner than --valid-for"), "{warning}");

    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::default();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    sandbox.write("certs/ca.crt", params.self_signed(&key).unwrap().pem());
    sandbox.write("certs/ca.key", key.serialize_pem());
    let message = certs("--client c").fails(1);
    assert!(message.contains("the authority has expired"), "{message}");
    assert!(!sandbox.path("certs/client-c").exists());
}
