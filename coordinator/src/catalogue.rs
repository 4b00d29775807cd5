//! Repositories' leases and snapshot catalogues.

mod allowance;
#[cfg(test)]
mod attested_tests;
mod hosts;
mod lease;
mod repository;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    LeaseId, Refusal,
    admin::LeaseAge,
    catalogue::{
        Action, Application, CatalogueError, CatalogueReply, CatalogueRequest, Commit,
        repository_of,
    },
    certificates::Holder,
    check_name,
    hosts::Host,
    limits,
};

use self::{hosts::Hosts, repository::Repository};

type Outcome = Result<CatalogueReply, CatalogueError>;

/// The leases and snapshots of every repository that uses this cluster.
///
/// A lease lapses by the log's time alone, so all replicas agree on whether a
/// commit came in time, and a lease that has lapsed never opens again.
///
/// A clone shares the snapshots, which are nearly all of the size, until one side changes them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {
    identity: Option<u64>,
    last_lease: LeaseId,
    /// By the name of their space.
    repositories: BTreeMap<String, Repository>,
    /// Left out while empty, as it is until cluster version 2, since `cluster verify` hashes the JSON.
    #[serde(default, skip_serializing_if = "Hosts::is_empty")]
    hosts: Hosts,
}

/// What `cluster status` needs of the [`Catalogue`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Census {
    /// The open leases.
    pub leases: u64,
    /// The spaces of the repositories that need a rebuild, while none is running.
    pub rebuilds_due: Vec<String>,
}

/// What the nodes add to a request from cluster version 2 on, and no caller can choose.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attestation {
    /// The caller's certificate, if it has one.
    pub holder: Option<Holder>,
    /// The wall clock of the coordinator's leader.
    pub wall_ms: u64,
}

impl Catalogue {
    /// Applies a request as the first version does, at the log's time, which runs backwards only with no lease open.
    pub fn apply(
        &mut self,
        now_ms: u64,
        lease_ttl_ms: u64,
        request: CatalogueRequest,
    ) -> Result<CatalogueReply, CatalogueError> {
        let terms = Terms {
            now_ms,
            lease_ttl_ms,
            max_age_ms: u64::MAX,
            wall_ms: None,
            holder: None,
        };
        self.obey(terms, request)
    }

    /// The same, where leases have owners and a greatest age, and scoped certificates have limits.
    pub fn apply_attested(
        &mut self,
        now_ms: u64,
        (lease_ttl_ms, max_age): (u64, LeaseAge),
        attestation: &Attestation,
        request: CatalogueRequest,
    ) -> Result<CatalogueReply, CatalogueError> {
        let terms = Terms {
            now_ms,
            lease_ttl_ms,
            max_age_ms: max_age.0,
            wall_ms: Some(attestation.wall_ms),
            holder: attestation.holder.as_ref(),
        };
        self.obey(terms, request)
    }

    fn obey(&mut self, terms: Terms<'_>, request: CatalogueRequest) -> Outcome {
        match request {
            CatalogueRequest::Identify { proposal } => Ok(CatalogueReply::Identity(
                *self.identity.get_or_insert(proposal),
            )),
            CatalogueRequest::Open(application) => self.open(terms, &application),
            CatalogueRequest::Leased {
                repository,
                lease,
                token,
                action,
            } => {
                let found = self.repositories.get_mut(&repository);
                let found = found.ok_or(CatalogueError::LeaseEnded(lease))?;
                let reply = found.act(terms, lease, token, &action, terms.scoped().is_some())?;
                if let Action::Retire(retired) = action {
                    self.repositories.remove(&retired);
                }
                Ok(reply)
            }
            CatalogueRequest::EndAllLeases => {
                self.end_all_leases();
                Ok(CatalogueReply::Done)
            }
            CatalogueRequest::CommitBackup(commit, backup) => {
                let Commit {
                    repository: space,
                    lease,
                    token,
                    snapshot,
                } = commit;
                let found = self.repositories.get_mut(&space);
                let found = found.ok_or(CatalogueError::LeaseEnded(lease))?;
                let is_repeat = found.has(snapshot);
                let reply = found.act(terms, lease, token, &Action::Commit(snapshot), true)?;
                if !is_repeat && !backup.certificate.is_empty() {
                    self.hosts.note(&space, backup);
                }
                Ok(reply)
            }
            CatalogueRequest::ForgetHost(certificate) => {
                let forgotten = self.hosts.forget(&certificate);
                Ok(CatalogueReply::HostsForgotten(forgotten))
            }
        }
    }

    /// Refuses a lease that was not granted to `holder` on the repository with this space.
    ///
    /// One that has lapsed passes: a backup that has slept inserts its last containers under
    /// it, and the ranges' fences decide whether that is too late.
    pub fn check_granted(
        &self,
        space: &str,
        lease: LeaseId,
        holder: &Holder,
    ) -> Result<(), Refusal> {
        let found = self.repositories.get(space);
        match found.and_then(|repository| repository.is_granted_to(lease, holder)) {
            Some(true) => Ok(()),
            None if lease <= self.last_lease => Err(Refusal::Fenced(lease)),
            Some(false) | None => Err(Refusal::Denied(format!(
                "lease {lease} was not granted to the certificate {}",
                holder.name
            ))),
        }
    }

