//! Every kind of caller against every request: inside its scope, outside it, and revoked.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use tenprint_protocol::{
    Change, IndexRequest, LeaseId,
    catalogue::{Purpose, repository_of},
    certificates::{Authority, Role},
    transport::Service,
};
use tenprint_testkit::{Sandbox, TestCluster, data};

use crate::{
    metric,
    requests::{self, Need, Target},
    run_as, sandbox, secure_cluster,
    wire::Caller,
};

/// Far more than the nodes' own service has. The first takes no arguments.
const PEER_METHODS: u32 = 32;

const OURS: &str = "repository/0123456789abcdef0123456789abcdef/1-0";
/// Its id begins as that one's does.
const THEIRS: &str = "repository/0123456789abcdef0123456789abcdef0/1-0";
const OUR_SPACE: &str = "photos,é%20";
const THEIR_SPACE: &str = "photos";

/// Each folder, with its role and the one target in its scope, if it has a scope.
const CALLERS: [(&str, Role, Option<&str>); 5] = [
    ("client-host", Role::Client, Some(OURS)),
    ("client-app", Role::Client, Some(OUR_SPACE)),
    ("client-all", Role::Client, None),
    ("admin-other", Role::Admin, None),
    ("node-other", Role::Node, None),
];

/// A cluster with two repositories and two other spaces. Each has one entry, and the target another.
fn scene(sandbox: &Sandbox) -> (TestCluster, [Target; 4]) {
    let (cluster, entries) = (secure_cluster(sandbox, 1), data::entries(1, 2));
    for flags in [
        format!(
            "--client host --repository {}",
            repository_of(OURS).unwrap()
        ),
        format!("--client app --space {OUR_SPACE}"),
        "--client all --admin other --node other".into(),
    ] {
        sandbox
            .run(["cluster", "certs"])
            .args(flags.split(' '))
            .ok();
    }
    let admin = Caller::new(sandbox, &cluster, Some("certs/admin"));
    let target = |name| {
        let lease = admin.open(name, Purpose::Backup, 1).unwrap_or(LeaseId(1));
        let ((space, range), entry) = (admin.range(name), entries[1]);
        let write = requests::write(lease, Change::Insert(vec![entries[0]].into()));
        admin.ask(&IndexRequest::Write { range, write });
        let target = Target {
            name,
            space,
            range,
            lease,
            entry,
        };
        assert_eq!(dump(&cluster, target), data::dump(&entries[..1]));
        target
    };
    let targets = [OURS, THEIRS, OUR_SPACE, THEIR_SPACE].map(target);
    (cluster, targets)
}

fn dump(cluster: &TestCluster, target: Target) -> String {
    let dump = run_as(cluster, "certs/admin", "index dump --space");
    dump.arg(target.name).ok().stdout()
}

fn may(role: Role, scope: Option<&str>, need: Need, target: Target) -> bool {
    let (is_inside, has_repository) = (scope == Some(target.name), scope == Some(OURS));
    match need {
        Need::Admin => role >= Role::Admin,
        _ if scope.is_none() => true,
        Need::Nothing => true,
        Need::AnyRepository => has_repository,
        Need::Target => is_inside,
        Need::Leases => is_inside && has_repository,
        Need::Listing => is_inside && !has_repository,
    }
}

#[test]
fn every_role_is_tried_against_every_request_inside_and_outside_its_scope() {
    let sandbox = sandbox();
    let (cluster, targets) = scene(&sandbox);
    for ((folder, role, scope), token) in CALLERS.into_iter().zip(2..) {
        let caller = Caller::new(&sandbox, &cluster, Some(&format!("certs/{folder}")));
        for mut target in targets {
            target.lease =
                (caller.open(target.name, Purpose::Backup, token)).unwrap_or(target.lease);
            let before = dump(&cluster, target);
            for (need, request) in requests::all(target) {
                let denial = caller.denial(&request);
                let expected = may(role, scope, need, target);
                assert_eq!(
                    denial.is_none(),
                    expected,
                    "{folder}, {target:?}: {request:?}: {denial:?}"
                );
            }
            let after = dump(&cluster, target);
            match (may(role, scope, Need::Target, target), role) {
                (false, _) => assert_eq!(after, before, "{folder}, {target:?}"),
                (true, Role::Client) => {
                    assert_eq!(after.lines().count(), 2, "{folder}, {target:?}")
                }
                (true, _) => assert_eq!(after.lines().count(), 1, "{folder}, {target:?}"),
            }
        }
        if role == Role::Node {
            caller.call(Service::Peer, &0_u32).unwrap();
            continue;
        }
        for method in 0..PEER_METHODS {
            let refusal = caller.call(Service::Peer, &method).unwrap_err();
            assert!(refusal.starts_with("only nodes may"), "{refusal}");
        }
    }
    let refusal = run_as(&cluster, "certs/client", "cluster set --dead-after 1h").fails(1);
    assert!(refusal.contains("may not manage the cluster"), "{refusal}");
}

