//! Certificates with a scope, as hosts and their admin use them.

use std::{collections::BTreeMap, io::Write as _};

use serde_json::{Value, json};
use tenprint_protocol::{
    Change, IndexRequest, IndexResponse, LeaseId,
    admin::AdminRequest,
    catalogue::{Action, CatalogueReply, CatalogueRequest, Purpose, Receipt, SnapshotId},
    limits,
};
use tenprint_testkit::{Sandbox, TestCluster, data, tree, wait_until};

use crate::{
    assert_says, enrol, metric, requests, run_by, sandbox, secure_cluster, secure_cluster_with,
    start_nodes, wire::Caller,
};

fn space_of(cluster: &TestCluster, client: &str) -> String {
    let spaces = run_by(cluster, client, "index spaces").json();
    assert_eq!(spaces.as_array().unwrap().len(), 1, "{spaces}");
    spaces[0]["name"].as_str().unwrap().into()
}

fn act(caller: &Caller, space: &str, lease: LeaseId, token: u64, action: Action) -> IndexResponse {
    let repository = space.into();
    let request = CatalogueRequest::Leased {
        repository,
        lease,
        token,
        action,
    };
    caller.ask(&IndexRequest::Catalogue { request })
}

fn receipts(
    sandbox: &Sandbox,
    cluster: &TestCluster,
    space: &str,
) -> BTreeMap<SnapshotId, Receipt> {
    let admin = Caller::new(sandbox, cluster, Some("certs/admin"));
    let lease = admin.open(space, Purpose::Forget, 1).unwrap();
    let answer = act(&admin, space, lease, 1, Action::Receipts);
    act(&admin, space, lease, 1, Action::End);
    match answer {
        IndexResponse::Catalogue(Ok(Ok(CatalogueReply::Receipts(all)))) => all,
        other => panic!("{other:?}"),
    }
}

fn id(snapshot: &Value) -> SnapshotId {
    snapshot.as_str().unwrap().parse().unwrap()
}

#[test]
fn scoped_hosts_back_up_from_the_first_backup_on_and_see_nothing_of_others() {
    const RANGES: usize = 24;
    let sandbox = sandbox();
    let cluster = secure_cluster_with(&sandbox, 3, &["--ranges", &RANGES.to_string()]);
    let run = |name, command| run_by(&cluster, name, command);
    let (ours, theirs) = (
        enrol(&sandbox, "repo", "web,db"),
        enrol(&sandbox, "other", "mail"),
    );
    run("admin", "cluster set --require-scopes").ok();
    sandbox.write("files/a", data::bytes(1, 8 << 20));

    assert_eq!(
        run("client-web", "backup files").json()["bytes_new"],
        8 << 20
    );
    let asked = cluster
        .nodes
        .iter()
        .map(|node| metric(node, "permits_asked_total").unwrap());
    let asked: f64 = asked.sum();
    // A client has two connections to a node, and asks with and without its lease.
    assert!((1.0..=12.0).contains(&asked), "{asked} for {RANGES} ranges");
    assert_eq!(
        run("client-db", "backup files --force").json()["bytes_new"],
        0
    );
    run("client-mail", "backup files --repo other").ok();

    let refusal = run("client-mail", "backup files").fails(1);
    assert_says(
        &refusal,
        &format!("client-mail is only for repository {theirs}"),
    );
    assert_says(&run("client-web", "index dump").fails(1), "is only for");
    let space = space_of(&cluster, "client-web");
    let dump = run("client-web", "index dump --space").arg(&space);
    assert_says(&dump.fails(1), "may not list");

    let mail = Caller::new(&sandbox, &cluster, Some("certs/client-mail"));
    mail.open(&space_of(&cluster, "client-mail"), Purpose::Backup, 1)
        .unwrap();
    run("admin", "cluster revoke client-gone").ok();
    let whole = run("admin", "cluster status").json();
    assert!(whole.to_string().contains(&theirs) && whole["leases"] == 1);
    let status = run("client-web", "cluster status").json();
    let mut old = Caller::new(&sandbox, &cluster, Some("certs/client-web"));
    old.version = limits::FIRST_VERSION;
    let request = AdminRequest::Status;
    let released = old.ask(&IndexRequest::Admin { request });
    for shown in [status.to_string(), format!("{released:?}")] {
        let others = [&*theirs, "default", "client-gone"];
        assert!(
            shown.contains(&ours) && !others.iter().any(|it| shown.contains(it)),
            "{shown}"
        );
    }
    assert_eq!(status["ranges"].as_array().unwrap().len(), RANGES);
    assert!(status["leases"] == 0 && status["nodes"][0]["lookups"] == 0);

    // The scope outlasts the space.
    for command in [
        "forget --keep-last 1 --prune",
        "rebuild-index",
        "check --read-data",
    ] {
        run("admin", command).ok();
    }
    assert_eq!(
        run("client-web", "backup files --force").json()["bytes_new"],
        0
    );
    assert_ne!(space_of(&cluster, "client-web"), space);
    run("admin", "restore latest --target out").ok();
    tree::assert_same(sandbox.path("files"), sandbox.path("out/files"));
}