    /// How many leases the certificate with this name has open.
    pub fn open_leases_of(&self, name: &str, now_ms: u64) -> u64 {
        let repositories = self.repositories.values();
        repositories
            .map(|it| it.open_leases_of(name, now_ms) as u64)
            .sum()
    }

    /// Ends the leases of the certificate with this name, and forgets those that have lapsed.
    pub fn end_leases_of(&mut self, name: &str) {
        let repositories = self.repositories.values_mut();
        repositories.for_each(|repository| repository.end_leases_of(name));
    }

    /// The latest backups of each certificate, in each repository.
    pub fn hosts(&self) -> Vec<Host> {
        self.hosts.list()
    }

    /// Ends every lease, as a lapse would.
    pub fn end_all_leases(&mut self) {
        let repositories = self.repositories.values_mut();
        repositories.for_each(Repository::end_all_leases);
    }

    /// Whether a lease has been opened on the repository with this space.
    pub fn knows(&self, space: &str) -> bool {
        self.repositories.contains_key(space)
    }

    /// How many leases have neither ended nor lapsed.
    pub fn open_leases(&self, now_ms: u64) -> u64 {
        let repositories = self.repositories.values();
        repositories.map(|each| each.open_leases(now_ms)).sum()
    }

    /// Whether any lease is open on the repository with this space or, without one, at all.
    pub fn is_leased(&self, space: Option<&str>, now_ms: u64) -> bool {
        match space {
            Some(space) => (self.repositories.get(space)).is_some_and(|it| it.is_leased(now_ms)),
            None => self.repositories.values().any(|it| it.is_leased(now_ms)),
        }
    }

    /// The spaces on which a backup could begin.
    pub fn ready_spaces(&self) -> Vec<String> {
        let ready = self.repositories.iter().filter(|(_, it)| it.is_ready());
        ready.map(|(space, _)| space.clone()).collect()
    }

    /// Forgets the repository with this space, and so ends its leases.
    pub fn forget(&mut self, space: &str) {
        self.repositories.remove(space);
    }

    pub fn census(&self, now_ms: u64) -> Census {
        // The names of one repository's spaces differ only after their last slash.
        fn owner(space: &str) -> &str {
            space.rsplit_once('/').map_or(space, |(owner, _)| owner)
        }
        let all = || self.repositories.iter();
        let served = all().filter(|(_, it)| it.is_ready() || it.is_leased(now_ms));
        let mut seen = BTreeSet::from_iter(served.map(|(space, _)| owner(space)));
        let due = all().filter(|(space, _)| seen.insert(owner(space)));
        Census {
            leases: self.open_leases(now_ms),
            rebuilds_due: due.map(|(space, _)| space.clone()).collect(),
        }
    }

    fn open(&mut self, terms: Terms<'_>, application: &Application) -> Outcome {
        let name = &application.repository;
        if check_name("space", name).is_err() || repository_of(name).is_none() {
            return Err(CatalogueError::Invalid(
                "a lease needs the name of a repository's space".into(),
            ));
        }
        if let Some(repository) = self.repositories.get_mut(name) {
            return repository.open(terms, application, &mut self.last_lease);
        }
        // Else it could use up the cluster's spaces, or bring a dropped one back as if it were empty.
        let is_sibling = |known: &String| repository_of(known) == repository_of(name);
        if terms.scoped().is_some()
            && (self.hosts.has_any(name) || self.repositories.keys().any(is_sibling))
        {
            return Err(CatalogueError::Invalid(
                "this cluster has had an index of the repository, and a scoped certificate may make only the first; \
                 run `tenprint rebuild-index` with an admin's certificate"
                    .into(),
            ));
        }
        within("repositories", self.repositories.len() + 1, limits::SPACES)?;
        let mut repository = Repository::new(application.began_empty);
        let reply = repository.open(terms, application, &mut self.last_lease)?;
        self.repositories.insert(name.clone(), repository);
        Ok(reply)
    }
}

/// All that a request is applied under.
#[derive(Clone, Copy)]
struct Terms<'a> {
    /// The log's time.
    now_ms: u64,
    lease_ttl_ms: u64,
    max_age_ms: u64,
    wall_ms: Option<u64>,
    holder: Option<&'a Holder>,
}

impl<'a> Terms<'a> {
    /// The name on the caller's certificate, if that has a scope, and so has limits.
    ///
    /// The others have none, since any number of machines may share one of them.
    fn scoped(self) -> Option<&'a str> {
        let holder = self.holder.filter(|holder| holder.scope.is_some());
        holder.map(|holder| holder.name.as_str())
    }
}

fn within(what: &str, count: usize, most: usize) -> Result<(), CatalogueError> {
    if count > most {
        return Err(CatalogueError::Invalid(format!(
            "there would be more than {most} {what}, which is the limit"
        )));
    }
    Ok(())
}
