//! Clocks for benchmarks.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// How long something took.
#[derive(Debug, Clone, Copy)]
pub struct Elapsed {
    pub wall: Duration,
    /// Of all this process's threads. Other load on the machine disturbs it less.
    pub cpu: Duration,
}

/// Runs `work`, and times it.
pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Elapsed) {
    let (wall, cpu) = (Instant::now(), cpu_time());
    let result = std::hint::black_box(work());
    let elapsed = Elapsed {
        wall: wall.elapsed(),
        cpu: cpu_time() - cpu,
    };
    (result, elapsed)
}

/// The CPU time that this process has used so far.
pub fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

/// What this process has allocated and not freed. Zero without glibc, which alone can tell.
pub fn heap_bytes() -> u64 {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: the call takes nothing, and only reads the allocator's own counters under its locks.
        let heap = unsafe { libc::mallinfo2() };
        (heap.uordblks + heap.hblkhd) as u64
    }
    #[cfg(not(target_env = "gnu"))]
    0
}
