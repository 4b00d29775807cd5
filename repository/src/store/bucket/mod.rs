//! A prefix in a bucket as a store: S3, Google Cloud Storage or Azure.

mod answer;
mod aws;
pub(super) mod fuzzing;
mod ini;
mod listing;
mod transport;

use std::{ops::Range, sync::Arc};

use futures::FutureExt;
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload, RetryConfig,
    azure::MicrosoftAzureBuilder,
    gcp::GoogleCloudStorageBuilder,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};

use self::transport::{Connector, WATCH, Watch};
use super::backend::{Attempt, Backend, IsOwn, Mode, Page, Part, Pulse};
use crate::fault::{Fault, Kind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Amazon,
    Google,
    Azure,
}

impl Service {
    pub(super) const ALL: [Self; 3] = [Self::Amazon, Self::Google, Self::Azure];

    pub(super) fn scheme(self) -> &'static str {
        match self {
            Self::Amazon => "s3",
            Self::Google => "gs",
            Self::Azure => "az",
        }
    }

    /// What tells two buckets of one name apart, unless the name is enough.
    pub(super) fn server(self, is_source: bool) -> Option<String> {
        match self {
            Self::Amazon => aws::Settings::from_environment(is_source).ok()?.endpoint(),
            Self::Google => None,
            Self::Azure => std::env::var("AZURE_STORAGE_ACCOUNT_NAME").ok(),
        }
    }

    fn connector(self) -> Result<Connector, String> {
        let name = match self {
            Self::Amazon => "AWS_TIMEOUT",
            Self::Google => "GOOGLE_TIMEOUT",
            Self::Azure => "AZURE_TIMEOUT",
        };
        let timeout = std::env::var(name).ok().filter(|text| !text.is_empty());
        let timeout = timeout.map(|text| humantime::parse_duration(&text));
        Ok(Connector {
            timeout: (timeout.transpose())
                .map_err(|cause| format!("{name} is no duration: {cause}"))?,
            authorities: Vec::new(),
        })
    }
}

trait Objects: ObjectStore + PaginatedListStore {}

impl<T: ObjectStore + PaginatedListStore> Objects for T {}

pub(super) struct Bucket {
    objects: Box<dyn Objects>,
    prefix: Path,
    /// Where the credentials come from, for errors that they may be the cause of.
    identity: Option<aws::Identity>,
}

impl Bucket {
    pub(super) fn connect(
        service: Service,
        bucket: &str,
        prefix: &Path,
        is_source: bool,
    ) -> Result<Self, String> {
        // An error means that a provider is installed already, which is as good.
        #[allow(
            deprecated,
            reason = "ring is the one cryptography library that is linked"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let once = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let (mut connector, mut identity) = (service.connector()?, None);
        let boxed =
            |objects: object_store::Result<Box<dyn Objects>>| objects.map_err(|it| it.to_string());
        let objects = boxed(match service {
            Service::Amazon => {
                let settings = aws::Settings::from_environment(is_source)?;
                connector.authorities = settings.authorities()?;
                identity = Some(settings.identity);
                (settings.builder.with_bucket_name(bucket))
                    .with_http_connector(connector)
                    .with_retry(once)
                    .build()
                    .map(|store| Box::new(store) as _)
            }
            Service::Google => (GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket))
                .with_http_connector(connector)
                .with_retry(once)
                .build()
                .map(|store| Box::new(store) as _),
            Service::Azure => (MicrosoftAzureBuilder::from_env().with_container_name(bucket))
                .with_http_connector(connector)
                .with_retry(once)
                .build()
                .map(|store| Box::new(store) as _),
        })?;
        Ok(Self {
            objects,
            prefix: prefix.clone(),
            identity,
        })
    }

    fn key(&self, path: &Path) -> Path {
        self.prefix.parts().chain(path.parts()).collect()
    }

    /// Makes one call of `object_store`. Returns its result, and the page if it was a listing.
    async fn watch<T>(
        &self,
        pulse: Pulse,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<(T, Option<bytes::Bytes>), Fault> {
        let watch = Arc::new(Watch {
            pulse,
            fault: None.into(),
            listing: None.into(),
        });
        let outcome = WATCH.scope(watch.clone(), call).await;
        let seen = watch.fault.lock().take();
        let mut fault = match (outcome, seen) {
            (Ok(answer), _) => return Ok((answer, watch.listing.lock().take())),
            // A 404 from a server of credentials says nothing about the file.
            (Err(object_store::Error::Generic { .. }), Some(fault))
                if fault.kind == Kind::Absent =>
            {
                Kind::Odd.because(fault.answer)
            }
            (Err(_), Some(fault)) => fault,
            // Azure deletes by batch, and gives each file's status inside a successful answer.
            (Err(error @ object_store::Error::NotFound { .. }), None) => {
                Kind::Absent.because(error)
            }
            (Err(error), None) => Kind::Odd.because(error),
        };
        if let Some(identity) = &self.identity
            && (fault.kind == Kind::Denied || identity.is_fetched() && fault.kind == Kind::Silent)
        {
            fault = (fault.kind).because(format!("{} (credentials: {identity})", fault.answer));
        }
        Err(fault)
    }

    fn attempt<'a, T: Send>(
        &'a self,
        pulse: Pulse,
        call: impl Future<Output = object_store::Result<T>> + Send + 'a,
    ) -> Attempt<'a, T> {
        async move { Ok(self.watch(pulse, call).await?.0) }.boxed()
    }
}

impl Backend for Bucket {
    fn read(&self, path: &Path, range: Option<Range<u64>>, pulse: Pulse) -> Attempt<'_, Part> {
        let key = self.key(path);
        self.attempt(pulse, async move {
            let options = GetOptions::new().with_range(range);
            let found = self.objects.get_opts(&key, options).await?;
            let file_size = found.meta.size;
            let bytes = found.bytes().await?;
            Ok(Part { bytes, file_size })
        })
    }

    fn size(&self, path: &Path, pulse: Pulse) -> Attempt<'_, u64> {
        let key = self.key(path);
        self.attempt(
            pulse,
            async move { Ok(self.objects.head(&key).await?.size) },
        )
    }

    fn write(&self, path: &Path, payload: PutPayload, mode: Mode, pulse: Pulse) -> Attempt<'_, ()> {
        let key = self.key(path);
        let mode = match mode {
            Mode::Create => PutMode::Create,
            Mode::Replace => PutMode::Overwrite,
        };
        self.attempt(pulse, async move {
            (self.objects.put_opts(&key, payload, mode.into()).await).map(drop)
        })
    }

    fn delete(&self, path: &Path, pulse: Pulse) -> Attempt<'_, ()> {
        let key = self.key(path);
        self.attempt(pulse, async move { self.objects.delete(&key).await })
    }

    fn list(
        &self,
        folder: &str,
        start: &str,
        _: IsOwn,
        page: Option<String>,
        pulse: Pulse,
    ) -> Attempt<'_, Page> {
        let prefix = format!("{}/{start}", self.key(&folder.into()));
        let list = async move {
            let options = PaginatedListOptions {
                page_token: page.clone(),
                ..PaginatedListOptions::default()
            };
            let call = self.objects.list_paginated(Some(&prefix), options);
            let body = self.watch(pulse, call).await?.1.unwrap_or_default();
            listing::parse(&body, &prefix, page.as_deref())
                .map_err(|flaw| Kind::Busy.because(format!("the store's answer {flaw}")))
        };
        list.boxed()
    }
}
