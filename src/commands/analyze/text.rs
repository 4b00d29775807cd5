//! An analysis as tables, ending with the recommendation.

use std::io::{self, Write};

use tenprint_client::{analyze::Report, chunk::Settings};

use crate::{
    output::table,
    units::{count, size},
};

const SHOWN_EXTENSIONS: usize = 10;

pub fn write(out: &mut dyn Write, reports: &[Report]) -> io::Result<()> {
    let Some(best) = reports.iter().find(|report| report.recommended) else {
        return Ok(());
    };
    writeln!(
        out,
        "Savings on {}, as input over stored bytes:",
        size(best.input_bytes)
    )?;
    savings(out, reports)?;
    writeln!(out, "\nChunks as cut, and the cost of finding them:")?;
    costs(out, reports)?;
    if best.overhead_index.is_some() {
        writeln!(
            out,
            "\nWhat an edit costs beside its own bytes, in mean chunks, with no policy:"
        )?;
        let cell = |report: &Report| Some(format!("{:.2}", report.overhead_index?));
        single_column(out, "OVERHEAD INDEX", reports, cell)?;
    }
    if best.always_together_chunk_bytes.is_some() {
        writeln!(
            out,
            "\nThe mean stored chunk if small chunks that always occur together were joined:"
        )?;
        let cell = |report: &Report| Some(size(report.always_together_chunk_bytes? as u64));
        single_column(out, "BOUND", reports, cell)?;
    }
    writeln!(out, "\nBy extension, with {}:", name(best))?;
    extensions(out, best)?;
    recommendation(out, best)
}

/// The flags of the policy's own settings, where they differ from the defaults. Each follows a space.
pub fn policy_flags(report: &Report) -> String {
    let (usual, mut flags) = (Settings::default(), String::new());
    for (name, value, usual) in [
        ("k", report.k, usual.k),
        ("resync", report.resync, usual.resync),
        ("factor", report.factor, usual.factor),
    ] {
        if value != usual {
            flags += &format!(" --{name} {value}");
        }
    }
    flags
        + if report.long_lookahead {
            " --long-lookahead"
        } else {
            ""
        }
}

/// As in `ram-word sliced 4K`, or `tttd k-var 8K --k 4`.
fn name(report: &Report) -> String {
    format!(
        "{} {} {}{}",
        report.chunker,
        report.policy,
        flag_size(report.size.into()),
        policy_flags(report)
    )
}

/// An exact size that `--size` reads back.
pub fn flag_size(bytes: u64) -> String {
    let mut units = [("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10)].into_iter();
    let unit = units.find(|&(_, unit)| bytes.is_multiple_of(unit));
    unit.map_or(bytes.to_string(), |(letter, unit)| {
        format!("{}{letter}", bytes / unit)
    })
}

fn savings(out: &mut dyn Write, reports: &[Report]) -> io::Result<()> {
    let heads = [
        "SETTING",
        "DEDUP",
        "+METADATA",
        "+COMPRESSION",
        "+BOTH",
        "IDENTICAL",
        "CHUNKS",
        "MEAN STORED",
    ];
    let rows = reports.iter().map(|report| {
        [
            name(report),
            format!("{:.2}", report.dedup_ratio),
            format!("{:.2}", report.ratio_with_metadata),
            format!("{:.2}", report.ratio_with_compression),
            format!("{:.2}", report.ratio_with_both),
            format!("{:.1}%", 100.0 * report.identical_share),
            count(report.chunks),
            size(report.mean_chunk_bytes as u64),
        ]
    });
    table(out, &heads, rows)
}

fn costs(out: &mut dyn Write, reports: &[Report]) -> io::Result<()> {
    let heads = [
        "SETTING",
        "MEAN",
        "DEVIATION",
        "QUERIES",
        "PER CHUNK",
        "CUT",
        "SAVED",
    ];
    let rows = reports.iter().map(|report| {
        [
            name(report),
            size(report.input_chunk_mean_bytes as u64),
            size(report.input_chunk_deviation_bytes as u64),
            count(report.queries),
            format!("{:.1}", report.queries as f64 / report.input_chunks as f64),
            format!("{}/s", size(report.bytes_per_second as u64)),
            format!("{}/s", size(report.bytes_saved_per_second as u64)),
        ]
    });
    table(out, &heads, rows)
}

fn single_column(
    out: &mut dyn Write,
    head: &str,
    reports: &[Report],
    cell: fn(&Report) -> Option<String>,
) -> io::Result<()> {
    let rows = reports
        .iter()
        .filter_map(|report| Some([name(report), cell(report)?]));
    table(out, &["SETTING", head], rows)
}

fn extensions(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let row = |label: String, input: u64, stored: u64| {
        let saved = 100.0 * (input - stored) as f64 / input as f64;
        [label, size(input), size(stored), format!("{saved:.1}%")]
    };
    let (shown, rest) = report
        .extensions
        .split_at(report.extensions.len().min(SHOWN_EXTENSIONS));
    let shown = shown.iter().map(|files| {
        let label = if files.extension.is_empty() {
            "(none)".to_owned()
        } else {
            format!(".{}", files.extension)
        };
        row(label, files.input_bytes, files.stored_bytes)
    });
    let others = (!rest.is_empty()).then(|| {
        let input = rest.iter().map(|files| files.input_bytes).sum();
        row(
            format!("({} more)", rest.len()),
            input,
            rest.iter().map(|files| files.stored_bytes).sum(),
        )
    });
    table(
        out,
        &["EXTENSION", "INPUT", "STORED", "SAVED"],
        shown.chain(others),
    )
}

fn recommendation(out: &mut dyn Write, best: &Report) -> io::Result<()> {
    let Report {
        chunker, policy, ..
    } = best;
    let levels = match best.backup_levels {
        0 => String::new(),
        levels => format!(" --backup-levels {levels}"),
    };
    let index_per_tebibyte =
        (1_u64 << 40) as f64 / best.stored_bytes as f64 * best.index_bytes as f64;
    writeln!(
        out,
        "\nRecommended: tenprint init --chunker {chunker} --policy {policy} --size {}{levels}{}\n\
         Of the settings within 2% of the least space, it has the smallest index.\n\
         Expect {} in the repository and {} index entries: {} a replica, or {} for each TiB of distinct data.",
        flag_size(best.size.into()),
        policy_flags(best),
        size(best.compressed_bytes + best.metadata_bytes),
        count(best.chunks),
        size(best.index_bytes),
        size(index_per_tebibyte as u64),
    )
}
