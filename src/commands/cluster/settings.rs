//! `cluster set`, and the flags that it shares with `cluster init`.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use serde_json::{Value, json};
use tenprint_protocol::admin::{AdminRequest, LeaseAge, Overview, Ruling, Setting, Settings};

use super::revoke::rule;
use crate::{
    context::Context,
    exit::Exit,
    output::{note, table},
    units::{duration, parse_duration, parse_size, size},
};

#[derive(clap::Args)]
#[group(id = "settings")]
pub struct Args {
    /// Replicas of each range, given enough nodes [at first: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,

    /// Ranges that each new space starts with [at first: 1]
    #[arg(long, value_name = "N")]
    ranges: Option<u32>,

    /// Cut a page that outgrows this [at first: 4MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    page_size: Option<u64>,

    /// Split a range that outgrows this [at first: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    split_size: Option<u64>,

    /// Rebuild a silent node's replicas elsewhere after this long [at first: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    dead_after: Option<Duration>,

    /// Let a lease lapse that is not renewed for this long [at first: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    lease_ttl: Option<Duration>,

    /// Moves in flight to or from one node [at first: 4]
    #[arg(long, value_name = "N")]
    max_moves: Option<u32>,

    /// Bytes a second that one node spends on moves; 0 is no limit [at first: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    move_rate: Option<u64>,

    /// How often each node reads all its pages to check them [at first: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    scrub_every: Option<Duration>,
}

/// Those that need cluster version 2, which a cluster has only once it is founded.
#[derive(clap::Args)]
pub struct SetArgs {
    #[command(flatten)]
    settings: Args,

    /// Let a backup's lease lapse at this age, even if it is renewed [at first: 30d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    lease_max_age: Option<Duration>,

    /// Refuse clients' certificates that have no scope; =false takes that back [at first: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", hide_possible_values = true, value_parser = BoolishValueParser::new())]
    require_scopes: Option<bool>,
}

impl Args {
    pub fn changes(&self) -> anyhow::Result<Vec<Setting>> {
        let ms = |time: Option<Duration>| time.map(|time| time.as_millis() as u64);
        let changes = [
            self.replicas.map(Setting::Replicas),
            self.ranges.map(Setting::Ranges),
            self.page_size.map(Setting::PageBytes),
            self.split_size.map(Setting::SplitBytes),
            ms(self.dead_after).map(Setting::DeadAfterMs),
            ms(self.lease_ttl).map(Setting::LeaseTtlMs),
            self.max_moves.map(Setting::MaxMoves),
            self.move_rate.map(Setting::MoveBytesPerSecond),
            ms(self.scrub_every).map(Setting::ScrubEveryMs),
        ];
        let changes = Vec::from_iter(changes.into_iter().flatten());
        let checked = Settings::default().with(&changes);
        checked.map_err(|refusal| Exit::Usage.because(refusal))?;
        Ok(changes)
    }
}

fn cost_of_replicas(replicas: u32) -> Option<&'static str> {
    match replicas {
        1 => Some(
            "with --replicas 1 each range has a single copy: it stops while its node is down, \
             and loses all its entries with that node's disk",
        ),
        2 => Some(
            "with --replicas 2 a range needs both its replicas: it stops while either node is down",
        ),
        _ => None,
    }
}

/// All the settings, as one object.
pub fn to_json(overview: &Overview) -> Value {
    let mut settings = json!(overview.status.settings);
    settings["lease_max_age_ms"] = json!(overview.lease_max_age);
    settings["require_scopes"] = json!(overview.requires_scopes);
    settings
}

pub async fn run(args: SetArgs, context: &Context) -> anyhow::Result<()> {
    let changes = args.settings.changes()?;
    let age = |time: Duration| LeaseAge(time.as_millis() as u64).checked();
    let age = args.lease_max_age.map(age).transpose();
    let age = age.map_err(|refusal| Exit::Usage.because(refusal))?;
    let cluster = context.cluster(None).await?;
    // These first, so that a cluster that is too old for them changes nothing.
    if let Some(age) = age {
        cluster.admin(AdminRequest::SetLeaseMaxAge(age)).await?;
    }
    if let Some(wanted) = args.require_scopes {
        rule(&cluster, Ruling::RequireScopes(wanted), context).await?;
    }
    if !changes.is_empty() {
        cluster.admin(AdminRequest::Set(changes)).await?;
    }
    let overview = cluster.overview().await?;
    let settings = overview.status.settings;
    if let Some(cost) = args.settings.replicas.and_then(cost_of_replicas) {
        note!(
            "warning: {cost}. The coordinator keeps three replicas, given enough nodes. `--replicas 3` takes this back"
        );
    }
    let time = |ms| duration(Duration::from_millis(ms));
    let rows = [
        ("--replicas", settings.replicas.to_string()),
        ("--ranges", settings.ranges.to_string()),
        ("--page-size", size(settings.page_bytes)),
        ("--split-size", size(settings.split_bytes)),
        ("--dead-after", time(settings.dead_after_ms)),
        ("--lease-ttl", time(settings.lease_ttl_ms)),
        (
            "--lease-max-age",
            (overview.lease_max_age).map_or("-".into(), |age| time(age.0)),
        ),
        ("--max-moves", settings.max_moves.to_string()),
        ("--move-rate", size(settings.move_bytes_per_second)),
        ("--scrub-every", time(settings.scrub_every_ms)),
        ("--require-scopes", overview.requires_scopes.to_string()),
    ];
    let rows = rows.map(|(flag, value)| [flag.to_owned(), value]);
    context.report(&to_json(&overview), |out| {
        table(out, &["SETTING", "VALUE"], rows)
    })
}
