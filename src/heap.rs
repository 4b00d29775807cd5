//! Keeping a node's resident memory near its `--memory`, which glibc's heap does not do by itself.

use std::{fs, thread, time::Duration};

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Less growth than this since the last trim is not worth another.
const LEAST_GROWTH_BYTES: u64 = 8 << 20;

/// Gives all threads one heap. Call it before any has started.
///
/// What is freed in one thread's heap is of no use to the others. A node's tables and
/// cache move between threads all the time, which would take nearly twice its budget.
/// Buffers of a few MiB stay in the heap, because mapping each afresh would double the
/// kernel's work.
pub fn use_one() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes plain numbers, and no other thread is allocating yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 64 << 20);
    }
}

/// Gives the free pages inside the heap back whenever the process grows past `budget_bytes`.
pub fn keep_near(budget_bytes: u64) {
    let watch = move || {
        let mut limit = budget_bytes;
        while let Some(resident) = resident_bytes() {
            if resident > limit {
                trim();
                limit = resident_bytes().unwrap_or(resident) + LEAST_GROWTH_BYTES;
            }
            limit = limit.min(resident + LEAST_GROWTH_BYTES).max(budget_bytes);
            thread::sleep(LOOK_EVERY);
        }
    };
    if let Err(error) = thread::Builder::new().name("heap".into()).spawn(watch) {
        tracing::warn!("memory may stay above --memory: {error}");
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes a number, and releases only pages that hold no allocation.
    unsafe {
        libc::malloc_trim(0);
    }
}

fn resident_bytes() -> Option<u64> {
    let figures = fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = figures.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}
