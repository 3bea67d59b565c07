//! Draws the ratios of the traffic tables in a page of results: `rdma-kv-chart PAGE.md CHART.svg`.

use std::fmt::Write as _;
use std::{env, fs};

use anyhow::{Result, bail};

const LEFT: f64 = 400.0;
const WIDTH: f64 = 400.0;
const ROW: f64 = 30.0;
const TOP: f64 = 50.0;

/// The scale is logarithmic, and ends at two to the power of these.
const OCTAVES: [f64; 2] = [-1.0, 6.0];

const SERIES: [(&str, &str); 2] =
    [("requests/s", "#1f6fb2"), ("requests per server CPU-second", "#e08a1e")];

fn main() -> Result<()> {
    let [page, chart] = &Vec::from_iter(env::args().skip(1))[..] else {
        bail!("it takes a page and a chart")
    };
    Ok(fs::write(chart, draw(&rows(&fs::read_to_string(page)?))?)?)
}

/// The label of each row, with how many times better than Valkey we are in each series.
fn rows(page: &str) -> Vec<(String, [f64; 2])> {
    let (mut rows, mut transport) = (Vec::new(), None);
    let ratio = |cell: &str| cell.split_once('(')?.1.strip_suffix("×)")?.parse::<f64>().ok();
    for line in page.lines() {
        match Vec::from_iter(line.split('|').map(str::trim))[..] {
            ["", title, ..] if title.ends_with(": traffic") => transport = title.split(':').next(),
            ["", label, rate, cpu, ..] => {
                if let (Some(transport), Some(rate), Some(cpu)) =
                    (transport, ratio(rate), ratio(cpu))
                {
                    rows.push((format!("{transport}: {label}"), [rate, 1.0 / cpu]));
                }
            }
            _ => transport = None,
        }
    }
    rows
}

fn draw(rows: &[(String, [f64; 2])]) -> Result<String> {
    let [least, most] = OCTAVES;
    let x = |ratio: f64| LEFT + WIDTH * (ratio.log2().clamp(least, most) - least) / (most - least);
    let (bottom, mut svg) = (TOP + ROW * rows.len() as f64, String::new());
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {}" font-family="sans-serif" font-size="12">"#,
        LEFT + WIDTH + 40.0,
        bottom + 24.0
    )?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(
        svg,
        r#"<text x="10" y="24" font-size="15">rdma-kv ÷ Valkey (more is better)</text>"#
    )?;
    for (index, (name, colour)) in SERIES.into_iter().enumerate() {
        writeln!(
            svg,
            r#"<text x="{}" y="24" fill="{colour}">■ {name}</text>"#,
            LEFT + 110.0 * index as f64
        )?;
    }
    for ratio in (least as i32..=most as i32).map(|octave| 2f64.powi(octave)) {
        let (x, colour) = (x(ratio), if ratio == 1.0 { "black" } else { "lightgray" });
        writeln!(svg, r#"<path d="M{x:.0} {}V{bottom}" stroke="{colour}"/>"#, TOP - 6.0)?;
        writeln!(
            svg,
            r#"<text x="{x:.0}" y="{}" text-anchor="middle">{ratio}×</text>"#,
            bottom + 16.0
        )?;
    }
    for (index, (label, ratios)) in rows.iter().enumerate() {
        let top = TOP + ROW * index as f64;
        writeln!(svg, r#"<text x="10" y="{}">{label}</text>"#, top + 16.0)?;
        for ((&ratio, (_, colour)), y) in ratios.iter().zip(SERIES).zip([top, top + 12.0]) {
            let (start, end) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
            writeln!(
                svg,
                r#"<rect x="{start:.0}" y="{y}" width="{:.0}" height="11" fill="{colour}"/>"#,
                end - start
            )?;
            writeln!(
                svg,
                r#"<text x="{:.0}" y="{}" font-size="10">{ratio:.2}</text>"#,
                end + 4.0,
                y + 9.0
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
