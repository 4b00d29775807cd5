//! Where a repository lies.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

use tenprint_protocol::printable;

use super::{
    Access, Patience,
    backend::Backend,
    bucket::{Bucket, Service},
    local::Folder,
    sftp::{Address, Sftp},
};
use crate::{
    error::{Error, Result},
    fault::{Fault, Kind},
};

/// A local folder, `sftp:HOST:PATH`, or `s3://`, `gs://` or `az://` with a bucket and a prefix.
///
/// ```
/// use tenprint_repository::Location;
///
/// let cloud: Location = "s3://bucket/some/prefix/".parse().unwrap();
/// assert_eq!(cloud.to_string(), "s3://bucket/some/prefix");
/// assert!(cloud.local_path().is_none());
/// assert!("ftp://host/path".parse::<Location>().is_err());
/// ```
///
/// Cloud stores take their endpoint and credentials from the environment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    place: Place,
    patience: Patience,
    is_source: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Place {
    Local(PathBuf),
    Sftp(Address),
    Cloud {
        service: Service,
        bucket: String,
        prefix: object_store::path::Path,
    },
}

impl Location {
    fn at(place: Place) -> Self {
        let patience = Patience::default();
        Self {
            place,
            patience,
            is_source: false,
        }
    }

    /// The folder at `path`.
    pub fn local(path: impl Into<PathBuf>) -> Self {
        Self::at(Place::Local(path.into()))
    }

    /// The same place, which is waited for this long when it fails.
    pub fn with_patience(self, patience: Patience) -> Self {
        Self { patience, ..self }
    }

    /// The same place, which if it is on an SFTP server is reached by `command` in place of `ssh`.
    pub fn with_sftp_command(mut self, command: &str) -> Result<Self> {
        if let Place::Sftp(address) = &mut self.place
            && !address.set_command(command)
        {
            let fault = "the SFTP command is empty or has an open quote; write it as for a shell";
            return Err(Error::Invalid(fault.into()));
        }
        Ok(self)
    }

    /// The same place as the source of a copy. If there are `TENPRINT_FROM_AWS_` variables,
    /// S3 is reached by those, and by none of the usual ones.
    pub fn as_source(self) -> Self {
        Self {
            is_source: true,
            ..self
        }
    }

    pub(super) fn patience(&self) -> Patience {
        self.patience
    }

    /// The folder, unless the repository is on a server.
    pub fn local_path(&self) -> Option<&Path> {
        match &self.place {
            Place::Local(path) => Some(path),
            Place::Sftp(_) | Place::Cloud { .. } => None,
        }
    }

    pub(crate) fn is_sftp(&self) -> bool {
        matches!(self.place, Place::Sftp(_))
    }

    /// A name that is the same from any working folder, and differs between servers.
    ///
    /// Links are not resolved, since whoever controls the store may control them.
    pub fn full_name(&self) -> String {
        match &self.place {
            Place::Local(path) => {
                let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
                Self::local(PathBuf::from_iter(&path)).to_string()
            }
            Place::Sftp(address) => address.to_string(),
            Place::Cloud { service, .. } => match service.server(self.is_source) {
                Some(server) => format!("{self} at {server}"),
                None => self.to_string(),
            },
        }
    }

    /// Gives `folder`, which lies in a local repository, the owner and modes of the repository's files.
    pub fn share(&self, folder: &Path) {
        if let Some(root) = self.local_path() {
            Access::of(root).grant_all(folder);
        }
    }

    pub(super) fn backend(&self) -> Result<Box<dyn Backend>, Fault> {
        Ok(match &self.place {
            Place::Local(path) => Box::new(Folder::new(path.clone())),
            Place::Sftp(address) => Box::new(Sftp::new(address.clone())),
            Place::Cloud {
                service,
                bucket,
                prefix,
            } => {
                let bucket = Bucket::connect(*service, bucket, prefix, self.is_source);
                Box::new(bucket.map_err(|cause| Kind::Refused.because(cause))?)
            }
        })
    }
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |fault: &str| {
            Error::Invalid(format!(
                "the repository location {text:?} {fault}; give a folder, sftp:[USER@]HOST:PATH, or s3://, gs:// or az:// and then BUCKET/PREFIX"
            ))
        };
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        if scheme.eq_ignore_ascii_case("sftp") {
            return Ok(Self::at(Place::Sftp(
                Address::parse(rest).map_err(invalid)?,
            )));
        }
        let service =
            (Service::ALL.into_iter()).find(|known| known.scheme().eq_ignore_ascii_case(scheme));
        let (service, rest) = match (service, rest.strip_prefix("//")) {
            (Some(service), Some(rest)) => (service, rest),
            (None, Some(_)) if !scheme.contains('/') => {
                return Err(invalid("names an unknown kind of store"));
            }
            // Taken for a folder, these forms of restic's would put a backup on the wrong disk.
            _ if service.is_some()
                || ["rest", "b2", "azure", "rclone", "swift"].contains(&scheme) =>
            {
                return Err(invalid("is in a form that is not supported"));
            }
            _ if text == "~" || text.starts_with("~/") => {
                return Err(invalid("begins with a ~ that no shell has expanded"));
            }
            _ if text.is_empty() => return Err(invalid("is empty")),
            _ => return Ok(Self::local(text)),
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if bucket.is_empty() || !bucket.bytes().all(allowed) {
            return Err(invalid("has no valid bucket name"));
        }
        let prefix = object_store::path::Path::parse(prefix);
        Ok(Self::at(Place::Cloud {
            service,
            bucket: bucket.to_owned(),
            prefix: prefix.map_err(|_| invalid("has an invalid prefix"))?,
        }))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Local(path) => f.write_str(&printable(&path.to_string_lossy())),
            Place::Sftp(address) => address.fmt(f),
            Place::Cloud {
                service,
                bucket,
                prefix,
            } => write!(f, "{}://{bucket}/{prefix}", service.scheme()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_url_is_never_taken_for_a_folder() {
        for bad in [
            "",
            "s3:host/bucket",
            "s3://",
            "s3://a b/c",
            "s3://b/x//y",
            "sftp:host",
            "http://x",
            "~/backups",
        ] {
            assert!(bad.parse::<Location>().is_err(), "{bad}");
        }
        for folder in ["repo", "/a/b:c", "./s3:x", "12:30"] {
            assert_eq!(folder.parse::<Location>().unwrap(), Location::local(folder));
        }
        for cloud in ["sftp:me@host:/x", "gs://b/p", "az://b/p/q"] {
            assert_eq!(cloud.parse::<Location>().unwrap().to_string(), cloud);
        }
    }
}
