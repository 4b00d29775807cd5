//! How long answers that need the disk have lately taken.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A sample loses about two thirds of its weight in this time.
const FADE: Duration = Duration::from_secs(1);
/// A mean holds for this long after its last sample, or for twice itself if that is longer.
const FRESH_FOR: Duration = Duration::from_secs(3);

/// A mean of waits, in which recent and large batches count the most.
#[derive(Default)]
pub(crate) struct Gauge(Mutex<Option<Mean>>);

#[derive(Clone, Copy)]
struct Mean {
    seconds: f64,
    weight: f64,
    at: Instant,
}

impl Gauge {
    pub fn note(&self, wait: Duration, keys: usize, now: Instant) {
        let mut mean = self.0.lock();
        let (seconds, kept) = mean.map_or((0.0, 0.0), |mean| {
            let age = now.saturating_duration_since(mean.at);
            let fading = (-age.div_duration_f64(FADE)).exp();
            (mean.seconds, mean.weight * fading)
        });
        let added = keys.max(1) as f64;
        *mean = Some(Mean {
            seconds: (seconds * kept + wait.as_secs_f64() * added) / (kept + added),
            weight: kept + added,
            at: now,
        });
    }

    /// The mean, however old it is. Zero before the first sample.
    pub fn last(&self) -> Duration {
        Duration::from_secs_f64(self.0.lock().map_or(0.0, |mean| mean.seconds))
    }

    /// The mean, or zero if nothing has waited lately.
    pub fn recent(&self, now: Instant) -> Duration {
        let fresh = |mean: Mean| {
            let wait = Duration::from_secs_f64(mean.seconds);
            (now.saturating_duration_since(mean.at) < FRESH_FOR.max(2 * wait)).then_some(wait)
        };
        self.0.lock().and_then(fresh).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_recent_waits_and_falls_silent() {
        let (gauge, start, second) = (Gauge::default(), Instant::now(), Duration::from_secs(1));
        gauge.note(5 * second, 300, start);
        gauge.note(second, 100, start);
        assert_eq!(gauge.recent(start + 7 * second), 4 * second);
        assert_eq!(gauge.recent(start + 9 * second), Duration::ZERO);
        gauge.note(second, 100, start + 20 * second);
        assert_eq!(gauge.last().as_millis(), 1000);
    }
}