#[test]
fn a_commit_leaves_a_receipt_unless_an_unscoped_certificate_makes_a_copy() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    let run = |name, command| run_by(&cluster, name, command);
    enrol(&sandbox, "repo", "web");
    sandbox.write("files/a", "a");
    let [scoped, unscoped, dated, dated_by_admin] = [
        ("client-web", "backup files"),
        ("client", "backup files"),
        ("client-web", "backup files --time 2020-01-01"),
        ("admin", "backup files --time 2020-01-02"),
    ]
    .map(|(name, command)| id(&run(name, command).json()["snapshot_id"]));
    let space = space_of(&cluster, "client-web");
    let all = receipts(&sandbox, &cluster, &space);
    assert!(all.len() == 3 && !all.contains_key(&dated_by_admin));
    assert!(all[&scoped].lease < all[&unscoped].lease);
    for snapshot in run("admin", "snapshots").json().as_array().unwrap() {
        let time: jiff::Timestamp = snapshot["time"].as_str().unwrap().parse().unwrap();
        let id = id(&snapshot["id"]);
        let agrees = all
            .get(&id)
            .is_some_and(|it| it.opened_ms as i64 == time.as_millisecond());
        assert_eq!(agrees, id == scoped || id == unscoped, "{snapshot}");
    }
    run("admin", "forget").arg(dated.to_string()).ok();
    assert!(!receipts(&sandbox, &cluster, &space).contains_key(&dated));
}

#[test]
fn a_backup_goes_on_under_a_new_lease_when_its_lease_is_too_old() {
    let sandbox = sandbox();
    let cluster = secure_cluster_with(&sandbox, 1, &["--lease-ttl", "20s"]);
    let run = |name, command| run_by(&cluster, name, command);
    enrol(&sandbox, "repo", "web");
    assert_says(
        &run("admin", "cluster set --lease-max-age 1ms").fails(2),
        "must be from",
    );
    let settings = run("admin", "cluster set --lease-max-age 1s").json();
    assert_eq!(settings["lease_max_age_ms"], 1000);

    let mut backup = run("client-web", "backup --stdin --verbose")
        .pipe_stdin()
        .spawn();
    let (mut input, bytes) = (backup.stdin(), data::bytes(1, 1 << 20));
    input.write_all(&bytes[..1000]).unwrap();
    wait_until("a lapse", || backup.stderr().contains("has lapsed"));
    run("admin", "cluster set --lease-max-age 30d").ok();
    input.write_all(&bytes[1000..]).unwrap();
    drop(input);
    backup.wait().expect(0);
    assert!(run("admin", "dump latest stdin").ok().stdout == bytes);
}

#[test]
fn a_lease_that_has_lapsed_still_inserts_for_its_owner_alone() {
    let sandbox = sandbox();
    let cluster = secure_cluster_with(&sandbox, 1, &["--lease-ttl", "1s"]);
    let space = format!("repository/{}/1-0", enrol(&sandbox, "repo", "web,db"));
    let [web, db] =
        ["certs/client-web", "certs/client-db"].map(|it| Caller::new(&sandbox, &cluster, Some(it)));
    let lease = web.open(&space, Purpose::Backup, 1).unwrap();
    let range = web.range(&space).1;
    wait_until("a lapse", || {
        run_by(&cluster, "admin", "cluster status").json()["leases"] == 0
    });
    // This takes the lapsed lease out of the catalogue.
    db.open(&space, Purpose::Backup, 2).unwrap();
    let write = requests::write(lease, Change::Insert(data::entries(1, 1).into()));
    let insert = IndexRequest::Write { range, write };
    assert_says(&db.denial(&insert).unwrap(), "was not granted");
    assert!(matches!(web.ask(&insert), IndexResponse::Write(Ok(_))));
}

