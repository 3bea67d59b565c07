//! Results as text.

use crate::run::{Load, Outcome};

#[derive(Clone, Copy)]
pub(crate) enum Format {
    Full,
    Line,
    Csv,
}

impl Format {
    pub(crate) fn heading(self) -> &'static str {
        match self {
            Self::Csv => concat!(
                r#""test","rps","avg_latency_ms","min_latency_ms","p50_latency_ms","#,
                r#""p95_latency_ms","p99_latency_ms","max_latency_ms""#,
                "\n",
            ),
            Self::Full | Self::Line => "",
        }
    }

    pub(crate) fn result(self, title: &str, load: &Load, outcome: &Outcome) -> String {
        let Outcome { connecting, elapsed, latencies } = outcome;
        let rate = latencies.len() as f64 / elapsed.as_secs_f64();
        let at = |percentile| latencies.value_at_percentile(percentile) as f64;
        let (mean, min, max) = (latencies.mean(), latencies.min() as f64, latencies.max() as f64);
        match self {
            Self::Csv => {
                let figures = [mean, min, at(50.0), at(95.0), at(99.0), max];
                let figures = figures.map(|nanos| format!(",\"{:.6}\"", nanos / 1e6)).concat();
                format!("\"{}\",\"{rate:.2}\"{figures}\n", title.replace('"', "\"\""))
            }
            Self::Line => {
                format!("{title}: {rate:.0} requests per second, p50 {:.2} µs\n", at(50.0) / 1e3)
            }
            Self::Full => {
                let figures = [("mean", mean), ("min", min), ("p50", at(50.0)), ("p95", at(95.0))];
                let tail = [("p99", at(99.0)), ("p99.9", at(99.9)), ("max", max)];
                let figures = figures
                    .iter()
                    .chain(&tail)
                    .map(|(name, nanos)| format!("  {name} {:.2}", nanos / 1e3));
                let urls = load.primaries.iter().take(load.clients).map(|it| &*it.url);
                let servers = match load.primaries[..] {
                    [] => load.options.to_string(),
                    _ => Vec::from_iter(urls).join(", "),
                };
                format!(
                    "{title}\n  {} clients connected to {} in {connecting:.2?}\n  {} requests in {elapsed:.2?}: \
                     {rate:.0} requests per second\n  latency in µs:{}\n\n",
                    load.clients,
                    servers,
                    latencies.len(),
                    figures.collect::<String>(),
                )
            }
        }
    }
}
