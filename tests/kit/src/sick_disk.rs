//! A disk whose syncs drag, hang or fail. It works on any build, and needs no privilege.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::io::Errno;

use crate::{node::TestNode, sandbox::Sandbox};

const SOURCE: &str = include_str!("sick_disk.c");

/// One node's disk, which is sound until it is told otherwise.
pub struct SickDisk {
    library: PathBuf,
    order: PathBuf,
}

impl SickDisk {
    /// A disk for the processes that are given its [`env`](Self::env). Needs `cc`, as linking Rust does.
    pub fn new(sandbox: &Sandbox) -> Self {
        let library = sandbox.library("sick_disk", SOURCE);
        let order = sandbox.new_folder("sick-disk-").join("order");
        Self { library, order }
    }

    /// A disk for this node, from its next start on.
    pub fn fit(sandbox: &Sandbox, node: &mut TestNode) -> Self {
        let disk = Self::new(sandbox);
        node.env.extend(disk.env());
        disk
    }

    pub fn env(&self) -> [(String, String); 2] {
        [("LD_PRELOAD", &self.library), ("SICK_DISK", &self.order)]
            .map(|(name, path)| (name.into(), path.display().to_string()))
    }

    pub fn is_sick(&self) -> bool {
        self.order.exists()
    }

    /// No sync returns until the disk is [cured](Self::cure).
    pub fn hang(&self) {
        self.order(0, 0, "");
    }

    /// Each sync takes this much longer.
    pub fn slow_down(&self, delay: Duration) {
        self.order(-(delay.as_micros() as i32), 0, "");
    }

    /// Only the syncs of this file hang, once it has grown to `bytes`.
    pub fn hang_from(&self, file: &Path, bytes: u64) {
        let name = file.file_name().expect("it is a file");
        self.order(0, bytes, &name.to_string_lossy());
    }

    /// The syncs of the files whose paths contain `part` fail with `EIO`.
    pub fn fail(&self, part: &str) {
        self.order(Errno::IO.raw_os_error(), 0, part);
    }

    /// Writes and syncs under `folder` fail with `EROFS`, as after the kernel has met an error.
    pub fn turn_read_only(&self, folder: &Path) {
        self.order(Errno::ROFS.raw_os_error(), 0, &folder.to_string_lossy());
    }

    pub fn cure(&self) {
        fs::remove_file(&self.order).expect("the disk was sick");
    }

    fn order(&self, error_number: i32, least_bytes: u64, part: &str) {
        fs::write(&self.order, format!("{error_number} {least_bytes} {part}"))
            .expect("the order can be written");
    }
}
