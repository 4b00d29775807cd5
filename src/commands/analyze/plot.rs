//! An analysis as an SVG picture: ratio against chunk size, and the size histograms.
//!
//! A series is one chunker with one policy, over the sizes. Where k or the factor varies, it
//! runs over those, and each size has a series of its own. Sizes are drawn as their base-2 logarithms.

use std::ops::Range;

use anyhow::Result;
use plotters::{
    coord::{Shift, types::RangedCoordf64},
    prelude::*,
};
use tenprint_client::{analyze::Report, chunk::Settings};

use super::text::flag_size;

const WIDTH: u32 = 1200;
const CHART_HEIGHT: u32 = 460;
const LEGEND_COLUMNS: usize = 4;
const LEGEND_ROW_HEIGHT: usize = 24;
const FONT: &str = "sans-serif";

/// Told apart by most people with a colour vision deficiency. Later series change their marker.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(40, 40, 40),
];

/// Buckets with less than this share of the chunks do not widen the histogram's axis.
const VISIBLE_PERCENT: f64 = 0.5;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Point = (f64, f64);

pub fn draw(reports: &[Report]) -> Result<String> {
    let policies = reports.chunk_by(|a, b| (a.chunker, a.policy) == (b.chunker, b.policy));
    let series = Vec::from_iter(policies.flat_map(|reports| {
        let is_by_size = varies_runs(reports);
        reports.chunk_by(move |a, b| a.resync == b.resync && (a.size == b.size || !is_by_size))
    }));
    let legend_height = (series.len().div_ceil(LEGEND_COLUMNS) * LEGEND_ROW_HEIGHT + 16) as u32;
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, CHART_HEIGHT + legend_height))
            .into_drawing_area();
        root.fill(&WHITE)?;
        let (charts, below) = root.split_vertically(CHART_HEIGHT);
        let (left, right) = charts.split_horizontally(WIDTH / 2);
        ratios(&left, &series)?;
        let best = reports.iter().find(|report| report.recommended);
        histograms(&right, &series, best.map_or(0, |report| report.size))?;
        legend(&below, &series)?;
        root.present()?;
    }
    Ok(svg)
}

fn varies_runs(reports: &[Report]) -> bool {
    let runs = |report: &Report| (report.k, report.factor, report.resync);
    reports
        .iter()
        .any(|report| runs(report) != runs(&reports[0]))
}

fn ratios(area: &Area, series: &[&[Report]]) -> Result<()> {
    let line = |reports: &&[Report]| {
        let mut reports: Vec<_> = reports.iter().collect();
        reports.sort_by_key(|report| (report.size, report.k, report.factor));
        reports
            .iter()
            .map(|report| (report.mean_chunk_bytes.log2(), report.dedup_ratio))
            .collect()
    };
    let lines: Vec<Vec<Point>> = series.iter().map(line).collect();
    let sizes = span(lines.iter().flatten().map(|point| point.0));
    let ratios = span(lines.iter().flatten().map(|point| point.1));
    let margin = 0.06 * (ratios.end - ratios.start).max(0.5);
    let labels = [
        "Deduplication against chunk size",
        "Stored bytes for each index entry",
        "Input over stored bytes",
    ];
    let mut chart = axes(
        area,
        labels,
        sizes,
        ratios.start - margin..ratios.end + margin,
    )?;
    for (index, line) in lines.into_iter().enumerate() {
        chart.draw_series(LineSeries::new(line.clone(), colour(index).stroke_width(2)))?;
        for point in line {
            marker(area, index, chart.backend_coord(&point))?;
        }
    }
    Ok(())
}

fn histograms(area: &Area, series: &[&[Report]], size: u32) -> Result<()> {
    let line = |reports: &&[Report]| {
        let sized = reports.iter().filter(|report| report.size == size);
        let usual = Settings::default();
        let shown = sized.min_by_key(|it| {
            (
                !it.recommended,
                it.k.abs_diff(usual.k),
                it.factor.abs_diff(usual.factor),
            )
        });
        shown.map(outline).unwrap_or_default()
    };
    let lines: Vec<_> = series.iter().map(line).collect();
    let top = span(lines.iter().flatten().map(|point| point.1)).end;
    let visible = lines
        .iter()
        .flatten()
        .filter(|point| point.1 >= VISIBLE_PERCENT.min(top));
    let title = format!("Chunk sizes with --size {}", flag_size(size.into()));
    let labels = [&title, "Chunk size", "Percent of the input's chunks"];
    let mut chart = axes(
        area,
        labels,
        span(visible.map(|point| point.0)),
        0.0..1.05 * top,
    )?;
    for (index, line) in lines.into_iter().enumerate() {
        let peak = line
            .windows(2)
            .max_by(|a, b| a[0].1.min(a[1].1).total_cmp(&b[0].1.min(b[1].1)));
        let peak = peak.map(|bar| chart.backend_coord(&(bar[0].0.midpoint(bar[1].0), bar[0].1)));
        let sizes = chart.x_range();
        let inside = line.into_iter().filter(|point| sizes.contains(&point.0));
        chart.draw_series(LineSeries::new(inside, colour(index).stroke_width(2)))?;
        peak.map_or(Ok(()), |peak| marker(area, index, peak))?;
    }
    Ok(())
}

