//! Which vector instructions the chunkers may use.

/// An instruction set. Only [`available`](Self::available) makes
/// one, so holding one proves that this CPU has it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Vectors(Set);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Set {
    /// Loops that the compiler vectorises for the target's baseline: NEON or SSE2.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    /// The F and BW parts.
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Vectors {
    pub(super) fn best() -> Self {
        Self::available().last().unwrap_or(Self(Set::Portable))
    }

    /// What this CPU has, slowest first.
    pub(super) fn available() -> impl Iterator<Item = Self> {
        let sets = [
            (Set::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (Set::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (
                Set::Avx512,
                is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"),
            ),
        ];
        sets.into_iter()
            .filter_map(|(set, present)| present.then_some(Self(set)))
    }

    pub(super) fn set(self) -> Set {
        self.0
    }

    /// Runs `scan` compiled for this instruction set. Only what is inlined gains from it.
    #[inline(always)]
    pub(super) fn run<T>(self, scan: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2")]
        fn avx2<T>(scan: impl FnOnce() -> T) -> T {
            scan()
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512f,avx512bw")]
        fn avx512<T>(scan: impl FnOnce() -> T) -> T {
            scan()
        }
        match self.0 {
            Set::Portable => scan(),
            // SAFETY: `self` exists, so the CPU has AVX2.
            #[cfg(target_arch = "x86_64")]
            Set::Avx2 => unsafe { avx2(scan) },
            // SAFETY: `self` exists, so the CPU has AVX-512 F and BW.
            #[cfg(target_arch = "x86_64")]
            Set::Avx512 => unsafe { avx512(scan) },
        }
    }
}
