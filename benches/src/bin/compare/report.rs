//! Reading what either benchmark tool prints. Their CSV has no 99.9th percentile.

use anyhow::{Context, Result};

/// Latencies are in microseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    pub(crate) rate: f64,
    pub(crate) p50: f64,
    pub(crate) p99: f64,
    pub(crate) p999: f64,
}

impl Report {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        Self::of_valkey(text)
            .or(Self::of_ours(text))
            .with_context(|| format!("no results in {text:?}"))
    }

    fn of_valkey(text: &str) -> Option<Self> {
        let (_, summary) = text.split_once("throughput summary:")?;
        let numbers =
            Vec::from_iter(summary.split_whitespace().filter_map(|it| it.parse::<f64>().ok()));
        let [rate, _mean, _min, p50, _p95, p99, _max] = numbers[..] else { return None };
        let p999 = text.lines().find_map(|line| {
            let (percent, rest) = line.split_once("% <= ")?;
            (percent.parse::<f64>().ok()? >= 99.9)
                .then(|| rest.split(' ').next()?.parse::<f64>().ok())?
        })?;
        Some(Self { rate, p50: p50 * 1e3, p99: p99 * 1e3, p999: p999 * 1e3 })
    }

    fn of_ours(text: &str) -> Option<Self> {
        let after =
            |name| text.split_whitespace().skip_while(|&it| it != name).nth(1)?.parse().ok();
        let rate = text.split_once(" requests per second")?.0.rsplit(' ').next()?.parse().ok()?;
        Some(Self { rate, p50: after("p50")?, p99: after("p99")?, p999: after("p99.9")? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_tools_are_read_in_microseconds() {
        let valkey = "99.805% <= 3.000 ms\n99.902% <= 4.000 ms\n100.000% <= 9.000 ms\n\
                      throughput summary: 70.5 requests per second\navg min p50 p95 p99 max\n1 0 0.5 1 2 9";
        let ours =
            "9 requests in 1s: 70.5 requests per second\n mean 1 p50 500 p95 1 p99 2000 p99.9 4000";
        for text in [valkey, ours] {
            assert_eq!(
                Report::parse(text).unwrap(),
                Report { rate: 70.5, p50: 500.0, p99: 2000.0, p999: 4000.0 }
            );
        }
        assert!(Report::parse("connection refused").is_err());
    }
}