#[test]
fn every_role_is_denied_every_request_once_it_is_revoked() {
    let sandbox = sandbox();
    let (cluster, targets) = scene(&sandbox);
    let before = targets.map(|target| dump(&cluster, target));
    for ((folder, role, _), token) in CALLERS.into_iter().zip(2..) {
        let caller = Caller::new(&sandbox, &cluster, Some(&format!("certs/{folder}")));
        let targets = targets.map(|target| Target {
            lease: (caller.open(target.name, Purpose::Backup, token)).unwrap_or(target.lease),
            ..target
        });
        run_as(&cluster, "certs/admin", "cluster revoke")
            .arg(folder)
            .ok();
        for (_, request) in targets.into_iter().flat_map(requests::all) {
            let denial = caller.denial(&request).unwrap_or_default();
            assert!(
                denial.contains("is revoked"),
                "{folder}: {request:?}: {denial}"
            );
        }
        for method in 0..PEER_METHODS {
            let refusal = caller.call(Service::Peer, &method).unwrap_err();
            let cause = if role == Role::Node {
                "is revoked"
            } else {
                "only nodes may"
            };
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
    assert_eq!(targets.map(|target| dump(&cluster, target)), before);
}

#[test]
fn no_role_inserts_or_claims_under_a_lease_that_is_invented_or_anothers() {
    let sandbox = sandbox();
    let (cluster, [ours, theirs, ..]) = scene(&sandbox);
    let before = dump(&cluster, ours);
    for (folder, _, scope) in CALLERS.into_iter().filter(|it| it.2 != Some(OUR_SPACE)) {
        let caller = Caller::new(&sandbox, &cluster, Some(&format!("certs/{folder}")));
        let elsewhere = scope.map_or(caller.open(THEIRS, Purpose::Backup, 2), |_| {
            Some(theirs.lease)
        });
        for (lease, cause) in [
            (ours.lease, "was not granted"),
            (LeaseId(u64::MAX), "was not granted"),
            (elsewhere.unwrap(), "Err(Fenced("),
        ] {
            let mut tried = 0;
            for (need, request) in requests::range_requests(Target { lease, ..ours }) {
                if need == Need::Target && format!("{request:?}").contains("LeaseId") {
                    let answer = format!("{:?}", caller.ask(&request));
                    assert!(answer.contains(cause), "{folder}: {request:?}: {answer}");
                    tried += 1;
                }
            }
            assert_eq!(tried, 8);
        }
    }
    assert_eq!(dump(&cluster, ours), before);
}

#[test]
fn missing_expired_and_foreign_certificates_get_no_answer() {
    let sandbox = sandbox();
    let (cluster, targets) = scene(&sandbox);
    let (requests, before) = (requests::all(targets[0]), dump(&cluster, targets[0]));
    let authority = Authority::open_or_create(&sandbox.path("certs")).unwrap();
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    authority.issue(Role::Node, "expired", yesterday).unwrap();
    sandbox.run(["cluster", "certs", "--dir", "other"]).ok();
    fs::copy(
        sandbox.path("certs/ca.crt"),
        sandbox.path("other/node/ca.crt"),
    )
    .unwrap();

    for (folder, alert) in [
        (None, "CertificateRequired"),
        (Some("certs/expired"), "CertificateExpired"),
        (Some("other/node"), "UnknownCA"),
    ] {
        let caller = Caller::new(&sandbox, &cluster, folder);
        let index = (requests.iter()).map(|(_, request)| caller.call(Service::Index, request));
        let peer = (0..PEER_METHODS).map(|method| caller.call(Service::Peer, &method));
        for refusal in index.chain(peer).map(Result::unwrap_err) {
            assert!(refusal.contains(alert), "{refusal}");
        }
    }
    assert_eq!(dump(&cluster, targets[0]), before);
    assert!(metric(&cluster.nodes[0], "connections_refused_total").unwrap() > 0.0);

    for (folder, cause) in [
        (
            "certs/expired",
            "refused our certificate, which has expired",
        ),
        (
            "other/node",
            "refused our certificate, which was signed by an authority that is not trusted",
        ),
        (
            "other/admin",
            "the node's certificate was signed by an authority that is not trusted",
        ),
    ] {
        let message = run_as(&cluster, folder, "cluster status").fails(11);
        assert!(message.contains(cause), "{message}");
    }
    let message = cluster.run(["cluster", "status"]).fails(11);
    assert!(
        message.contains("it needs a certificate; give --certs"),
        "{message}"
    );
}

/// The bucket policy in docs/hosts.md rests on this.
#[test]
fn a_client_backs_up_by_creating_files_in_five_folders() {
    fn files(folder: &Path) -> BTreeSet<(PathBuf, Vec<u8>)> {
        let read = |path: PathBuf| match fs::read(&path) {
            Ok(content) => BTreeSet::from([(path, content)]),
            Err(_) => files(&path),
        };
        (fs::read_dir(folder).unwrap())
            .flat_map(|entry| read(entry.unwrap().path()))
            .collect()
    }
    let sandbox = sandbox();
    let (cluster, repository) = (secure_cluster(&sandbox, 1), sandbox.path("repository"));
    let run = |role, command| run_as(&cluster, role, command).env("TENPRINT_REPO", &repository);
    run("certs/admin", "init --no-encryption").ok();
    run("certs/admin", "backup --stdin").stdin("first").ok();
    let before = files(&repository);
    run("certs/client", "backup --stdin").stdin("second").ok();
    let after = files(&repository);
    assert!(after.is_superset(&before));
    for (path, _) in after.difference(&before) {
        let is_in = |folder: &&str| path.starts_with(repository.join(folder));
        assert!(
            ["containers", "hints", "pending", "snapshots", "stamps"]
                .iter()
                .any(is_in),
            "{path:?}"
        );
    }
}
