//! Every kind of caller against every request, on the wire and without our client's manners.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Read, Write as _},
    net::TcpStream,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde::Serialize;
use tenprint_protocol::{
    Change, Entry, Fence, Fingerprint, IndexRequest, IndexResponse, LeaseId, NodeId, RangeId,
    RangeRef, Write, WriteId,
    admin::{AdminRequest, ClusterStatus},
    catalogue::{Action, Application, CatalogueRequest, Purpose, SnapshotId},
    certificates::{Authority, Role},
    limits::WIRE_VERSION,
    transport::{Service, decode, encode},
};
use tenprint_testkit::{Sandbox, TestCluster, data};

use crate::{metric, run_as, sandbox, secure_cluster};

/// The nodes' own service has this many methods. The first takes no arguments.
const PEER_METHODS: u32 = 9;

struct Caller {
    address: String,
    config: Arc<ClientConfig>,
}

impl Caller {
    /// Trusts the cluster's authority, and shows the certificate in `folder` if there is one.
    fn new(sandbox: &Sandbox, cluster: &TestCluster, folder: Option<&str>) -> Self {
        let certificate = |file: &Path| CertificateDer::from_pem_file(file).unwrap();
        let mut roots = RootCertStore::empty();
        roots
            .add(certificate(&sandbox.path("certs/ca.crt")))
            .unwrap();
        #[allow(
            deprecated,
            reason = "ring is the one cryptography library that is linked"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder =
            (builder.with_safe_default_protocol_versions().unwrap()).with_root_certificates(roots);
        let config = match folder.map(|folder| sandbox.path(folder)) {
            None => builder.with_no_client_auth(),
            Some(folder) => {
                let key = PrivateKeyDer::from_pem_file(folder.join("tls.key")).unwrap();
                let chain = vec![certificate(&folder.join("tls.crt"))];
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        };
        Self {
            address: cluster.nodes[0].address.clone(),
            config: config.into(),
        }
    }

    /// Sends the request without waiting to be let in. Gives the answer, or why there is none.
    fn call(&self, service: Service, request: &impl Serialize) -> Result<Vec<u8>, String> {
        let name = Role::Node.dns_name().try_into().unwrap();
        let tls = ClientConnection::new(self.config.clone(), name).unwrap();
        let mut stream = StreamOwned::new(tls, TcpStream::connect(&self.address).unwrap());
        let frame = encode(&(0_u32, 1_u64, 60_000_u32, request)).unwrap();
        let greeting = [
            &b"TENPRINT"[..],
            &WIRE_VERSION.to_be_bytes()[..],
            &[service as u8],
        ]
        .concat();
        let mut exchange = || -> io::Result<Vec<u8>> {
            let length = (frame.len() as u32).to_be_bytes();
            stream.write_all(&[&greeting[..], &length, &frame].concat())?;
            let (mut verdict, mut length) = ([0; 10], [0; 4]);
            stream.read_exact(&mut verdict)?;
            if let refusal_length @ 1.. = u16::from_be_bytes([verdict[8], verdict[9]]) {
                let mut rest = Vec::new();
                let _ = stream.read_to_end(&mut rest);
                assert_eq!(
                    rest.len(),
                    usize::from(refusal_length),
                    "more than a refusal came"
                );
                return Err(io::Error::other(String::from_utf8(rest).unwrap()));
            }
            stream.read_exact(&mut length)?;
            let mut answer = vec![0; u32::from_be_bytes(length) as usize];
            stream.read_exact(&mut answer).map(|()| answer)
        };
        exchange().map_err(|error| error.to_string())
    }

    fn is_denied(&self, request: &IndexRequest) -> bool {
        let answer = self.call(Service::Index, request).unwrap();
        let (_, response): (u64, Result<IndexResponse, String>) = decode(&answer).unwrap();
        format!("{:?}", response.unwrap()).contains("(Err(Denied(")
    }
}

/// Every request, with the least role that may make it.
fn requests(range: RangeRef, entry: Entry) -> Vec<(Role, IndexRequest)> {
    use {IndexRequest::*, Role::Client};
    let (lease, keys) = (LeaseId(1), || vec![entry.fingerprint].into());
    let body = |change| {
        let id = WriteId {
            writer: rand::random(),
            sequence: 0,
            position: 0,
            settled_below: 0,
        };
        self::Write {
            id,
            lease: None,
            change,
        }
    };
    let write = |change| IndexRequest::Write {
        range,
        write: body(change),
    };
    let wait = tenprint_protocol::Wait::Short;
    let write_parts = |second| {
        let changes = [Change::Insert(vec![entry].into()), second];
        WriteParts {
            wait,
            parts: changes.map(|change| (range, body(change))).into(),
        }
    };
    let parts = || vec![(range, keys())];
    let mut all = vec![
        (
            Client,
            Routes {
                space: "new".into(),
                create: true,
            },
        ),
        (
            Client,
            Query {
                range,
                keys: keys(),
            },
        ),
        (Client, write(Change::Insert(vec![entry].into()))),
        (Client, write_parts(Change::Insert(vec![entry].into()))),
        (Role::Admin, write_parts(Change::Remove(keys()))),
        (
            Client,
            LookUp {
                request: tenprint_protocol::LookupRequest {
                    lease: None,
                    wait,
                    parts: parts(),
                },
            },
        ),
        (
            Client,
            TendClaims {
                lease,
                request: tenprint_protocol::ClaimRequest::Release(parts()),
            },
        ),
        (Role::Admin, write(Change::Remove(keys()))),
        (Role::Admin, write(Change::RemoveIf(vec![entry].into()))),
        (
            Client,
            Scan {
                range,
                from: Fingerprint::MIN,
                limit: 1,
            },
        ),
        (
            Client,
            Claim {
                range,
                lease,
                keys: keys(),
            },
        ),
        (
            Client,
            HoldClaims {
                range,
                lease,
                keep: true,
            },
        ),
        (
            Role::Admin,
            IndexRequest::Fence {
                range,
                fence: self::Fence::default(),
            },
        ),
        (
            Client,
            Admin {
                request: AdminRequest::Status,
            },
        ),
    ];
    let (range, node) = (RangeId(999), NodeId(999));
    let changes = [
        AdminRequest::Init(Vec::new()),
        AdminRequest::Set(Vec::new()),
        AdminRequest::Split(range),
        AdminRequest::Move {
            range,
            from: node,
            to: node,
        },
        AdminRequest::Drain(node),
        AdminRequest::Remove(node),
        AdminRequest::Verify(range),
        AdminRequest::Recover { confirmed: false },
        AdminRequest::DrainIfRoom(node),
        AdminRequest::Undrain(node),
        AdminRequest::ForceRemove(node),
        AdminRequest::DropSpace("none".into()),
        AdminRequest::RecoverListed(Vec::new()),
    ];
    all.push((
        Client,
        Admin {
            request: AdminRequest::Overview,
        },
    ));
    all.extend(changes.map(|request| (Role::Admin, Admin { request })));
    all.extend(catalogue_requests().map(|(role, request)| (role, Catalogue { request })));
    all
}

fn catalogue_requests() -> impl Iterator<Item = (Role, CatalogueRequest)> {
    use Role::{Admin, Client};
    let (repository, lease, snapshot) = ("repository/r", LeaseId(999), SnapshotId([0; 16]));
    let open = |purpose| {
        CatalogueRequest::Open(Application {
            repository: repository.into(),
            purpose,
            token: 1,
            began_empty: true,
            newest_stamp: None,
        })
    };
    let leased = |action| CatalogueRequest::Leased {
        repository: repository.into(),
        lease,
        token: 1,
        action,
    };
    [
        (Client, CatalogueRequest::Identify { proposal: 1 }),
        (Client, open(Purpose::Backup)),
        (Admin, open(Purpose::Forget)),
        (Admin, open(Purpose::Prune)),
        (Admin, open(Purpose::Check)),
        (Admin, open(Purpose::Rebuild)),
        (Client, leased(Action::Renew)),
        (Client, leased(Action::End)),
        (
            Client,
            leased(Action::Confirm {
                seen: Vec::new(),
                stamped: false,
            }),
        ),
        (Client, leased(Action::Grant { ordinal: 0 })),
        (Client, leased(Action::Pin(snapshot))),
        (Client, leased(Action::Commit(snapshot))),
        (Admin, leased(Action::Forget(vec![snapshot]))),
        (Admin, leased(Action::Roots)),
        (Admin, leased(Action::BeginRemoval)),
        (Admin, leased(Action::EndRemoval(lease))),
        (Admin, leased(Action::Adopt(vec![snapshot]))),
        (Admin, leased(Action::Distrust(vec![snapshot]))),
        (Admin, leased(Action::Rebuilt)),
        (Admin, leased(Action::Retire(repository.into()))),
        (Admin, CatalogueRequest::EndAllLeases),
    ]
    .into_iter()
}

/// A cluster with one entry, and every request about that entry.
fn scene(sandbox: &Sandbox) -> (TestCluster, String, Vec<(Role, IndexRequest)>) {
    let (cluster, entries) = (secure_cluster(sandbox, 1), data::entries(1, 1));
    let insert = run_as(&cluster, "certs/client", "index insert -");
    insert.stdin(data::lines(&entries)).ok();
    let status = run_as(&cluster, "certs/client", "cluster status").json();
    let status: ClusterStatus = serde_json::from_value(status).unwrap();
    let range = status
        .ranges
        .iter()
        .find(|range| range.entries > 0 || range.space == "default");
    let (id, epoch) = range.map(|range| (range.id, range.epoch)).unwrap();
    let range = RangeRef {
        cluster: status.cluster,
        id,
        epoch,
    };
    (cluster, data::dump(&entries), requests(range, entries[0]))
}

#[test]
fn every_role_is_tried_against_every_request() {
    let sandbox = sandbox();
    let (cluster, dump, requests) = scene(&sandbox);
    let method = |(_, request): &(Role, IndexRequest)| encode(request).unwrap()[0];
    let methods = BTreeSet::from_iter(requests.iter().map(method));
    let next = decode::<IndexRequest>(&(methods.len() as u32).to_le_bytes()).unwrap_err();
    assert!(
        next.to_string().contains("variant index"),
        "a method is not tried"
    );

    for role in Role::ALL {
        let caller = Caller::new(&sandbox, &cluster, Some(&format!("certs/{role}")));
        for (least, request) in &requests {
            assert_eq!(
                caller.is_denied(request),
                role < *least,
                "{role}: {request:?}"
            );
        }
        let left = run_as(&cluster, "certs/client", "index dump").ok().stdout();
        assert_eq!(
            left,
            if role == Role::Client { &dump } else { "" },
            "{role}"
        );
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
fn missing_expired_and_foreign_certificates_get_no_answer() {
    let sandbox = sandbox();
    let (cluster, dump, requests) = scene(&sandbox);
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
    assert_eq!(
        run_as(&cluster, "certs/client", "index dump").ok().stdout(),
        dump
    );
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

/// The bucket policy in docs/security.md rests on this.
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
