//! Snapshots as a read-only FUSE file system.

mod node;
mod tree;

use std::{
    collections::HashMap,
    ffi::OsStr,
    hash::RandomState,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use fuser::{
    Config, Errno, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyXattr, Request, Session, SessionACL, SessionUnmounter,
};
use parking_lot::Mutex;
use tenprint_repository::{
    listing::path, reader::ChunkReader, repository::Repository, snapshots::record::Snapshot,
};
use tree::{Menu, Node};

use crate::{
    error::{Error, Result},
    threads::on_thread,
};

/// Nothing in a mount ever changes.
const CACHE_TIME: Duration = Duration::from_secs(3600);
const THREADS: usize = 4;
const DOTS: [&str; 2] = [".", ".."];

/// Who can enter a mount.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Only the user who mounted it, who can read everything.
    Owner,
    /// Anyone. The kernel holds each, the owner too, to the saved owners, modes and ACLs.
    AllUsers,
}

/// A mounted file system.
pub struct Mount {
    session: Session<Snapshots>,
    unmounter: SessionUnmounter,
}

/// An offset in a folder, and the name in front of it.
type Position = (u64, Vec<u8>);

struct Snapshots {
    /// What the kernel knows of, with how many look-ups it has yet to forget.
    nodes: Mutex<HashMap<INodeNo, (Node, u64)>>,
    /// For each open folder, the positions in the last reply, any of which the next may start after.
    positions: Mutex<HashMap<FileHandle, Vec<Position>>>,
    next_handle: AtomicU64,
    hasher: RandomState,
    mounted_at: SystemTime,
    audience: Audience,
}

impl Mount {
    /// Mounts `snapshots`, which come oldest first, on the folder `at`. Must be called within a tokio runtime.
    pub fn new(
        repository: &Repository,
        snapshots: &[Snapshot],
        at: &Path,
        audience: Audience,
    ) -> Result<Self> {
        let root =
            Node::Menu(Menu::root(&ChunkReader::new(repository), snapshots, audience).into());
        let file_system = Snapshots {
            nodes: HashMap::from([(INodeNo::ROOT, (root, u64::MAX / 2))]).into(),
            positions: Mutex::default(),
            next_handle: 0.into(),
            hasher: RandomState::new(),
            mounted_at: SystemTime::now(),
            audience,
        };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::RO,
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::FSName("tenprint".into()),
        ];
        config.n_threads = Some(THREADS);
        if audience == Audience::AllUsers {
            config.acl = SessionACL::All;
            config.mount_options.push(MountOption::DefaultPermissions);
        }
        let failed = |error: io::Error| {
            let needs = if audience == Audience::AllUsers && !rustix::process::geteuid().is_root() {
                "; for --allow-other without root, /etc/fuse.conf must have the line user_allow_other"
            } else {
                ""
            };
            let cause = format!(
                "{}; it needs a folder that exists, /dev/fuse, and fusermount3 (package fuse3){needs}",
                error.to_string().trim_end()
            );
            Error::io(
                format!("mount on {}", path::display(at.as_os_str().as_bytes())),
                io::Error::other(cause),
            )
        };
        let mut session = Session::new(file_system, at, &config).map_err(failed)?;
        Ok(Self {
            unmounter: session.unmount_callable(),
            session,
        })
    }

    /// Answers the kernel until the folder is unmounted, or unmounts it when `interrupt` resolves.
    pub async fn serve(self, interrupt: impl Future<Output = ()>) -> Result<()> {
        let Self {
            session,
            mut unmounter,
        } = self;
        let served = on_thread("mount", || {
            session
                .run()
                .map_err(|error| Error::io("serve the mount", error))
        });
        tokio::select! {
            outcome = served => outcome,
            () = interrupt => on_thread("unmount", move || unmounter.unmount().map_err(|error| Error::io("unmount", error))).await,
        }
    }
}

impl Snapshots {
    fn node(&self, number: INodeNo) -> Result<Node, Errno> {
        self.nodes
            .lock()
            .get(&number)
            .map(|(node, _)| node.clone())
            .ok_or(Errno::ESTALE)
    }

