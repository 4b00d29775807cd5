//! What a certificate says of its holder, and how it says it.
//!
//! All but the name is in subject alternative names:
//!
//! | Name | Meaning |
//! |---|---|
//! | DNS `client.tenprint`, `admin.tenprint`, `node.tenprint` | The role |
//! | DNS `scoped.tenprint` | A client with a scope |
//! | URI `tenprint:repository:ID`, `tenprint:space:NAME` | That scope, percent-encoded |
//! | URI `tenprint:issued:MILLISECONDS` | When it was made |
//!
//! Release 0.1.0 reads only the first row. It finds no role in a scoped
//! certificate and refuses it, where it would otherwise ignore the scope.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rcgen::SanType;
use serde::{Deserialize, Serialize};
use x509_parser::{certificate::X509Certificate, extensions::GeneralName};

use super::{role::Role, scope::Scope};
use crate::{limits, refusal::Refusal, text::printable};

const SCOPED: &str = "scoped.tenprint";
const REPOSITORY: &str = "tenprint:repository:";
const SPACE: &str = "tenprint:space:";
const ISSUED: &str = "tenprint:issued:";

/// What a certificate says of its holder.
///
/// Leases and revocations go by the name, so a renewed certificate is the same holder.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The common name, which is safe to print.
    pub name: String,
    pub role: Role,
    /// Only a client can have one.
    pub scope: Option<Scope>,
    /// When it was made, by the authority's clock, or 0 if it does not say.
    pub issued_ms: u64,
}

impl Holder {
    /// The name by which a cluster knows a certificate with this common name.
    pub fn name_for(common_name: &str) -> String {
        let name = printable(common_name);
        let name = name.chars().take(limits::CERTIFICATE_NAME_CHARACTERS);
        name.collect()
    }

    /// Refuses the space with this name, if it is outside the scope.
    pub fn check_scope(&self, space: &str) -> Result<(), Refusal> {
        match &self.scope {
            Some(scope) if !scope.covers(space) => Err(self.out_of_scope()),
            _ => Ok(()),
        }
    }

    /// It does not name what was asked for, since the caller may have known only an id.
    pub fn out_of_scope(&self) -> Refusal {
        let scope = self.scope.clone().unwrap_or_default();
        Refusal::Denied(format!(
            "the certificate {} is only for {scope}; give --certs another folder",
            self.name
        ))
    }

    /// The holder, or what is wrong with the certificate, in words that follow "it".
    pub(super) fn of(certificate: &X509Certificate<'_>) -> Result<Self, String> {
        let extension = certificate.subject_alternative_name().ok().flatten();
        let names = extension.map_or(&[][..], |found| &found.value.general_names);
        let has = |name| names.contains(&GeneralName::DNSName(name));
        let values = |prefix: &'static str| {
            names.iter().filter_map(move |name| match name {
                GeneralName::URI(uri) => uri.strip_prefix(prefix),
                _ => None,
            })
        };
        let decode = |value| percent_decode_str(value).decode_utf8_lossy().into_owned();
        let scope = Scope {
            repositories: values(REPOSITORY).map(decode).collect(),
            spaces: values(SPACE).map(decode).collect(),
        };
        let scope = Some(scope).filter(|scope| has(SCOPED) || *scope != Scope::default());
        let role = Role::ALL.into_iter().rfind(|role| has(role.dns_name()));
        let role = match (role, &scope) {
            (Some(role), None) => role,
            (None, Some(scope)) if has(SCOPED) => {
                let faulty = |refusal| format!("has a faulty scope: {refusal}");
                scope.check().map_err(faulty)?;
                Role::Client
            }
            (_, Some(_)) => {
                return Err(format!(
                    "has a scope, so {SCOPED} must be the one DNS name that gives it a role"
                ));
            }
            (None, None) => {
                let names = Role::ALL.map(Role::dns_name).join(", ");
                return Err(format!(
                    "has no role: it needs one of the DNS names {names}"
                ));
            }
        };
        let mut common_names = certificate.subject().iter_common_name();
        let name = common_names.find_map(|name| name.as_str().ok());
        Ok(Self {
            name: Self::name_for(name.filter(|name| !name.is_empty()).unwrap_or("no name")),
            role,
            scope,
            issued_ms: values(ISSUED).find_map(|ms| ms.parse().ok()).unwrap_or(0),
        })
    }

    /// The names from which [`of`](Self::of) reads this.
    pub(super) fn alternative_names(&self) -> Result<Vec<SanType>, rcgen::Error> {
        let (mut role, mut uris) = (
            self.role.dns_name(),
            vec![format!("{ISSUED}{}", self.issued_ms)],
        );
        if let Some(scope) = &self.scope {
            role = SCOPED;
            for (prefix, values) in [(REPOSITORY, &scope.repositories), (SPACE, &scope.spaces)] {
                let encoded = values
                    .iter()
                    .map(|value| utf8_percent_encode(value, NON_ALPHANUMERIC));
                uris.extend(encoded.map(|value| format!("{prefix}{value}")));
            }
        }
        let mut names = vec![SanType::DnsName(role.try_into()?)];
        for uri in uris {
            names.push(SanType::URI(uri.try_into()?));
        }
        Ok(names)
    }
}
