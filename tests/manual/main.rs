//! Whether the manual is true: its commands run, its examples work, and its links lead somewhere.

mod commands;
mod library;
mod links;
mod markdown;
mod messages;

use std::{
    fs,
    path::{Path, PathBuf},
};

use tenprint_testkit::Sandbox;

const BINARY: &str = env!("CARGO_BIN_EXE_tenprint");

fn sandbox() -> Sandbox {
    Sandbox::new(BINARY)
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// `path` is absolute, or starts from the root of the checkout.
fn read(path: impl AsRef<Path>) -> String {
    let path = root().join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"))
}

/// The files below `folder` that end in `.extension`, apart from hidden folders and what builds leave.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name());
        if entry.file_type().unwrap().is_dir() {
            let is_hidden = name.as_encoded_bytes().starts_with(b".");
            if !is_hidden && name != "target" && !path.join("CACHEDIR.TAG").exists() {
                found.extend(files(&path, extension));
            }
        } else if path.extension().is_some_and(|it| it == extension) {
            found.push(path);
        }
    }
    found
}
