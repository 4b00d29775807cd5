//! `ram-word`'s two scans for AVX2 and AVX-512.
//!
//! Four loads, each one byte further on, hold every word of a block between them.

/// How far ahead to ask for memory. The hardware's own prefetch stops at each page.
const PREFETCH_BYTES: usize = 4096;

/// Defines `cut` from a module's `Vector`, `splat`, `multiply`, `max`, `reduce` and `at_least`.
macro_rules! scans {
    ($feature:literal) => {
        use crate::chunk::ram_word::{self as portable, OVERLAP_BYTES, x86::PREFETCH_BYTES};

        type Block = [u8; BLOCK_WORDS + OVERLAP_BYTES];

        #[target_feature(enable = $feature)]
        pub(in crate::chunk) fn cut(data: &[u8], window: usize, multiplier: u32) -> Option<usize> {
            portable::search(
                data,
                window,
                |bytes| greatest(bytes, multiplier),
                |bytes, least| first_at_least(bytes, multiplier, least),
            )
        }

        #[inline]
        #[target_feature(enable = $feature)]
        fn greatest(mut bytes: &[u8], multiplier: u32) -> u32 {
            let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) else {
                return portable::greatest(bytes, multiplier);
            };
            let multiplier = splat(multiplier);
            // The blocks between these two are aligned, and may overlap them.
            let mut lanes = max(
                greatest_lanes(first, multiplier),
                greatest_lanes(last, multiplier),
            );
            bytes = &bytes[BLOCK_WORDS - bytes.as_ptr().addr() % BLOCK_WORDS..];
            while let Some((block, [_, ..])) = bytes.split_first_chunk() {
                lanes = max(lanes, greatest_lanes(block, multiplier));
                bytes = &bytes[BLOCK_WORDS..];
            }
            reduce(lanes)
        }

        #[inline]
        #[target_feature(enable = $feature)]
        fn greatest_lanes(block: &Block, multiplier: Vector) -> Vector {
            _mm_prefetch::<_MM_HINT_T0>(block.as_ptr().wrapping_add(PREFETCH_BYTES).cast());
            let [a, b, c, d] = values(block, multiplier);
            max(max(a, b), max(c, d))
        }

        #[inline]
        #[target_feature(enable = $feature)]
        fn first_at_least(bytes: &[u8], multiplier: u32, least: u32) -> Option<usize> {
            let mut start = 0;
            while let Some(block) = bytes[start..].first_chunk() {
                let mut first = BLOCK_WORDS;
                for (shift, lanes) in values(block, splat(multiplier)).into_iter().enumerate() {
                    let lane = at_least(lanes, splat(least)).trailing_zeros() as usize;
                    first = first.min(4 * lane + shift);
                }
                if first < BLOCK_WORDS {
                    return Some(start + first);
                }
                start += BLOCK_WORDS;
            }
            Some(start + portable::first_at_least(&bytes[start..], multiplier, least)?)
        }

        #[inline]
        #[target_feature(enable = $feature)]
        fn values(block: &Block, multiplier: Vector) -> [Vector; 4] {
            let mut values = [multiplier; 4];
            for (shift, value) in values.iter_mut().enumerate() {
                // SAFETY: a vector is `BLOCK_WORDS` bytes, any of which are valid,
                // and `shift` is at most `OVERLAP_BYTES`, so it lies inside `block`.
                let words = unsafe { block.as_ptr().add(shift).cast::<Vector>().read_unaligned() };
                *value = multiply(words, multiplier);
            }
            values
        }
    };
}

pub(super) mod avx512 {
    use std::arch::x86_64::{
        __m512i as Vector, _MM_HINT_T0, _mm_prefetch, _mm512_cmpge_epu32_mask as at_least,
        _mm512_max_epu32 as max, _mm512_mullo_epi32 as multiply, _mm512_reduce_max_epu32 as reduce,
        _mm512_set1_epi32,
    };

    const BLOCK_WORDS: usize = size_of::<Vector>();

    scans!("avx512f");

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn splat(value: u32) -> Vector {
        _mm512_set1_epi32(value as i32)
    }
}

pub(super) mod avx2 {
    use std::arch::x86_64::{
        __m256i as Vector, _mm256_max_epu32 as max, _mm256_mullo_epi32 as multiply, *,
    };

    const BLOCK_WORDS: usize = size_of::<Vector>();

    scans!("avx2");

    #[inline]
    #[target_feature(enable = "avx2")]
    fn splat(value: u32) -> Vector {
        _mm256_set1_epi32(value as i32)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn reduce(lanes: Vector) -> u32 {
        let four = _mm_max_epu32(
            _mm256_castsi256_si128(lanes),
            _mm256_extracti128_si256::<1>(lanes),
        );
        let two = _mm_max_epu32(four, _mm_shuffle_epi32::<0b1110>(four));
        _mm_cvtsi128_si32(_mm_max_epu32(two, _mm_shuffle_epi32::<1>(two))) as u32
    }

    /// One bit for each lane that reaches `least`. AVX2 has no unsigned comparison.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn at_least(lanes: Vector, least: Vector) -> i32 {
        _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(
            max(lanes, least),
            lanes,
        )))
    }
}
