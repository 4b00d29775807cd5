//! Which role a request needs, and in whose name it is made.
//!
//! Whatever is not listed as open to clients needs an admin, so a request that is
//! added later is closed to them until someone decides otherwise.

use tenprint_protocol::{
    Change, IndexRequest, IndexResponse, Refusal, Write,
    catalogue::{Action, CatalogueRequest, Commit},
    certificates::Role,
    hosts::Backup,
    limits,
    transport::{Caller, Service},
};

/// Refuses a service that this role may not use at all.
pub(crate) fn check_service(service: Service, role: Role) -> Result<(), String> {
    match service {
        Service::Peer if role < Role::Node => Err(format!(
            "only nodes may join a cluster or speak Raft, and this certificate has the role {role}"
        )),
        _ => Ok(()),
    }
}

/// The answer to a request that this role may not make.
pub(crate) fn denial(request: &IndexRequest, role: Role) -> Option<IndexResponse> {
    if role >= Role::Admin {
        return None;
    }
    let denied = |what| {
        Refusal::Denied(format!(
            "a client's certificate may not {what}; give --certs an admin's folder"
        ))
    };
    let inserts = |write: &Write| matches!(write.change, Change::Insert(_));
    Some(match request {
        IndexRequest::Routes { .. }
        | IndexRequest::Query { .. }
        | IndexRequest::Scan { .. }
        | IndexRequest::Claim { .. }
        | IndexRequest::HoldClaims { .. }
        | IndexRequest::LookUp { .. }
        | IndexRequest::TendClaims { .. } => return None,
        IndexRequest::Admin { request } if request.only_looks() => return None,
        IndexRequest::Write { write, .. } if inserts(write) => return None,
        IndexRequest::WriteParts { parts, .. } if parts.iter().all(|(_, write)| inserts(write)) => {
            return None;
        }
        IndexRequest::Catalogue { request } if !request.needs_admin() => return None,
        IndexRequest::Write { .. } => IndexResponse::Write(Err(denied("remove entries"))),
        IndexRequest::WriteParts { .. } => IndexResponse::WriteParts(Err(denied("remove entries"))),
        IndexRequest::Fence { .. } => IndexResponse::Fence(Err(denied("fence leases"))),
        IndexRequest::Catalogue { .. } => {
            IndexResponse::Catalogue(Err(denied("forget, prune, check or rebuild")))
        }
        IndexRequest::Admin { .. } => IndexResponse::Admin(Err(denied("manage the cluster"))),
    })
}

/// A longer name on a certificate is cut to this many characters.
const NAME_CHARACTERS: usize = 64;

/// Has a backup's commit name the caller's certificate, whatever the caller has put there.
pub(crate) fn signed(request: IndexRequest, caller: &Caller) -> IndexRequest {
    let IndexRequest::Catalogue { request } = request else {
        return request;
    };
    let name = caller
        .certificate_name()
        .map(|name| name.chars().take(NAME_CHARACTERS).collect());
    let (commit, backup) = match request {
        CatalogueRequest::CommitBackup(commit, backup) => (commit, backup),
        // Later releases commit in this way only what is no backup, such as a copy.
        CatalogueRequest::Leased {
            repository,
            lease,
            token,
            action: Action::Commit(snapshot),
        } if caller.version == limits::FIRST_VERSION => (
            Commit {
                repository,
                lease,
                token,
                snapshot,
            },
            Backup::default(),
        ),
        request => return IndexRequest::Catalogue { request },
    };
    let request = match name {
        Some(certificate) => CatalogueRequest::CommitBackup(
            commit,
            Backup {
                certificate,
                ..backup
            },
        ),
        None => commit.into(),
    };
    IndexRequest::Catalogue { request }
}
