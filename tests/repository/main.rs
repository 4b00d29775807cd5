//! The repository through the real binary: keys, deduplication, claims and stores.

mod claims;
mod deduplication;
mod keys;
mod s3;
mod s3_server;

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;
use tenprint_testkit::{Run, Sandbox};

fn sandbox() -> Sandbox {
    Sandbox::new(env!("CARGO_BIN_EXE_tenprint"))
}

/// A command on the repository `repo` of the sandbox, with the embedded index.
fn on_repo(sandbox: &Sandbox, arguments: &[&str]) -> Run {
    sandbox
        .run(arguments)
        .env("TENPRINT_REPO", sandbox.path("repo"))
}

fn figure(summary: &Value, name: &str) -> u64 {
    summary[name]
        .as_u64()
        .unwrap_or_else(|| panic!("{summary} has no {name}"))
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries
        .flat_map(|path| {
            if path.is_dir() {
                files_below(&path)
            } else {
                vec![path]
            }
        })
        .collect();
    files.sort();
    files
}

fn bytes_below(folder: &Path) -> u64 {
    files_below(folder)
        .iter()
        .map(|file| file.metadata().unwrap().len())
        .sum()
}
