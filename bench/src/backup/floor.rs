//! The least that a first backup can take: reading, SHA-1 and zstd on every core, and nothing else.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Result, anyhow};
use tenprint_client::hash::{Fingerprinter, Hash};
use tenprint_repository::Compression;

use super::usage::Usage;
use crate::{files::files_in, measure::timed};

/// As long as a container's frames.
const FRAME_BYTES: usize = 1 << 20;
const SMALL_CHUNK_BYTES: usize = 4 << 10;

/// A stretch of a file: its path, offset and length.
type Stretch = (PathBuf, u64, usize);

/// Also returns the compressed size. Files are listed beforehand, and nothing is written.
pub fn measure(source: &Path) -> Result<(Usage, u64)> {
    let mut frames: Vec<Vec<Stretch>> = Vec::new();
    let mut room = 0;
    for path in files_in(source)? {
        let (mut offset, size) = (0, path.metadata()?.len());
        while offset < size {
            if room == 0 {
                frames.push(Vec::new());
                room = FRAME_BYTES;
            }
            let length = room.min((size - offset) as usize);
            let last = frames.len() - 1;
            frames[last].push((path.clone(), offset, length));
            (offset, room) = (offset + length as u64, room - length);
        }
    }
    let cores = thread::available_parallelism()?.get();
    let share = |core| pack(frames.iter().skip(core).step_by(cores));
    let (compressed, elapsed) = timed(|| {
        thread::scope(|scope| {
            let threads = Vec::from_iter((0..cores).map(|core| scope.spawn(move || share(core))));
            let joined = threads.into_iter().map(|thread| thread.join());
            joined
                .map(|outcome| outcome.map_err(|_| anyhow!("a thread panicked"))?)
                .sum::<Result<u64>>()
        })
    });
    let usage = Usage {
        wall_s: elapsed.wall.as_secs_f64(),
        cpu_s: elapsed.cpu.as_secs_f64(),
        ..Usage::default()
    };
    Ok((usage, compressed?))
}

fn pack<'a>(frames: impl Iterator<Item = &'a Vec<Stretch>>) -> Result<u64> {
    let fingerprinter = Fingerprinter::new(Hash::Sha1, &[0; 32]);
    let level = Compression::default().level().unwrap_or_default();
    let mut compressor = zstd::bulk::Compressor::new(level)?;
    let (mut plain, mut packed) = (vec![0; FRAME_BYTES], Vec::with_capacity(2 * FRAME_BYTES));
    let mut total = 0;
    for stretches in frames {
        let mut filled = 0;
        for (path, offset, length) in stretches {
            File::open(path)?.read_exact_at(&mut plain[filled..][..*length], *offset)?;
            filled += length;
        }
        let smalls = Vec::from_iter(plain[..filled].chunks(SMALL_CHUNK_BYTES));
        std::hint::black_box(fingerprinter.hash_many(&smalls));
        total += compressor.compress_to_buffer(&plain[..filled], &mut packed)? as u64;
    }
    Ok(total)
}
