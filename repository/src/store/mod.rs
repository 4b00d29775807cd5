//! The store under a repository, made to keep a contract whatever it answers.
//!
//! 1. A create ends as ours, as another's or as an error. Which one is learnt by
//!    reading the file, never from the store's word.
//! 2. Every request goes through one retry loop, in `patience`.
//! 3. A listing is whole, or it is an error. Foreign names are skipped.
//! 4. A read tells apart a file that is absent, corrupt, withheld or unavailable.
//!    The first two are believed only when two looks in a row agree.
//! 5. A write or a deletion that has returned is durable. A request that was
//!    abandoned on the way may still take effect, at any later time.
//!
//! Below this module are the backends, which make single attempts. Nothing
//! above it knows a status code or an error number.

mod backend;
mod bucket;
mod create;
pub(crate) mod fuzzing;
mod local;
mod location;
mod patience;
mod probe;
mod sftp;

use std::{ops::Range, str::FromStr, sync::Arc, time::Duration};

use bytes::Bytes;
use object_store::path::Path;

pub(crate) use self::local::{Access, make_root};
pub use self::{backend::Seen, create::Created, location::Location, patience::Patience};
use self::{
    backend::{Backend, IsOwn, Pulse},
    patience::{Tries, Waiting},
};
use crate::{
    encoding::Malformed,
    error::{Error, Result},
    fault::{Fault, Kind, Request, StoreError, Verb},
};

/// The file that makes a folder or a prefix a repository.
pub(crate) const CONFIG: &str = "config";

pub struct Store {
    backend: Box<dyn Backend>,
    waiting: Waiting,
    has_config: bool,
    location: Location,
}

impl Store {
    /// Sends no request.
    pub(crate) fn connect(location: &Location) -> Result<Self> {
        let backend = location.backend().map_err(|fault| {
            let (verb, subject) = (Verb::Open, location.to_string());
            StoreError::at_once(Request { verb, subject }, fault)
        })?;
        let waiting = Waiting::new(location.patience());
        Ok(Self {
            backend,
            waiting: match location.local_path() {
                Some(_) => waiting.reached(),
                None => waiting,
            },
            has_config: false,
            location: location.clone(),
        })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The same store, known to hold a repository.
    pub(crate) fn with_config(self) -> Self {
        Self {
            has_config: true,
            ..self
        }
    }

    /// Makes one attempt. A store that lacks the config as well is away, whatever it says of a file.
    async fn attempt<T>(
        &self,
        attempt: impl Future<Output = Result<T, Fault>>,
        pulse: Pulse,
    ) -> Result<T, Fault> {
        match attempt.await {
            Err(fault) if fault.kind == Kind::Absent && self.has_config => {
                match self.backend.size(&CONFIG.into(), pulse).await {
                    Err(other) if other.kind == Kind::Absent => {
                        Err(Kind::Busy.because(format!("{}, even for the config", fault.answer)))
                    }
                    Err(other) if matches!(other.kind, Kind::Silent | Kind::Busy) => Err(other),
                    _ => Err(fault),
                }
            }
            outcome => outcome,
        }
    }

    /// How soon the store has answered at best: what a request costs, apart from its bytes.
    pub(crate) fn delay(&self) -> Duration {
        self.waiting.delay()
    }

    fn begin(&self, verb: Verb, name: &str) -> Tries<'_> {
        let subject = format!("{name} in {}", self.location);
        self.waiting.begin(Request { verb, subject })
    }

