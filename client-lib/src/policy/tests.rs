use std::collections::HashSet;

use super::*;
use crate::{
    chunk::{
        Algorithm, MAX_CHUNK_BYTES, Settings, Splitter,
        testing::{SECRET, cuts, random_bytes},
    },
    hash::Fingerprinter,
};

/// A chunk's fingerprint and length.
type Emitted = (Fingerprint, u32);

pub(crate) struct Stream(Vec<Small>);

impl Stream {
    pub(crate) fn new(settings: &Settings, mut bytes: &[u8]) -> Self {
        let fingerprinter = Fingerprinter::new(settings.hash, &SECRET);
        let cuts = cuts(&Splitter::new(settings, &SECRET).unwrap(), bytes);
        let small = |cut: Cut| {
            Small::new(
                cut,
                fingerprinter.hash(bytes.split_off(..cut.length as usize).unwrap()),
            )
        };
        Self(cuts.into_iter().map(small).collect())
    }

    /// One small chunk for each letter, none a resynchronisation point. `|` ends a big chunk.
    fn spelled(letters: &str) -> Self {
        let mut smalls = Vec::<Small>::new();
        for letter in letters.bytes() {
            if letter == b'|' {
                smalls.last_mut().unwrap().end = End::Big;
            } else {
                let mut fingerprint = Fingerprint([1; 20]);
                fingerprint.0[0] = letter;
                smalls.push(Small {
                    fingerprint,
                    length: 1,
                    end: End::Small,
                });
            }
        }
        smalls.last_mut().unwrap().end = End::Stream;
        Self(smalls)
    }
}

/// Drives the product as a pipeline would: all proposals first, and each answered only for its own candidates.
pub(crate) fn chunks_in_windows(
    settings: &Settings,
    streams: &[Stream],
    window: usize,
) -> Vec<Emitted> {
    let smalls: Vec<Small> = streams.iter().flat_map(|stream| stream.0.clone()).collect();
    let mut proposer =
        Proposer::with_settings(settings, Fingerprinter::new(settings.hash, &SECRET));
    let proposals: Vec<_> = smalls
        .chunks(window)
        .map(|new| proposer.propose(new))
        .collect();
    let (mut decider, mut index) = (Decider::new(), HashSet::new());
    let (mut emitted, mut covered) = (Vec::new(), Vec::new());
    for proposal in &proposals {
        let answers = proposal
            .candidates()
            .iter()
            .map(|candidate| (*candidate, index.contains(candidate)));
        let answers: hashbrown::HashMap<_, _> = answers.collect();
        for chunk in decider.decide(proposal, |candidate| answers[candidate]) {
            assert!(answers.contains_key(&chunk.fingerprint));
            let (last, others) = proposal.smalls()[chunk.smalls.clone()]
                .split_last()
                .unwrap();
            assert_eq!(chunk.last, last.end == End::Stream);
            assert!(others.iter().all(|small| small.end != End::Stream));
            covered.extend_from_slice(&proposal.smalls()[chunk.smalls]);
            index.insert(chunk.fingerprint);
            emitted.push((chunk.fingerprint, chunk.length));
        }
    }
    assert_eq!(covered, smalls);
    emitted
}

/// The paper's figures, asking a store one question at a time.
struct OneAtATime {
    fingerprinter: Fingerprinter,
    store: HashSet<Fingerprint>,
    emitted: Vec<Emitted>,
}

impl OneAtATime {
    fn run(settings: &Settings, streams: &[Stream]) -> Vec<Emitted> {
        let fingerprinter = Fingerprinter::new(settings.hash, &SECRET);
        let mut this = Self {
            fingerprinter,
            store: HashSet::new(),
            emitted: Vec::new(),
        };
        for Stream(smalls) in streams {
            match settings.policy {
                Policy::None => this.emit_smalls(smalls),
                Policy::Sliced => this.sliced(smalls),
                Policy::BreakApart => this.figure_1(smalls),
                Policy::KFixed | Policy::KVar => this.figure_3(smalls, settings),
            }
        }
        this.emitted
    }

