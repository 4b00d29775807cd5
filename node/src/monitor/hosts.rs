//! Who has not backed up: the page of hosts, its part of the status page, and its metrics.

use std::{
    fmt::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use tenprint_protocol::{hosts::Host, label_value, size};
use tokio::sync::Mutex;

use super::html::{Html, html};
use crate::control::{self, ControlContext};

/// A day and the spread of a nightly timer, as in the alert rule.
const USUAL_MAX_AGE: &str = "30h";
const FRESH_FOR: Duration = Duration::from_secs(1);
const FETCH_TIME: Duration = Duration::from_secs(3);
/// The status page lists this many, the oldest first.
const ROWS_IN_SUMMARY: usize = 8;

/// The hosts, oldest complete backup first, or why the coordinator gave none.
pub(super) type Fetched = Result<Arc<[Host]>, String>;

/// The hosts, fetched at a bounded rate however many ask.
#[derive(Default)]
pub(super) struct Roster(Mutex<Option<(Instant, Fetched)>>);

impl Roster {
    pub async fn hosts(&self, context: &Arc<ControlContext>) -> Fetched {
        let mut last = self.0.lock().await;
        if let Some((_, hosts)) = last.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return hosts.clone();
        }
        let fetched = match tokio::time::timeout(FETCH_TIME, control::hosts(context)).await {
            Ok(Ok(mut hosts)) => {
                hosts.sort_by_key(|host| host.record.last_complete_ms);
                Ok(hosts.into())
            }
            Ok(Err(refusal)) => Err(refusal.to_string()),
            Err(_) => Err("the coordinator does not answer".into()),
        };
        last.insert((Instant::now(), fetched)).1.clone()
    }
}

/// When a host counts as late.
pub(super) struct Deadline<'a> {
    now_ms: u64,
    max_age: Duration,
    written: &'a str,
}

impl<'a> Deadline<'a> {
    /// Takes `max-age` from a URL's query. `None` if that is no duration.
    pub fn new(now_ms: u64, query: Option<&'a str>) -> Option<Self> {
        let mut pairs = query.unwrap_or_default().split('&');
        let written = pairs
            .find_map(|pair| pair.strip_prefix("max-age="))
            .unwrap_or(USUAL_MAX_AGE);
        let max_age = humantime::parse_duration(written).ok()?;
        Some(Self {
            now_ms,
            max_age,
            written,
        })
    }

    fn age(&self, time_ms: u64) -> Duration {
        Duration::from_millis(self.now_ms.saturating_sub(time_ms))
    }

    fn is_missed_by(&self, host: &Host) -> bool {
        host.record
            .last_complete_ms
            .is_none_or(|time| self.age(time) > self.max_age)
    }

    fn headline(&self, hosts: &[Host]) -> (&'static str, String) {
        let late = hosts.iter().filter(|host| self.is_missed_by(host)).count();
        match (late, hosts.len()) {
            (_, 0) => ("warn", "No host has backed up".into()),
            (0, 1) => ("good", "The one host is on time".into()),
            (0, all) => ("good", format!("All {all} hosts are on time")),
            (1, 1) => ("bad", "The one host is late".into()),
            (1, all) => ("bad", format!("1 of {all} hosts is late")),
            (late, all) => ("bad", format!("{late} of {all} hosts are late")),
        }
    }

    fn table(&self, hosts: &[Host]) -> Html {
        let row = |host: &Host| {
            let record = &host.record;
            let (tone, state) = match self.is_missed_by(host) {
                true => ("bad", "late"),
                false => ("good", "on time"),
            };
            let since = (record.last_complete_ms != Some(record.last_ms))
                .then(|| html!("incomplete {} ago", span(self.age(record.last_ms))));
            html!(
                "<tr><td title='{0}'>{0}</td><td><b class='{1}'>{2}</b> <small>{3}</small></td>\
                 <td title='{4}'>{4:.8}</td><td>{5}</td><td>{6}</td><td>{7}</td></tr>",
                host.certificate,
                tone,
                state,
                since.unwrap_or_default(),
                host.repository,
                record.last_complete_ms.map_or("never".into(), date),
                record
                    .last_complete_ms
                    .map_or("–".into(), |time| span(self.age(time))),
                record.bytes.map_or("–".into(), size),
            )
        };
        html!(
            "<div class='scrolls'><table><tr><th>Certificate</th><th>State</th><th>Repository</th>\
             <th>Last complete backup (UTC)</th><th>Age</th><th>Size</th></tr>{}</table></div>",
            Html::from_iter(hosts.iter().map(row))
        )
    }
}

