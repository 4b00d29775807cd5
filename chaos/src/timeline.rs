//! A run on one page of HTML: throughput above, faults below, on one time axis.

use crate::{
    history::Outcome,
    journal::Records,
    report::{Finding, Report, name_of},
};

const WIDTH: f64 = 1000.0;
const LEFT: f64 = 150.0;
const CHART_TOP: f64 = 20.0;
const CHART_HEIGHT: f64 = 160.0;
const AXIS_HEIGHT: f64 = 34.0;
const ROW_HEIGHT: f64 = 18.0;
const BARS: usize = 125;

const STYLE: &str = "body{font:15px system-ui,sans-serif;margin:2em auto;max-width:75em;padding:0 1em}\
    svg{width:100%}text{font-size:12px;fill:currentColor}.end{text-anchor:end}\
    .answered{fill:#3b82c4}.fault{fill:#d9902f}.outage{fill:#8884}.violation{stroke:#d22;stroke-width:2}\
    td,th{padding:.1em 1em .1em 0;text-align:left}:root{color-scheme:light dark}";

/// Turns times into places on the page.
#[derive(Clone, Copy)]
struct Axis {
    length_us: u64,
}

impl Axis {
    fn x(self, at_us: u64) -> f64 {
        LEFT + WIDTH * at_us as f64 / self.length_us as f64
    }

    fn span(
        self,
        class: &str,
        (from_us, to_us): (u64, u64),
        (y, height): (f64, f64),
        title: &str,
    ) -> String {
        let (x, width) = (self.x(from_us), (self.x(to_us) - self.x(from_us)).max(2.0));
        format!(
            r#"<rect class="{class}" x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}"><title>{}</title></rect>"#,
            escape(title)
        )
    }

    fn ticks(self) -> String {
        let step_s = self.length_us.div_ceil(12_000_000);
        let tick = |second: u64| {
            let (x, y) = (self.x(second * 1_000_000), CHART_TOP + CHART_HEIGHT + 16.0);
            format!(r#"<text x="{x:.1}" y="{y}">{second} s</text>"#)
        };
        (0..=self.length_us / 1_000_000)
            .step_by(step_s as usize)
            .map(tick)
            .collect()
    }
}

pub fn page(seed: u64, report: &Report, records: &Records) -> String {
    let ends = (records.calls.iter().map(|call| call.ended_us))
        .chain(records.faults.iter().map(|fault| fault.ended_us))
        .chain(records.violations.iter().map(|violation| violation.at_us));
    let axis = Axis {
        length_us: ends.max().unwrap_or(0) + 1_000_000,
    };
    let height = CHART_TOP + CHART_HEIGHT + AXIS_HEIGHT + ROW_HEIGHT * report.faults.len() as f64;
    let mark = |Finding { violation, .. }: &Finding| {
        let x = axis.x(violation.at_us);
        format!(r#"<line class="violation" x1="{x:.1}" x2="{x:.1}" y2="{height}"/>"#)
    };
    format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><title>Tenprint chaos, seed {seed}</title>\
         <style>{STYLE}</style><h1>Seed {seed}: {}</h1><p>{}. Grey marks the longest outage.</p>\
         <svg viewBox=\"0 0 {} {height}\" role=\"img\" aria-label=\"Throughput and faults over time\">{}{}{}{}</svg>{}</html>\n",
        if report.has_passed() {
            "passed"
        } else {
            "failed"
        },
        report.headline(),
        LEFT + WIDTH + 40.0,
        throughput(axis, records),
        axis.ticks(),
        fault_rows(axis, report, records),
        String::from_iter(report.findings.iter().map(mark)),
        events(report, records),
    )
}

fn label(y: f64, text: &str) -> String {
    format!(
        r#"<text class="end" x="{}" y="{y:.1}">{text}</text>"#,
        LEFT - 8.0
    )
}

fn throughput(axis: Axis, records: &Records) -> String {
    let bar_us = axis.length_us.div_ceil(BARS as u64);
    let mut rates = [0.0; BARS];
    // The last call reads everything at once, and would dwarf the rest.
    let workload = records.calls.split_last().map_or(&[][..], |(_, rest)| rest);
    for call in workload
        .iter()
        .filter(|call| call.outcome == Outcome::Answered)
    {
        rates[(call.ended_us / bar_us) as usize] += call.items.len() as f64 * 1e6 / bar_us as f64;
    }
    let most = rates.into_iter().fold(1.0, f64::max);
    let (from_us, length_us) = records.longest_outage_us();
    let mut svg = axis.span(
        "outage",
        (from_us, from_us + length_us),
        (CHART_TOP, CHART_HEIGHT),
        "the longest outage",
    );
    for (start_us, rate) in (0..).step_by(bar_us as usize).zip(rates) {
        let height = CHART_HEIGHT * rate / most;
        let place = (CHART_TOP + CHART_HEIGHT - height, height);
        svg += &axis.span(
            "answered",
            (start_us, start_us + bar_us * 7 / 8),
            place,
            &format!("{rate:.0} a second"),
        );
    }
    svg + &label(CHART_TOP + 4.0, &format!("{most:.0} operations/s"))
        + &label(CHART_TOP + CHART_HEIGHT, "0")
}

fn fault_rows(axis: Axis, report: &Report, records: &Records) -> String {
    let mut svg = String::new();
    for (row, &name) in report.faults.keys().enumerate() {
        let y = CHART_TOP + CHART_HEIGHT + AXIS_HEIGHT + ROW_HEIGHT * row as f64;
        svg += &label(y + 11.0, name);
        for fault in records.faults.iter().filter(|fault| fault.name == name) {
            svg += &axis.span(
                "fault",
                (fault.began_us, fault.ended_us),
                (y, ROW_HEIGHT - 4.0),
                &fault.detail,
            );
        }
    }
    svg
}

/// The faults and the violations, as a table in time order.
fn events(report: &Report, records: &Records) -> String {
    let faults = records
        .faults
        .iter()
        .map(|fault| (fault.began_us, fault.name.to_owned(), &fault.detail));
    let violations = report.findings.iter().map(|Finding { violation, .. }| {
        (
            violation.at_us,
            format!("<strong>{}</strong>", name_of(&violation.anomaly)),
            &violation.detail,
        )
    });
    let mut events = Vec::from_iter(faults.chain(violations));
    events.sort();
    let row = |(at_us, name, detail): (u64, String, &String)| {
        format!(
            "<tr><td>{:.2}<td>{name}<td>{}",
            at_us as f64 / 1e6,
            escape(detail)
        )
    };
    format!(
        "<table><tr><th>Second<th>Event<th>Detail{}</table>",
        String::from_iter(events.into_iter().map(row))
    )
}

fn escape(text: &str) -> impl std::fmt::Display {
    askama_escape::escape(text, askama_escape::Html)
}
