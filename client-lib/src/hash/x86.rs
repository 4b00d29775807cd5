//! SHA-1's compression function (FIPS 180-4, section 6.1.2) on 16 or 8 lanes.

use super::lanes::Kernel;

/// Each lane starts a new stream every few KiB, too often for the hardware's own prefetch.
const PREFETCH_BYTES: usize = 256;

/// The 16-lane kernel, if this CPU has it.
pub(super) fn avx512() -> Option<Kernel<16>> {
    let present = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    present.then(|| Kernel {
        // SAFETY: the features that it is compiled for were detected above.
        compress: |states, blocks| unsafe { wide::compress(states, blocks) },
        // With SHA extensions the crate is about four times as fast as without.
        least_busy: if is_x86_feature_detected!("sha") {
            10
        } else {
            3
        },
    })
}

/// The 8-lane kernel, if this CPU has it.
pub(super) fn avx2() -> Option<Kernel<8>> {
    is_x86_feature_detected!("avx2").then(|| Kernel {
        // SAFETY: the feature that it is compiled for was detected above.
        compress: |states, blocks| unsafe { narrow::compress(states, blocks) },
        // SHA extensions do the work of about four lanes.
        least_busy: if is_x86_feature_detected!("sha") {
            5
        } else {
            3
        },
    })
}

/// Rounds with one constant and one mixing function. They are spelled out so that
/// the schedule's indices are constants, and it stays in registers.
macro_rules! rounds {
    ($state:ident, $schedule:ident, $mix:ident, $constant:literal: $($round:literal)+) => {$(
        if $round >= 16 {
            let older = parity($schedule[$round % 16], $schedule[($round + 2) % 16], $schedule[($round + 8) % 16]);
            $schedule[$round % 16] = rotate::<1, 31>(xor(older, $schedule[($round + 13) % 16]));
        }
        let [a, b, c, d, e] = $state;
        let input = add(e, add($schedule[$round % 16], splat(u32::cast_signed($constant))));
        $state = [add(rotate::<5, 27>(a), add($mix(b, c, d), input)), a, rotate::<30, 2>(b), c, d];
    )+};
}

/// Defines `compress` from a module's `Vector` and its operations.
macro_rules! compress {
    ($features:literal) => {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

        use crate::{hash::{lanes::{Block, States}, x86::{PREFETCH_BYTES}}};

        const LANES: usize = size_of::<Vector>() / size_of::<u32>();

        #[target_feature(enable = $features)]
        pub(super) fn compress(states: &mut States<LANES>, blocks: &[&[Block]; LANES]) {
            // SAFETY: both types have the same size, and any bits are valid in both.
            let mut sums = unsafe { std::mem::transmute::<States<LANES>, [Vector; 5]>(*states) };
            for index in 0..blocks[0].len() {
                let mut schedule = load(blocks, index);
                let mut state = sums;
                rounds!(state, schedule, choose, 0x5a82_7999: 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19);
                rounds!(state, schedule, parity, 0x6ed9_eba1: 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39);
                rounds!(state, schedule, majority, 0x8f1b_bcdc: 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59);
                rounds!(state, schedule, parity, 0xca62_c1d6: 60 61 62 63 64 65 66 67 68 69 70 71 72 73 74 75 76 77 78 79);
                for (sum, word) in sums.iter_mut().zip(state) {
                    *sum = add(*sum, word);
                }
            }
            // SAFETY: as above.
            *states = unsafe { std::mem::transmute::<[Vector; 5], States<LANES>>(sums) };
        }

        /// Reads one vector of big-endian words from block `index` of four lanes, and
        /// transposes each 128-bit part: result `j` has word `j` of that part from all four.
        #[inline]
        #[target_feature(enable = $features)]
        fn load_four(lanes: &[&[Block]], index: usize, offset: usize) -> [Vector; 4] {
            let byte_swap = repeat(_mm_set_epi64x(0x0c0d_0e0f_0809_0a0b, 0x0405_0607_0001_0203));
            let mut rows = [byte_swap; 4];
            for (row, lane) in rows.iter_mut().zip(lanes) {
                let bytes = &lane[index][offset..][..size_of::<Vector>()];
                // SAFETY: `bytes` is one vector long, and any bits are a valid vector.
                let words = unsafe { bytes.as_ptr().cast::<Vector>().read_unaligned() };
                _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(PREFETCH_BYTES).cast());
                *row = shuffle_bytes(words, byte_swap);
            }
            let [a, b, c, d] = rows;
            let (ab_low, ab_high) = (low_words(a, b), high_words(a, b));
            let (cd_low, cd_high) = (low_words(c, d), high_words(c, d));
            [
                low_pairs(ab_low, cd_low),
                high_pairs(ab_low, cd_low),
                low_pairs(ab_high, cd_high),
                high_pairs(ab_high, cd_high),
            ]
        }
    };
}

