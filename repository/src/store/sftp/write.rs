//! Creating, replacing and deleting files, as durably as the server can.

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use object_store::PutPayload;
use parking_lot::Mutex;
use russh_sftp::{
    client::error::Error as SftpError,
    extensions::{FSYNC, HARDLINK, HardlinkExtension, STATVFS},
    protocol::{FileAttributes, OpenFlags, Packet, StatusCode},
};

use super::{
    connection::{Handle, PIECES_IN_FLIGHT},
    read::{PIECE_BYTES, Remote, absent_as_none},
};
use crate::{
    fault::{Fault, Kind},
    store::backend::Mode,
};

const POSIX_RENAME: &str = "posix-rename@openssh.com";

/// A server names no cause for a failed write. With less room than this, it is taken to be the disk.
const LEAST_ROOM_BYTES: u64 = 1 << 20;
const MOST_LITTER: usize = 1024;

/// A file under a passing name. Unless it is known to be gone, it is noted as litter.
struct Draft<'a> {
    path: String,
    litter: Option<&'a Mutex<Vec<String>>>,
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if let Some(mut litter) = self
            .litter
            .map(Mutex::lock)
            .filter(|it| it.len() < MOST_LITTER)
        {
            litter.push(std::mem::take(&mut self.path));
        }
    }
}