    fn name(&self, run: &[Small]) -> Fingerprint {
        self.fingerprinter.combine(
            &run.iter()
                .map(|small| small.fingerprint)
                .collect::<Vec<_>>(),
        )
    }

    fn stored(&self, run: &[Small]) -> bool {
        self.store.contains(&self.name(run))
    }

    fn emit(&mut self, run: &[Small]) {
        self.store.insert(self.name(run));
        self.emitted
            .push((self.name(run), run.iter().map(|small| small.length).sum()));
    }

    fn emit_smalls(&mut self, smalls: &[Small]) {
        smalls.chunks(1).for_each(|small| self.emit(small));
    }

    fn sliced(&mut self, mut rest: &[Small]) {
        while rest.len() > 24 {
            let last = (7..24).max_by_key(|&at| rest[at].fingerprint).unwrap();
            self.emit(rest.split_off(..=last).unwrap());
        }
        if !rest.is_empty() {
            self.emit(rest);
        }
    }

    fn figure_1(&mut self, smalls: &[Small]) {
        let bigs: Vec<_> = smalls
            .split_inclusive(|small| small.end != End::Small)
            .collect();
        let mut previous = false;
        for (at, big) in bigs.iter().enumerate() {
            let duplicate = self.stored(big);
            if !duplicate && (previous || bigs.get(at + 1).is_some_and(|next| self.stored(next))) {
                self.emit_smalls(big);
            } else {
                self.emit(big);
            }
            previous = duplicate;
        }
    }

    fn figure_3(&mut self, mut rest: &[Small], settings: &Settings) {
        let (k, variable) = (usize::from(settings.k), settings.policy == Policy::KVar);
        let level = |small: &Small| {
            u16::from(small.fingerprint.0[18]) << 8 | u16::from(small.fingerprint.0[19])
        };
        let full = |smalls: &[Small]| {
            let point = smalls
                .iter()
                .take(k)
                .position(|small| settings.resync > 0 && level(small) % settings.resync == 0);
            point.map_or(k.min(smalls.len()), |at| at + 1)
        };
        let mut previous = false;
        while !rest.is_empty() {
            let further = if settings.long_lookahead {
                full(&rest[full(rest)..]).saturating_sub(1)
            } else {
                0
            };
            let duplicate = (0..=(full(rest) + further).min(rest.len() - 1)).find_map(|start| {
                let longest = full(&rest[start..]);
                let mut lengths = (if variable { 1 } else { longest }..=longest).rev();
                Some((
                    start,
                    lengths.find(|length| self.stored(&rest[start..start + length]))?,
                ))
            });
            let fresh = if previous {
                (full(rest), 0)
            } else {
                (0, full(rest))
            };
            let (smalls, big) = duplicate.unwrap_or(fresh);
            self.emit_smalls(rest.split_off(..smalls).unwrap());
            if big > 0 {
                self.emit(rest.split_off(..big).unwrap());
            }
            previous = duplicate.is_some();
        }
    }
}

/// Edited generations, with repeats close enough to fall in one window, and tiny files between them.
fn generations(seed: u64) -> Vec<Vec<u8>> {
    let repeated = random_bytes(seed, 9000);
    let mut file = [
        random_bytes(seed + 100, 60_000),
        repeated.repeat(4),
        vec![0; 9000],
    ]
    .concat();
    let mut files = Vec::new();
    for edit in random_bytes(seed + 200, 40).chunks(10) {
        files.extend([
            file.clone(),
            edit.to_vec(),
            file[..usize::from(edit[0]) * 20].to_vec(),
        ]);
        for &place in &edit[..3] {
            let at = usize::from(place) * 350;
            file.splice(at..at + 300, edit.repeat(usize::from(place)));
        }
    }
    files
}

