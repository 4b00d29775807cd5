mod golden;
mod twins;

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

use super::{
    chunker::Chunker,
    testing::{SECRET, cuts, random_bytes},
    vectors::Vectors,
    *,
};

fn plain(chunker: Algorithm, size: u32) -> Settings {
    Settings {
        chunker,
        size,
        policy: Policy::None,
        ..Settings::default()
    }
}

fn lengths(settings: &Settings, stream: &[u8]) -> Vec<usize> {
    let cuts = cuts(&Splitter::new(settings, &SECRET).unwrap(), stream);
    cuts.iter().map(|cut| cut.length as usize).collect()
}

/// The least and greatest length of any chunk but a stream's last, as the manual states them.
fn bounds(settings: &Settings) -> (usize, usize) {
    let size = settings.size as usize;
    let rabin_max = if settings.backup_levels > 0 {
        size * 28 / 10
    } else {
        16 * size
    };
    let (ram, word) = (extremum::ram_window(size), size * 4 / 7);
    match settings.chunker {
        Algorithm::WholeFile => (MAX_CHUNK_BYTES, MAX_CHUNK_BYTES),
        Algorithm::Fixed => (size, size),
        Algorithm::Bsw => (48, rabin_max),
        Algorithm::Scm => (size * 46 / 100, rabin_max),
        Algorithm::Bfs => (48, size * 28 / 10),
        Algorithm::Td => (48, size * 215 / 100),
        Algorithm::Tttd => (size * 46 / 100, size * 28 / 10),
        Algorithm::Ae => (extremum::ae_window(size) + 1, 16 * size),
        Algorithm::Lmc => (extremum::lmc_window(size) + 1, 16 * size),
        Algorithm::Ram => (ram + 1, 16 * size),
        Algorithm::Raml => (ram + 1, 4 * ram),
        Algorithm::RamWord => (word + 1, 3 * word),
        Algorithm::FastCdc => ((size / 4) & !1, 4 * size),
        Algorithm::MinCdc => (size / 2, size + size / 2),
    }
}

/// Stretches of noise, few-valued noise, short periods and slopes: the last three make ties and misses.
fn streams() -> impl Strategy<Value = Vec<u8>> {
    let stretch = (0..4, any::<u64>(), 0..6000_usize, 1..70_usize).prop_map(
        |(kind, seed, length, period)| {
            let noise = random_bytes(seed, length + period);
            let byte = |at: usize| match kind {
                0 => noise[at],
                1 => noise[at] % period as u8,
                2 => noise[at % period],
                _ => (at / period) as u8,
            };
            (0..length).map(byte).collect::<Vec<_>>()
        },
    );
    prop::collection::vec(stretch, 0..8).prop_map(|stretches| stretches.concat())
}

/// Settings for every chunker.
fn every_chunker() -> impl Strategy<Value = Vec<Settings>> {
    (256..2000_u32, 0..=4_u8).prop_map(|(size, levels)| {
        let settings = |&chunker: &Algorithm| Settings {
            backup_levels: if chunker.is_rabin() { levels } else { 0 },
            ..plain(chunker, size)
        };
        Algorithm::ALL.iter().map(settings).collect()
    })
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn chunks_add_up_and_keep_their_bounds(all in every_chunker(), stream in streams()) {
        for settings in all {
            let (lengths, (min, max)) = (lengths(&settings, &stream), bounds(&settings));
            prop_assert_eq!(lengths.iter().sum::<usize>(), stream.len());
            if let Some((last, others)) = lengths.split_last() {
                prop_assert!((1..=max).contains(last), "{settings:?}");
                prop_assert!(others.iter().all(|length| (min..=max).contains(length)), "{settings:?}");
            }
        }
    }

    #[test]
    fn read_sizes_do_not_matter(
        all in every_chunker(),
        stream in streams(),
        reads in prop::collection::vec(prop_oneof![1..4_usize, 1..9000_usize], 1..5),
        policy in prop::sample::select(vec![Policy::None, Policy::BreakApart]),
    ) {
        // Long enough to pass every lookahead but `whole-file`'s, at the smaller sizes.
        let stream = stream.repeat(4);
        for settings in all {
            let splitter = Splitter::new(&Settings { policy, ..settings }, &SECRET).unwrap();
            let (mut found, mut consumed, mut read) = (Vec::new(), 0, 0);
            for length in reads.iter().cycle() {
                read = stream.len().min(read + length);
                consumed += splitter.split(&stream[consumed..read], false, &mut found);
                prop_assert!(read - consumed <= splitter.lookahead_bytes());
                if read == stream.len() {
                    break;
                }
            }
            splitter.split(&stream[consumed..], true, &mut found);
            let stream_ends = found.iter().position(|cut| cut.end == End::Stream);
            prop_assert_eq!(stream_ends, found.len().checked_sub(1));
            prop_assert_eq!(found, cuts(&splitter, &stream), "{:?}", settings);
        }
    }

    #[test]
    fn every_instruction_set_agrees_with_the_scalar_twin(all in every_chunker(), stream in streams()) {
        for settings in all {
            let mut chunker = Chunker::new(&settings, &SECRET, 16 * settings.size as usize);
            let mut rest = &stream[..];
            while !rest.is_empty() {
                let Some(expected) = twins::first_length(&settings, rest, bounds(&settings).1) else { break };
                for vectors in Vectors::available() {
                    chunker.vectors = vectors;
                    prop_assert_eq!(chunker.first_length(rest), expected, "{:?} {:?}", settings, vectors);
                }
                rest = &rest[expected..];
            }
        }
    }
}

