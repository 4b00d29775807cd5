//! Disks that can fill up and lose power.
//!
//! Such a disk is an ext4 image on a loop device. What was never synced lies in
//! the mounted file system's cache and not in the image, so a copy of the image
//! is what a power cut would have left. A cut that tears then puts back some of the
//! sectors that the copy lacks.

use std::{
    env,
    fs::{self, File},
    os::unix::{
        fs::{FileExt, MetadataExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use tenprint_testkit::bucket::files_below;

use crate::plan::Random;

const IMAGE_BYTES: u64 = 512 << 20;
const SECTOR_BYTES: usize = 512;
/// Marks the process that has a mount namespace of its own.
const UNSHARED_VARIABLE: &str = "TENPRINT_CHAOS_UNSHARED";

pub struct Disk {
    root: PathBuf,
    /// `None` for a plain folder.
    image: Option<PathBuf>,
}

/// Starts this program again in a mount namespace of its own, so that its mounts
/// end with it however it ends. Then tries out an image at `scratch`.
pub fn prepare_images(scratch: impl FnOnce() -> tenprint_testkit::Sandbox) -> Result<()> {
    if env::var_os(UNSHARED_VARIABLE).is_none() {
        run(Command::new("unshare").args(["--mount", "true"]))?;
        let mut again = Command::new("unshare");
        again
            .arg("--mount")
            .arg(env::current_exe()?)
            .args(env::args_os().skip(1));
        return Err(again.env(UNSHARED_VARIABLE, "1").exec().into());
    }
    let sandbox = scratch();
    Disk::new(sandbox.path("trial"), true).map(drop)
}

impl Disk {
    pub fn new(root: PathBuf, on_image: bool) -> Result<Self> {
        fs::create_dir_all(&root)?;
        let image = on_image.then(|| root.with_extension("image"));
        if let Some(image) = &image {
            File::create(image)?.set_len(IMAGE_BYTES)?;
            run(Command::new("mkfs.ext4")
                .args(["-q", "-b", "4096", "-m", "0", "-N", "32768", "-J", "size=8"])
                .args(["-E", "nodiscard,lazy_itable_init=1,lazy_journal_init=1"])
                .arg(image))?;
            mount(image, &root)?;
        }
        Ok(Self { root, image })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Drops every write that was not synced. Whatever used the disk must be dead.
    pub fn lose_power(&self) -> Result<()> {
        let image = self
            .image
            .as_ref()
            .context("a plain folder cannot lose power")?;
        let copy = image.with_extension("copy");
        run(Command::new("cp")
            .arg("--sparse=always")
            .args([image, &copy]))?;
        // The unmount flushes into the old image, which by then has no name.
        fs::rename(&copy, image)?;
        unmount(&self.root)?;
        mount(image, &self.root)
    }

    /// A power cut that each unsynced sector of a file under `folder` survives or not, by chance.
    /// Returns how many files were left with some of them and without others.
    pub fn tear(&self, folder: &str, random: &mut Random) -> Result<usize> {
        let mut written = Vec::new();
        for name in files_below(&self.root, folder) {
            let path = self.root.join(name);
            written.push((fs::metadata(&path)?.ino(), fs::read(&path)?, path));
        }
        self.lose_power()?;
        let mut torn = 0;
        for (inode, bytes, path) in written {
            if !fs::metadata(&path).is_ok_and(|found| found.ino() == inode) {
                continue;
            }
            let (durable, file) = (fs::read(&path)?, File::options().write(true).open(&path)?);
            let (mut has_kept, mut has_lost) = (false, false);
            for (at, sector) in (0..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES)) {
                if durable.get(at..at + sector.len()) != Some(sector) {
                    let is_kept = random.random() && file.write_all_at(sector, at as u64).is_ok();
                    (has_kept, has_lost) = (has_kept || is_kept, has_lost || !is_kept);
                }
            }
            if has_kept {
                file.sync_all()?;
            }
            torn += usize::from(has_kept && has_lost);
        }
        Ok(torn)
    }

    /// Takes all the free space but `left_bytes`.
    pub fn fill(&self, left_bytes: u64) -> Result<()> {
        ensure!(self.image.is_some(), "only an image may be filled");
        let ballast = File::create(self.ballast())?;
        let space = statvfs(&self.root)?;
        let wanted = (space.f_bavail * space.f_frsize).saturating_sub(left_bytes);
        match fallocate(ballast, FallocateFlags::empty(), 0, wanted.max(1)) {
            // What it got before the disk ran out stays allocated.
            Ok(()) | Err(rustix::io::Errno::NOSPC) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub fn is_filled(&self) -> bool {
        self.ballast().exists()
    }

    /// Ends a [`fill`](Self::fill), so that no power cut brings it back.
    pub fn make_room(&self) -> Result<()> {
        if self.is_filled() {
            fs::remove_file(self.ballast())?;
            File::open(&self.root)?.sync_all()?;
        }
        Ok(())
    }

    fn ballast(&self) -> PathBuf {
        self.root.join("ballast")
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.image.is_some() {
            // Failing that, it goes with the namespace.
            let _ = unmount(&self.root);
        }
    }
}

/// No timer commits the journal, and nothing makes up for a rename without an fsync.
fn mount(image: &Path, root: &Path) -> Result<()> {
    let options = "loop,noatime,commit=3600,noauto_da_alloc,noinit_itable";
    run(Command::new("mount")
        .args(["-t", "ext4", "-o", options])
        .args([image, root]))
}

fn unmount(root: &Path) -> Result<()> {
    run(Command::new("umount").arg("--lazy").arg(root))
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
