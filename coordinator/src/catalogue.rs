//! Repositories' leases and snapshot catalogues.

mod hosts;
mod repository;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    LeaseId,
    catalogue::{
        Action, Application, CatalogueError, CatalogueReply, CatalogueRequest,
        REPOSITORY_SPACE_PREFIX,
    },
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

impl Catalogue {
    /// Applies a request at the log's time, which runs backwards only with no lease open.
    pub fn apply(
        &mut self,
        now_ms: u64,
        lease_ttl_ms: u64,
        request: CatalogueRequest,
    ) -> Result<CatalogueReply, CatalogueError> {
        let clock = Clock {
            now_ms,
            lease_ttl_ms,
        };
        match request {
            CatalogueRequest::Identify { proposal } => Ok(CatalogueReply::Identity(
                *self.identity.get_or_insert(proposal),
            )),
            CatalogueRequest::Open(application) => self.open(clock, &application),
            CatalogueRequest::Leased {
                repository,
                lease,
                token,
                action,
            } => {
                let found = self.repositories.get_mut(&repository);
                let found = found.ok_or(CatalogueError::LeaseEnded(lease))?;
                let reply = found.act(clock, lease, token, &action)?;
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
                let space = commit.repository.clone();
                let is_repeat = self
                    .repositories
                    .get(&space)
                    .is_some_and(|it| it.has(commit.snapshot));
                let reply = self.apply(now_ms, lease_ttl_ms, commit.into())?;
                if !is_repeat {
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

    fn open(&mut self, clock: Clock, application: &Application) -> Outcome {
        let name = &application.repository;
        if check_name("space", name).is_err() || !name.starts_with(REPOSITORY_SPACE_PREFIX) {
            return Err(CatalogueError::Invalid(
                "a lease needs the name of a repository's space".into(),
            ));
        }
        if let Some(repository) = self.repositories.get_mut(name) {
            return repository.open(clock, application, &mut self.last_lease);
        }
        within("repositories", self.repositories.len() + 1, limits::SPACES)?;
        let mut repository = Repository::new(application.began_empty);
        let reply = repository.open(clock, application, &mut self.last_lease)?;
        self.repositories.insert(name.clone(), repository);
        Ok(reply)
    }
}

#[derive(Clone, Copy)]
struct Clock {
    now_ms: u64,
    lease_ttl_ms: u64,
}

fn within(what: &str, count: usize, most: usize) -> Result<(), CatalogueError> {
    if count > most {
        return Err(CatalogueError::Invalid(format!(
            "there would be more than {most} {what}, which is the limit"
        )));
    }
    Ok(())
}
