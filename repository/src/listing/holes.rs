//! Where a sparse file has no data.

use std::ops::Range;

use crate::encoding::{Cursor, Malformed, Put};

/// The holes of a file, in order. Its recipe holds only the bytes between them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Holes(Vec<Hole>);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Hole {
    start: u64,
    end: u64,
    /// The bytes of data in front of it.
    data_before: u64,
}

/// A stretch of a file that is all data or all hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stretch {
    /// Where it starts in the file's data, unless it is a hole.
    pub data_offset: Option<u64>,
    /// `u64::MAX` for the data after the last hole.
    pub length: u64,
}

impl Holes {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.last().map_or(0, |last| last.end - last.data_before)
    }

    /// The data in front of the last hole, which the recipe must at least hold.
    pub fn least_data_bytes(&self) -> u64 {
        self.0.last().map_or(0, |last| last.data_before)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|hole| hole.start..hole.end)
    }

    /// Adds a hole that lies after all others.
    pub fn push(&mut self, Range { start, end }: Range<u64>) {
        let data_before = start - self.bytes();
        self.0.push(Hole {
            start,
            end,
            data_before,
        });
    }

    /// Drops the holes that end after `length`.
    pub fn truncate(&mut self, length: u64) {
        self.0.retain(|hole| hole.end <= length);
    }

    /// What lies at `offset` of the file.
    pub fn at(&self, offset: u64) -> Stretch {
        let passed = self.0.partition_point(|hole| hole.end <= offset);
        let last = self.0[..passed].last().copied().unwrap_or_default();
        let data_offset = Some(last.data_before + (offset - last.end));
        let (data_offset, length) = match self.0.get(passed) {
            Some(hole) if hole.start <= offset => (None, hole.end - offset),
            Some(hole) => (data_offset, hole.start - offset),
            None => (data_offset, u64::MAX),
        };
        Stretch {
            data_offset,
            length,
        }
    }

    /// Cuts `data`, which starts at `data_offset`, at the holes, and gives each part's place in the file.
    pub fn place<'a>(
        &self,
        mut data_offset: u64,
        mut data: &'a [u8],
    ) -> impl Iterator<Item = (u64, &'a [u8])> {
        std::iter::from_fn(move || {
            let passed = self
                .0
                .partition_point(|hole| hole.data_before <= data_offset);
            let last = self.0[..passed].last().copied().unwrap_or_default();
            let room = self
                .0
                .get(passed)
                .map_or(u64::MAX, |next| next.data_before - data_offset);
            let offset = last.end + (data_offset - last.data_before);
            let part = data.split_off(..room.min(data.len() as u64) as usize)?;
            data_offset += part.len() as u64;
            (!part.is_empty()).then_some((offset, part))
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.0.len() as u64);
        let mut position = 0;
        for hole in &self.0 {
            out.put_varint(hole.start - position);
            out.put_varint(hole.end - hole.start);
            position = hole.end;
        }
    }

    pub fn decode(input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let mut holes = Self::default();
        let mut position = 0u64;
        for _ in 0..input.varint()? {
            let start = position.saturating_add(input.varint()?);
            position = start.saturating_add(input.varint()?);
            if position == start || i64::try_from(position).is_err() {
                return Err(Malformed("a hole is empty or too far out"));
            }
            holes.push(start..position);
        }
        Ok(holes)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn data_goes_back_between_the_holes(
            layout in prop::collection::vec((0..5usize, 1..5usize), 0..6),
            tail in 0..5usize,
            piece in 1..9usize,
        ) {
            let (mut file, mut holes) = (Vec::new(), Holes::default());
            for (data, hole) in layout.into_iter().chain([(tail, 0)]) {
                (0..data).for_each(|_| file.push(file.len() as u8 + 1));
                if hole > 0 {
                    holes.push(file.len() as u64..(file.len() + hole) as u64);
                }
                file.resize(file.len() + hole, 0);
            }
            let mut encoded = Vec::new();
            holes.encode(&mut encoded);
            let holes = Holes::decode(&mut Cursor::new(&encoded)).unwrap();
            let data: Vec<u8> = file.iter().copied().filter(|&byte| byte != 0).collect();

            let mut placed = vec![0; data.len() + holes.bytes() as usize];
            for (number, bytes) in data.chunks(piece).enumerate() {
                for (offset, part) in holes.place((number * piece) as u64, bytes) {
                    placed[offset as usize..][..part.len()].copy_from_slice(part);
                }
            }
            prop_assert_eq!(&placed, &file);
            for (offset, &byte) in file.iter().enumerate() {
                let found = holes.at(offset as u64).data_offset;
                prop_assert_eq!(found.map_or(0, |at| data[at as usize]), byte);
            }
        }
    }
}
