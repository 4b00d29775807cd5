//! Giving a seed a process in which as little as possible differs from run to run.

use std::{
    env, io,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use rustix::{
    fs::statvfs,
    process::{Resource, getrlimit, setrlimit},
};

/// With less, nodes would take their disks to be filling up, and the free space would sway the run.
const LEAST_FREE_BYTES: u64 = 2 << 30;
/// The disks hold every synced file open.
const OPEN_FILES: u64 = 16_384;
/// A seed that computes for this long has a task that never waits.
const CPU_SECONDS: u64 = 600;

/// Where seeds keep their files: in memory, if there is room.
pub fn scratch(given: Option<&Path>) -> Result<PathBuf> {
    let has_room = |folder: &PathBuf| {
        statvfs(folder).is_ok_and(|space| space.f_bavail * space.f_frsize >= LEAST_FREE_BYTES)
    };
    let usual = || vec!["/dev/shm".into(), env::temp_dir()];
    let folders = given.map_or_else(usual, |folder| vec![folder.into()]);
    let found = folders.iter().find(|folder| has_room(folder)).cloned();
    found.with_context(|| format!("no folder of {folders:?} has 2 GiB free; give another --dir"))
}

/// This program again, with nothing from outside that would sway a node.
pub fn command() -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.env_remove("TENPRINT_FAILPOINTS");
    command.env_remove("TENPRINT_PLANTED_BUG");
    Ok(command)
}

/// Sets the limits of this process, which is a seed's.
pub fn set_limits() -> io::Result<()> {
    for (resource, wanted) in [(Resource::Nofile, OPEN_FILES), (Resource::Cpu, CPU_SECONDS)] {
        let mut limit = getrlimit(resource);
        limit.current = Some(limit.maximum.map_or(wanted, |most| most.min(wanted)));
        setrlimit(resource, limit)?;
    }
    Ok(())
}
