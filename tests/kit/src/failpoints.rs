//! The test's side of `tenprint_protocol::failpoint`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::wait::wait_until;

/// The failpoints of the processes that were given this folder. They work only
/// in builds with debug assertions.
#[derive(Clone)]
pub struct Failpoints(PathBuf);

impl Failpoints {
    pub(crate) fn new(folder: PathBuf) -> Self {
        fs::create_dir_all(&folder).expect("the failpoints' folder can be made");
        Self(folder)
    }

    /// The value for `TENPRINT_FAILPOINTS`.
    pub fn folder(&self) -> &Path {
        &self.0
    }

    /// Stops whoever comes to the point from now on.
    pub fn set(&self, name: &str) {
        if !cfg!(debug_assertions) {
            panic!("a release build has no failpoints, so run this test without --release");
        }
        fs::remove_file(self.marker(name)).ok();
        fs::write(self.0.join(name), "").expect("a failpoint can be set");
    }

    /// Lets whoever waits at the point go on.
    pub fn clear(&self, name: &str) {
        fs::remove_file(self.0.join(name)).ok();
    }

    /// Whether a process has come to the point since it was set.
    pub fn is_reached(&self, name: &str) -> bool {
        self.marker(name).exists()
    }

    /// Waits until a process has come to the point.
    #[track_caller]
    pub fn wait_until_reached(&self, name: &str) {
        wait_until(&format!("the failpoint {name}"), || self.is_reached(name));
    }

    fn marker(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.reached"))
    }
}