/// For the status page. Empty for a cluster that no named host backs up to.
pub(super) fn summary(hosts: &Fetched, deadline: &Deadline<'_>) -> Html {
    let Some(hosts) = hosts.as_ref().ok().filter(|hosts| !hosts.is_empty()) else {
        return Html::default();
    };
    let (tone, headline) = deadline.headline(hosts);
    html!(
        "<section><h2>Hosts <small><b class='{}'>{}</b> · <a href='hosts'>all hosts</a></small></h2>{}</section>",
        tone,
        headline,
        deadline.table(&hosts[..hosts.len().min(ROWS_IN_SUMMARY)])
    )
}

/// The title and the body of `/hosts`.
pub(super) fn page(hosts: &Fetched, deadline: &Deadline<'_>) -> (String, Html) {
    let (tone, headline, detail, table) = match hosts {
        Err(cause) => {
            let detail = html!("<p>This node cannot get it: {}.</p>", cause);
            ("bad", "No list of hosts".into(), detail, Html::default())
        }
        Ok(hosts) if hosts.is_empty() => {
            let (tone, headline) = deadline.headline(hosts);
            let detail = html!(
                "<p>A host is listed by the name on its certificate, from its first backup under TLS \
                 and cluster version 2. <code>tenprint hosts</code> needs neither.</p>"
            );
            (tone, headline, detail, Html::default())
        }
        Ok(hosts) => {
            let (tone, headline) = deadline.headline(hosts);
            let detail = html!(
                "<form><p><label>A host is late once its last complete backup is older than \
                 <input name='max-age' value='{}' size='6'></label> <button>Apply</button></p></form>",
                deadline.written
            );
            (
                tone,
                headline,
                detail,
                html!("<section>{}</section>", deadline.table(hosts)),
            )
        }
    };
    let verdict = html!(
        "<section class='verdict {}'><h2>{}</h2>{}</section>{}",
        tone,
        headline,
        detail,
        table
    );
    (headline, verdict)
}

/// Lines to append to a scrape. They are written here since the encoder does not escape labels.
pub(super) fn metrics(hosts: &[Host]) -> String {
    type Figure = fn(&Host) -> Option<u64>;
    let gauges: [(&str, &str, Figure); 2] = [
        (
            "tenprint_host_last_complete_timestamp_seconds",
            "When the certificate last committed a complete backup, or 0",
            |host| Some(host.record.last_complete_ms.unwrap_or(0) / 1000),
        ),
        (
            "tenprint_host_last_complete_bytes",
            "The size of that backup",
            |host| host.record.bytes,
        ),
    ];
    let mut text = String::new();
    for (name, help, figure) in gauges {
        writeln!(text, "# HELP {name} {help}.\n# TYPE {name} gauge").ok();
        for (host, value) in hosts.iter().filter_map(|host| Some((host, figure(host)?))) {
            let [certificate, repository] =
                [&host.certificate, &host.repository].map(|it| label_value(it));
            writeln!(
                text,
                "{name}{{certificate=\"{certificate}\",repository=\"{repository}\"}} {value}"
            )
            .ok();
        }
    }
    text
}

/// As in `2026-03-01 02:00`.
fn date(time_ms: u64) -> String {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    let time = std::time::UNIX_EPOCH + Duration::from_millis(time_ms.min(YEAR_10000_MS - 1));
    format!(
        "{:.16}",
        humantime::format_rfc3339_seconds(time)
            .to_string()
            .replace('T', " ")
    )
}

/// As in `3 d 4 h`.
fn span(time: Duration) -> String {
    match time.as_secs() {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{} d {} h", seconds / 86_400, seconds / 3600 % 24),
    }
}
