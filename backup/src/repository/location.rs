//! Where a repository lies, and the object store that reaches it.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    local::LocalFileSystem,
    prefix::PrefixStore,
};
use tenprint_protocol::printable;

use crate::{Error, Result};

/// A local folder, or `s3://`, `gs://` or `az://` with a bucket and a prefix.
///
/// ```
/// use tenprint_backup::Location;
///
/// let cloud: Location = "s3://bucket/some/prefix/".parse().unwrap();
/// assert_eq!(cloud.to_string(), "s3://bucket/some/prefix");
/// assert!(cloud.local_path().is_none());
/// assert!("sftp://host/path".parse::<Location>().is_err());
/// ```
///
/// Cloud stores take their endpoint and credentials from the environment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location(Place);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Place {
    Local(PathBuf),
    Cloud {
        service: Service,
        bucket: String,
        prefix: object_store::path::Path,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Service {
    Amazon,
    Google,
    Azure,
}

impl Service {
    const ALL: [Self; 3] = [Self::Amazon, Self::Google, Self::Azure];

    fn scheme(self) -> &'static str {
        match self {
            Self::Amazon => "s3",
            Self::Google => "gs",
            Self::Azure => "az",
        }
    }

    /// How long one request may take. The store's own 30 s are too few to upload
    /// several containers at once over a slow link.
    fn timeout(self, patience: Duration) -> String {
        let variable = match self {
            Self::Amazon => "AWS_TIMEOUT",
            Self::Google => "GOOGLE_TIMEOUT",
            Self::Azure => "AZURE_TIMEOUT",
        };
        std::env::var(variable).unwrap_or_else(|_| format!("{}s", 5 * patience.as_secs()))
    }

    fn connect(
        self,
        bucket: &str,
        retry: RetryConfig,
    ) -> object_store::Result<Arc<dyn ObjectStore>> {
        // An error means that a provider is installed already, which is as good.
        #[allow(
            deprecated,
            reason = "ring is the one cryptography library that is linked"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let (key, timeout) = (ClientConfigKey::Timeout, self.timeout(retry.retry_timeout));
        Ok(match self {
            Self::Amazon => {
                let mut builder = AmazonS3Builder::from_env()
                    .with_bucket_name(bucket)
                    .with_config(AmazonS3ConfigKey::Client(key), timeout);
                // Whoever spells out `http://` means it, and the store's own refusal says nothing useful.
                let endpoint = (builder.get_config_value(&AmazonS3ConfigKey::S3Endpoint))
                    .or_else(|| builder.get_config_value(&AmazonS3ConfigKey::Endpoint));
                if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
                    builder = builder.with_allow_http(true);
                }
                Arc::new(builder.with_retry(retry).build()?)
            }
            Self::Google => {
                let builder = GoogleCloudStorageBuilder::from_env()
                    .with_bucket_name(bucket)
                    .with_config(object_store::gcp::GoogleConfigKey::Client(key), timeout);
                Arc::new(builder.with_retry(retry).build()?)
            }
            Self::Azure => {
                let builder = MicrosoftAzureBuilder::from_env()
                    .with_container_name(bucket)
                    .with_config(object_store::azure::AzureConfigKey::Client(key), timeout);
                Arc::new(builder.with_retry(retry).build()?)
            }
        })
    }
}

impl Location {
    /// The folder at `path`.
    pub fn local(path: impl Into<PathBuf>) -> Self {
        Self(Place::Local(path.into()))
    }

    /// The folder, unless the repository is in a cloud store.
    pub fn local_path(&self) -> Option<&Path> {
        match &self.0 {
            Place::Local(path) => Some(path),
            Place::Cloud { .. } => None,
        }
    }

    /// A store whose requests are tried again for as long as `patience`.
    pub(super) fn connect(&self, patience: Duration) -> Result<Arc<dyn ObjectStore>> {
        let failed = |cause| Error::store("open", self, cause);
        match &self.0 {
            Place::Local(path) => {
                let store = LocalFileSystem::new_with_prefix(path).map_err(failed)?;
                Ok(Arc::new(store.with_fsync(true)))
            }
            Place::Cloud {
                service,
                bucket,
                prefix,
            } => {
                let retry = RetryConfig {
                    backoff: BackoffConfig {
                        max_backoff: Duration::from_secs(4),
                        ..BackoffConfig::default()
                    },
                    max_retries: 1000,
                    retry_timeout: patience,
                };
                let store = service.connect(bucket, retry).map_err(failed)?;
                Ok(Arc::new(PrefixStore::new(store, prefix.clone())))
            }
        }
    }
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid = |fault: &str| {
            Error::Invalid(format!(
                "the repository location {text:?} {fault}; give a folder, or s3://, gs:// or az:// and then BUCKET/PREFIX"
            ))
        };
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let service =
            (Service::ALL.into_iter()).find(|known| known.scheme().eq_ignore_ascii_case(scheme));
        let (service, rest) = match (service, rest.strip_prefix("//")) {
            (Some(service), Some(rest)) => (service, rest),
            (None, Some(_)) if !scheme.contains('/') => {
                return Err(invalid("names an unknown kind of store"));
            }
            // Taken for a folder, these forms of restic's would put a backup on the wrong disk.
            _ if service.is_some()
                || ["sftp", "rest", "b2", "azure", "rclone", "swift"].contains(&scheme) =>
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
        Ok(Self(Place::Cloud {
            service,
            bucket: bucket.to_owned(),
            prefix: prefix.map_err(|_| invalid("has an invalid prefix"))?,
        }))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Local(path) => f.write_str(&printable(&path.to_string_lossy())),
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
            "sftp:me@host:/x",
            "http://x",
            "~/backups",
        ] {
            assert!(bad.parse::<Location>().is_err(), "{bad}");
        }
        for folder in ["repo", "/a/b:c", "./s3:x", "12:30"] {
            assert_eq!(folder.parse::<Location>().unwrap(), Location::local(folder));
        }
        for cloud in ["gs://b/p", "az://b/p/q"] {
            assert_eq!(cloud.parse::<Location>().unwrap().to_string(), cloud);
        }
    }
}
