//! Estimates how well stored bytes compress, in frames as a container holds them.

/// A repository's defaults.
const FRAME_BYTES: usize = 1 << 20;
const ZSTD_LEVEL: i32 = 1;

/// The first frames are all compressed, so small inputs are exact.
const EXACT_FRAMES: u64 = 8;

/// After them, one frame in this many stands for the rest.
const SAMPLE_EVERY: u64 = 7;

#[derive(Default)]
pub(super) struct Compression {
    /// How many frames are finished.
    frames: u64,
    /// The length of the open frame, and its content if it is to be compressed.
    frame_bytes: usize,
    frame: Vec<u8>,
    /// Sums over the compressed frames, each times the frames that it stands for.
    before_bytes: u64,
    after_bytes: u64,
}

impl Compression {
    pub(super) fn add(&mut self, bytes: &[u8]) {
        if self.weight() > 0 {
            self.frame.extend_from_slice(bytes);
        }
        self.frame_bytes += bytes.len();
        if self.frame_bytes >= FRAME_BYTES {
            self.end_frame();
        }
    }

    /// Compressed bytes for each stored byte.
    pub(super) fn finish(mut self) -> f64 {
        self.end_frame();
        self.after_bytes as f64 / self.before_bytes as f64
    }

    fn weight(&self) -> u64 {
        match self.frames.checked_sub(EXACT_FRAMES) {
            None => 1,
            Some(later) if later % SAMPLE_EVERY == SAMPLE_EVERY / 2 => SAMPLE_EVERY,
            Some(_) => 0,
        }
    }

    fn end_frame(&mut self) {
        let before = self.frame.len();
        if before > 0 {
            // A frame that will not shrink is stored as it is.
            let after = zstd::bulk::compress(&self.frame, ZSTD_LEVEL)
                .map_or(before, |after| after.len().min(before));
            self.before_bytes += self.weight() * before as u64;
            self.after_bytes += self.weight() * after as u64;
        }
        self.frames += 1;
        self.frame_bytes = 0;
        self.frame.clear();
    }
}
