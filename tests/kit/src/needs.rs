//! What a test needs of the machine, and saying so where it is lacking.

use std::{
    env,
    io::{self, Write},
    path::{Path, PathBuf},
};

/// Returns `is_possible`. If it is not, says so past the harness, which hides a passing test's output.
pub fn can(what: &str, is_possible: bool) -> bool {
    if !is_possible {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        writeln!(io::stderr(), "NOT TESTED: {test} cannot {what} here").ok();
    }
    is_possible
}

/// A program on `PATH`, or where `scripts/install-tools` puts it in the target folder of `tenprint`.
pub fn tool(name: &str, tenprint: impl AsRef<Path>) -> Option<PathBuf> {
    let target = tenprint.as_ref().ancestors().nth(2);
    let installed = target.map(|target| target.join("tools").join(name).join("bin"));
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = (env::split_paths(&path).chain(installed)).map(|folder| folder.join(name));
    let found = places.find(|place| place.is_file());
    can(
        &format!("find {name} (see scripts/install-tools)"),
        found.is_some(),
    );
    found
}
