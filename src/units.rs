//! Sizes, durations and counts, as people write them.

use std::time::Duration;

use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use tenprint_protocol::SIZE_UNITS;
pub use tenprint_protocol::size;

const DAY_MS: u64 = 86_400_000;
const TIME_UNITS: [(&str, u64); 5] = [
    ("d", DAY_MS),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1000),
    ("ms", 1),
];

/// Reads `4096`, `4K`, `64KiB` or `1.5GiB`, in any letter case. All units are binary.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = split_number(text.trim());
    let unit = unit.trim_start().to_ascii_uppercase();
    let is_named = |name: &&str| {
        let endings = ["", "B", "IB"];
        unit.strip_prefix(&name[..1])
            .is_some_and(|ending| endings.contains(&ending))
    };
    let power = match unit.as_str() {
        "" | "B" => Some(0),
        _ => SIZE_UNITS[1..]
            .iter()
            .position(is_named)
            .map(|place| place + 1),
    };
    let bytes = power.filter(|&power| power > 0 || !number.contains('.'));
    bytes
        .and_then(|power| scale(number, 1 << (10 * power)))
        .ok_or_else(|| "expected a size below 16EiB, such as 4096, 64KiB or 1.5G".into())
}

/// Reads `500ms`, `30s`, `1.5h` or `1d12h`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let read = || {
        let mut rest = Some(text.trim()).filter(|text| !text.is_empty())?;
        let mut total_ms = 0_u64;
        while !rest.is_empty() {
            let (number, after) = split_number(rest);
            let (unit, after) = after.split_at(
                after
                    .find(|c: char| c.is_ascii_digit())
                    .unwrap_or(after.len()),
            );
            let is_named = |(name, _): &&(&str, u64)| name.eq_ignore_ascii_case(unit.trim());
            total_ms = total_ms.checked_add(scale(number, TIME_UNITS.iter().find(is_named)?.1)?)?;
            rest = after;
        }
        // Anything longer is a slip, and could overflow a clock.
        (total_ms <= 36_500 * DAY_MS).then(|| Duration::from_millis(total_ms))
    };
    read().ok_or_else(|| "expected a duration such as 500ms, 30s, 10m, 1h30m or 7d".into())
}

/// Reads `2026-03-01 02:00:00`, or less of it, as local time, and RFC 3339 with its own offset.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let local = || TimeZone::system().to_timestamp(text.trim().parse::<DateTime>()?);
    text.trim()
        .parse()
        .or_else(|_| local())
        .map_err(|_: jiff::Error| {
            "expected a time such as '2026-03-01 02:00:00' or 2026-03-01T02:00:00+01:00".into()
        })
}

fn split_number(text: &str) -> (&str, &str) {
    let is_other = |character: char| !character.is_ascii_digit() && character != '.';
    text.split_at(text.find(is_other).unwrap_or(text.len()))
}

/// A decimal number times `unit`, rounded down.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit.into())? / divisor).try_into().ok()
}

/// As in `250ms`, `3.2s` or `1h5m`.
pub fn duration(time: Duration) -> String {
    let mut rest_ms = u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
    match rest_ms {
        ..1000 => format!("{rest_ms}ms"),
        1000..60_000 => format!("{}s", (rest_ms / 100) as f64 / 10.0),
        _ => {
            let parts = TIME_UNITS[..4].iter().filter_map(|(name, unit_ms)| {
                let count = rest_ms / unit_ms;
                rest_ms %= unit_ms;
                (count > 0).then(|| format!("{count}{name}"))
            });
            parts.take(2).collect()
        }
    }
}

/// As in `1,234,567`.
pub fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_any_case() {
        let good = [
            ("4096", 4096),
            ("4K", 4096),
            ("4 kb", 4096),
            ("64KiB", 65536),
            ("1.5gib", 3 << 29),
            ("7b", 7),
        ];
        for (text, bytes) in good {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for bad in [
            "", "K", "-1", "1.5", "1,5G", "1.2.3K", "4X", "4Ki B", "16EiB", "4é",
        ] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for (text, ms) in [
            ("500ms", 500),
            ("1.5s", 1500),
            ("10m", 600_000),
            ("1h 30m", 5_400_000),
        ] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_millis(ms)),
                "{text}"
            );
        }
        for bad in ["", "10", "s", "-1s", "1x", "99999999999999999d"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn figures_read_well() {
        assert_eq!([0, 1023, 3 << 29].map(size), ["0 B", "1023 B", "1.5 GiB"]);
        let times = [250, 3250, 20_000, 3_900_500].map(Duration::from_millis);
        assert_eq!(times.map(duration), ["250ms", "3.2s", "20s", "1h5m"]);
        assert_eq!([999, 1_002_003].map(count), ["999", "1,002,003"]);
    }
}
