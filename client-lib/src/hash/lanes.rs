//! HMAC-SHA-1 of many messages at once, one in each lane of a vector.
//!
//! SHA-1 cannot be vectorised within a message, as each round needs the one
//! before. A lane that finishes its message takes the next, so messages of mixed
//! lengths keep all lanes busy until the list runs out.

use sha1::block_api::compress;
use tenprint_protocol::Fingerprint;

pub(super) type Block = [u8; 64];
type State = [u32; 5];

/// Each word of the state, for every lane.
pub(super) type States<const LANES: usize> = [[u32; LANES]; 5];

const INITIAL_STATE: State = [
    0x6745_2301,
    0xefcd_ab89,
    0x98ba_dcfe,
    0x1032_5476,
    0xc3d2_e1f0,
];

/// The states after HMAC's two key blocks.
#[derive(Clone)]
pub(super) struct KeyStates {
    inner: State,
    outer: State,
}

impl KeyStates {
    pub(super) fn new(key: &Block) -> Self {
        let after = |pad: u8| {
            let mut state = INITIAL_STATE;
            compress(&mut state, &[key.map(|byte| byte ^ pad)]);
            state
        };
        Self {
            inner: after(0x36),
            outer: after(0x5c),
        }
    }
}

/// A compression function for `LANES` messages that this CPU can run.
#[derive(Clone, Copy)]
pub(super) struct Kernel<const LANES: usize> {
    /// Takes the same number of blocks for every lane.
    pub(super) compress: fn(&mut States<LANES>, &[&[Block]; LANES]),
    /// With fewer lanes busy than this, the `sha1` crate is faster.
    pub(super) least_busy: usize,
}

impl<const LANES: usize> Kernel<LANES> {
    pub(super) fn pays_for(&self, messages: usize) -> bool {
        messages.min(LANES) >= self.least_busy
    }

    pub(super) fn hmac(&self, key: &KeyStates, messages: &[&[u8]]) -> Vec<Fingerprint> {
        let inner = self.digests(key.inner, messages);
        let inner: Vec<&[u8]> = inner.iter().map(|digest| &digest.0[..]).collect();
        self.digests(key.outer, &inner)
    }

    /// Finishes a hash for each message, from the state after one key block.
    fn digests(&self, start: State, messages: &[&[u8]]) -> Vec<Fingerprint> {
        let mut digests = vec![Fingerprint::MIN; messages.len()];
        let mut waiting = messages
            .iter()
            .enumerate()
            .map(|(index, message)| Job::new(index, message));
        let mut jobs: [Option<Job>; LANES] = std::array::from_fn(|_| waiting.next());
        let mut states: States<LANES> = start.map(|word| [word; LANES]);
        let mut busy = messages.len().min(LANES);
        while busy >= self.least_busy {
            let taken = self.step(&mut states, &jobs);
            for (lane, slot) in jobs.iter_mut().enumerate() {
                let Some(job) = slot else { continue };
                job.advance(taken);
                if job.blocks().is_empty() {
                    let state = std::array::from_fn(|word| {
                        std::mem::replace(&mut states[word][lane], start[word])
                    });
                    digests[job.index] = digest(state);
                    *slot = waiting.next();
                    busy -= usize::from(slot.is_none());
                }
            }
        }
        let running = jobs.into_iter().enumerate();
        let running =
            running.filter_map(|(lane, job)| Some((job?, states.map(|words| words[lane]))));
        for (job, mut state) in running.chain(waiting.map(|job| (job, start))) {
            compress(&mut state, job.body);
            compress(&mut state, &job.tail[job.tail_start..]);
            digests[job.index] = digest(state);
        }
        digests
    }

    /// Compresses as many blocks as every busy lane has in one piece, and returns how many.
    fn step(&self, states: &mut States<LANES>, jobs: &[Option<Job>; LANES]) -> usize {
        let pieces = jobs.iter().flatten().map(Job::blocks);
        let shortest = pieces.min_by_key(|blocks| blocks.len()).unwrap_or_default();
        // An idle lane repeats another's work, and its state is never read.
        let blocks = std::array::from_fn(|lane| match &jobs[lane] {
            Some(job) => &job.blocks()[..shortest.len()],
            None => shortest,
        });
        (self.compress)(states, &blocks);
        shortest.len()
    }
}

/// What is left of one message: its whole blocks in place, then a padded copy of its end.
struct Job<'a> {
    index: usize,
    body: &'a [Block],
    tail: [Block; 2],
    tail_start: usize,
}

impl<'a> Job<'a> {
    fn new(index: usize, message: &'a [u8]) -> Self {
        let (body, rest) = message.as_chunks();
        // The end needs room for a marker byte and a 64-bit length.
        let tail_start = usize::from(rest.len() + 9 <= size_of::<Block>());
        let mut tail = [[0; 64]; 2];
        tail[tail_start][..rest.len()].copy_from_slice(rest);
        tail[tail_start][rest.len()] = 0x80;
        let bits = 8 * (size_of::<Block>() as u64 + message.len() as u64);
        tail[1][56..].copy_from_slice(&bits.to_be_bytes());
        Self {
            index,
            body,
            tail,
            tail_start,
        }
    }

    /// The next blocks that lie together. Empty once the message is done.
    fn blocks(&self) -> &[Block] {
        if self.body.is_empty() {
            &self.tail[self.tail_start..]
        } else {
            self.body
        }
    }

    fn advance(&mut self, blocks: usize) {
        if self.body.is_empty() {
            self.tail_start += blocks;
        } else {
            self.body = &self.body[blocks..];
        }
    }
}

fn digest(state: State) -> Fingerprint {
    bytemuck::cast(state.map(u32::to_be_bytes))
}
