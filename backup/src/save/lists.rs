//! Lists of paths to back up.

use std::{
    fs,
    io::{BufRead, BufReader, ErrorKind, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use tenprint_repository::text::{Lines, TextError};

use super::sources::os_path;
use crate::pattern::{
    LINE_BYTES,
    glob::{Case, Glob},
};

/// How a list of paths is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListStyle {
    /// One a line, trimmed, with comments and wildcards.
    Patterns,
    /// One a line, as it stands.
    Verbatim,
    /// Each ended by a zero byte.
    Raw,
}

/// Reads a list of paths. A wildcard that matches nothing stays as it is, to be reported as missing.
pub fn read_list(list: impl Read, style: ListStyle) -> Result<Vec<PathBuf>, TextError> {
    if style == ListStyle::Raw {
        return read_raw(list);
    }
    let mut paths = Vec::new();
    let mut lines = Lines::new(list, LINE_BYTES);
    while let Some(line) = if style == ListStyle::Patterns {
        lines.next_item()?
    } else {
        lines.next_line()?
    } {
        let typed = os_path(line.bytes);
        let is_wild = style == ListStyle::Patterns
            && line.bytes.iter().any(|byte| b"*?[\\".contains(byte))
            && typed.symlink_metadata().is_err();
        match is_wild.then(|| expand(typed)).flatten() {
            Some(found) => paths.extend(found),
            None if line.bytes.is_empty() => {}
            None => paths.push(typed.into()),
        }
    }
    Ok(paths)
}

fn read_raw(list: impl Read) -> Result<Vec<PathBuf>, TextError> {
    let (mut list, mut paths, mut bytes) = (BufReader::new(list), Vec::new(), Vec::new());
    while list
        .by_ref()
        .take(LINE_BYTES as u64 + 1)
        .read_until(0, &mut bytes)?
        > 0
    {
        match bytes.strip_suffix(&[0]).unwrap_or(&bytes) {
            [] => {}
            path if path.len() <= LINE_BYTES => paths.push(os_path(path).into()),
            _ => {
                return Err(TextError::LongLine {
                    line: paths.len() as u64 + 1,
                    limit: LINE_BYTES,
                });
            }
        }
        bytes.clear();
    }
    Ok(paths)
}

/// The paths that match, if there are any.
fn expand(pattern: &Path) -> Option<Vec<PathBuf>> {
    let mut found = vec![PathBuf::new()];
    for component in pattern.components() {
        let glob = Glob::new(component.as_os_str().as_bytes(), Case::Exact).ok()?;
        if let Glob::Literal(_) = glob {
            found.iter_mut().for_each(|path| path.push(component));
            continue;
        }
        for folder in std::mem::take(&mut found) {
            match fs::read_dir(Path::new(".").join(&folder)) {
                Ok(entries) => {
                    let names = entries.flatten().map(|entry| entry.file_name());
                    found.extend(
                        names
                            .filter(|name| glob.matches(name.as_bytes()))
                            .map(|name| folder.join(name)),
                    );
                }
                // It may hide matches, so the walk has to report it.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    found.push(folder.join(component))
                }
                Err(_) => {}
            }
        }
    }
    found.retain(|path| {
        path.symlink_metadata()
            .err()
            .is_none_or(|error| error.kind() == ErrorKind::PermissionDenied)
    });
    (!found.is_empty()).then_some(found)
}
