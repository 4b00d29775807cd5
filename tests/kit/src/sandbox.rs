//! A temporary folder to run the binary in.

use std::{
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use tempfile::TempDir;

use crate::{command::Run, failpoints::Failpoints};

/// What `TENPRINT_PASSWORD` is set to.
pub const PASSWORD: &str = "a password for tests";

/// The working folder and the home of the commands that it runs. It is deleted
/// with the last clone.
///
/// Commands get none of the caller's `TENPRINT_` variables but `TENPRINT_LOG`.
#[derive(Clone)]
pub struct Sandbox {
    binary: PathBuf,
    folder: Arc<TempDir>,
}

impl Sandbox {
    /// In a test of the root package, `binary` is `env!("CARGO_BIN_EXE_tenprint")`.
    pub fn new(binary: impl AsRef<Path>) -> Self {
        Self::new_in(binary, std::env::temp_dir())
    }

    /// A sandbox under `parent`, for runs that care which disk they are on.
    pub fn new_in(binary: impl AsRef<Path>, parent: impl AsRef<Path>) -> Self {
        let parent = std::path::absolute(parent).expect("the folder has a path");
        let folder = TempDir::with_prefix_in("tenprint-", parent);
        Self {
            binary: std::path::absolute(binary).expect("the binary has a path"),
            folder: Arc::new(folder.expect("a temporary folder can be made")),
        }
    }

    /// The same folder, for the commands of another binary.
    pub fn with_binary(&self, binary: impl AsRef<Path>) -> Self {
        Self {
            binary: std::path::absolute(binary).expect("the binary has a path"),
            folder: self.folder.clone(),
        }
    }

    /// The absolute path of `name` inside the sandbox.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        let made = path.parent().map_or(Ok(()), fs::create_dir_all);
        made.and_then(|()| fs::write(&path, content))
            .unwrap_or_else(|error| panic!("cannot write {path:?}: {error}"));
        path
    }

    /// Prepares `tenprint ARGUMENTS`.
    pub fn run(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        Run::new(self.command()).args(arguments)
    }

    /// A set of failpoints, none of them set, to give to [`Run::failpoints`].
    pub fn failpoints(&self) -> Failpoints {
        Failpoints::new(self.new_folder("failpoints-"))
    }

    /// The binary with the sandbox's environment, for what [`Run`] cannot do.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"TENPRINT_") && name != "TENPRINT_LOG" {
                command.env_remove(name);
            }
        }
        command
            .current_dir(self.folder.path())
            .env("HOME", self.path("home"))
            .env_remove("XDG_DATA_HOME")
            .env_remove("XDG_CACHE_HOME")
            .env_remove("XDG_STATE_HOME")
            .env("TENPRINT_PASSWORD", PASSWORD);
        command
    }

    /// A library to preload, which is compiled from C when it is first asked for.
    pub(crate) fn library(&self, name: &str, source: &str) -> PathBuf {
        let library = self.path(format!("{name}.so"));
        if !library.exists() {
            let compiler = Run::new(Command::new("cc")).args(["-shared", "-fPIC", "-o"]);
            let source = self.write(format!("{name}.c"), source);
            compiler.arg(&library).arg(source).ok();
        }
        library
    }

    pub(crate) fn new_folder(&self, prefix: &str) -> PathBuf {
        let folder = TempDir::with_prefix_in(prefix, self.folder.path());
        folder.expect("a folder can be made in the sandbox").keep()
    }
}