mod wide {
    use std::arch::x86_64::{
        __m512i as Vector, _mm_set_epi64x, _mm512_add_epi32 as add,
        _mm512_broadcast_i32x4 as repeat, _mm512_rol_epi32, _mm512_set1_epi32 as splat,
        _mm512_shuffle_epi8 as shuffle_bytes, _mm512_shuffle_i32x4 as shuffle_parts,
        _mm512_ternarylogic_epi32 as by_truth_table, _mm512_unpackhi_epi32 as high_words,
        _mm512_unpackhi_epi64 as high_pairs, _mm512_unpacklo_epi32 as low_words,
        _mm512_unpacklo_epi64 as low_pairs, _mm512_xor_si512 as xor,
    };

    compress!("avx512f,avx512bw");

    /// Word `j` of every lane's block, for each `j`.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn load(blocks: &[&[Block]; LANES], index: usize) -> [Vector; 16] {
        let a = load_four(&blocks[..4], index, 0);
        let b = load_four(&blocks[4..8], index, 0);
        let c = load_four(&blocks[8..12], index, 0);
        let d = load_four(&blocks[12..], index, 0);
        let mut words = [splat(0); 16];
        for j in 0..4 {
            let (ab_low, ab_high) = (
                shuffle_parts::<0x44>(a[j], b[j]),
                shuffle_parts::<0xee>(a[j], b[j]),
            );
            let (cd_low, cd_high) = (
                shuffle_parts::<0x44>(c[j], d[j]),
                shuffle_parts::<0xee>(c[j], d[j]),
            );
            words[j] = shuffle_parts::<0x88>(ab_low, cd_low);
            words[j + 4] = shuffle_parts::<0xdd>(ab_low, cd_low);
            words[j + 8] = shuffle_parts::<0x88>(ab_high, cd_high);
            words[j + 12] = shuffle_parts::<0xdd>(ab_high, cd_high);
        }
        words
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn rotate<const LEFT: i32, const RIGHT: i32>(x: Vector) -> Vector {
        _mm512_rol_epi32::<LEFT>(x)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn choose(x: Vector, y: Vector, z: Vector) -> Vector {
        by_truth_table::<0xca>(x, y, z)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn parity(x: Vector, y: Vector, z: Vector) -> Vector {
        by_truth_table::<0x96>(x, y, z)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn majority(x: Vector, y: Vector, z: Vector) -> Vector {
        by_truth_table::<0xe8>(x, y, z)
    }
}

mod narrow {
    use std::arch::x86_64::{
        __m256i as Vector, _mm_set_epi64x, _mm256_add_epi32 as add, _mm256_and_si256 as and,
        _mm256_broadcastsi128_si256 as repeat, _mm256_or_si256 as or,
        _mm256_permute2x128_si256 as shuffle_parts, _mm256_set1_epi32 as splat,
        _mm256_shuffle_epi8 as shuffle_bytes, _mm256_slli_epi32, _mm256_srli_epi32,
        _mm256_unpackhi_epi32 as high_words, _mm256_unpackhi_epi64 as high_pairs,
        _mm256_unpacklo_epi32 as low_words, _mm256_unpacklo_epi64 as low_pairs,
        _mm256_xor_si256 as xor,
    };

    compress!("avx2");

    /// Word `j` of every lane's block, for each `j`.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn load(blocks: &[&[Block]; LANES], index: usize) -> [Vector; 16] {
        let mut words = [splat(0); 16];
        for first in [0, 8] {
            let a = load_four(&blocks[..4], index, 4 * first);
            let b = load_four(&blocks[4..], index, 4 * first);
            for j in 0..4 {
                words[first + j] = shuffle_parts::<0x20>(a[j], b[j]);
                words[first + j + 4] = shuffle_parts::<0x31>(a[j], b[j]);
            }
        }
        words
    }

    /// `RIGHT` is `32 - LEFT`, which a constant parameter cannot compute.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn rotate<const LEFT: i32, const RIGHT: i32>(x: Vector) -> Vector {
        or(_mm256_slli_epi32::<LEFT>(x), _mm256_srli_epi32::<RIGHT>(x))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn choose(x: Vector, y: Vector, z: Vector) -> Vector {
        xor(z, and(x, xor(y, z)))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn parity(x: Vector, y: Vector, z: Vector) -> Vector {
        xor(xor(x, y), z)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn majority(x: Vector, y: Vector, z: Vector) -> Vector {
        or(and(x, y), and(z, or(x, y)))
    }
}
