//! Changing the cluster's settings within their limits.

use std::ops::RangeInclusive;

use tenprint_protocol::{
    Refusal,
    admin::{Setting, Settings},
    limits,
};

/// `settings` with all the changes, or a refusal that names the first bad one.
pub fn change_settings(mut settings: Settings, changes: &[Setting]) -> Result<Settings, Refusal> {
    const YEAR_MS: u64 = 365 * 24 * 3_600_000;
    for &change in changes {
        match change {
            Setting::Replicas(value) => {
                settings.replicas = within("--replicas", value, 1..=limits::REPLICAS, "")?
            }
            Setting::Ranges(value) => {
                settings.ranges = within("--ranges", value, 1..=limits::INITIAL_RANGES, "")?
            }
            Setting::PageBytes(value) => {
                settings.page_bytes = within("--page-size", value, 1 << 10..=64 << 20, " bytes")?
            }
            Setting::SplitBytes(value) => {
                settings.split_bytes = within("--split-size", value, 2 << 10..=1 << 40, " bytes")?
            }
            Setting::DeadAfterMs(value) => {
                settings.dead_after_ms = within("--dead-after", value, 1000..=YEAR_MS, " ms")?
            }
            Setting::LeaseTtlMs(value) => {
                settings.lease_ttl_ms = within("--lease-ttl", value, 1000..=YEAR_MS, " ms")?
            }
            Setting::MaxMoves(value) => {
                settings.max_moves = within("--max-moves", value, 1..=64, "")?
            }
            Setting::MoveBytesPerSecond(value) => settings.move_bytes_per_second = value,
            Setting::ScrubEveryMs(value) => {
                settings.scrub_every_ms = within("--scrub-every", value, 1000..=YEAR_MS, " ms")?
            }
        }
    }
    Ok(settings)
}

fn within<T: PartialOrd + std::fmt::Display>(
    flag: &str,
    value: T,
    allowed: RangeInclusive<T>,
    unit: &str,
) -> Result<T, Refusal> {
    if allowed.contains(&value) {
        return Ok(value);
    }
    let (least, most) = allowed.into_inner();
    Err(Refusal::Invalid(format!(
        "{flag} must be from {least} to {most}{unit}, not {value}"
    )))
}
