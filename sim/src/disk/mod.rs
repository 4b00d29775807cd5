//! A node's disk. Its files are real, but a sync is only noted, and takes simulated time.

mod durable;

use std::{
    fs::{self, File},
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    time::Duration,
};

use durable::Durable;
use rand::RngExt;
use tenprint_chaos::plan::Random;
use tokio::time::Instant;

const DATA: &str = "data";

/// How a node's life ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum End {
    /// The files stay as they were written.
    Kill,
    PowerCut,
    /// The machine comes back with an empty disk.
    Wipe,
}

pub struct Disk {
    folder: PathBuf,
    /// Each life has its files at a new path, out of reach of what the last does until it is dropped.
    lives: u32,
    durable: Durable,
    random: Random,
    /// A sync takes any time up to this.
    pub longest_sync: Duration,
    /// No sync ends before this.
    pub hangs_until: Option<Instant>,
}

impl Disk {
    pub fn new(folder: &Path, longest_sync: Duration, random: Random) -> Self {
        Self {
            folder: folder.into(),
            lives: 0,
            durable: Durable::default(),
            random,
            longest_sync,
            hangs_until: None,
        }
    }

    fn root(&self) -> PathBuf {
        self.folder.join(self.lives.to_string())
    }

    /// The node's data folder.
    pub fn data(&self) -> PathBuf {
        self.root().join(DATA)
    }

    pub fn sync(&mut self, file: &File) -> io::Result<()> {
        self.durable.sync(file.as_fd())
    }

    /// When a sync that begins now ends.
    pub fn end_of_sync(&mut self) -> Instant {
        let end = Instant::now() + self.longest_sync.mul_f64(self.random.random());
        end.max(self.hangs_until.unwrap_or(end))
    }

    /// Leaves to the next life what this end leaves of the files.
    pub fn pass_on(&mut self, end: End) -> io::Result<()> {
        let (old, data) = (self.root(), self.data());
        self.lives += 1;
        if !old.exists() {
            return Ok(());
        }
        // The reserve is megabytes that only a full disk needs.
        if let Ok(reserve) = File::options().write(true).open(data.join("reserve")) {
            reserve.set_len(0)?;
        }
        let new = self.root();
        match end {
            End::Kill => {
                // Tasks that refer to each other may keep the old lock for ever.
                let _ = fs::remove_file(data.join("lock"));
                fs::rename(old, new)
            }
            End::PowerCut => self.durable.cut_power(&old, &new, &mut self.random),
            End::Wipe => fs::remove_dir_all(old),
        }
    }
}
