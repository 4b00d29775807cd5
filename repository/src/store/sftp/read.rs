//! Reading files and folders, with many requests in flight.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use russh_sftp::protocol::{File, FileAttributes, OpenFlags};

use super::connection::{Connection, Handle, PIECES_IN_FLIGHT};
use crate::{
    fault::{Fault, Kind},
    store::{
        CONFIG,
        backend::{IsOwn, LONGEST_READ_BYTES, Part, Seen},
    },
};

/// Every server takes a read or a write of this length.
pub(super) const PIECE_BYTES: u64 = 32 << 10;

const FOLDERS_AT_ONCE: usize = 8;
/// A server gives about a hundred names for each request.
const NAME_REQUESTS_IN_FLIGHT: usize = 32;
/// No folder of ours has as many names, so a listing that goes on is a fault.
const MOST_NAMES: usize = 1 << 24;

const KIND_BITS: u32 = 0o170_000;
const FOLDER: u32 = 0o040_000;
const LINK: u32 = 0o120_000;

/// The repository's folder, for one attempt.
pub(super) struct Remote<'a> {
    pub connection: Arc<Connection>,
    pub root: &'a str,
    pub config_mode: &'a OnceLock<u32>,
}

impl Remote<'_> {
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root.trim_end_matches('/'))
    }

    pub async fn open(
        &self,
        path: &str,
        flags: OpenFlags,
        attributes: FileAttributes,
    ) -> Result<Handle, Fault> {
        let path = path.to_owned();
        let open =
            |it: Arc<Connection>| async move { it.session.open(path, flags, attributes).await };
        self.connection.handle(open).await
    }

    pub async fn stat(&self, path: &str) -> Result<FileAttributes, Fault> {
        Ok(self
            .connection
            .ask(self.connection.session.stat(path))
            .await?
            .attrs)
    }

    pub async fn size(&self, name: &str) -> Result<u64, Fault> {
        size_of_file(&self.stat(&self.path(name)).await?)
    }

    /// Fails if the config has been seen and is gone, as when a disk is unmounted on the server.
    pub async fn check_mounted(&self) -> Result<(), Fault> {
        if self.config_mode.get().is_some() && absent_as_none(self.size(CONFIG).await)?.is_none() {
            return Err(
                Kind::Busy.because("the repository's folder has gone, as if it were unmounted")
            );
        }
        Ok(())
    }

    pub async fn read(&self, name: &str, range: Option<Range<u64>>) -> Result<Part, Fault> {
        let Range { start, end } = range.unwrap_or(0..u64::MAX);
        let file = self
            .open(&self.path(name), OpenFlags::READ, FileAttributes::empty())
            .await?;
        let status = self.connection.ask(self.connection.session.fstat(&file.id));
        let (status, first) = tokio::join!(status, self.read_once(&file, start..end));
        let status = status?.attrs;
        let (file_size, mut bytes) = (size_of_file(&status)?, first?);
        let end = end.min(file_size);
        if end.saturating_sub(start) > LONGEST_READ_BYTES {
            return Err(Kind::Corrupt.because("it is too long"));
        }
        let rest = (start + bytes.len() as u64..end).step_by(PIECE_BYTES as usize);
        let mut pieces = stream::iter(rest)
            .map(|from| self.read_piece(&file, from..end.min(from + PIECE_BYTES)))
            .buffered(PIECES_IN_FLIGHT);
        bytes.reserve_exact((end.saturating_sub(start) as usize).saturating_sub(bytes.len()));
        while let Some(piece) = pieces.try_next().await? {
            bytes.extend_from_slice(&piece);
            if (piece.len() as u64) < PIECE_BYTES {
                break;
            }
        }
        if name == CONFIG {
            self.config_mode
                .get_or_init(|| status.permissions.unwrap_or(0));
        }
        Ok(Part {
            bytes: bytes.into(),
            file_size,
        })
    }

    /// Short only where the file ends.
    async fn read_piece(&self, file: &Handle, range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let mut piece = self.read_once(file, range.clone()).await?;
        while !piece.is_empty() {
            let more = self
                .read_once(file, range.start + piece.len() as u64..range.end)
                .await?;
            if more.is_empty() {
                break;
            }
            piece.extend(more);
        }
        Ok(piece)
    }

    /// As much of the beginning of `range` as the server gives at once.
    async fn read_once(&self, file: &Handle, range: Range<u64>) -> Result<Vec<u8>, Fault> {
        let length = range.end.saturating_sub(range.start).min(PIECE_BYTES);
        if length == 0 {
            return Ok(Vec::new());
        }
        let _turn = self.connection.reads.acquire().await;
        let read = self
            .connection
            .session
            .read(&file.id, range.start, length as u32);
        match self.connection.ask_until_end(read).await? {
            Some(read) if read.data.len() as u64 > length => {
                Err(Kind::Odd.because("the server gave more than was asked for"))
            }
            read => Ok(read.map_or_else(Vec::new, |read| read.data)),
        }
    }

    /// The files in `folder`, and in those of its subfolders that are named by hexadecimal digits.
    pub async fn list(&self, folder: &str, is_own: &IsOwn) -> Result<Vec<(String, Seen)>, Fault> {
        let (mut files, below) = self.list_one(folder, String::new(), is_own).await?;
        let mut listings = stream::iter(below)
            .map(|prefix| self.list_one(folder, prefix, is_own))
            .buffer_unordered(FOLDERS_AT_ONCE);
        while let Some((more, _)) = listings.try_next().await? {
            files.extend(more);
        }
        Ok(files)
    }

    async fn list_one(
        &self,
        folder: &str,
        prefix: String,
        is_own: &IsOwn,
    ) -> Result<(Vec<(String, Seen)>, Vec<String>), Fault> {
        let (mut files, mut below) = (Vec::new(), Vec::new());
        let path = self.path(&format!("{folder}/{prefix}"));
        for (filename, mut attrs) in self.names(&path).await? {
            let name = format!("{prefix}{filename}");
            let is_wanted = is_own(&name);
            if !is_wanted && !filename.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                continue;
            }
            if kind(&attrs).is_none_or(|kind| kind == LINK) || attrs.size.is_none() {
                // A link that leads nowhere is a file that cannot be read, and is not passed over.
                let followed = absent_as_none(self.stat(&format!("{path}{filename}")).await)?;
                attrs = followed.unwrap_or(attrs);
            }
            match kind(&attrs) {
                Some(FOLDER) => below.push(format!("{name}/")),
                _ if is_wanted => files.push((name, seen(&attrs))),
                _ => {}
            }
        }
        Ok((files, below))
    }

    /// A folder is made with its first file, so one that is absent at two looks is empty.
    async fn names(&self, path: &str) -> Result<Vec<(String, FileAttributes)>, Fault> {
        let open = || {
            let path = path.trim_end_matches('/').to_owned();
            self.connection
                .handle(|it| async move { it.session.opendir(path).await })
        };
        let folder = match absent_as_none(open().await)? {
            None => absent_as_none(open().await)?,
            found => found,
        };
        let Some(folder) = folder else {
            return self.check_mounted().await.map(|()| Vec::new());
        };
        let (mut names, mut at_once) = (Vec::new(), 2);
        for _ in 0..MOST_NAMES {
            let next = |_| {
                self.connection
                    .ask_until_end(self.connection.session.readdir(&folder.id))
            };
            let pages = try_join_all((0..at_once).map(next)).await?;
            let has_ended = pages.iter().any(Option::is_none);
            let files = pages.into_iter().flatten().flat_map(|page| page.files);
            names.extend(files.map(
                |File {
                     filename, attrs, ..
                 }| (filename, attrs),
            ));
            if has_ended {
                return Ok(names);
            } else if names.len() > MOST_NAMES {
                break;
            }
            at_once = NAME_REQUESTS_IN_FLIGHT.min(4 * at_once);
        }
        Err(Kind::Refused.because("the server's listing does not end"))
    }
}

fn kind(attributes: &FileAttributes) -> Option<u32> {
    Some(attributes.permissions? & KIND_BITS)
}

fn seen(attributes: &FileAttributes) -> Seen {
    let modified = attributes.mtime.unwrap_or(0);
    Seen::new(attributes.size.unwrap_or(0), &modified.to_le_bytes())
}

fn size_of_file(attributes: &FileAttributes) -> Result<u64, Fault> {
    if kind(attributes) == Some(FOLDER) {
        return Err(Kind::Absent.because("it is a folder"));
    }
    attributes
        .size
        .ok_or_else(|| Kind::Refused.because("the server does not tell the sizes of files"))
}

pub(super) fn absent_as_none<T>(outcome: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match outcome {
        Err(fault) if fault.kind == Kind::Absent => Ok(None),
        outcome => outcome.map(Some),
    }
}
