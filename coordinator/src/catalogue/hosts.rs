//! When each certificate last backed up.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    catalogue::repository_of,
    hosts::{Backup, Host, Record},
    limits,
};

/// By repository id, which outlasts a rebuild, and then by the name on the certificate.
///
/// A host stays until an admin forgets it, since silence is just what is to be noticed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Hosts(Arc<BTreeMap<String, BTreeMap<String, Record>>>);

impl Hosts {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether anybody has backed up to the repository of which this is a space.
    pub(super) fn has_any(&self, space: &str) -> bool {
        repository_of(space).is_some_and(|id| self.0.contains_key(id))
    }

    /// Past the limit a new host is not noted, and its backup still counts.
    pub(super) fn note(&mut self, space: &str, backup: Backup) {
        let id = repository_of(space).unwrap_or(space);
        let is_known = self
            .0
            .get(id)
            .is_some_and(|hosts| hosts.contains_key(&backup.certificate));
        if !is_known && self.0.values().map(BTreeMap::len).sum::<usize>() >= limits::HOSTS {
            return;
        }
        let hosts = Arc::make_mut(&mut self.0).entry(id.into()).or_default();
        let record = hosts.entry(backup.certificate).or_default();
        record.last_ms = backup.time_ms;
        if backup.summary.is_none_or(|summary| summary.is_complete) {
            record.last_complete_ms = Some(backup.time_ms);
            record.bytes = backup.summary.map(|summary| summary.bytes);
        }
    }

    /// Returns in how many repositories the certificate was known.
    pub(super) fn forget(&mut self, certificate: &str) -> u64 {
        let mut dropped = 0;
        Arc::make_mut(&mut self.0).retain(|_, hosts| {
            dropped += u64::from(hosts.remove(certificate).is_some());
            !hosts.is_empty()
        });
        dropped
    }

    pub(super) fn list(&self) -> Vec<Host> {
        let all = self.0.iter().flat_map(|(id, hosts)| {
            hosts.iter().map(|(certificate, record)| Host {
                certificate: certificate.clone(),
                repository: id.clone(),
                record: record.clone(),
            })
        });
        all.collect()
    }
}
