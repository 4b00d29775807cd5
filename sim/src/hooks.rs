//! The system's clocks and its source of chance, as the simulated thread sees them.
//!
//! turmoil sets only tokio's clock. tarpc and the engine read the system's, and hash tables,
//! `select!` and `rand` are seeded by the system. A program's own definition of a symbol
//! comes before the C library's, so the two functions here answer all of them.

use std::{
    cell::{Cell, RefCell},
    slice,
    time::{Duration, Instant},
};

use libc::{c_int, c_uint, clockid_t, timespec};
use rand::Rng;
use tenprint_chaos::plan::Random;

/// The monotonic clock at the start: late enough that anything can be subtracted.
const UPTIME: Duration = Duration::from_secs(1_000_000);
const WALL_CLOCK: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone, Copy)]
struct Clocks {
    /// `None` while it is being read, and while tokio's clock is, which may read this one.
    start: Option<Instant>,
    /// The time between the hosts' turns.
    elapsed: Duration,
    wall_skew_ms: fn() -> i64,
}

thread_local! {
    static CLOCKS: Cell<Option<Clocks>> = const { Cell::new(None) };
    static CHANCE: RefCell<Option<Random>> = const { RefCell::new(None) };
}

/// Takes this thread over. `wall_skew_ms` says how wrong the running host's wall clock is.
pub fn install(random: Random, wall_skew_ms: fn() -> i64) {
    CHANCE.set(Some(random));
    let mut clocks = Clocks {
        start: None,
        elapsed: Duration::ZERO,
        wall_skew_ms,
    };
    CLOCKS.set(Some(clocks));
    clocks.start = Some(Instant::now());
    CLOCKS.set(Some(clocks));
}

pub fn set_elapsed(elapsed: Duration) {
    CLOCKS.set(CLOCKS.get().map(|clocks| Clocks { elapsed, ..clocks }));
}

/// The simulated time since the start, if this thread has one. Within a host's turn, it is tokio's.
pub fn elapsed() -> Option<Duration> {
    let clocks = CLOCKS.get()?;
    let Some(start) = clocks.start else {
        return Some(clocks.elapsed);
    };
    CLOCKS.set(Some(Clocks {
        start: None,
        ..clocks
    }));
    let now = tokio::time::Instant::now();
    CLOCKS.set(Some(clocks));
    Some(now.into_std() - start)
}

fn read(clock: clockid_t) -> Option<Duration> {
    let (elapsed, clocks) = (elapsed()?, CLOCKS.get()?);
    Some(match clock {
        libc::CLOCK_REALTIME => {
            let skew_ms = (clocks.wall_skew_ms)();
            let skew = Duration::from_millis(skew_ms.unsigned_abs());
            elapsed
                + if skew_ms < 0 {
                    WALL_CLOCK - skew
                } else {
                    WALL_CLOCK + skew
                }
        }
        _ => elapsed + UPTIME,
    })
}

/// # Safety
///
/// As for the C library's: `time` must be valid for a write.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    let simulated = read(clock).map(|now| timespec {
        tv_sec: now.as_secs() as _,
        tv_nsec: now.subsec_nanos().into(),
    });
    // SAFETY: both arms write one `timespec` to where the caller has room for it.
    unsafe {
        match simulated {
            Some(now) => time.write(now),
            None => return libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int,
        }
    }
    0
}

/// # Safety
///
/// As for the C library's: `bytes` must be valid for writing `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(bytes: *mut u8, length: usize, flags: c_uint) -> isize {
    // SAFETY: both arms write at most `length` bytes, which are initialised before they are borrowed.
    CHANCE.with_borrow_mut(|random| unsafe {
        match random {
            Some(random) if length > 0 => {
                bytes.write_bytes(0, length);
                random.fill_bytes(slice::from_raw_parts_mut(bytes, length));
                length as isize
            }
            _ => libc::syscall(libc::SYS_getrandom, bytes, length, flags) as isize,
        }
    })
}

#[cfg(test)]
mod tests {
    use std::{hash::BuildHasher, hash::RandomState, thread, time::SystemTime};

    use rand::SeedableRng;

    use super::*;

    #[test]
    fn clocks_hash_tables_and_rand_follow_the_seed_on_one_thread_only() {
        let draw = || (RandomState::new().hash_one(0), rand::random::<u64>());
        let simulate = |seed| {
            let simulated = thread::spawn(move || {
                install(Random::seed_from_u64(seed), || -1000);
                let start = Instant::now();
                set_elapsed(Duration::from_secs(3600));
                assert_eq!(start.elapsed(), Duration::from_secs(3600));
                let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap();
                assert_eq!(wall, WALL_CLOCK + Duration::from_secs(3599));
                draw()
            });
            simulated.join().unwrap()
        };
        let (first, other) = (simulate(1), simulate(2));
        assert_eq!(simulate(1), first);
        assert!(first.0 != other.0 && first.1 != other.1);
        assert_ne!(
            thread::spawn(draw).join().unwrap(),
            thread::spawn(draw).join().unwrap()
        );
    }
}