    /// Sends a request until it is served, or is not worth sending again.
    async fn ask<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        verb: Verb,
        name: &str,
        send: impl Fn(Pulse) -> F,
    ) -> Result<T> {
        let (mut tries, mut first_look) = (self.begin(verb, name), None::<Kind>);
        loop {
            let attempt = |pulse: Pulse| async {
                match first_look {
                    Some(Kind::Absent) => send(pulse).await,
                    _ => self.attempt(send(pulse.clone()), pulse).await,
                }
            };
            let fault = match tries.attempt(attempt).await {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let is_verdict = match verb {
                Verb::Read => matches!(fault.kind, Kind::Absent | Kind::Corrupt),
                Verb::Delete => fault.kind == Kind::Absent,
                _ => false,
            };
            let earlier = std::mem::replace(&mut first_look, is_verdict.then_some(fault.kind));
            if !is_verdict || earlier.is_some_and(|kind| kind != fault.kind) {
                tries.pause_after(fault).await?;
            } else if earlier.is_some() {
                let (name, cause) = (name.to_owned(), fault.answer);
                return Err(match fault.kind {
                    Kind::Absent => Error::Missing { name },
                    _ => Error::Damaged { name, cause },
                });
            }
        }
    }

    /// The whole file, if it exists. One longer than `limit` is damaged.
    ///
    /// Its bytes may have changed on the way, so whoever verifies them does so in `look_twice`.
    pub(crate) async fn read(&self, path: &Path, limit: u64) -> Result<Option<Bytes>> {
        let read = |pulse| self.backend.read(path, None, pulse);
        let found = unless_missing(self.ask(Verb::Read, path.as_ref(), read).await)?;
        match found {
            Some(part) if part.file_size > limit => Err(Malformed("it is too long").of(path)),
            Some(part) if part.file_size != part.bytes.len() as u64 => {
                Err(Malformed("it was cut short").of(path))
            }
            found => Ok(found.map(|part| part.bytes)),
        }
    }

    /// The same for a file that nothing authenticates, as two reads agree on it.
    pub(crate) async fn read_unsealed(&self, path: &Path, limit: u64) -> Result<Option<Bytes>> {
        match tokio::join!(self.read(path, limit), self.read(path, limit)) {
            (Ok(first), Ok(second)) if first == second => Ok(first),
            (Err(error), _) | (_, Err(error)) if !error.is_damage() => Err(error),
            _ => self.read(path, limit).await,
        }
    }

    /// Exactly `range`, which the caller knows to lie inside the file.
    pub(crate) async fn read_range(&self, path: &Path, range: Range<u64>) -> Result<Bytes> {
        let read = |pulse| async {
            let part = self.backend.read(path, Some(range.clone()), pulse).await?;
            if part.bytes.len() as u64 != range.end - range.start {
                return Err(Kind::Corrupt.because("it was cut short"));
            }
            Ok(part.bytes)
        };
        self.ask(Verb::Read, path.as_ref(), read).await
    }

    pub(crate) async fn size(&self, path: &Path) -> Result<u64> {
        let size = |pulse| self.backend.size(path, pulse);
        self.ask(Verb::Read, path.as_ref(), size).await
    }

    pub async fn exists(&self, path: &Path) -> Result<bool> {
        Ok(unless_missing(self.size(path).await)?.is_some())
    }

    /// Deletes the file if it exists.
    pub async fn delete(&self, path: &Path) -> Result<()> {
        let delete = |pulse| self.backend.delete(path, pulse);
        unless_missing(self.ask(Verb::Delete, path.as_ref(), delete).await).map(drop)
    }

    /// The files below `folder` whose names `parse` knows, in no particular order.
    pub async fn list<T: 'static>(
        &self,
        folder: &str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Vec<(T, Seen)>> {
        self.list_from(folder, "", parse).await
    }

    /// The same for the names that begin with `start`, which has no slash.
    pub async fn list_from<T: 'static>(
        &self,
        folder: &str,
        start: &str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Vec<(T, Seen)>> {
        let wanted = start.to_owned();
        let is_own: IsOwn =
            Arc::new(move |name| name.starts_with(&wanted) && parse(name).is_some());
        let (mut files, mut next) = (Vec::new(), None);
        loop {
            let list =
                |pulse| (self.backend).list(folder, start, is_own.clone(), next.clone(), pulse);
            let page = self.ask(Verb::List, folder, list).await?;
            let parsed = |(name, seen): (String, Seen)| Some((parse(&name)?, seen));
            files.extend(page.files.into_iter().filter_map(parsed));
            next = page.next;
            if next.is_none() {
                return Ok(files);
            }
        }
    }
}

/// The `T` that is written as exactly `name`. A file in a subfolder is someone else's.
pub fn named<T: FromStr + ToString>(name: &str) -> Option<T> {
    let parsed = name.parse().ok().filter(|_| !name.contains('/'));
    parsed.filter(|parsed: &T| parsed.to_string() == name)
}

/// Reads and verifies, and believes in damage only if a second reading shows it too.
pub(crate) async fn look_twice<T, F: Future<Output = Result<T>>>(
    look: impl Fn() -> F,
) -> Result<T> {
    match look().await {
        Err(Error::Damaged { .. } | Error::TooNew { .. }) => look().await,
        outcome => outcome,
    }
}

/// Turns [`Error::Missing`] into `None`.
pub(crate) fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}
