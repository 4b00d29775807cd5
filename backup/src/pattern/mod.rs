//! Patterns that select paths, with the meaning that restic gives them.
//!
//! General glob libraries differ in ways that would silently change what an
//! existing exclude file leaves out: braces, `[!a]`, and `?` as one byte.

pub(crate) mod glob;

use std::{
    ffi::OsStr,
    io::Read,
    os::unix::ffi::{OsStrExt, OsStringExt},
};

use tenprint_repository::{
    listing::path,
    text::{Lines, TextError},
};

pub use self::glob::Case;
use self::glob::{Glob, wildcard};

/// The longest pattern or listed path.
pub(crate) const LINE_BYTES: usize = 1 << 20;

/// Why patterns could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PatternError {
    /// A pattern is not well formed.
    #[error("the pattern `{pattern}` {fault}")]
    Malformed {
        /// Made safe to print.
        pattern: String,
        /// What is wrong, and how to mend it.
        fault: &'static str,
    },
    /// A line of a file is at fault.
    #[error("line {0}: {1}")]
    Line(u64, Box<PatternError>),
    /// A file is not text.
    #[error(transparent)]
    Text(#[from] TextError),
}

/// A list of patterns, of which the last that matches decides.
///
/// ```
/// use tenprint_backup::pattern::{Case, Patterns};
///
/// let mut patterns = Patterns::default();
/// patterns.add(b"build/**/*.o", Case::Exact).unwrap();
/// patterns.add(b"!keep.o", Case::Exact).unwrap();
/// assert!(patterns.matches(b"/home/build/x/main.o"));
/// assert!(!patterns.matches(b"/home/build/x/keep.o"));
/// ```
#[derive(Debug, Clone, Default)]
pub struct Patterns(Vec<Pattern>);

#[derive(Debug, Clone)]
struct Pattern {
    negated: bool,
    /// `None` is `**`.
    names: Vec<Option<Glob>>,
}

impl Patterns {
    /// Appends a pattern. An empty one matches nothing.
    pub fn add(&mut self, pattern: &[u8], case: Case) -> Result<(), PatternError> {
        let text = pattern.strip_prefix(b"!").unwrap_or(pattern);
        let cleaned = path::clean(text);
        let anchored = text.starts_with(b"/");
        // Paths are matched in absolute form, so no name in them is `.` or `..`.
        if !anchored && (cleaned.is_empty() || path::names(text).next() == Some(b"..")) {
            return Ok(());
        }
        let mut names = if anchored { vec![] } else { vec![None] };
        for name in path::names(&cleaned) {
            let glob = (name != b"**").then(|| Glob::new(name, case)).transpose();
            names.push(glob.map_err(|fault| malformed(pattern, fault))?);
        }
        // What matches a folder matches all that is in it.
        names.push(None);
        let negated = text.len() < pattern.len();
        self.0.push(Pattern { negated, names });
        Ok(())
    }

    /// Appends a file's patterns, one a line, with `$NAME` and `${NAME}` taken from the environment.
    ///
    /// Returns the first line that is not UTF-8, to warn of. It matches names of
    /// the same bytes, which is wrong if the file is in a legacy code page.
    pub fn add_file(&mut self, file: impl Read, case: Case) -> Result<Option<u64>, PatternError> {
        let mut doubtful = None;
        let mut lines = Lines::new(file, LINE_BYTES);
        while let Some(line) = lines.next_item()? {
            let variable =
                |name: &[u8]| std::env::var_os(OsStr::from_bytes(name)).map(OsStringExt::into_vec);
            if str::from_utf8(line.bytes).is_err() {
                doubtful = doubtful.or(Some(line.number));
            }
            let added = expand(line.bytes, variable).and_then(|pattern| self.add(&pattern, case));
            added.map_err(|error| PatternError::Line(line.number, error.into()))?;
        }
        Ok(doubtful)
    }

    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `path`, taken as absolute, is selected.
    pub fn matches(&self, path: &[u8]) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let names: Vec<_> = path::names(path).collect();
        let fits = |pattern: &&Pattern| {
            wildcard(&pattern.names, names.iter(), |glob, name| {
                glob.matches(name)
            })
        };
        self.0
            .iter()
            .rfind(fits)
            .is_some_and(|pattern| !pattern.negated)
    }

    /// Paths within which all matches lie.
    pub(crate) fn roots(&self) -> Vec<Vec<u8>> {
        let root = |pattern: &Pattern| {
            let literals = pattern.names.iter().map_while(|name| match name {
                Some(Glob::Literal(name)) => Some(&name[..]),
                _ => None,
            });
            literals.collect::<Vec<_>>().join(&b'/')
        };
        self.0
            .iter()
            .filter(|pattern| !pattern.negated)
            .map(root)
            .collect()
    }
}

