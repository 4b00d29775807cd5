//! What any table, cached ending and file of shortcuts must be like, once it is accepted.

use tenprint_client::chunk::MAX_CHUNK_BYTES;

use super::{FRAME_BYTES, Smalls, Table, ending::Ending, seals::decode_owned_table, shortcuts};
use crate::encoding::Cursor;

/// Takes a table of either version as a blob, and then its small chunks.
pub fn check_table(input: &[u8]) -> bool {
    let mut cursor = Cursor::new(input);
    let decode = |plain| Table::decode(plain).or_else(|_| decode_owned_table(plain).map(|it| it.1));
    let Ok(table) = cursor.blob().and_then(decode) else {
        return false;
    };
    assert_eq!(Table::decode(&table.encode()).as_ref(), Ok(&table));
    let frames = table.frames.iter().map(|frame| frame.length as usize);
    assert!(frames.clone().all(|length| length <= FRAME_BYTES));
    let mut literal_bytes = 0;
    for chunk in &table.chunks {
        assert!(chunk.length() as usize <= MAX_CHUNK_BYTES);
        assert!(chunk.pieces.iter().all(|piece| piece.length() > 0));
        for slice in chunk.slices() {
            assert!(slice.offset as usize + slice.length as usize <= MAX_CHUNK_BYTES);
        }
        literal_bytes += chunk.literal_bytes() as usize;
    }
    assert_eq!(literal_bytes, frames.sum::<usize>());
    Smalls::decode(cursor.rest(), &table)
        .inspect(|smalls| check_smalls(smalls, &table))
        .is_ok()
}

fn check_smalls(smalls: &Smalls, table: &Table) {
    for (number, chunk) in table.chunks.iter().enumerate() {
        let covered: u32 = smalls.of(number).iter().map(|small| small.length).sum();
        assert_eq!(covered, if chunk.has_gaps() { 0 } else { chunk.length() });
    }
    assert_eq!(Smalls::decode(&smalls.encode(), table).as_ref(), Ok(smalls));
}

/// Takes the cache's entry for the end of a container.
pub fn check_cached_ending(input: &[u8]) -> bool {
    let Some((seen, ending)) = Ending::decode(input.to_vec()) else {
        return false;
    };
    assert_eq!(
        [&seen.to_bytes(), ending.table_and_trailer()].concat(),
        input
    );
    assert!(ending.identity().len() as u64 <= seen.size);
    true
}

/// Takes a file of shortcuts. Following them must end.
pub fn check_shortcuts(input: &[u8]) -> bool {
    let Ok(found) = shortcuts::decode(input) else {
        return false;
    };
    assert!(found.iter().all(|(old, new)| old < new));
    assert_eq!(shortcuts::decode(&shortcuts::encode(&found)), Ok(found));
    true
}
