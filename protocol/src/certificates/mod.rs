//! Certificates for mutual TLS, and the roles that they carry.
//!
//! A cluster has an [`Authority`] of its own. Each holder gets a folder with
//! `ca.crt`, `tls.crt` and `tls.key`, which [`Certificates`] reads.
//!
//! The role is a DNS name in the certificate, such as `node.tenprint`. Callers
//! verify that name and not the host's: any node may do anything to the cluster,
//! so telling one from another would protect nothing, and this way a node can
//! change its address.
//!
//! A client's certificate may also have a [`Scope`]. [`Holder`] is all that one says.

mod authority;
mod folder;
#[doc(hidden)]
pub mod fuzzing;
mod holder;
mod role;
mod scope;

use std::path::{Path, PathBuf};

pub use authority::Authority;
pub use folder::Certificates;
pub(crate) use folder::fault;
pub use holder::Holder;
pub use role::Role;
pub use scope::Scope;

const TRUSTED_FILE: &str = "ca.crt";
const CHAIN_FILE: &str = "tls.crt";
const KEY_FILE: &str = "tls.key";

/// A certificate or key that cannot be used or made. Never quotes a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {cause}", file.display())]
pub struct CertificateError {
    file: PathBuf,
    cause: String,
}

impl CertificateError {
    fn new(file: &Path, cause: impl ToString) -> Self {
        Self {
            file: file.into(),
            cause: cause.to_string(),
        }
    }
}

#[cfg(test)]
mod tests;