/// The top of a histogram's bars, down to zero at each gap.
fn outline(report: &Report) -> Vec<Point> {
    let mut points = Vec::new();
    for run in report.histogram.chunk_by(|a, b| a.to_bytes == b.from_bytes) {
        let log = |bytes: u64| (bytes as f64).log2();
        points.push((log(run[0].from_bytes), 0.0));
        for bucket in run {
            let percent = 100.0 * bucket.chunks as f64 / report.input_chunks as f64;
            points.extend([
                (log(bucket.from_bytes), percent),
                (log(bucket.to_bytes), percent),
            ]);
        }
        points.push((log(run[run.len() - 1].to_bytes), 0.0));
    }
    points
}

fn axes<'a, 'b>(
    area: &'a Area<'b>,
    [title, x, y]: [&str; 3],
    sizes: Range<f64>,
    values: Range<f64>,
) -> Result<Chart<'a, 'b>> {
    let sizes = (sizes.start - 0.1).floor()..(sizes.end + 0.1).ceil();
    let doublings = (sizes.end - sizes.start) as usize;
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 22))
        .margin(16)
        .margin_right(24)
        .x_label_area_size(46)
        .y_label_area_size(60)
        .build_cartesian_2d(sizes, values)?;
    let size_label = |log: &f64| {
        if log.fract() == 0.0 && *log >= 0.0 {
            flag_size(log.exp2() as u64)
        } else {
            String::new()
        }
    };
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, 16))
        .x_labels((doublings + 1).min(13))
        .x_label_formatter(&size_label)
        .x_desc(x)
        .y_desc(y)
        .draw()?;
    Ok(chart)
}

fn legend(area: &Area, series: &[&[Report]]) -> Result<()> {
    let column_width = (WIDTH as usize - 100) / LEGEND_COLUMNS;
    for (index, reports) in series.iter().enumerate() {
        let x = (76 + index % LEGEND_COLUMNS * column_width) as i32;
        let y = (12 + index / LEGEND_COLUMNS * LEGEND_ROW_HEIGHT) as i32;
        area.draw(&PathElement::new(
            [(x, y), (x + 28, y)],
            colour(index).stroke_width(2),
        ))?;
        let (left, top) = area.get_base_pixel();
        marker(area, index, (left + x + 14, top + y))?;
        let first = &reports[0];
        let mut label = format!("{}, {}", first.chunker, first.policy);
        if varies_runs(reports) {
            label += &format!(", {}", flag_size(first.size.into()));
        }
        if first.resync != Settings::default().resync {
            label += &format!(", resync {}", first.resync);
        }
        area.draw(&Text::new(label, (x + 36, y - 6), (FONT, 17)))?;
    }
    Ok(())
}

/// Draws a series' marker at a pixel of the whole picture.
fn marker(area: &Area, series: usize, (x, y): (i32, i32)) -> Result<()> {
    let (left, top) = area.get_base_pixel();
    let (x, y) = (x - left, y - top);
    let round = series / COLOURS.len();
    let style = if (round / 4).is_multiple_of(2) {
        colour(series).filled()
    } else {
        colour(series).stroke_width(1)
    };
    match round % 4 {
        0 => area.draw(&Circle::new((x, y), 4, style))?,
        1 => area.draw(&TriangleMarker::new((x, y), 7, style))?,
        2 => area.draw(&Rectangle::new([(x - 4, y - 4), (x + 4, y + 4)], style))?,
        _ => area.draw(&Cross::new((x, y), 4, colour(series).stroke_width(2)))?,
    }
    Ok(())
}

fn colour(series: usize) -> RGBColor {
    COLOURS[series % COLOURS.len()]
}

fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    values.fold(f64::MAX..f64::MIN, |span, value| {
        span.start.min(value)..span.end.max(value)
    })
}
