//! `tenprint stats`.

use tenprint_backup::maintenance;

use crate::{
    context::Context,
    output::note,
    shown::counted,
    units::{count, size},
};

#[derive(clap::Args)]
pub struct Args {}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    totals: maintenance::Stats,
    dedup_ratio: Option<f64>,
    compression_ratio: Option<f64>,
}

pub async fn run(_: Args, context: &Context) -> anyhow::Result<()> {
    let totals = maintenance::stats(&crate::repository::open(context).await?).await?;
    if totals.unreadable > 0 {
        note!(
            "warning: {} could not be read; run `tenprint check`",
            counted(totals.unreadable, "stored file")
        );
    }
    let ratio = |before: u64, after: u64| (after > 0).then(|| before as f64 / after as f64);
    let report = Report {
        dedup_ratio: ratio(totals.bytes_restorable, totals.bytes_unique),
        compression_ratio: ratio(
            totals.bytes_unique + totals.bytes_metadata,
            totals.bytes_stored,
        ),
        totals,
    };
    let shown =
        |ratio: Option<f64>| ratio.map_or_else(String::new, |ratio| format!(" ({ratio:.2}:1)"));
    let totals = &report.totals;
    context.report(&report, |out| {
        writeln!(out, "snapshots     {}", count(totals.snapshots))?;
        writeln!(
            out,
            "restorable    {} in {}",
            size(totals.bytes_restorable),
            counted(totals.files, "file")
        )?;
        writeln!(
            out,
            "deduplicated  {}{}",
            size(totals.bytes_unique),
            shown(report.dedup_ratio)
        )?;
        writeln!(out, "listings      {}", size(totals.bytes_metadata))?;
        writeln!(
            out,
            "stored        {}{}",
            size(totals.bytes_stored),
            shown(report.compression_ratio)
        )?;
        writeln!(
            out,
            "containers    {}, with {}",
            count(totals.containers),
            counted(totals.chunks, "chunk")
        )
    })
}