#[test]
fn unscoped_clients_work_until_scopes_are_required() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    let run = |name, command| run_by(&cluster, name, command);
    sandbox
        .run(["cluster", "certs", "--client", "app", "--space", "photos"])
        .ok();
    let entries = data::entries(1, 3);
    run("client-app", "index insert - --space photos")
        .stdin(data::lines(&entries))
        .ok();
    let dump = |name| run(name, "index dump --space photos");
    assert_eq!(dump("client").ok().stdout(), data::dump(&entries));

    assert_eq!(
        run("admin", "cluster set --require-scopes").json()["require_scopes"],
        true
    );
    assert_says(&dump("client").fails(1), "has no scope");
    assert_says(&run("client", "cluster status").fails(1), "has no scope");
    for name in ["client-app", "admin"] {
        assert_eq!(dump(name).ok().stdout(), data::dump(&entries));
    }
    run("admin", "cluster set --require-scopes=false").ok();
    dump("client").ok();
}

#[test]
fn a_cluster_that_holds_its_version_says_that_it_cannot_keep_scopes() {
    let sandbox = sandbox();
    sandbox.run(["cluster", "certs"]).ok();
    let mut cluster = start_nodes(&sandbox, 1, &["--certs", "certs/node", "--hold-version"]);
    run_by(&cluster, "admin", "cluster init").ok();
    enrol(&sandbox, "repo", "web");
    sandbox.write("files/a", "a");
    for (name, command) in [
        ("client-web", "backup files"),
        ("client-web", "cluster status"),
        ("admin", "cluster revoke client"),
        ("admin", "cluster set --require-scopes"),
        ("admin", "cluster set --lease-max-age 1d"),
    ] {
        assert_says(
            &run_by(&cluster, name, command).fails(1),
            "needs cluster version 2",
        );
    }
    run_by(&cluster, "client", "backup files").ok();

    // A backup that is under way at the rise has a lease without an owner.
    let mut backup = run_by(&cluster, "client", "backup --stdin")
        .pipe_stdin()
        .spawn();
    let mut input = backup.stdin();
    let status = |cluster: &TestCluster| run_by(cluster, "admin", "cluster status").json();
    wait_until("its lease", || status(&cluster)["leases"] == 1);
    cluster.nodes[0].stop();
    cluster.nodes[0].flags.pop();
    cluster.nodes[0].start();
    wait_until("version 2", || status(&cluster)["version"] == 2);
    input.write_all(b"after the rise").unwrap();
    drop(input);
    backup.wait().expect(0);
    run_by(&cluster, "client-web", "backup files").ok();
}

#[test]
fn a_certificate_never_gets_a_wider_scope_unasked() {
    const ID: &str = "0123456789abcdef0123456789abcdef";
    let sandbox = sandbox();
    let certs = |flags: &str| sandbox.run(["cluster", "certs"]).args(flags.split(' '));
    let made = certs(&format!(
        "--admin a --client a --repository {} --space s",
        ID.to_uppercase()
    ))
    .json();
    let scope = json!({ "repositories": [ID], "spaces": ["s"] });
    assert!(made[0]["scope"].is_null() && made[1]["scope"] == scope);
    for flags in ["--client a", "--client a --renew"] {
        assert_eq!(certs(flags).json()[0]["scope"], scope);
    }
    certs("--client b").ok();
    assert_says(&certs("--client c,b --space s").fails(1), "give --renew");
    assert!(!sandbox.path("certs/client-c").exists());
    assert_eq!(
        certs("--client b --space s --renew").json()[0]["scope"]["spaces"][0],
        "s"
    );
    for flags in [
        "--space s",
        "--admin a --space s",
        "--client d --repository 12",
        "--client d --space repository/a",
    ] {
        certs(flags).fails(2);
    }
}

#[test]
fn a_scoped_certificate_cannot_pass_an_empty_index_off_as_its_repositorys() {
    let sandbox = sandbox();
    let cluster = secure_cluster(&sandbox, 1);
    let run = |name, command| run_by(&cluster, name, command);
    enrol(&sandbox, "repo", "web");
    let web = Caller::new(&sandbox, &cluster, Some("certs/client-web"));
    let request = CatalogueRequest::Identify { proposal: 7 };
    let answer = web.ask(&IndexRequest::Catalogue { request });
    assert!(
        matches!(answer, IndexResponse::Catalogue(Ok(Ok(CatalogueReply::Identity(it)))) if it != 7)
    );

    sandbox.write("files/a", "a");
    run("client-web", "backup files").ok();
    let space = space_of(&cluster, "client-web");
    run("admin", "index drop --yes --space").arg(&space).ok();
    assert_eq!(web.open(&space, Purpose::Backup, 1), None);
    assert_says(&run("client-web", "backup files").fails(1), "rebuild-index");
    run("admin", "rebuild-index").ok();
    run("client-web", "backup files").ok();

    let (seen, stamped) = (vec![LeaseId(1); 1 << 12], false);
    let large = act(
        &web,
        &space,
        LeaseId(1),
        1,
        Action::Confirm { seen, stamped },
    );
    assert_says(&format!("{large:?}"), "at most 16384 bytes");
}