impl Remote<'_> {
    pub async fn write(
        &self,
        name: &str,
        payload: &PutPayload,
        mode: Mode,
        litter: &Mutex<Vec<String>>,
    ) -> Result<(), Fault> {
        let draft = |path| Draft {
            path,
            litter: Some(litter),
        };
        let earlier = std::mem::take(&mut *litter.lock());
        join_all(earlier.into_iter().map(|path| self.discard(draft(path)))).await;

        let path = self.path(name);
        let draft = draft(format!("{path}#{}", rand::random_range(1..u64::MAX)));
        let placed = match self.fill(name, &draft.path, payload).await {
            Ok(()) if mode == Mode::Create => self.place_unless_taken(&draft.path, &path).await,
            Ok(()) => self.replace(&draft.path, &path).await,
            Err(fault) => Err(self.explain(fault).await),
        };
        // A name that is taken may be so by an attempt that did not get this far.
        let (_, synced) = tokio::join!(self.discard(draft), self.sync_folder_of(&path));
        match placed {
            Err(fault) if fault.kind != Kind::Taken => Err(fault),
            placed => synced.and(placed),
        }
    }

    pub async fn delete(&self, name: &str) -> Result<(), Fault> {
        let path = self.path(name);
        let removed = self.remove(&path).await;
        // If it is gone already, whoever deleted it may not have got this far.
        self.sync_folder_of(&path).await.and(removed)
    }

    async fn remove(&self, path: &str) -> Result<(), Fault> {
        self.connection
            .ask(self.connection.session.remove(path))
            .await
            .map(drop)
    }

    async fn discard(&self, mut draft: Draft<'_>) {
        if unless_lost(self.remove(&draft.path).await).is_ok() {
            draft.litter = None;
        }
    }

    async fn fill(&self, name: &str, draft: &str, payload: &PutPayload) -> Result<(), Fault> {
        let flags = OpenFlags::WRITE | OpenFlags::CREATE | OpenFlags::EXCLUDE;
        let create = || self.open(draft, flags, with_mode(self.file_mode()));
        let file = match absent_as_none(create().await)? {
            Some(file) => file,
            None => {
                self.make_folders_above(name).await?;
                create().await?
            }
        };
        self.share(draft, self.file_mode()).await?;
        let mut writes = Vec::new();
        let pieces = payload
            .iter()
            .flat_map(|part| part.chunks(PIECE_BYTES as usize));
        pieces.fold(0, |offset, piece| {
            writes.push(self.write_piece(&file, offset, piece));
            offset + piece.len() as u64
        });
        stream::iter(writes)
            .buffer_unordered(PIECES_IN_FLIGHT)
            .try_collect::<()>()
            .await?;
        if self.connection.offers(FSYNC) {
            self.connection
                .ask(self.connection.session.fsync(&file.id))
                .await?;
        }
        file.close().await
    }

    async fn write_piece(&self, file: &Handle, offset: u64, piece: &[u8]) -> Result<(), Fault> {
        let _turn = self.connection.writes.acquire().await;
        let write = self
            .connection
            .session
            .write(&file.id, offset, piece.to_vec());
        self.connection.ask(write).await.map(drop)
    }

    /// A link never replaces a file. By the protocol a rename does not either, and `init` tries that out.
    async fn place_unless_taken(&self, draft: &str, path: &str) -> Result<(), Fault> {
        let (connection, session) = (&self.connection, &self.connection.session);
        if connection.offers(HARDLINK) {
            if unless_lost(connection.ask(session.hardlink(draft, path)).await)?.is_some() {
                return Ok(());
            }
            self.check_free(path).await?;
        }
        match connection.ask(session.rename(draft, path)).await {
            Ok(_) => Ok(()),
            Err(fault) => self.check_free(path).await.and(Err(fault)),
        }
    }

    async fn check_free(&self, path: &str) -> Result<(), Fault> {
        let found = self
            .connection
            .ask(self.connection.session.lstat(path))
            .await;
        absent_as_none(found)?.map_or(Ok(()), |_| Err(Kind::Taken.because("the file exists")))
    }

    async fn replace(&self, draft: &str, path: &str) -> Result<(), Fault> {
        let (connection, session) = (&self.connection, &self.connection.session);
        if !connection.offers(POSIX_RENAME) {
            absent_as_none(self.remove(path).await)?;
            return connection.ask(session.rename(draft, path)).await.map(drop);
        }
        let rename = async {
            // The two requests have the same fields.
            let names = HardlinkExtension {
                oldpath: draft.into(),
                newpath: path.into(),
            };
            match session.extended(POSIX_RENAME, names.try_into()?).await? {
                Packet::Status(status) if status.status_code == StatusCode::Ok => Ok(()),
                Packet::Status(status) => Err(SftpError::Status(status)),
                _ => Err(SftpError::UnexpectedPacket),
            }
        };
        connection.ask(rename).await
    }

    /// Only `init` makes the repository's own folder, and those above it.
    async fn make_folders_above(&self, name: &str) -> Result<(), Fault> {
        self.check_mounted().await?;
        let path = self.path(name);
        let first = match self.config_mode.get() {
            Some(_) => path.len() - name.len(),
            None => 1,
        };
        let mode = self.file_mode() | (self.file_mode() & 0o444) >> 2;
        let mut last = Ok(());
        for (end, _) in path.match_indices('/').filter(|(end, _)| *end >= first) {
            let folder = &path[..end];
            if absent_as_none(self.stat(folder).await).is_ok_and(|found| found.is_some()) {
                continue;
            }
            let made = self
                .connection
                .ask(self.connection.session.mkdir(folder, with_mode(mode)))
                .await;
            // Another writer may have made it just now.
            last = last.and(match made {
                Ok(_) => self.share(folder, mode | 0o2000).await,
                Err(fault) => self.stat(folder).await.map(drop).map_err(|_| fault),
            });
            self.sync_folder_of(folder).await?;
        }
        last
    }

    /// As in a local repository, files are as open to others as the config is.
    fn file_mode(&self) -> u32 {
        0o600 | self.config_mode.get().map_or(0, |mode| mode & 0o066)
    }

    /// Undoes the server's umask, in a repository that a group writes to.
    async fn share(&self, path: &str, mode: u32) -> Result<(), Fault> {
        if mode & 0o020 != 0 {
            unless_lost(
                self.connection
                    .ask(self.connection.session.setstat(path, with_mode(mode)))
                    .await,
            )?;
        }
        Ok(())
    }

    /// OpenSSH opens a folder as it does a file. A server that does not cannot sync one.
    async fn sync_folder_of(&self, path: &str) -> Result<(), Fault> {
        let folder = path.rfind('/').map_or(".", |slash| &path[..slash.max(1)]);
        if self.connection.offers(FSYNC)
            && let Some(folder) = unless_lost(
                self.open(folder, OpenFlags::READ, FileAttributes::empty())
                    .await,
            )?
        {
            unless_lost(
                self.connection
                    .ask(self.connection.session.fsync(&folder.id))
                    .await,
            )?;
        }
        Ok(())
    }

    /// Tells a full disk from other failures, which the protocol does not.
    async fn explain(&self, fault: Fault) -> Fault {
        if fault.kind == Kind::Odd
            && self.connection.offers(STATVFS)
            && let Ok(disk) = self
                .connection
                .ask(self.connection.session.statvfs(self.root))
                .await
            && (disk.blocks_avail.saturating_mul(disk.fragment_size) < LEAST_ROOM_BYTES
                || disk.inodes > 0 && disk.inodes_avail == 0)
        {
            return Kind::Full.because("the server's disk is full");
        }
        fault
    }
}

fn with_mode(mode: u32) -> FileAttributes {
    FileAttributes {
        permissions: Some(mode),
        ..FileAttributes::empty()
    }
}

/// `None` if the server has turned the request down. An error if it has not answered.
fn unless_lost<T>(outcome: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match outcome {
        Err(fault) if matches!(fault.kind, Kind::Silent | Kind::Busy | Kind::Refused) => Err(fault),
        outcome => Ok(outcome.ok()),
    }
}
