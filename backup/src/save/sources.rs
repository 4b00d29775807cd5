//! The paths that the user named, and where each goes in the snapshot.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs,
    io::{self, BufRead, BufReader, ErrorKind, Read},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use crate::{
    Error, Progress, Result,
    listing::path,
    pattern::LINE_BYTES,
    pattern::glob::{Case, Glob},
    text::{Lines, TextError},
};

/// A record names at most this many paths; more are summed up by their folders.
const RECORDED_PATHS: usize = 4096;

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

/// What to back up, in the order of the listing.
#[derive(Debug)]
pub struct Sources(pub(super) Vec<Source>);

#[derive(Debug)]
pub(super) struct Source {
    /// Inside the snapshot, and below `base`.
    pub path: Vec<u8>,
    pub base: Arc<Base>,
    /// It was written with a final `/`, which asks for what a link leads to.
    pub follow: bool,
}

/// The folder that stands for the snapshot's root: `/`, `.`, or what `..` led to.
#[derive(Debug)]
pub(super) struct Base {
    /// A way there that needs no rights on the folders above.
    pub reach: PathBuf,
    pub absolute: Vec<u8>,
}

impl Sources {
    /// Reports the paths that do not exist, and fails if none does.
    pub fn new(typed: impl IntoIterator<Item = PathBuf>, progress: &Progress) -> Result<Self> {
        let mut sources: Vec<Source> = Vec::new();
        for typed in typed {
            match Source::new(&typed, sources.last().map(|last| &last.base)) {
                Ok(source) => sources.push(source),
                Err(error) if typed.to_str().is_none() => {
                    let hint = "the name is not UTF-8; if it is from a list, save that as UTF-8";
                    progress.report(
                        typed.as_os_str().as_bytes(),
                        format_args!("{error}; {hint}"),
                    );
                }
                Err(error) => progress.report(typed.as_os_str().as_bytes(), error),
            }
        }
        if sources.is_empty() {
            return Err(Error::NothingToSave);
        }
        if sources
            .iter()
            .any(|source| source.base.absolute != sources[0].base.absolute)
        {
            sources = open_up_roots(sources)?;
        }
        sources.sort_by(|a, b| path::compare(&a.path, &b.path).then(b.follow.cmp(&a.follow)));
        if let Some([a, b]) = sources.array_windows().find(|[a, b]| a.collides_with(b)) {
            let [first, second] = [a, b].map(|source| path::display(&source.absolute()));
            return Err(Error::Invalid(format!(
                "{first} and {second} would share a folder in the snapshot; give both as absolute paths"
            )));
        }
        sources.dedup_by(|a, b| a.path == b.path);
        Ok(Self(sources))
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

    /// The absolute paths for the snapshot's record.
    pub(super) fn recorded(&self) -> Vec<Vec<u8>> {
        let mut depth = usize::MAX;
        let mut paths = BTreeSet::new();
        for source in &self.0 {
            paths.insert(shorten(&source.absolute(), depth));
            while paths.len() > RECORDED_PATHS {
                depth = paths
                    .iter()
                    .map(|path| path::names(path).count())
                    .max()
                    .unwrap_or(1)
                    - 1;
                paths = paths.iter().map(|path| shorten(path, depth)).collect();
            }
        }
        paths.into_iter().collect()
    }
}

impl Source {
    fn new(typed: &Path, last_base: Option<&Arc<Base>>) -> io::Result<Self> {
        // Other faults are left to the walk, which reaches paths that are too long for one call.
        if let Err(error) = typed.symlink_metadata()
            && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        {
            return Err(error);
        }
        let mut reach = PathBuf::from(if typed.is_absolute() { "/" } else { "." });
        let mut below = PathBuf::new();
        for component in typed.components() {
            match component {
                Component::Normal(name) => below.push(name),
                // After a link, `..` leads somewhere that the names do not show.
                Component::ParentDir if reach.join(&below).is_symlink() || !below.pop() => {
                    reach.extend([std::mem::take(&mut below), "..".into()]);
                }
                _ => {}
            }
        }
        let base = match last_base {
            Some(base) if base.reach == reach => base.clone(),
            _ => {
                let absolute = if reach == Path::new(".") {
                    std::env::current_dir()?
                } else {
                    reach.canonicalize()?
                };
                Arc::new(Base {
                    reach,
                    absolute: absolute.into_os_string().into_vec(),
                })
            }
        };
        let follow = matches!(typed.as_os_str().as_bytes(), [.., b'/'] | [.., b'/', b'.']);
        Ok(Self {
            path: below.into_os_string().into_vec(),
            base,
            follow,
        })
    }

    pub fn absolute(&self) -> Vec<u8> {
        path::join(&self.base.absolute, &self.path)
    }

    fn collides_with(&self, other: &Self) -> bool {
        self.base.absolute != other.base.absolute
            && path::names(&self.path).next() == path::names(&other.path).next()
    }
}

/// Replaces `.` and the like by what is in them, since the root is shared with other folders.
fn open_up_roots(sources: Vec<Source>) -> Result<Vec<Source>> {
    let (roots, mut sources): (Vec<_>, Vec<_>) = sources
        .into_iter()
        .partition(|source| source.path.is_empty());
    for Source { base, .. } in roots {
        let failed = |error| Error::io(format!("list {}", path::display(&base.absolute)), error);
        for entry in fs::read_dir(&base.reach).map_err(failed)? {
            let path = entry.map_err(failed)?.file_name().into_vec();
            sources.push(Source {
                path,
                base: base.clone(),
                follow: false,
            });
        }
    }
    Ok(sources)
}

fn shorten(absolute: &[u8], depth: usize) -> Vec<u8> {
    let end = memchr::memchr_iter(b'/', absolute).nth(depth);
    absolute[..end.map_or(absolute.len(), |end| end.max(1))].to_vec()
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

pub(super) fn os_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_is_recorded_by_its_folders() {
        let base = Arc::new(Base {
            reach: "/".into(),
            absolute: b"/".to_vec(),
        });
        let source = |number| Source {
            path: format!("home/{}/{number}", number % 2).into(),
            base: base.clone(),
            follow: false,
        };
        let recorded = |count| Sources((0..count).map(source).collect()).recorded();
        assert_eq!(recorded(2), [b"/home/0/0", b"/home/1/1"]);
        assert_eq!(recorded(2 * RECORDED_PATHS), [b"/home/0", b"/home/1"]);
    }
}
