//! Every fuzz target, on seeded mutations of its samples.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};
use tenprint_fuzz::Target;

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
        if std::thread::panicking() {
            eprintln!("the input was b\"{}\"", self.0.escape_ascii());
        }
    }
}

fn survives(name: &str, cases: usize) {
    let target = Target::named(name).unwrap();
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
fn wire_messages() {
    survives("wire", 20_000);
}

#[test]
fn page_files() {
    survives("pages", 500);
}

#[test]
fn manifests() {
    survives("manifest", 500);
}

#[test]
fn container_tables() {
    survives("table", 20_000);
}

#[test]
fn recipes() {
    survives("recipe", 20_000);
}

#[test]
fn listings() {
    survives("listing", 20_000);
}
