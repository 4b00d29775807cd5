//! Draws reads against streams.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

use super::Row;

/// Where a logarithmic axis shows no reads at all.
const FLOOR: f64 = 0.001;

pub fn draw(path: &Path, rows: &[Row]) -> Result<()> {
    let points = |value: fn(&Row) -> f64| {
        Vec::from_iter(
            rows.iter()
                .map(|row| (f64::from(row.streams), value(row).max(FLOOR))),
        )
    };
    let lines = [
        ("Tenprint", points(|row| row.tenprint_ios)),
        (
            "Tenprint, with inserts",
            points(|row| row.tenprint_with_inserts_ios),
        ),
        ("DDFS (model)", points(|row| row.ddfs_ios)),
        (
            "Sparse Indexing (model)",
            points(|row| row.sparse_indexing_ios),
        ),
    ];
    let colours = [(0, 90, 181), (86, 180, 233), (213, 94, 0), (0, 158, 115)];
    let all = lines.iter().flat_map(|(_, points)| points);
    let (right, top) = all.fold((2.0, 1.0), |(right, top), (x, y)| {
        (x.max(right), y.max(top))
    });

    let area = SVGBackend::new(path, (720, 440)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(20)
        .x_label_area_size(45)
        .y_label_area_size(65)
        .build_cartesian_2d((1.0..right).log_scale(), (FLOOR..top * 30.0).log_scale())?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|streams| format!("{streams:.0}"))
        .y_label_formatter(&|&ios| {
            if ios <= FLOOR {
                "0".into()
            } else {
                format!("{}", ios as f32)
            }
        })
        .x_desc("Streams")
        .y_desc("I/Os for 1,000 chunks")
        .draw()?;
    for ((name, points), (red, green, blue)) in lines.into_iter().zip(colours) {
        let style = RGBColor(red, green, blue).filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(points, style).point_size(3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    area.present()
        .with_context(|| format!("cannot write {}", path.display()))
}
