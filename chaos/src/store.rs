//! Where the repository lies: on a disk of its own, or in a bucket on loopback.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use anyhow::Result;
use tenprint_testkit::{
    Run,
    bucket::{self, Bucket},
    mischief::Mischief,
};

use crate::disk::Disk;

pub struct Store {
    pub place: Place,
    /// Counts the beginnings and the ends of the store's faults, so it is odd during one.
    turns: AtomicU64,
}

pub enum Place {
    Folder(Disk),
    Bucket(Bucket, Mischief),
}

impl Store {
    pub fn new(root: PathBuf, is_bucket: bool, on_image: bool) -> Result<Self> {
        let place = if is_bucket {
            let mischief = Mischief::unlogged(root.join("repository"));
            Place::Bucket(Bucket::start(mischief.clone()), mischief)
        } else {
            Place::Folder(Disk::new(root, on_image)?)
        };
        let turns = AtomicU64::new(0);
        Ok(Self { place, turns })
    }

    pub fn disk(&self) -> Option<&Disk> {
        match &self.place {
            Place::Folder(disk) => Some(disk),
            Place::Bucket(..) => None,
        }
    }

    /// As `--repo` takes it.
    pub fn location(&self) -> String {
        match &self.place {
            Place::Folder(disk) => disk.root().join("repository").display().to_string(),
            Place::Bucket(..) => bucket::LOCATION.into(),
        }
    }

    /// Lets a command reach this bucket, and no other.
    pub fn admit(&self, run: Run) -> Run {
        match &self.place {
            Place::Folder(_) => run,
            Place::Bucket(bucket, _) => bucket::with_s3(run, &bucket.address),
        }
    }

    /// Carries out the writes and deletions that their senders gave up on.
    pub fn land_late_requests(&self) {
        if let Place::Bucket(_, mischief) = &self.place {
            mischief.land_late_requests();
        }
    }

    /// Notes that a fault begins, or that it has ended.
    pub fn turn(&self) {
        self.turns.fetch_add(1, SeqCst);
    }

    /// A number that stays the same for as long as the store stays sound. `None` during a fault.
    pub fn calm(&self) -> Option<u64> {
        Some(self.turns.load(SeqCst)).filter(|turns| turns.is_multiple_of(2))
    }
}