    fn list(
        &self,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<(), Errno> {
        let folder = self.node(number)?;
        let last_reply = self.positions.lock().remove(&handle).unwrap_or_default();
        let known = last_reply.into_iter().find(|(after, _)| *after == offset);
        // After a seek to anywhere else, count from the start.
        let (mut position, after) = known.unwrap_or((DOTS.len() as u64, Vec::new()));
        let mut given = vec![(position, after.clone())];
        for (next, dots) in (1..).zip(DOTS).skip(offset as usize) {
            let _is_full = reply.add(number, next, FileType::Directory, dots);
        }
        for child in folder.children(&after) {
            let (name, node) = child.map_err(unreadable)?;
            position += 1;
            if position > offset {
                if reply.add(
                    node.number(number, &name, &self.hasher),
                    position,
                    node.kind(),
                    OsStr::from_bytes(&name),
                ) {
                    break;
                }
                given.push((position, name));
            }
        }
        self.positions.lock().insert(handle, given);
        Ok(())
    }
}

impl Filesystem for Snapshots {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        if self.audience == Audience::Owner {
            return Ok(());
        }
        // By its mode alone, a file with an ACL would give its group the rights of the ACL's mask.
        (config.add_capabilities(InitFlags::FUSE_POSIX_ACL))
            .map_err(|_| io::Error::other("this kernel cannot enforce ACLs in a FUSE mount"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let child = self.node(parent).and_then(|folder| {
            folder
                .child(name.as_bytes())
                .map_err(unreadable)?
                .ok_or(Errno::ENOENT)
        });
        let node = match child {
            Ok(node) => node,
            Err(error) => return reply.error(error),
        };
        let number = node.number(parent, name.as_bytes(), &self.hasher);
        let attributes = node.attributes(number, self.mounted_at);
        self.nodes.lock().entry(number).or_insert((node, 0)).1 += 1;
        reply.entry(&CACHE_TIME, &attributes, Generation(0));
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        let mut nodes = self.nodes.lock();
        if let Some((node, lookups)) = nodes.remove(&number)
            && lookups > count
        {
            nodes.insert(number, (node, lookups - count));
        }
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.node(number) {
            Ok(node) => reply.attr(&CACHE_TIME, &node.attributes(number, self.mounted_at)),
            Err(error) => reply.error(error),
        }
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        send(
            self.node(number)
                .and_then(|node| node.target().map(<[u8]>::to_vec).ok_or(Errno::EINVAL)),
            reply,
        );
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        send(
            self.node(number)
                .and_then(|node| node.read(offset, length).map_err(unreadable)),
            reply,
        );
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(
            FileHandle(self.next_handle.fetch_add(1, Relaxed)),
            FopenFlags::empty(),
        );
    }

    fn readdir(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        match self.list(number, handle, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error),
        }
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.positions.lock().remove(&handle);
        reply.ok();
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let value = |node: Node| {
            Some(
                node.rights()?
                    .attributes
                    .iter()
                    .find(|known| known.name == name.as_bytes())?
                    .value
                    .clone(),
            )
        };
        send_sized(
            self.node(number)
                .and_then(|node| value(node).ok_or(Errno::NO_XATTR)),
            room,
            reply,
        );
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let names = |node: Node| {
            let attributes = node
                .rights()
                .into_iter()
                .flat_map(|entry| &entry.attributes);
            attributes
                .flat_map(|attribute| attribute.name.iter().copied().chain([0]))
                .collect()
        };
        send_sized(self.node(number).map(names), room, reply);
    }
}

fn send(bytes: Result<Vec<u8>, Errno>, reply: ReplyData) {
    match bytes {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(error),
    }
}

fn send_sized(bytes: Result<Vec<u8>, Errno>, room: u32, reply: ReplyXattr) {
    match bytes {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(error),
    }
}

/// The program that asked gets only a number, so the cause goes to the log.
fn unreadable(error: Error) -> Errno {
    tracing::warn!("{error}");
    Errno::EIO
}
