//! Reads a local file around its holes.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
};

use rustix::{
    fs::{SeekFrom, seek},
    io::Errno,
};
use tenprint_repository::listing::Holes;

use crate::disk::Status;

/// After this many holes, ever longer ones are read as zeros, which bounds the list.
const EXACT_HOLES: usize = 1 << 18;

/// The holes of a file, as far as its file system tells.
pub(crate) fn find_holes(file: &File, status: &Status) -> Holes {
    let mut holes = Holes::default();
    // Space reserved past the end can hide holes, so a large file is always asked.
    if status.allocated_bytes >= status.size && status.size < 1 << 20 {
        return holes;
    }
    let mut position = 0;
    while let Ok(start) = seek(file, SeekFrom::Hole(position)) {
        if !(position..status.size).contains(&start) {
            break;
        }
        position = match seek(file, SeekFrom::Data(start)) {
            Ok(end) if end > start => end.min(status.size),
            Err(Errno::NXIO) => status.size,
            _ => break,
        };
        let doublings = holes.count().saturating_sub(EXACT_HOLES) / 1024;
        if (position - start).ilog2() as usize >= doublings {
            holes.push(start..position);
        }
    }
    holes
}

/// Whether the file reads as zeros wherever `holes` says so.
pub(crate) fn is_zero_in(file: &File, holes: &Holes) -> io::Result<bool> {
    let mut buffer = Vec::new();
    for mut hole in holes.ranges() {
        while !hole.is_empty() {
            hole.start = match seek(file, SeekFrom::Data(hole.start)) {
                Ok(data) if data < hole.end => data,
                Ok(_) | Err(Errno::NXIO) => break,
                Err(_) => hole.start,
            };
            buffer.resize((hole.end - hole.start).min(1 << 20) as usize, 0);
            file.read_exact_at(&mut buffer, hole.start)?;
            if buffer.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
            hole.start += buffer.len() as u64;
        }
    }
    Ok(true)
}

/// The bytes of a file that lie between its holes.
pub(crate) struct DataReader<'a> {
    file: &'a File,
    holes: &'a Holes,
    end: u64,
    position: u64,
}

impl<'a> DataReader<'a> {
    /// Stops at `end`, or sooner if the file does.
    pub fn new(file: &'a File, holes: &'a Holes, end: u64) -> Self {
        Self {
            file,
            holes,
            end,
            position: 0,
        }
    }

    /// How far into the file it has come.
    pub fn position(&self) -> u64 {
        self.position
    }
}

impl Read for DataReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.position < self.end {
            let stretch = self.holes.at(self.position);
            let length = stretch.length.min(self.end - self.position);
            if stretch.data_offset.is_some() {
                let wanted = length.min(buffer.len() as u64) as usize;
                let read = self.file.read_at(&mut buffer[..wanted], self.position)?;
                self.position += read as u64;
                return Ok(read);
            }
            self.position += length;
        }
        Ok(0)
    }
}
