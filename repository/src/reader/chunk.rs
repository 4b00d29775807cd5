//! Putting one chunk together from its frames, and proving it where its writer is not trusted.

use std::sync::Arc;

use bytes::Bytes;
use tenprint_protocol::Fingerprint;

use super::{ChunkReader, Role, lacks, locate};
use crate::{
    container::{Container, Located, Slice, Smalls, Span},
    container_id::ContainerId,
    encoding::Malformed,
    error::{Error, Result},
    store::unless_missing,
};

/// How often a read starts again because compaction took a container from under it.
const RESOLUTIONS: usize = 8;

/// A container, and the small chunks of its chunks.
pub type Listed = (Container, Arc<Smalls>);

/// Says that a container's seals are sound, and its content is not what it claims.
pub fn misnamed(id: ContainerId) -> Error {
    Malformed("a chunk in it does not have its fingerprint").of(id.path())
}

impl ChunkReader {
    /// The container that now holds what was stored in `id`, with its small chunks.
    pub async fn small_chunks(&self, id: ContainerId) -> Result<Listed> {
        settle(id, || async {
            let container = self.container(id).await?;
            let load = || {
                let container = container.clone();
                async move { Ok((container.clone(), container.read_smalls().await?.into())) }
            };
            let listed = unless_missing(self.0.smalls.get(container.id(), load).await)?;
            if listed.is_none() {
                self.0.containers.forget(&container.id());
            }
            Ok(listed)
        })
        .await
    }

    /// A whole chunk, cut into its small chunks, and the container that lists them. Nothing is hashed yet.
    pub async fn read_smalls(
        &self,
        id: ContainerId,
        fingerprint: Fingerprint,
    ) -> Result<(Container, Vec<Bytes>)> {
        settle(id, || async {
            let (container, smalls) = self.small_chunks(id).await?;
            let mut listed = container.find(fingerprint).map(|number| smalls.of(number));
            let listed = listed.find(|smalls| !smalls.is_empty());
            let listed = listed.ok_or_else(|| lacks(&container, fingerprint))?;
            let whole = Slice {
                container: container.id(),
                base: fingerprint,
                offset: 0,
                length: listed.iter().map(|small| small.length).sum(),
            };
            let spans = self.spans(&container, whole).await?;
            let Some(mut bytes) = self.join(&spans).await? else {
                self.0.smalls.forget(&container.id());
                return Ok(None);
            };
            let parts = listed.iter().map(|it| bytes.split_to(it.length as usize));
            Ok(Some((container.clone(), parts.collect())))
        })
        .await
    }

    /// Some bytes of one chunk, wherever its slices lead.
    pub(super) async fn read(&self, wanted: Slice) -> Result<Bytes> {
        settle(wanted.container, || async {
            let container = self.container(wanted.container).await?;
            let spans = self.spans(&container, wanted).await?;
            match container.is_ours() && spans.iter().all(|(home, _)| home.is_ours()) {
                true => self.join(&spans).await,
                false => self.read_proven(wanted).await.map(Some),
            }
        })
        .await
    }

    async fn read_proven(&self, wanted: Slice) -> Result<Bytes> {
        let (container, smalls) = self.read_smalls(wanted.container, wanted.base).await?;
        let (smalls, hasher) = (
            Vec::from_iter(smalls.iter().map(|small| &small[..])),
            container.fingerprinter(),
        );
        if hasher.combine(&hasher.hash_many(&smalls)) != wanted.base {
            return Err(misnamed(container.id()));
        }
        let whole = Bytes::from(smalls.concat());
        let part = whole.get(wanted.offset as usize..(wanted.offset + wanted.length) as usize);
        Ok(whole.slice_ref(part.ok_or_else(|| lacks(&container, wanted.base))?))
    }

    /// Where the literal bytes of `wanted` lie, in order.
    async fn spans(&self, container: &Container, wanted: Slice) -> Result<Vec<(Container, Span)>> {
        let mut spans = Vec::new();
        for located in locate(container, wanted, Role::Chunk)? {
            match located {
                Located::Here(span) => spans.push((container.clone(), span)),
                Located::Elsewhere(slice) => {
                    let base = self.container(slice.container).await?;
                    let found = locate(&base, slice, Role::Base)?.into_iter();
                    spans.extend(found.filter_map(|it| Some((base.clone(), it.here()?))));
                }
            }
        }
        Ok(spans)
    }

    /// `None` means that a container went between the reading of its table and of a frame.
    async fn join(&self, spans: &[(Container, Span)]) -> Result<Option<Bytes>> {
        let mut out = Vec::with_capacity(spans.iter().map(|it| it.1.length as usize).sum());
        for (container, span) in spans {
            if !self.copy_span(container, *span, &mut out).await? {
                return Ok(None);
            }
        }
        Ok(Some(out.into()))
    }

    /// Appends a span's bytes. Returns false if its container has gone.
    async fn copy_span(
        &self,
        container: &Container,
        span: Span,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let load = || {
            let (reader, container) = (self.clone(), container.clone());
            async move {
                let _turn = reader.0.fetches.acquire().await;
                let mut sealed = reader
                    .fetch_frames(&container, &[span.frame as usize])
                    .await;
                let sealed = sealed.pop().ok_or(Error::Stopped)??;
                tokio::task::spawn_blocking(move || {
                    container.open_frame(span.frame as usize, sealed)
                })
                .await?
            }
        };
        let key = (container.id(), container.owner(), span.frame);
        let Some(frame) = unless_missing(self.0.frames.get(key, load).await)? else {
            return Ok(false);
        };
        let replaced = || Malformed("it has been replaced by another").of(container.id().path());
        out.extend_from_slice(frame.get(span.range()).ok_or_else(replaced)?);
        Ok(true)
    }
}

/// Repeats an attempt that compaction has got in the way of.
async fn settle<T, F>(id: ContainerId, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<Option<T>>>,
{
    for _ in 0..RESOLUTIONS {
        if let Some(found) = attempt().await? {
            return Ok(found);
        }
    }
    Err(Error::Missing {
        name: id.path().to_string(),
    })
}
