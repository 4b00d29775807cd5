//! Writes an index's files as docs/internals/node-format.md gives them, with checksums that match.

use std::{fs, io, path::Path};

use crc_fast::crc32_iscsi as checksum;
use tenprint_protocol::{Entry, Fingerprint};

const HEADER: &[u8; 16] = b"TENPPAGE\x01\0\0\0\0\0\0\0";
const KEY_BYTES: usize = size_of::<Fingerprint>();
const ENTRY_BYTES: usize = size_of::<Entry>();
const BLOCK_ENTRIES: usize = 128;
const FENCE_BYTES: usize = KEY_BYTES + 4;

/// A page file, and what a manifest says about it.
pub struct PageFile {
    name: u128,
    bytes: Vec<u8>,
    summary: Vec<u8>,
}

impl PageFile {
    /// The input for [`seal`](Self::seal) that makes a sound file of these sorted entries.
    pub fn unsealed(entries: &[Entry]) -> Vec<u8> {
        let mut input = [entries[0], entries[entries.len() - 1]]
            .map(|entry| entry.fingerprint.0)
            .concat();
        for block in entries.chunks(BLOCK_ENTRIES) {
            input.extend(block[0].fingerprint.0);
            input.extend_from_slice(bytemuck::cast_slice(block));
        }
        input
    }

    /// Reads the least and the greatest fingerprint, and then each block's fence and entries.
    ///
    /// The filter lets everything through, so that every lookup reads its block.
    pub fn seal(name: u128, input: &[u8]) -> Option<Self> {
        let (bounds, blocks) = input.split_at_checked(2 * KEY_BYTES)?;
        let (mut entries, mut fences) = (Vec::new(), Vec::new());
        for block in blocks.chunks(KEY_BYTES + BLOCK_ENTRIES * ENTRY_BYTES) {
            let (first, rest) = block.split_at_checked(KEY_BYTES)?;
            let whole = &rest[..rest.len() / ENTRY_BYTES * ENTRY_BYTES];
            entries.extend_from_slice(whole);
            fences.extend([first, &checksum(whole).to_le_bytes()].concat());
        }
        let count = entries.len() / ENTRY_BYTES;
        fences.truncate(count.div_ceil(BLOCK_ENTRIES) * FENCE_BYTES);
        let filter = vec![0xff; (12 * count).div_ceil(256) * 32];
        let summary = [
            &name.to_be_bytes()[..],
            &(count as u32).to_le_bytes(),
            bounds,
            &checksum(&fences).to_le_bytes(),
            &checksum(&filter).to_le_bytes(),
        ];
        Some(Self {
            name,
            bytes: [HEADER, &entries[..], &fences, &filter].concat(),
            summary: summary.concat(),
        })
    }
}

/// A file of removed entries, and one of added entries.
pub type Layer<'a> = [Option<&'a PageFile>; 2];

/// A manifest without its checksum. Each page starts a section that has all the layers.
pub fn manifest(starts: &[Fingerprint], end: Option<Fingerprint>, layers: &[Layer]) -> Vec<u8> {
    let list = |items: Vec<Vec<u8>>| [(items.len() as u32).to_le_bytes().into(), items.concat()];
    let optional = |bytes: Option<&[u8]>| match bytes {
        Some(bytes) => [&[1], bytes].concat(),
        None => vec![0],
    };
    // No entries and no flag: the number is a guess, and the index has to count them.
    let page = |start: &Fingerprint| [&start.0[..], &[0; 9]].concat();
    let layer = |layer: &Layer| {
        let summaries = layer.map(|file| optional(file.map(|file| &file.summary[..])));
        summaries.concat()
    };
    let positions = (0..layers.len() as u32).map(|position| position.to_le_bytes().into());
    let positions = list(positions.collect()).concat();
    let section = |start: &Fingerprint| [&start.0[..], &positions].concat();
    [
        b"TENPMANI\x01\0\0\0\x01\0\0\0S".to_vec(),
        optional(end.as_ref().map(|end| &end.0[..])),
        0_u64.to_le_bytes().into(),
        list(starts.iter().map(page).collect()).concat(),
        list(layers.iter().map(layer).collect()).concat(),
        list(starts.iter().map(section).collect()).concat(),
    ]
    .concat()
}

/// Fills an index's folder.
pub fn write(folder: &Path, manifest: &[u8], files: &[PageFile]) -> io::Result<()> {
    for PageFile { name, bytes, .. } in files {
        fs::write(folder.join(format!("{name:032x}.pages")), bytes)?;
    }
    let sealed = [manifest, &checksum(manifest).to_le_bytes()].concat();
    fs::write(folder.join(tenprint_index::MANIFEST), sealed)
}
