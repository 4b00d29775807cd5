//! A stderr that never holds a node up.
//!
//! A thread does the writing. Whoever logs waits a moment for it, so that a line is
//! normally out before the work goes on. If the reader has stopped reading, lines
//! queue up to a bound, and further ones are dropped and counted.

use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::{
        Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

const QUEUE_BYTES: usize = 256 << 10;
const LINE_WAIT: Duration = Duration::from_millis(50);
const EXIT_WAIT: Duration = Duration::from_secs(1);

static IS_STARTED: AtomicBool = AtomicBool::new(false);
static CHANGED: Condvar = Condvar::new();
static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    bytes: 0,
    behind_since: None,
    dropped: 0,
    failure: None,
});

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Of `lines`, and of the one that is being written.
    bytes: usize,
    /// When someone waited in vain. Nobody else waits until the queue has emptied.
    behind_since: Option<Instant>,
    dropped: u64,
    /// Why the last line could not be written.
    failure: Option<String>,
}

/// Takes one whole line with each write.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !IS_STARTED.load(Relaxed) {
            return io::stderr().write_all(line).map(|()| line.len());
        }
        let mut queue = lock();
        if queue.bytes > QUEUE_BYTES {
            queue.dropped += 1;
        } else {
            queue.bytes += line.len();
            queue.lines.push_back(line.into());
            CHANGED.notify_all();
        }
        if queue.behind_since.is_none() {
            queue = wait_until_empty(queue, LINE_WAIT);
            queue.behind_since = (queue.bytes > 0).then(Instant::now);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives the last lines a moment to get out.
pub fn finish() {
    drop(wait_until_empty(lock(), EXIT_WAIT));
}

/// Until this is called, lines are written by whoever logs them.
#[cfg_attr(not(feature = "node"), expect(dead_code))]
pub fn start() -> io::Result<()> {
    let writer = std::thread::Builder::new().name("stderr".into());
    writer.spawn(write_lines)?;
    IS_STARTED.store(true, Relaxed);
    Ok(())
}

/// Why lines are not getting out, if they are not.
#[cfg_attr(not(feature = "node"), expect(dead_code))]
pub fn trouble() -> Option<String> {
    const STALL_TIME: Duration = Duration::from_secs(2);
    let queue = lock();
    if queue
        .behind_since
        .is_some_and(|since| since.elapsed() > STALL_TIME)
    {
        return Some("whatever reads its stderr has stopped reading, or is too slow".into());
    }
    queue.failure.clone()
}

fn write_lines() {
    loop {
        let waited = CHANGED.wait_while(lock(), |queue| queue.lines.is_empty());
        let line = waited
            .unwrap_or_else(PoisonError::into_inner)
            .lines
            .pop_front();
        let line = line.unwrap_or_default();
        let failure = io::stderr().write_all(&line).err();

        let mut queue = lock();
        queue.bytes -= line.len();
        queue.dropped += u64::from(failure.is_some());
        queue.failure = failure.map(|error| format!("cannot write to stderr: {error}"));
        if queue.bytes == 0 && queue.failure.is_none() && queue.dropped > 0 {
            // This thread must not wait for itself.
            queue.behind_since.get_or_insert_with(Instant::now);
            let dropped = std::mem::take(&mut queue.dropped);
            drop(queue);
            tracing::warn!(
                "{dropped} lines of this log were dropped, because stderr did not take them"
            );
            queue = lock();
        }
        if queue.bytes == 0 {
            queue.behind_since = None;
            CHANGED.notify_all();
        }
    }
}

fn lock() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn wait_until_empty(queue: MutexGuard<'_, Queue>, time: Duration) -> MutexGuard<'_, Queue> {
    let waited = CHANGED.wait_timeout_while(queue, time, |queue| queue.bytes > 0);
    waited.unwrap_or_else(PoisonError::into_inner).0
}
