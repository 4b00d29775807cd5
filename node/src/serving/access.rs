//! What a request needs of its caller, as far as the request alone can tell, and in whose name it is made.
//!
//! A method that is added later does not compile until it is decided here. Whatever is not listed
//! as open to clients needs an admin. Ranges know their space only by its id, so requests
//! for them are checked once more, by the [`Session`](super::session::Session).

use tenprint_protocol::{
    Change, IndexRequest, IndexResponse, Refusal, Write,
    admin::{AdminRequest, Ruling},
    catalogue::{Action, CatalogueRequest, Commit},
    certificates::{Holder, Role},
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

/// Refuses a request that this holder may never make.
pub(super) fn check(request: &IndexRequest, holder: &Holder) -> Result<(), Refusal> {
    if holder.role < Role::Admin
        && let Some(what) = admins_work(request)
    {
        return Err(Refusal::Denied(format!(
            "a client's certificate may not {what}; give --certs an admin's folder"
        )));
    }
    match request {
        IndexRequest::Routes { space, .. } => holder.check_scope(space),
        IndexRequest::Catalogue { request } => match (request.space(), &holder.scope) {
            (_, Some(scope)) if scope.repositories.is_empty() => Err(holder.out_of_scope()),
            (Some(space), _) => holder.check_scope(space),
            (None, _) => Ok(()),
        },
        IndexRequest::Admin {
            request: AdminRequest::Rule(Ruling::Revoke(name)),
        } if *name == holder.name => Err(Refusal::Invalid(format!(
            "{name} is the certificate that this command runs with; revoke it with another admin's"
        ))),
        _ => Ok(()),
    }
}

/// What the request does, if that is more than a client may.
fn admins_work(request: &IndexRequest) -> Option<&'static str> {
    const REMOVE: &str = "remove entries";
    let removes = |write: &Write| !matches!(write.change, Change::Insert(_));
    match request {
        IndexRequest::Routes { .. }
        | IndexRequest::Query { .. }
        | IndexRequest::Scan { .. }
        | IndexRequest::Claim { .. }
        | IndexRequest::HoldClaims { .. }
        | IndexRequest::LookUp { .. }
        | IndexRequest::TendClaims { .. } => None,
        IndexRequest::Write { write, .. } => removes(write).then_some(REMOVE),
        IndexRequest::WriteParts { parts, .. } => parts
            .iter()
            .any(|(_, write)| removes(write))
            .then_some(REMOVE),
        IndexRequest::Fence { .. } => Some("fence leases"),
        IndexRequest::Catalogue { request } => request
            .needs_admin()
            .then_some("forget, prune, check or rebuild"),
        IndexRequest::Admin { request } => (!request.only_looks()).then_some("manage the cluster"),
    }
}

/// Whether the request is for a cluster that has no coordinator, whose word it then cannot wait for.
pub(super) fn makes_a_coordinator(request: &IndexRequest) -> bool {
    matches!(
        request,
        IndexRequest::Admin {
            request: AdminRequest::Init(_)
                | AdminRequest::Recover { .. }
                | AdminRequest::RecoverListed(_)
        }
    )
}

/// The answer that turns a request down.
pub(super) fn refuse(request: &IndexRequest, refusal: Refusal) -> IndexResponse {
    match request {
        IndexRequest::Routes { .. } => IndexResponse::Routes(Err(refusal)),
        IndexRequest::Query { .. } => IndexResponse::Query(Err(refusal)),
        IndexRequest::Write { .. } => IndexResponse::Write(Err(refusal)),
        IndexRequest::Scan { .. } => IndexResponse::Scan(Err(refusal)),
        IndexRequest::Claim { .. } => IndexResponse::Claim(Err(refusal)),
        IndexRequest::HoldClaims { .. } => IndexResponse::HoldClaims(Err(refusal)),
        IndexRequest::Fence { .. } => IndexResponse::Fence(Err(refusal)),
        IndexRequest::Catalogue { .. } => IndexResponse::Catalogue(Err(refusal)),
        IndexRequest::Admin { .. } => IndexResponse::Admin(Err(refusal)),
        IndexRequest::LookUp { .. } => IndexResponse::LookUp(Err(refusal)),
        IndexRequest::WriteParts { .. } => IndexResponse::WriteParts(Err(refusal)),
        IndexRequest::TendClaims { .. } => IndexResponse::TendClaims(Err(refusal)),
    }
}

/// Has a backup's commit name the caller's certificate, whatever the caller has put there.
pub(super) fn signed(request: IndexRequest, caller: &Caller) -> IndexRequest {
    let IndexRequest::Catalogue { request } = request else {
        return request;
    };
    let (commit, mut backup) = match request {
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
    let name = caller.holder.as_ref().map(|holder| holder.name.clone());
    backup.certificate = name.unwrap_or_default();
    let request = CatalogueRequest::CommitBackup(commit, backup);
    IndexRequest::Catalogue { request }
}
