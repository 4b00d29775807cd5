//! Every fuzz target, on seeded mutations of its samples.

use std::thread;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};
use tenprint_fuzz::{TARGETS, Target};

/// Bytes at the edges of numbers, and those that paths give a meaning.
const TELLING_BYTES: [u8; 8] = [0, 1, 2, 0x7f, 0x80, 0xff, b'.', b'/'];

fn mutate(input: &mut Vec<u8>, random: &mut Xoshiro256PlusPlus) {
    let start = random.random_range(0..=input.len());
    let mut stretch =
        |most: usize| start..random.random_range(start..=input.len().min(start + most));
    let (short, long) = (stretch(2), stretch(32));
    let telling = *TELLING_BYTES.choose(random).unwrap();
    match (random.random_range(0..10), input.get_mut(start)) {
        (0..3, Some(byte)) => *byte ^= 1 << random.random_range(0..8),
        (3..6, Some(byte)) => *byte = telling,
        (6, _) => input[long].fill(telling),
        (7, _) => drop(input.splice(short, [random.random()])),
        (8, _) => drop(input.splice(start..start, input[long].to_vec())),
        _ => input.truncate(start),
    }
}

/// Prints the input under test if it causes a panic.
struct Witness<'a>(&'a [u8]);

impl Drop for Witness<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the input was b\"{}\"", self.0.escape_ascii());
        }
    }
}

fn survives(target: &Target, cases: usize) {
    let check = |input: &[u8]| (target.check)(Witness(input).0);
    let samples = (target.samples)();
    for (number, sample) in samples.iter().enumerate() {
        assert!(check(sample), "sample {number} is refused");
    }
    let (mut random, mut accepted) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
    for _ in 0..cases {
        let mut input = samples.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(1..4) {
            mutate(&mut input, &mut random);
        }
        accepted += usize::from(check(&input));
    }
    // Otherwise something in front of the parser, such as a checksum, decides them all.
    let expected = cases / 50..cases - cases / 50;
    assert!(expected.contains(&accepted), "{accepted} of {cases} passed");
}

#[test]
fn every_target_survives() {
    let survives = |target: &'static Target| {
        // These write files, or check every flag of the program.
        let is_slow = ["pages", "manifest", "summary", "profile", "aws"].contains(&target.name);
        let thread = thread::Builder::new().name(target.name.into());
        (thread.spawn(move || survives(target, if is_slow { 500 } else { 10_000 }))).unwrap()
    };
    let threads = Vec::from_iter(TARGETS.iter().map(survives));
    let failed = threads.into_iter().filter_map(|it| it.join().err());
    assert_eq!(failed.count(), 0);
}
