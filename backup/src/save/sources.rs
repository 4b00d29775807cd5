//! The paths that the user named, and where each goes in the snapshot.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    fs,
    io::{self, ErrorKind},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use tenprint_repository::listing::path;

use super::{Excludes, parent::Recorded};
use crate::{
    error::{Error, Result},
    progress::Progress,
};

pub(super) const LEFT_OUT: &str = "it was named as a source, but the excludes leave it out";

/// A record names at most this many paths; more are summed up by their folders.
const RECORDED_PATHS: usize = 4096;

/// Nobody has chosen more paths than this one by one.
const NAMED_PATHS: usize = 100;

/// What to back up.
#[derive(Debug)]
pub struct Sources {
    /// In the order of the listing.
    pub(super) list: Vec<Source>,
    /// The path in the snapshot that the only source gets in place of its own.
    pub(super) set_path: Option<Vec<u8>>,
    pub(super) reads_special: bool,
}

#[derive(Debug)]
pub(super) struct Source {
    /// Inside the snapshot, and below `base`.
    pub path: Vec<u8>,
    pub base: Arc<Base>,
    /// It was written with a final `/`, which asks for what a link leads to.
    pub follow: bool,
    /// Somebody asked for this very path, and should hear if it yields next to nothing.
    pub is_named: bool,
    /// A pattern leaves it out, so it is not even looked at.
    pub is_excluded: bool,
}

/// The folder that stands for the snapshot's root: `/`, `.`, or what `..` led to.
#[derive(Debug)]
pub(super) struct Base {
    /// A way there that needs no rights on the folders above.
    pub reach: PathBuf,
    pub absolute: Vec<u8>,
}

impl Sources {
    /// Takes the paths that a person has `named`, and those that a program has `found`.
    ///
    /// Reports the paths that do not exist, and fails if none does.
    ///
    /// With a `root`, each path is looked for in that folder, as if it were `/`.
    pub fn new(
        root: Option<&Path>,
        named: Vec<PathBuf>,
        found: Vec<PathBuf>,
        excludes: &Excludes,
        progress: &Progress,
    ) -> Result<Self> {
        let mut sources: Vec<Source> = Vec::new();
        let root = root.map(|root| {
            Arc::new(Base {
                reach: root.into(),
                absolute: b"/".to_vec(),
            })
        });
        let named_count = Some(named.len())
            .filter(|&count| count <= NAMED_PATHS)
            .unwrap_or(0);
        for (number, typed) in named.into_iter().chain(found).enumerate() {
            let last_base = sources.last().map(|last| &last.base);
            let source = match &root {
                Some(root) => Source::below(root, &typed, excludes),
                None => Source::new(&typed, last_base, excludes),
            };
            match source {
                Ok(source) => sources.push(Source {
                    is_named: number < named_count,
                    ..source
                }),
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
        for source in sources
            .iter()
            .filter(|source| source.is_named && source.is_excluded)
        {
            progress.remark(&source.absolute(), LEFT_OUT);
        }
        Ok(Self {
            list: sources,
            set_path: None,
            reads_special: false,
        })
    }

    /// Saves the only source as if it lay at `typed`. A link to a folder is followed.
    pub fn set_path(&mut self, typed: &[u8]) -> Result<()> {
        let inside = path::clean(typed);
        let [source] = &mut self.list[..] else {
            return Err(Error::Invalid("--set-path needs exactly one source".into()));
        };
        let is_folder = source.base.reach.join(os_path(&source.path)).is_dir();
        if inside.is_empty() && !is_folder {
            return Err(Error::Invalid(
                "only a folder can be saved as /; give --set-path a file's name".into(),
            ));
        }
        source.follow = is_folder;
        self.set_path = Some(inside);
        Ok(())
    }

    /// Saves what devices and named pipes give, and links to them too, as regular files.
    pub fn read_special(&mut self) {
        self.reads_special = true;
    }

    /// The path in the snapshot of what the walk has found at `path`, unless it has none.
    pub(super) fn moved<'a>(&self, path: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        match (&self.set_path, &self.list[..]) {
            (Some(to), [from]) => Some(path::join(to, path::below(path, &from.path)?).into()),
            _ => Some(path.into()),
        }
    }

    pub(super) fn recorded(&self) -> Recorded {
        if let Some(inside) = &self.set_path {
            return Recorded {
                paths: vec![path::join(b"/", inside)],
                inside: vec![inside.clone()],
                resolved: Vec::new(),
            };
        }
        if self.list.len() > RECORDED_PATHS {
            return Recorded {
                paths: self.summary(),
                ..Recorded::default()
            };
        }
        let by_path: BTreeMap<_, _> = self
            .list
            .iter()
            .map(|source| (source.absolute(), source))
            .collect();
        let mut resolved = Vec::from_iter(by_path.values().map(|source| source.resolved()));
        if resolved.iter().eq(by_path.keys()) {
            resolved.clear();
        }
        let inside = by_path.values().map(|source| source.path.clone()).collect();
        Recorded {
            paths: by_path.into_keys().collect(),
            resolved,
            inside,
        }
    }

    /// The absolute paths, cut back to their folders until the record can hold them.
    fn summary(&self) -> Vec<Vec<u8>> {
        let mut depth = usize::MAX;
        let mut paths = BTreeSet::new();
        for source in &self.list {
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
    fn new(typed: &Path, last_base: Option<&Arc<Base>>, excludes: &Excludes) -> io::Result<Self> {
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
        let path = below.into_os_string().into_vec();
        let is_excluded =
            !typed.as_os_str().is_empty() && excludes.matches(&path::join(&base.absolute, &path));
        // Other faults are left to the walk, which reaches paths that are too long for one call.
        if !is_excluded
            && let Err(error) = typed.symlink_metadata()
            && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        {
            return Err(error);
        }
        Ok(Self {
            path,
            base,
            follow,
            is_named: true,
            is_excluded,
        })
    }

    fn below(root: &Arc<Base>, typed: &Path, excludes: &Excludes) -> io::Result<Self> {
        let path = path::clean(typed.as_os_str().as_bytes());
        root.reach.join(os_path(&path)).symlink_metadata()?;
        Ok(Self {
            is_excluded: excludes.matches(&path::join(b"/", &path)),
            path,
            base: root.clone(),
            follow: false,
            is_named: true,
        })
    }

    /// The absolute path, without the links that the walk follows.
    fn resolved(&self) -> Vec<u8> {
        let absolute = self.absolute();
        let (followed, rest) = if self.follow {
            (&absolute[..], &[][..])
        } else {
            path::split(&absolute)
        };
        match (!self.is_excluded).then(|| os_path(followed).canonicalize()) {
            Some(Ok(real)) => path::join(real.as_os_str().as_bytes(), rest),
            _ => absolute,
        }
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
                is_named: false,
                is_excluded: false,
            });
        }
    }
    Ok(sources)
}

fn shorten(absolute: &[u8], depth: usize) -> Vec<u8> {
    let end = memchr::memchr_iter(b'/', absolute).nth(depth);
    absolute[..end.map_or(absolute.len(), |end| end.max(1))].to_vec()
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
            is_named: true,
            is_excluded: false,
        };
        let recorded = |count| {
            let list = (0..count).map(source).collect();
            Sources {
                list,
                set_path: None,
                reads_special: false,
            }
            .recorded()
            .paths
        };
        assert_eq!(recorded(2), [b"/home/0/0", b"/home/1/1"]);
        assert_eq!(recorded(2 * RECORDED_PATHS), [b"/home/0", b"/home/1"]);
    }
}
