//! Runs the walk beside the reading, once or twice.

use std::{os::fd::AsFd, sync::mpsc};

use rustix::fs::FileType;
use tenprint_repository::snapshots::record::Root;

use super::{
    Excludes, Reuse, Sources, Totals,
    parent::Parent,
    plan::{Planner, Work},
    reuse::has_settled,
    saver::{Saver, Watched},
    walk::walk,
};
use crate::{
    disk::Inode,
    error::{Error, Result},
    progress::Progress,
    sparse::{DataReader, find_holes},
    writer::{ChunkWriter, SecondPass},
};

/// How many batches the walk may be ahead of the reading.
const BATCHES_AHEAD: usize = 2;

pub(super) struct Files<'a> {
    pub sources: &'a Sources,
    pub excludes: &'a Excludes,
    pub parent: Option<&'a Parent>,
    pub reuse: Reuse,
    pub progress: &'a Progress,
}

impl Files<'_> {
    pub fn save(&self, writer: &ChunkWriter, two_pass: bool) -> Result<(Root, Totals)> {
        let second_pass = two_pass.then(|| self.first_pass(writer)).transpose()?;
        let mut saver = Saver::new(writer, second_pass, self.progress);
        self.for_each(self.progress, |work| saver.save(work))?;
        saver.finish()
    }

    /// The first of two passes. What it leaves out or cannot read, the second reads in full.
    fn first_pass(&self, writer: &ChunkWriter) -> Result<SecondPass> {
        let mut first_pass = writer.first_pass()?;
        self.for_each(&Progress::new(drop), |work| {
            self.progress.check_running()?;
            let Work::Read(unread) = work else {
                return Ok(());
            };
            let Ok(status) = Inode::Open(unread.file.as_fd()).status() else {
                return Ok(());
            };
            let holes = find_holes(&unread.file, &status);
            if status.kind != FileType::RegularFile
                || !holes.is_empty()
                || !has_settled(status.changed)
            {
                return Ok(());
            }
            let data = DataReader::new(&unread.file, &holes, status.size);
            match first_pass.add(&status.version(), Watched::uncounted(data, self.progress)) {
                Err(Error::Source(_)) => Ok(()),
                added => added,
            }
        })?;
        first_pass.ask()
    }

    fn for_each(&self, progress: &Progress, take: impl FnMut(Work) -> Result<()>) -> Result<()> {
        let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
        let plan = || {
            let mut planner = Planner::new(self.parent, self.reuse, progress, sender);
            walk(self.sources, self.excludes, progress, |found| {
                planner.plan(found)
            })?;
            planner.hand_on()
        };
        std::thread::scope(|scope| {
            let walker = std::thread::Builder::new()
                .name("backup-walk".into())
                .spawn_scoped(scope, plan);
            let walker = walker.map_err(|error| Error::io("start a thread", error))?;
            batches.into_iter().flatten().try_for_each(take)?;
            walker.join().unwrap_or(Err(Error::Stopped))
        })
    }
}
