//! A caller without our client's manners: one request to one node, whatever it is.

use std::{
    io::{self, Read, Write as _},
    net::TcpStream,
    path::Path,
    sync::Arc,
};

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde::Serialize;
use tenprint_protocol::{
    IndexRequest, IndexResponse, LeaseId, RangeRef, SpaceId,
    catalogue::{Application, CatalogueReply, CatalogueRequest, Purpose},
    certificates::Role,
    limits::WIRE_VERSION,
    transport::{Service, decode, encode},
};
use tenprint_testkit::{Sandbox, TestCluster, wait_for};

pub struct Caller {
    pub address: String,
    pub version: u16,
    config: Arc<ClientConfig>,
}

impl Caller {
    /// Trusts the cluster's authority, and shows the certificate in `folder` if there is one.
    pub fn new(sandbox: &Sandbox, cluster: &TestCluster, folder: Option<&str>) -> Self {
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
            version: WIRE_VERSION,
            config: config.into(),
        }
    }

    /// Sends the request without waiting to be let in. Gives the answer, or why there is none.
    pub fn call(&self, service: Service, request: &impl Serialize) -> Result<Vec<u8>, String> {
        let name = Role::Node.dns_name().try_into().unwrap();
        let tls = ClientConnection::new(self.config.clone(), name).unwrap();
        let mut stream = StreamOwned::new(tls, TcpStream::connect(&self.address).unwrap());
        let frame = encode(&(0_u32, 1_u64, 60_000_u32, request)).unwrap();
        let greeting = [
            &b"TENPRINT"[..],
            &self.version.to_be_bytes()[..],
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

    /// The node's first answer that does not come of waiting for the coordinator or for an election.
    pub fn ask(&self, request: &IndexRequest) -> IndexResponse {
        wait_for("a node that can answer", || {
            let response = self.ask_once(request);
            let shown = format!("{response:?}");
            let waits = ["Unavailable(\"the coordinator", "NotLeader(None)"];
            (!waits.iter().any(|words| shown.contains(words))).then_some(response)
        })
    }

    pub fn ask_once(&self, request: &IndexRequest) -> IndexResponse {
        let answer = self.call(Service::Index, request).unwrap();
        let (_, response): (u64, Result<IndexResponse, String>) = decode(&answer).unwrap();
        response.unwrap()
    }

    /// Why the request, or a part of it, is denied, if it is.
    pub fn denial(&self, request: &IndexRequest) -> Option<String> {
        let shown = format!("{:?}", self.ask(request));
        Some(shown.split_once("Err(Denied(")?.1.into())
    }

    /// Opens a lease whose token is `token`.
    pub fn open(&self, space: &str, purpose: Purpose, token: u64) -> Option<LeaseId> {
        let request = open(space, purpose, token);
        match self.ask(&IndexRequest::Catalogue { request }) {
            IndexResponse::Catalogue(Ok(Ok(CatalogueReply::Opened { lease, .. }))) => Some(lease),
            _ => None,
        }
    }

    /// The first range of a space, which is made if it is missing.
    pub fn range(&self, space: &str) -> (SpaceId, RangeRef) {
        let (space, create) = (space.into(), true);
        match self.ask(&IndexRequest::Routes { space, create }) {
            IndexResponse::Routes(Ok(found)) => (found.space, found.routes[0].range),
            other => panic!("{other:?}"),
        }
    }
}

pub fn open(space: &str, purpose: Purpose, token: u64) -> CatalogueRequest {
    CatalogueRequest::Open(Application {
        repository: space.into(),
        purpose,
        token,
        began_empty: true,
        newest_stamp: None,
    })
}
