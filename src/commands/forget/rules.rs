//! The `--keep` flags.

use jiff::Span;
use tenprint_backup::maintenance::{GroupBy, Period, Retention};

use crate::commands::choose::split_tags;

#[derive(clap::Args)]
pub struct Rules {
    /// Keep the newest N snapshots (N may be `unlimited`)
    #[arg(short = 'l', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_last: Option<u64>,

    /// Keep the last snapshot of each of the last N hours that have one
    #[arg(short = 'H', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_hourly: Option<u64>,

    /// The same for days
    #[arg(short = 'd', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_daily: Option<u64>,

    /// The same for weeks
    #[arg(short = 'w', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_weekly: Option<u64>,

    /// The same for months
    #[arg(short = 'm', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_monthly: Option<u64>,

    /// The same for years
    #[arg(short = 'y', long, value_name = "N", allow_negative_numbers = true, value_parser = parse_count)]
    keep_yearly: Option<u64>,

    /// Keep all snapshots this close to the newest, as in 2y5m7d3h (m is months)
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within: Option<Span>,

    /// Keep the last snapshot of each hour this close to the newest
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within_hourly: Option<Span>,

    /// The same for days
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within_daily: Option<Span>,

    /// The same for weeks
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within_weekly: Option<Span>,

    /// The same for months
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within_monthly: Option<Span>,

    /// The same for years
    #[arg(long, value_name = "DURATION", value_parser = parse_span)]
    keep_within_yearly: Option<Span>,

    /// Keep snapshots with all of these tags (repeat for alternatives)
    #[arg(long, value_name = "TAG,...")]
    keep_tag: Vec<String>,

    /// What makes a group: any of host, paths and tags, or '' for one group
    #[arg(short = 'g', long, value_name = "FIELD,...", default_value = "host,paths", value_parser = parse_group_by)]
    group_by: GroupBy,
}

impl Rules {
    /// `None` if no rule could keep anything.
    pub fn retention(&self) -> Option<Retention> {
        let mut retention = Retention::default();
        for (period, count, span) in [
            (Period::Hour, self.keep_hourly, self.keep_within_hourly),
            (Period::Day, self.keep_daily, self.keep_within_daily),
            (Period::Week, self.keep_weekly, self.keep_within_weekly),
            (Period::Month, self.keep_monthly, self.keep_within_monthly),
            (Period::Year, self.keep_yearly, self.keep_within_yearly),
        ] {
            retention.periods.extend(
                count
                    .filter(|&count| count > 0)
                    .map(|count| (period, count)),
            );
            retention
                .periods_within
                .extend(span.map(|span| (period, span)));
        }
        retention.last = self.keep_last.unwrap_or(0);
        retention.within = self.keep_within;
        retention.tags = self
            .keep_tag
            .iter()
            .map(|list| split_tags(list).collect())
            .collect();
        retention.group_by = self.group_by;
        let lists = retention.periods.len() + retention.periods_within.len() + retention.tags.len();
        (retention.last > 0 || retention.within.is_some() || lists > 0).then_some(retention)
    }
}

fn parse_count(text: &str) -> Result<u64, String> {
    match text {
        "unlimited" | "-1" => Ok(u64::MAX),
        _ => text
            .parse()
            .map_err(|_| "give a whole number, or `unlimited`".into()),
    }
}

fn parse_span(text: &str) -> Result<Span, String> {
    let malformed = || "give years, months, weeks, days and hours, as in 2y5m1w7d3h".to_owned();
    let (mut span, mut units) = (Span::new(), String::new());
    for term in text.split_inclusive(|character: char| !character.is_ascii_digit()) {
        let mut digits = term.chars();
        let unit = digits
            .next_back()
            .filter(|&unit| !units.contains(unit))
            .ok_or_else(malformed)?;
        let number: i64 = digits.as_str().parse().map_err(|_| malformed())?;
        units.push(unit);
        let longer = match unit {
            'y' => span.try_years(number),
            'm' => span.try_months(number),
            'w' => span.try_weeks(number),
            'd' => span.try_days(number),
            'h' => span.try_hours(number),
            _ => return Err(malformed()),
        };
        span = longer.map_err(|_| format!("{term} is too long"))?;
    }
    if span.is_zero() {
        Err(format!("that would keep nothing; {}", malformed()))
    } else {
        Ok(span)
    }
}

fn parse_group_by(text: &str) -> Result<GroupBy, String> {
    let mut by = GroupBy {
        host: false,
        paths: false,
        tags: false,
    };
    for field in split_tags(text) {
        match &*field {
            "host" | "hosts" => by.host = true,
            "path" | "paths" => by.paths = true,
            "tag" | "tags" => by.tags = true,
            _ => return Err("the fields are host, paths and tags".into()),
        }
    }
    Ok(by)
}

#[cfg(test)]
mod tests {
    use jiff::ToSpan;

    use super::*;

    #[test]
    fn durations_are_in_calendar_units() {
        assert_eq!(
            parse_span("2y5m7d3h").unwrap().fieldwise(),
            2.years().months(5).days(7).hours(3)
        );
        for bad in [
            "", "7", "d", "0d", "1d1d", "-1d", "5s", "1é", "99999y", "1d 2h",
        ] {
            assert!(parse_span(bad).is_err(), "{bad}");
        }
    }
}
