//! What any block of a listing must be like, once it is accepted.

use bytes::Bytes;

use super::{Entry, FileContent, block::Block, cursor::child_recipe};
use crate::encoding::{Cursor, Malformed};

/// Takes a block's key as a blob, and then the block, as a snapshot's record has them.
pub fn check_listing(input: &[u8]) -> bool {
    read_block(&mut Cursor::new(input)).is_ok()
}

fn read_block(input: &mut Cursor<'_>) -> Result<(), Malformed> {
    let key = input.blob()?;
    let mut block = Block::open(Bytes::copy_from_slice(input.rest()), key)?;
    let mut previous = None;
    while let Some((path, body)) = block.item() {
        let names = Some(safe_names(path));
        assert!(previous < names, "{previous:?} comes before {names:?}");
        previous = names;
        match block.level {
            0 => check_entry(Entry::decode(path.to_vec(), body)?),
            _ => drop(child_recipe(body)?),
        }
        block.advance()?;
    }
    Ok(())
}

/// The names in a path, none of which may lead out of a restore's target.
fn safe_names(path: &[u8]) -> Vec<Vec<u8>> {
    if path.is_empty() {
        return Vec::new();
    }
    let names = Vec::from_iter(path.split(|&byte| byte == b'/').map(<[u8]>::to_vec));
    for name in &names {
        let is_safe = !matches!(&name[..], b"" | b"." | b"..") && !name.contains(&0);
        assert!(is_safe, "the path {} was accepted", path.escape_ascii());
    }
    names
}

fn check_entry(entry: Entry) {
    if let Some(content) = entry.content() {
        check_holes(content);
    }
    let mut stored = Vec::new();
    entry.encode(&mut stored);
    assert_eq!(Entry::decode(entry.path.clone(), &stored), Ok(entry));
}

/// Holes lie in order inside the file, and its data fills exactly the rest.
fn check_holes(content: &FileContent) {
    let (mut position, mut data_bytes) = (0, 0);
    for hole in content.holes.ranges() {
        assert!(position <= hole.start && hole.start < hole.end && hole.end <= content.size());
        assert_eq!(content.holes.at(hole.start).data_offset, None);
        data_bytes += hole.start - position;
        position = hole.end;
    }
    assert_eq!(content.holes.at(position).data_offset, Some(data_bytes));
    assert_eq!(
        data_bytes + (content.size() - position),
        content.recipe.size()
    );
}
