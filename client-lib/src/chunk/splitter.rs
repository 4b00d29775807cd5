//! The streaming interface that every chunker stands behind.

use super::{MAX_CHUNK_BYTES, Policy, Settings, SettingsError, chunker::Chunker};

/// A chunker with no maximum of its own is stopped at this many times its size.
const CAP_IN_SIZES: usize = 16;

/// One small chunk of a stream. It starts where the one before it ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cut {
    /// Its length in bytes, never 0.
    pub length: u32,
    /// What ends with it.
    pub end: End,
}

/// The largest thing that ends at a cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// Only the small chunk.
    Small,
    /// One of `break-apart`'s big chunks.
    Big,
    /// The stream.
    Stream,
}

/// Cuts streams into small chunks, without copying them.
///
/// It keeps nothing between calls, so one serves any number of files and threads.
///
/// ```
/// use tenprint_client::chunk::{Settings, Splitter};
///
/// let splitter = Splitter::new(&Settings::default(), &[7; 32])?;
/// let (mut buffer, mut cuts) = (Vec::new(), Vec::new());
/// for read in vec![0; 100_000].chunks(30_000) {
///     buffer.extend_from_slice(read);
///     let consumed = splitter.split(&buffer, false, &mut cuts);
///     buffer.drain(..consumed);
/// }
/// splitter.split(&buffer, true, &mut cuts);
/// assert_eq!(cuts.iter().map(|cut| cut.length).sum::<u32>(), 100_000);
/// # Ok::<(), tenprint_client::chunk::SettingsError>(())
/// ```
#[derive(Clone)]
pub struct Splitter {
    /// Makes the first pass over the stream.
    outer: Chunker,
    /// Under `break-apart`, cuts each chunk of the first pass again.
    inner: Option<Chunker>,
}

impl Splitter {
    /// The secret keys the chunkers that hash, so that chunk lengths say less about content.
    pub fn new(settings: &Settings, secret: &[u8; 32]) -> Result<Self, SettingsError> {
        Self::with_cap(settings, secret, |size| {
            MAX_CHUNK_BYTES.min(CAP_IN_SIZES * size)
        })
    }

    /// `cap` gives, for a size, the maximum of a chunker that has none of its own.
    pub(crate) fn with_cap(
        settings: &Settings,
        secret: &[u8; 32],
        cap: fn(usize) -> usize,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        let chunker =
            |size: u32| Chunker::new(&Settings { size, ..*settings }, secret, cap(size as usize));
        let small = chunker(settings.size);
        let (outer, inner) = if settings.policy == Policy::BreakApart {
            let big_size = (settings.size * u32::from(settings.factor)).min(*Settings::SIZES.end());
            (chunker(big_size), Some(small))
        } else {
            (small, None)
        };
        Ok(Self { outer, inner })
    }

    /// The most bytes that [`split`](Self::split) leaves unconsumed.
    pub fn lookahead_bytes(&self) -> usize {
        self.outer.lookahead_bytes()
    }

    /// The length of the first chunk of a stream's `rest`, before any breaking apart.
    pub(crate) fn first_length(&self, rest: &[u8]) -> usize {
        self.outer.first_length(rest)
    }

    /// Appends the cuts in `data` to `cuts`, and returns how many bytes they cover.
    ///
    /// `last` says that the stream ends with `data`, which is then consumed whole.
    /// Otherwise a tail is left, which must start the next call's `data`. That tail
    /// is never empty, so a stream with any bytes always ends in [`End::Stream`].
    pub fn split(&self, data: &[u8], last: bool, cuts: &mut Vec<Cut>) -> usize {
        let keep = if last { 0 } else { self.lookahead_bytes() };
        let mut rest = data;
        while rest.len() > keep {
            let (mut chunk, after) = rest.split_at(self.outer.first_length(rest));
            rest = after;
            let mut end = End::Small;
            if let Some(inner) = &self.inner {
                chunk = push_all_but_last(inner, chunk, cuts);
                end = End::Big;
            }
            cuts.push(Cut {
                length: chunk.len() as u32,
                end: if rest.is_empty() { End::Stream } else { end },
            });
        }
        data.len() - rest.len()
    }
}

/// Cuts `big` as a stream of its own, and returns its last small chunk.
fn push_all_but_last<'a>(chunker: &Chunker, mut big: &'a [u8], cuts: &mut Vec<Cut>) -> &'a [u8] {
    loop {
        let length = chunker.first_length(big);
        if length == big.len() {
            return big;
        }
        cuts.push(Cut {
            length: length as u32,
            end: End::Small,
        });
        big = &big[length..];
    }
}
