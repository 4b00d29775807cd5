//! Wildcards within one name.

/// Whether letter case matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Case {
    /// `a` does not match `A`.
    Exact,
    /// `a` matches `A`.
    Any,
}

/// A pattern for one name.
#[derive(Debug, Clone)]
pub(crate) enum Glob {
    Literal(Vec<u8>),
    /// `None` is `*`.
    Wild(Vec<Option<Class>>, Case),
}

/// The characters that may stand in one place.
#[derive(Debug, Clone)]
pub(crate) struct Class {
    negated: bool,
    ranges: Vec<(u32, u32)>,
}

impl Glob {
    pub(crate) fn new(text: &[u8], case: Case) -> Result<Self, &'static str> {
        if case == Case::Exact && !text.iter().any(|byte| b"*?[\\".contains(byte)) {
            return Ok(Self::Literal(text.to_vec()));
        }
        let mut rest = characters(text, case).peekable();
        let mut places = Vec::new();
        while let Some(character) = rest.next() {
            places.push(match char::from_u32(character) {
                Some('*') => None,
                Some('?') => Some(Class { negated: true, ranges: vec![] }),
                Some('[') => Some(Class::parse(&mut rest).ok_or("has a [ that starts no valid class; write \\[ for the character itself")?),
                Some('\\') => Some(Class::only(rest.next().ok_or("has a name that ends in \\; write \\\\ for the character itself, and / between folders")?)),
                _ => Some(Class::only(character)),
            });
        }
        Ok(Self::Wild(places, case))
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        match self {
            Self::Literal(literal) => literal == name,
            Self::Wild(places, Case::Exact) if name.is_ascii() => wildcard(
                places,
                name.iter().map(|&byte| byte.into()),
                Class::contains,
            ),
            Self::Wild(places, case) => wildcard(places, characters(name, *case), Class::contains),
        }
    }
}

impl Class {
    fn only(character: u32) -> Self {
        Self {
            negated: false,
            ranges: vec![(character, character)],
        }
    }

    fn parse(rest: &mut std::iter::Peekable<impl Iterator<Item = u32>>) -> Option<Self> {
        fn bound(rest: &mut impl Iterator<Item = u32>) -> Option<u32> {
            let character = rest.next()?;
            match char::from_u32(character) {
                Some('-' | ']') => None,
                Some('\\') => rest.next(),
                _ => Some(character),
            }
        }
        let negated = rest.next_if_eq(&u32::from('^')).is_some();
        let mut ranges = Vec::new();
        while ranges.is_empty() || rest.next_if_eq(&u32::from(']')).is_none() {
            let low = bound(rest)?;
            let is_range = rest.next_if_eq(&u32::from('-')).is_some();
            ranges.push((low, if is_range { bound(rest)? } else { low }));
        }
        Some(Self { negated, ranges })
    }

    fn contains(&self, character: u32) -> bool {
        self.ranges
            .iter()
            .any(|&(low, high)| (low..=high).contains(&character))
            != self.negated
    }
}

/// Code points, and above them the bytes that are not UTF-8.
fn characters(text: &[u8], case: Case) -> impl Iterator<Item = u32> + Clone {
    let fold = move |character: char| match case {
        Case::Exact => character.into(),
        Case::Any => character.to_lowercase().next().unwrap_or(character).into(),
    };
    text.utf8_chunks().flat_map(move |part| {
        let stray = part
            .invalid()
            .iter()
            .map(|&byte| 0x11_0000 + u32::from(byte));
        part.valid().chars().map(fold).chain(stray)
    })
}

/// Matches items against places, where `None` stands for any number of items.
///
/// Only the latest `None` is ever tried again, so the time is at most quadratic.
pub(crate) fn wildcard<P, I: Iterator + Clone>(
    mut places: &[Option<P>],
    mut items: I,
    fits: impl Fn(&P, I::Item) -> bool,
) -> bool {
    let mut retry = None;
    loop {
        match places {
            [None] => return true,
            [None, rest @ ..] => {
                places = rest;
                retry = Some((rest, items.clone()));
                continue;
            }
            [Some(place), rest @ ..] if items.next().is_some_and(|item| fits(place, item)) => {
                places = rest;
                continue;
            }
            [] if items.next().is_none() => return true,
            _ => {}
        }
        let Some((rest, from)) = &mut retry else {
            return false;
        };
        if from.next().is_none() {
            return false;
        }
        (places, items) = (rest, from.clone());
    }
}
