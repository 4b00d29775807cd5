//! Makes what has no content to download: further names, symbolic links and special files.

use std::{io, sync::atomic::Ordering::Relaxed};

use rustix::fs::{self, AtFlags, FileType, Mode};
use tenprint_repository::listing::{Entry, Kind};

use super::{
    Restorer, metadata,
    plan::{FirstName, Job},
};

impl Restorer {
    /// Gives an inode a further name. If that cannot be done, a file comes back as a job for a copy.
    pub(super) fn link(&self, job: Job, first: &FirstName) -> Option<Job> {
        let linked = first.is_restored.load(Relaxed).then(|| {
            let (from, to) = (
                self.target.place(&first.path)?,
                self.target.place(&job.entry.path)?,
            );
            to.create(|name| {
                fs::linkat(
                    from.folder(),
                    from.name,
                    to.folder(),
                    name,
                    AtFlags::empty(),
                )
            })
        });
        match linked {
            Some(Ok(())) => {
                self.progress.advance(0, job.entry.size());
                self.conclude(&job, Ok(()));
                return None;
            }
            Some(Err(error)) => self.shortfalls.note("hard links", &job.entry.path, error),
            None => {}
        }
        if job.entry.content().is_some() {
            return Some(job);
        }
        self.conclude(&job, self.make_special(&job.entry));
        None
    }

    /// Makes a symbolic link, FIFO, socket or device.
    pub(super) fn make_special(&self, entry: &Entry) -> io::Result<()> {
        let place = self.target.place(&entry.path)?;
        let node = |kind, device| {
            place.create(|name| {
                fs::mknodat(place.folder(), name, kind, Mode::RUSR | Mode::WUSR, device)
            })
        };
        let made = match entry.kind {
            Kind::Symlink(ref target) => {
                place.create(|name| fs::symlinkat(&target[..], place.folder(), name))
            }
            Kind::Fifo => node(FileType::Fifo, 0),
            Kind::Socket => node(FileType::Socket, 0),
            Kind::CharacterDevice(major, minor) => {
                node(FileType::CharacterDevice, fs::makedev(major, minor))
            }
            Kind::BlockDevice(major, minor) => {
                node(FileType::BlockDevice, fs::makedev(major, minor))
            }
            Kind::File(_) | Kind::Folder => Err(io::ErrorKind::InvalidInput.into()),
        };
        let is_device = matches!(
            entry.kind,
            Kind::CharacterDevice(..) | Kind::BlockDevice(..)
        );
        match made {
            Ok(()) => Ok(metadata::apply(place.inode(), entry, &self.shortfalls)?),
            Err(error) if is_device && error.kind() == io::ErrorKind::PermissionDenied => {
                self.shortfalls.note("devices", &entry.path, error);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