#[test]
fn lookahead_decides_as_asking_one_at_a_time_does() {
    for (seed, chunker) in (0..).zip([
        Algorithm::RamWord,
        Algorithm::Ram,
        Algorithm::Tttd,
        Algorithm::Fixed,
    ]) {
        let variants = [
            (8, 64, false, 8),
            (2, 0, true, 2),
            (5, 7, true, 3),
            (32, 300, false, 64),
        ];
        let all = Policy::ALL
            .iter()
            .flat_map(|&policy| variants.map(|variant| (policy, variant)));
        for (policy, (k, resync, long_lookahead, factor)) in all {
            let settings = Settings {
                chunker,
                policy,
                size: 256,
                k,
                resync,
                long_lookahead,
                factor,
                ..Settings::default()
            }
            .fitted();
            let streams: Vec<_> = generations(seed)
                .iter()
                .map(|file| Stream::new(&settings, file))
                .collect();
            let expected = OneAtATime::run(&settings, &streams);
            for window in [1, 7, 16, 100, usize::MAX] {
                let actual = chunks_in_windows(&settings, &streams, window);
                assert!(actual == expected, "{settings:?}, windows of {window}");
            }
        }
    }
}

/// The lengths that the last of `streams` is stored in.
fn last_stream(policy: Policy, streams: &[&str]) -> Vec<u32> {
    last_stream_under(
        Settings {
            policy,
            ..Settings::default()
        },
        streams,
    )
}

fn last_stream_under(settings: Settings, streams: &[&str]) -> Vec<u32> {
    let streams: Vec<_> = streams
        .iter()
        .map(|letters| Stream::spelled(letters))
        .collect();
    let before = chunks_in_windows(&settings, &streams[..streams.len() - 1], 5).len();
    chunks_in_windows(&settings, &streams, 5)[before..]
        .iter()
        .map(|&(_, length)| length)
        .collect()
}

#[test]
fn break_apart_breaks_only_beside_a_duplicate() {
    assert_eq!(last_stream(Policy::BreakApart, &["ab|cd|ef"]), [2, 2, 2]);
    assert_eq!(
        last_stream(Policy::BreakApart, &["ab|cd", "ab|12|34|56|cd"]),
        [2, 1, 1, 2, 1, 1, 2]
    );
}

#[test]
fn k_fixed_brackets_a_change_and_k_var_knows_the_brackets_again() {
    let (old, new) = ("abcdefghijklmnopqrstuvwx", "abcdefghijk!lmnopqrstuvwx");
    assert_eq!(last_stream(Policy::KFixed, &[old]), [8, 8, 8]);
    assert_eq!(
        last_stream(Policy::KFixed, &[old, new]),
        [8, 1, 1, 1, 1, 1, 1, 1, 1, 1, 8]
    );
    assert_eq!(last_stream(Policy::KFixed, &[old, new, "ijk!?"]), [5]);
    assert_eq!(last_stream(Policy::KVar, &[old, new, "ijk!?"]), [1; 5]);
    assert_eq!(last_stream(Policy::KVar, &["abc", "abcde"]), [3, 1, 1]);
}

#[test]
fn the_long_lookahead_lets_more_small_chunks_precede_a_duplicate() {
    let lengths = |long_lookahead, new| {
        let settings = Settings {
            policy: Policy::KFixed,
            k: 3,
            long_lookahead,
            ..Settings::default()
        };
        last_stream_under(settings, &["abc", new])
    };
    assert_eq!(lengths(false, "12345abc"), [3, 1, 1, 3]);
    assert_eq!(lengths(true, "12345abc"), [1, 1, 1, 1, 1, 3]);
    assert_eq!(lengths(true, "123456abc"), [3, 1, 1, 1, 3]);
}

#[test]
fn no_run_is_longer_than_the_limit() {
    let bytes = random_bytes(1, 9 << 20);
    for &policy in Policy::ALL {
        for chunker in [Algorithm::WholeFile, Algorithm::RamWord] {
            let settings = Settings {
                chunker,
                policy,
                size: 400_000,
                ..Settings::default()
            };
            let streams = [Stream::new(&settings, &bytes)];
            let chunks = chunks_in_windows(&settings, &streams, 1);
            assert!(
                chunks
                    .iter()
                    .all(|&(_, length)| length as usize <= MAX_CHUNK_BYTES),
                "{settings:?}"
            );
            assert_eq!(chunks, chunks_in_windows(&settings, &streams, usize::MAX));
        }
    }
}
