//! Small disks that a test can fill.

use std::{
    fs::{self, File},
    io,
    path::PathBuf,
    process::Command,
};

use crate::command::Run;

const INSIDE: &str = "FULL_DISK_TEST_MAY_MOUNT";

/// Runs the calling test again in namespaces of its own, where it may mount. True in that run.
pub fn may_mount() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount"]);
        command
    };
    if unshare()
        .arg("true")
        .output()
        .is_ok_and(|output| output.status.success())
    {
        let run = Run::new(unshare()).arg(std::env::current_exe().unwrap());
        let report = run.args(["--exact", &test]).env(INSIDE, "1").ok().stdout();
        assert!(report.contains("1 passed"), "{report}");
    } else {
        crate::needs::can("mount a small disk", false);
    }
    false
}

/// A file system in memory, which is unmounted when this is dropped. It needs [`may_mount`].
pub struct SmallDisk(PathBuf);

impl SmallDisk {
    pub fn mount(folder: impl Into<PathBuf>, mebibytes: u64) -> Self {
        let (folder, size) = (folder.into(), format!("size={mebibytes}M"));
        let mount = Run::new(Command::new("mount"));
        mount
            .args(["-t", "tmpfs", "-o", &size, "tmpfs"])
            .arg(&folder)
            .ok();
        Self(folder)
    }

    /// Takes all the room but `spare_bytes`.
    pub fn fill(&self, spare_bytes: u64) {
        let filler = File::options()
            .create(true)
            .append(true)
            .open(self.0.join("filler"));
        let mut filler = filler.unwrap();
        let error = io::copy(&mut io::repeat(0), &mut filler).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        let length = filler.metadata().unwrap().len();
        filler.set_len(length - spare_bytes).unwrap();
    }

    /// Gives back what [`fill`](Self::fill) took.
    pub fn free(&self) {
        fs::remove_file(self.0.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        Command::new("umount")
            .arg("--lazy")
            .arg(&self.0)
            .status()
            .ok();
    }
}
