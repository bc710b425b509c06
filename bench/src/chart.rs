//! The headline figures as an SVG bar chart.

use clap::ValueEnum;

use crate::engine::Engine;
use crate::results::{Metric, Results, number};

const PANELS: [(&str, Metric); 6] = [
    ("totals", Metric::Warm),
    ("totals", Metric::Memory),
    ("state", Metric::Wall),
    ("state", Metric::Memory),
    ("copy", Metric::Warm),
    ("latency", Metric::P99),
];
const PANEL_WIDTH: usize = 430;
const LABEL_WIDTH: usize = 135;
const LONGEST_BAR: f64 = 230.0;
const LINE: usize = 22;

pub fn svg(results: &Results) -> String {
    let bars = |(case, metric)| {
        let engines = Engine::value_variants().iter().filter(|&&engine| engine != Engine::Bare);
        engines.filter_map(|&e| Some((e, results.median(case, e, metric)?))).collect::<Vec<_>>()
    };
    let panels: Vec<_> = PANELS.iter().map(|&p| (p, bars(p))).filter(|p| !p.1.is_empty()).collect();
    let panel_height = (panels.iter().map(|panel| panel.1.len()).max().unwrap_or(0) + 2) * LINE;
    let (width, height) = (2 * PANEL_WIDTH, panels.len().div_ceil(2) * panel_height + 10);

    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#222">"##
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
    ];
    for (index, ((case, metric), bars)) in panels.iter().enumerate() {
        let (left, top) = (index % 2 * PANEL_WIDTH + 12, index / 2 * panel_height + LINE + 4);
        let better = if metric.more_is_better() { "more" } else { "less" };
        lines.push(format!(
            r#"<text x="{left}" y="{top}" font-weight="bold">{case}: {} ({better} is better)</text>"#,
            metric.label()
        ));
        let largest = bars.iter().map(|bar| bar.1).fold(f64::MIN_POSITIVE, f64::max);
        for (row, &(engine, value)) in bars.iter().enumerate() {
            let (x, y) = (left + LABEL_WIDTH, top + (row + 1) * LINE);
            let length = (value / largest * LONGEST_BAR).ceil() as usize;
            let colour = if engine.is_peer() { "#a9b1ba" } else { "#1f6feb" };
            lines.extend([
                format!(r#"<text x="{left}" y="{y}">{}</text>"#, engine.label()),
                format!(r#"<rect x="{x}" y="{}" width="{length}" height="16" fill="{colour}"/>"#, y - 12),
                format!(r#"<text x="{}" y="{y}">{}</text>"#, x + length + 5, number(value)),
            ]);
        }
    }
    lines.push("</svg>\n".to_owned());
    lines.join("\n")
}
