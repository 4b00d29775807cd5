//! Estimates how well stored bytes compress, in frames as a container holds them.
//!
//! The sample is chosen by position in the input, so every setting compresses
//! the same stretches. Their errors then go the same way, and leave the ranking alone.
//! A summary has no bytes to compress, but says how well each stretch of the input did.

use bytes::Bytes;

/// A repository's defaults.
const FRAME_BYTES: usize = 1 << 20;
const ZSTD_LEVEL: i32 = 1;

const STRIPE_BYTES: u64 = 1 << 20;

/// From which stripe on, one in how many is sampled. Small inputs are exact.
const STAGES: [(u64, u64); 3] = [(0, 1), (32, 3), (1024, 11)];

/// What is known of how some stored bytes compress.
#[derive(Clone)]
pub(super) enum Content {
    /// They begin with these.
    Bytes(Bytes),
    /// Their surroundings shrank to this many 255ths.
    Share(u8),
}

/// A frame that will not shrink is stored as it is.
fn compressed_length(frame: &[u8]) -> usize {
    zstd::bulk::compress(frame, ZSTD_LEVEL)
        .map_or(frame.len(), |after| after.len().min(frame.len()))
}

/// The [`Content::Share`] of each frame's worth of `bytes`, as a function of the offset.
pub(super) fn shares(bytes: &[u8]) -> impl Fn(usize) -> u8 + use<> {
    let share = |frame: &[u8]| {
        ((255 * compressed_length(frame) + frame.len() / 2) / frame.len()).max(1) as u8
    };
    let shares = Vec::from_iter(bytes.chunks(FRAME_BYTES).map(share));
    move |offset| shares[offset / FRAME_BYTES]
}

#[derive(Default)]
pub(super) struct Compression {
    /// The sum of lengths times their shares.
    by_shares: u128,
    input_bytes: u64,
    stage: usize,
    frame: Vec<u8>,
    stages: [Stage; STAGES.len()],
}

#[derive(Default)]
struct Stage {
    stored_bytes: u64,
    sampled_bytes: u64,
    compressed_bytes: u64,
}

impl Compression {
    /// Takes the next `length` bytes of the input, which are not stored.
    pub(super) fn pass(&mut self, length: u64) {
        self.input_bytes += length;
    }

    /// Takes the next `length` bytes of the input, which are stored.
    pub(super) fn store(&mut self, length: u64, content: &Content) {
        match content {
            Content::Bytes(start) => self.sample(length, start),
            Content::Share(share) => self.by_shares += u128::from(length) * u128::from(*share),
        }
    }

    fn sample(&mut self, length: u64, start: &[u8]) {
        let stripe = self.input_bytes / STRIPE_BYTES;
        let stage = STAGES.partition_point(|&(from, _)| from <= stripe) - 1;
        if stage != self.stage {
            self.end_frame();
            self.stage = stage;
        }
        self.input_bytes += length;
        self.stages[stage].stored_bytes += length;
        if stripe.is_multiple_of(STAGES[stage].1) {
            self.frame.extend_from_slice(start);
        }
        if self.frame.len() >= FRAME_BYTES {
            self.end_frame();
        }
    }

    /// The size of all stored bytes after compression.
    pub(super) fn finish(mut self) -> u64 {
        self.end_frame();
        let (mut total, mut ratio) = (self.by_shares as f64 / 255.0, 1.0);
        for stage in self.stages {
            // A stage whose sample missed all its new bytes is taken to be like the one before.
            if stage.sampled_bytes > 0 {
                ratio = stage.compressed_bytes as f64 / stage.sampled_bytes as f64;
            }
            total += stage.stored_bytes as f64 * ratio;
        }
        total.round() as u64
    }

    fn end_frame(&mut self) {
        let (before, after) = (self.frame.len(), compressed_length(&self.frame));
        self.stages[self.stage].sampled_bytes += before as u64;
        self.stages[self.stage].compressed_bytes += after as u64;
        self.frame.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::testing::random_bytes;

    #[test]
    fn sampled_stages_count_for_all_their_bytes() {
        let noise = random_bytes(1, FRAME_BYTES);
        let text: Vec<u8> = noise.iter().map(|byte| byte % 4).collect();
        let mut compression = Compression::default();
        for (frames, content, passed) in [(2, &noise, 30), (9, &text, 2000), (22, &noise, 0)] {
            (0..frames).for_each(|_| compression.sample(FRAME_BYTES as u64, content));
            compression.pass(passed * STRIPE_BYTES);
        }
        let sampled = compression
            .stages
            .each_ref()
            .map(|stage| stage.sampled_bytes >> 20);
        assert_eq!(sampled, [2, 3, 2]);
        let text_bytes = zstd::bulk::compress(&text, ZSTD_LEVEL).unwrap().len();
        assert_eq!(
            compression.finish(),
            (24 * FRAME_BYTES + 9 * text_bytes) as u64
        );
    }
}