fn expand(
    line: &[u8],
    variable: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<Vec<u8>, PatternError> {
    let (mut expanded, mut rest) = (Vec::new(), line);
    while let Some(dollar) = memchr::memchr(b'$', rest) {
        expanded.extend_from_slice(&rest[..dollar]);
        rest = &rest[dollar + 1..];
        let word = rest
            .iter()
            .take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_')
            .count();
        let (name, length) = match (rest, memchr::memchr(b'}', rest)) {
            ([b'{', ..], Some(close)) => (&rest[1..close], close + 1),
            ([b'$', ..], _) => (&[][..], 1),
            _ => (&rest[..word], word),
        };
        // A variable with no value would turn `$DIR/*` into everything.
        let value = if name.is_empty() {
            Some(vec![b'$'])
        } else {
            variable(name).filter(|value| !value.is_empty())
        };
        expanded.extend(value.ok_or_else(|| {
            malformed(
                line,
                "names a variable that is empty or not set; set it, or write $$ for a dollar sign",
            )
        })?);
        rest = &rest[length..];
    }
    expanded.extend_from_slice(rest);
    Ok(expanded)
}

fn malformed(pattern: &[u8], fault: &'static str) -> PatternError {
    let pattern = tenprint_protocol::printable(&String::from_utf8_lossy(pattern)).into_owned();
    PatternError::Malformed { pattern, fault }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, case: Case, path: &[u8]) -> bool {
        let mut patterns = Patterns::default();
        for part in pattern.split(' ') {
            patterns.add(part.as_bytes(), case).unwrap();
        }
        patterns.matches(path)
    }

    #[test]
    fn patterns_match_whole_names_anywhere_unless_anchored() {
        let cases = [
            ("*.log", "/var/.a.log", "/var/a.log.1"),
            ("cache", "/home/cache/deep/file", "/home/caches"),
            ("cache/", "/home/cache", "/home/mycache"),
            ("./a/b", "/x/a/a/b", "/a/x/b"),
            ("/bin", "/bin/sh", "/usr/bin"),
            ("a/*/c", "/a/b/c", "/a/b/b/c"),
            ("a/**/c", "/x/a/c", "/a/b/cc"),
            ("/a/**/c/**/e", "/a/b/c/c/d/d/e", "/a/e/c"),
            ("a**z", "/abcz", "/a/z"),
            ("caf?", "/café", "/caf"),
            ("[a-c][^0-9]", "/bx", "/b1"),
            ("[!a]", "/!", "/b"),
            ("{a,b}", "/{a,b}", "/a"),
            (r"\*[\]]", "/*]", "/a]"),
            (
                "/home/* !/home/me /home/me/tmp",
                "/home/me/tmp/x",
                "/home/me/notes",
            ),
            (". .. ../a ! b", "/b", "/a"),
        ];
        for (pattern, yes, no) in cases {
            assert!(
                matches(pattern, Case::Exact, yes.as_bytes()),
                "{pattern} {yes}"
            );
            assert!(
                !matches(pattern, Case::Exact, no.as_bytes()),
                "{pattern} {no}"
            );
        }
        assert!(matches("caf?", Case::Exact, b"/caf\xe9"));
        assert!(matches("É*.JPG", Case::Any, "/été.jpg".as_bytes()));
        assert!(!matches("*.JPG", Case::Exact, b"/a.jpg"));
        assert!(!matches(
            &format!("{}b", "*a".repeat(100)),
            Case::Exact,
            &[b'a'; 255]
        ));
    }

    #[test]
    fn malformed_patterns_are_refused_with_their_line() {
        for pattern in [&b"[a"[..], b"[]", b"[a-]", b"a\\", b"$TENPRINT_NEVER_SET/*"] {
            let file = [b"# one\n\n", pattern].concat();
            let refusal = Patterns::default()
                .add_file(&file[..], Case::Exact)
                .unwrap_err();
            assert!(
                refusal.to_string().starts_with("line 3: the pattern"),
                "{refusal}"
            );
        }
    }

    #[test]
    fn variables_are_expanded() {
        let variable = |name: &[u8]| (name == b"HOME").then(|| b"/me".to_vec());
        assert_eq!(
            expand(b"$HOME/${HOME}x/$$HOME/a$", variable).unwrap(),
            b"/me//mex/$HOME/a$"
        );
    }
}
