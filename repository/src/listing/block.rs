//! A block of a listing: a run of paths in order, each with a body.
//!
//! At level 0 a body is an entry. Above, it is the recipe of a block one level
//! down, and the path is that block's first. Each path is stored as an edit of
//! the one before, and the first as an edit of the block's key in its parent.
//! So a block's bytes stay the same when a folder above it is renamed.

use std::ops::Range;

use bytes::Bytes;

use super::path;
use crate::encoding::{Cursor, Malformed, Put};

const INVALID_PATH: Malformed = Malformed("a path has an empty name, `.`, `..` or a zero byte");

/// A block that is being filled.
pub struct OpenBlock {
    pub first: Vec<u8>,
    pub bytes: Vec<u8>,
    pub items: usize,
    last: Vec<u8>,
}

impl OpenBlock {
    pub fn new(level: u8, first: &[u8]) -> Self {
        Self {
            first: first.to_vec(),
            bytes: vec![level],
            items: 0,
            last: first.to_vec(),
        }
    }

    pub fn push(&mut self, path: &[u8], body: &[u8]) {
        let shared = path::shared_bytes(&self.last, path);
        self.bytes.put_varint((self.last.len() - shared) as u64);
        self.bytes.put_blob(&path[shared..]);
        self.bytes.put_blob(body);
        self.last.truncate(shared);
        self.last.extend_from_slice(&path[shared..]);
        self.items += 1;
    }
}

/// A place in a block.
#[derive(Clone)]
pub(super) struct Block {
    pub level: u8,
    bytes: Bytes,
    path: Vec<u8>,
    /// The body at this place; `None` at the end.
    body: Option<Range<usize>>,
}

impl Block {
    /// Stands on the first item, if there is one.
    pub fn open(bytes: Bytes, key: &[u8]) -> Result<Self, Malformed> {
        // A root's key comes from the snapshot's record, where nothing else checks it.
        if !path::is_valid(key) {
            return Err(INVALID_PATH);
        }
        let level = Cursor::new(&bytes).byte()?;
        let mut block = Self {
            level,
            bytes,
            path: key.to_vec(),
            body: None,
        };
        block.read_item(1)?;
        if block.path != key {
            return Err(Malformed("a block does not start at its key"));
        }
        Ok(block)
    }

    pub fn item(&self) -> Option<(&[u8], &[u8])> {
        Some((&self.path, self.bytes.get(self.body.clone()?)?))
    }

    pub fn path(&self) -> Option<&[u8]> {
        self.body.as_ref().map(|_| &self.path[..])
    }

    /// Moves to the next item. A fault leaves the block at its end.
    pub fn advance(&mut self) -> Result<(), Malformed> {
        match self.body.take() {
            Some(body) => self.read_item(body.end),
            None => Ok(()),
        }
    }

    fn read_item(&mut self, position: usize) -> Result<(), Malformed> {
        let mut input = Cursor::new(&self.bytes[position..]);
        if input.is_empty() {
            return Ok(());
        }
        let dropped = usize::try_from(input.varint()?).unwrap_or(usize::MAX);
        let (added, body) = (input.blob()?, input.blob()?);
        let Some(kept) = self.path.len().checked_sub(dropped) else {
            return Err(Malformed("a path is cut by more than its length"));
        };
        if position > 1 && path::compare(&self.path[kept..], added).is_ge() {
            return Err(Malformed("its paths are out of order"));
        }
        self.path.truncate(kept);
        self.path.extend_from_slice(added);
        // The folders in front of the edit were checked with an earlier path.
        let edited = memchr::memrchr(b'/', &self.path[..kept]).map_or(0, |slash| slash + 1);
        if !path::is_valid(&self.path[edited..]) || self.path.ends_with(b"/") {
            return Err(INVALID_PATH);
        }
        let start = body.as_ptr().addr() - self.bytes.as_ptr().addr();
        self.body = Some(start..start + body.len());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_back(paths: &[&str]) -> Result<Vec<String>, Malformed> {
        let mut open = OpenBlock::new(0, paths[0].as_bytes());
        paths
            .iter()
            .for_each(|path| open.push(path.as_bytes(), b"body"));
        let mut block = Block::open(open.bytes.into(), &open.first)?;
        let mut found = Vec::new();
        while let Some((path, body)) = block.item() {
            assert_eq!(body, b"body");
            found.push(path::display(path));
            block.advance()?;
        }
        Ok(found)
    }

    #[test]
    fn only_valid_paths_in_order_are_read() {
        let paths = ["", "a", "a/.b", "a/b", "a/b/c", "a.txt", "b"];
        assert_eq!(read_back(&paths).unwrap(), paths);
        for bad in [
            ["a", "a"],
            ["b", "a"],
            ["a", "a/"],
            ["a", "a/.."],
            ["a/.a", "a/.b/../c"],
            ["", "/etc"],
            ["a", "a//b"],
            ["a", "a\0"],
            ["../a", "../b"],
            ["/etc/a", "/etc/b"],
        ] {
            assert!(read_back(&bad).is_err(), "{bad:?}");
        }
    }
}
