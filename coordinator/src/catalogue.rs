//! Repositories' leases and snapshot catalogues.

mod repository;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    LeaseId,
    catalogue::{
        Action, Application, CatalogueError, CatalogueReply, CatalogueRequest,
        REPOSITORY_SPACE_PREFIX,
    },
    check_name, limits,
};

use self::repository::Repository;

type Outcome = Result<CatalogueReply, CatalogueError>;

/// The leases and snapshots of every repository that uses this cluster.
///
/// A lease lapses by the log's time alone, so all replicas agree on whether a
/// commit came in time, and a lease that has lapsed never opens again.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {
    identity: Option<u64>,
    last_lease: LeaseId,
    /// By the name of their space.
    repositories: BTreeMap<String, Repository>,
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
        }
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
