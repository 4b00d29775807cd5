//! The manual's steps, from one repository to the day of a theft: under TLS, and in a bucket with its policy.

use tenprint_testkit::{
    Run, Sandbox, TestCluster,
    bucket::Bucket,
    data,
    mischief::{Mischief, Way},
    tree, wait_until,
};

use crate::fleet::text;

const PAGE: &str = include_str!("../../docs/hosts.md");

/// The commands that the page shows under a heading.
fn commands(heading: &str) -> Vec<&'static str> {
    let mut sections = PAGE.split("\n## ");
    let section = sections.find(|it| it.starts_with(heading)).unwrap();
    let lines = section
        .lines()
        .map(|line| line.trim_start_matches([' ', '$']));
    Vec::from_iter(lines.filter_map(|line| line.strip_prefix("tenprint ")))
}

#[test]
fn an_administrator_enrols_a_host_and_shuts_it_out() {
    let sandbox = Sandbox::new(env!("CARGO_BIN_EXE_tenprint"));
    sandbox.run(["cluster", "certs"]).ok();
    let mut cluster = TestCluster::new(&sandbox, 1);
    cluster.nodes[0].flags = vec!["--certs".into(), "certs/node".into()];
    cluster.nodes[0].start();
    let store = Mischief::new(sandbox.path("bucket"));
    let bucket = Bucket::start(store.clone());
    let run = |line: &str| (cluster.run(line.split(' '))).configure(|it| bucket.serve(it));
    let admin = |line: &str| {
        store.end();
        run(line).env("TENPRINT_CERTS", "certs/admin")
    };
    let host = |line: &str| -> Run {
        store.set(|request| {
            let folder = request.name.split('/').next().unwrap();
            let is_allowed = match &*request.verb {
                "create" => PAGE.contains(&format!("BUCKET/PREFIX/{folder}/*")),
                verb => ["read", "size", "list"].contains(&verb),
            };
            (!is_allowed).then_some(Way::Denied)
        });
        let line = line.replace("/etc/tenprint/web1.key", "web1.key");
        let line = line.replace("/etc/tenprint/certs /etc /var/www", "certs/client-web1 www");
        run(&line).env_remove("TENPRINT_PASSWORD")
    };
    admin("cluster init --replicas 1").ok();
    wait_until("version 2", || {
        admin("cluster status").json()["version"] == 2
    });
    let repository = text(&admin("init --hash blake3").json()["repository_id"]);
    data::tree(&sandbox.path("www"), 1, 30, 50_000);
    admin("backup www").ok();

    let [upgrade] = commands("Prepare the repository")[..] else {
        panic!()
    };
    assert!(PAGE.contains(&admin(upgrade).ok().stdout()));
    let [add, certify, back_up, require] = commands("Enrol a host")[..] else {
        panic!()
    };
    let key = text(&admin(add).json()["id"]);
    admin(&certify.replace("REPOSITORY_ID", &repository)).ok();
    admin(require).ok();
    assert_eq!(host(back_up).json()["bytes_new"], 0);
    sandbox.write("www/new", data::bytes(2, 1000));
    let second = host(back_up).json();
    assert_eq!(second["bytes_read"], 1000);
    for line in commands("Every night") {
        admin(line).ok();
    }

    let [revoke, list, remove] = commands("When a host is stolen")[..] else {
        panic!()
    };
    admin(revoke).ok();
    assert!(host(back_up).output().stderr.contains("revoked"));
    assert!(admin(list).ok().stdout().contains(&key));
    admin(&remove.replace("KEY_ID", &key)).ok();
    admin("check --read-data --repair").ok();
    let snapshot = text(&second["snapshot_id"]);
    admin(&format!("restore {snapshot} --target new")).ok();
    tree::assert_same(sandbox.path("www"), sandbox.path("new/www"));
}
