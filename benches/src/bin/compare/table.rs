//! The results, as Markdown that also lines up in a terminal.

/// One figure of each server: Valkey's, then ours.
pub(crate) type Pair<T> = [T; 2];

const LABEL_WIDTH: usize = 48;
const CELL_WIDTH: usize = 30;

pub(crate) fn heading(label: &str, columns: &[&str]) -> String {
    let rule = columns.iter().map(|_| "-".repeat(CELL_WIDTH));
    let names = columns.iter().map(|&name| name.to_owned());
    format!("\n{}\n{}", line(label, names), line(&"-".repeat(LABEL_WIDTH), rule))
}

/// In each column: the median of each server, and the median of the ratios within the pairs.
pub(crate) fn row<const N: usize>(label: &str, pairs: &[Pair<[f64; N]>]) -> String {
    let cell = |column: usize| {
        let of = |figure: fn(f64, f64) -> f64| {
            median(
                pairs.iter().map(|[valkey, ours]| figure(valkey[column], ours[column])).collect(),
            )
        };
        let (valkey, ours) = (number(of(|valkey, _| valkey)), number(of(|_, ours| ours)));
        format!("{valkey} → {ours} ({:.2}×)", of(|valkey, ours| ours / valkey))
    };
    line(label, (0..N).map(cell))
}

fn line(label: &str, cells: impl Iterator<Item = String>) -> String {
    let cells: String = cells.map(|cell| format!(" {cell:>CELL_WIDTH$} |")).collect();
    format!("| {label:LABEL_WIDTH$} |{cells}")
}

fn number(value: f64) -> String {
    let decimals = match value {
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_taken_within_each_pair() {
        let pairs = [[[100.0], [300.0]], [[400.0], [200.0]], [[200.0], [800.0]]];
        assert!(row("GET", &pairs).ends_with(" 200 → 300 (3.00×) |"));
    }

    #[test]
    fn an_even_count_has_the_median_between_its_middle_values() {
        assert_eq!(median(vec![9.0, 1.0, 2.0, 4.0]), 3.0);
    }
}