#[test]
fn ram_word_agrees_with_its_twin_wherever_a_stream_ends() {
    let settings = plain(Algorithm::RamWord, 512);
    let mut chunker = Chunker::new(&settings, &SECRET, 0);
    for (seed, length) in (0..8).flat_map(|seed| (1..900).map(move |length| (seed, length))) {
        let stream = random_bytes(seed, length);
        let expected = twins::first_length(&settings, &stream, bounds(&settings).1);
        for vectors in Vectors::available() {
            chunker.vectors = vectors;
            assert_eq!(
                Some(chunker.first_length(&stream)),
                expected,
                "{vectors:?}, {length} bytes"
            );
        }
    }
}

#[test]
fn means_on_random_data_are_near_the_size() {
    let stream = random_bytes(1, 4 << 20);
    for &chunker in Algorithm::ALL
        .iter()
        .filter(|&&chunker| chunker != Algorithm::WholeFile)
    {
        for size in [256, 1024, 8192] {
            let mean = stream.len() as f64 / lengths(&plain(chunker, size), &stream).len() as f64;
            assert!(
                (0.85..1.3).contains(&(mean / f64::from(size))),
                "{chunker} at {size}: {mean}"
            );
        }
    }
}

#[test]
fn a_window_of_770_gives_the_means_in_the_ram_paper() {
    let stream = random_bytes(2, 64 << 20);
    assert_eq!(
        (extremum::ram_window(1026), extremum::ae_window(1000)),
        (770, 770)
    );
    for (chunker, size, published) in [
        (Algorithm::Ram, 1026, 1016.0),
        (Algorithm::Ae, 1000, 1029.0),
    ] {
        let mean = stream.len() as f64 / lengths(&plain(chunker, size), &stream).len() as f64;
        println!("{chunker}: {mean:.0}");
        assert!((mean / published - 1.0).abs() < 0.03, "{chunker}: {mean}");
    }
}

/// At the largest size, a window read afresh at each position would make 10^12 steps, and never finish.
#[test]
fn zeros_short_periods_and_slopes_stay_linear() {
    let patterns: [fn(usize) -> u8; 6] = [
        |_| 0,
        |at| if at == 0 { 255 } else { 0 },
        |at| (at % 3) as u8,
        |at| at as u8,
        |at| (at / 20_000) as u8,
        |at| !(at / 20_000) as u8,
    ];
    for pattern in patterns {
        let stream: Vec<u8> = (0..5 << 20).map(pattern).collect();
        for &chunker in Algorithm::ALL {
            let settings = plain(chunker, 1 << 20);
            let lengths = lengths(&settings, &stream);
            assert_eq!(lengths.iter().sum::<usize>(), stream.len());
            assert!(
                lengths.iter().all(|&length| length <= MAX_CHUNK_BYTES),
                "{chunker}"
            );
        }
    }
}

#[test]
fn the_secret_moves_the_cuts_of_chunkers_that_hash() {
    let stream = random_bytes(3, 50_000);
    for chunker in [
        Algorithm::RamWord,
        Algorithm::Tttd,
        Algorithm::FastCdc,
        Algorithm::MinCdc,
    ] {
        let under = |secret| {
            cuts(
                &Splitter::new(&plain(chunker, 1024), &secret).unwrap(),
                &stream,
            )
        };
        assert_ne!(under([1; 32]), under([2; 32]), "{chunker}");
    }
}

#[test]
fn bad_settings_are_refused_with_the_way_out() {
    let refusal = |settings: Settings| Splitter::new(&settings, &SECRET).err().unwrap().to_string();
    for size in [0, 255, (1 << 20) + 1, u32::MAX] {
        assert!(refusal(plain(Algorithm::Fixed, size)).contains("256 bytes to 1 MiB"));
    }
    assert!(
        refusal(Settings {
            backup_levels: 5,
            ..plain(Algorithm::Tttd, 256)
        })
        .contains("up to 4")
    );
    assert!(
        refusal(Settings {
            backup_levels: 1,
            ..Settings::default()
        })
        .contains("ram-word takes no")
    );
    let unknown = "slice\x1b".parse::<Policy>().unwrap_err().to_string();
    assert_eq!(
        unknown,
        r#"no policy is named "slice\u{1b}"; choose one of none, break-apart, k-fixed, k-var, sliced"#
    );
}
