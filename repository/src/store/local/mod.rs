//! A folder as a store.
//!
//! A file is written as `NAME#NUMBER`, synced, and then moved into place.

mod access;
mod files;
mod injected;

use std::{
    io::{self, ErrorKind},
    ops::Range,
    path::PathBuf,
};

use futures::{FutureExt, future::BoxFuture};
use object_store::{PutPayload, path::Path};
use rustix::io::Errno;

use self::injected::Injected;
pub(crate) use self::{access::Access, files::make_root};
use super::backend::{Attempt, Backend, IsOwn, Mode, Page, Part, Pulse};
use crate::fault::{Fault, Kind};

pub(super) struct Folder(files::Root);

impl Folder {
    pub(super) fn new(root: PathBuf) -> Self {
        Self(files::Root::new(root))
    }

    /// Runs `work` on a thread that may block, and that is left behind if the file system hangs.
    fn run<T: Send + 'static>(
        &self,
        verb: &'static str,
        name: &str,
        payload: PutPayload,
        work: impl FnOnce(&files::Root, &str, Injected) -> io::Result<T> + Send + 'static,
    ) -> Attempt<'_, T> {
        let (root, name) = (self.0.clone(), name.to_owned());
        let attempt = move || {
            let outcome = Injected::around(verb, &name, &payload, |it| work(&root, &name, it));
            outcome.map_err(|error| judge(&root, verb, error))
        };
        let attempt = async {
            let outcome = tokio::task::spawn_blocking(attempt).await;
            outcome.unwrap_or_else(|error| {
                Err(Kind::Refused.because(crate::error::Error::from(error)))
            })
        };
        attempt.boxed()
    }
}

impl Backend for Folder {
    fn read(&self, path: &Path, range: Option<Range<u64>>, pulse: Pulse) -> Attempt<'_, Part> {
        let read = move |root: &files::Root, name: &str, injected: Injected| {
            let (mut bytes, file_size) = root.read(name, range, &pulse)?;
            injected.distort(&mut bytes);
            let bytes = bytes.into();
            Ok(Part { bytes, file_size })
        };
        self.run("read", path.as_ref(), PutPayload::new(), read)
    }

    fn size(&self, path: &Path, _: Pulse) -> Attempt<'_, u64> {
        let size = |root: &files::Root, name: &str, _| root.size(name);
        self.run("size", path.as_ref(), PutPayload::new(), size)
    }

    fn write(&self, path: &Path, payload: PutPayload, mode: Mode, pulse: Pulse) -> Attempt<'_, ()> {
        let verb = match mode {
            Mode::Create => "create",
            Mode::Replace => "replace",
        };
        let sent = payload.clone();
        self.run(verb, path.as_ref(), sent, move |root, name, injected| {
            root.write(name, &injected.distorted(payload), mode, &pulse)
        })
    }

    fn delete(&self, path: &Path, _: Pulse) -> Attempt<'_, ()> {
        let delete = |root: &files::Root, name: &str, _| root.delete(name);
        self.run("delete", path.as_ref(), PutPayload::new(), delete)
    }

    fn list(
        &self,
        folder: &str,
        _: &str,
        is_own: IsOwn,
        _: Option<String>,
        pulse: Pulse,
    ) -> Attempt<'_, Page> {
        self.run("list", folder, PutPayload::new(), move |root, folder, _| {
            let files = root.list(folder, &*is_own, &pulse)?;
            Ok(Page { files, next: None })
        })
    }

    fn evict(&self, path: &Path) -> BoxFuture<'_, ()> {
        let (root, name) = (self.0.clone(), path.to_string());
        let evict = tokio::task::spawn_blocking(move || root.evict(&name));
        evict.map(drop).boxed()
    }
}

fn judge(root: &files::Root, verb: &str, error: io::Error) -> Fault {
    let reads = matches!(verb, "read" | "size");
    let kind = match Errno::from_io_error(&error) {
        Some(Errno::NOENT) if root.has_vanished() => {
            return Kind::Busy.because("the repository's folder has gone, as if it were unmounted");
        }
        Some(Errno::NOENT) => Kind::Absent,
        Some(Errno::NOTDIR | Errno::ISDIR) if reads => Kind::Absent,
        Some(Errno::EXIST) if verb == "create" => Kind::Taken,
        Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN) if reads => Kind::Corrupt,
        Some(Errno::ACCESS | Errno::PERM | Errno::ROFS) => Kind::Denied,
        Some(Errno::NOSPC | Errno::DQUOT) => Kind::Full,
        // What network file systems say while their server is away, and what a crowded machine does.
        Some(
            Errno::AGAIN
            | Errno::BUSY
            | Errno::CONNABORTED
            | Errno::CONNREFUSED
            | Errno::CONNRESET
            | Errno::HOSTDOWN
            | Errno::HOSTUNREACH
            | Errno::NETDOWN
            | Errno::NETUNREACH
            | Errno::NOTCONN
            | Errno::STALE
            | Errno::TIMEDOUT,
        ) => Kind::Busy,
        None if error.kind() == ErrorKind::FileTooLarge => Kind::Corrupt,
        _ => Kind::Odd,
    };
    kind.because(error)
}
