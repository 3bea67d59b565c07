//! The results, as Markdown that also lines up in a terminal.

const LABEL_WIDTH: usize = 48;
const CELL_WIDTH: usize = 28;

/// Printed row by row, and not at all if it has none.
pub(crate) struct Table {
    heading: Option<String>,
}

impl Table {
    pub(crate) fn new(title: &str, columns: &[&str]) -> Self {
        let names = line(title, columns.iter().map(|&name| name.to_owned()));
        let rule = line(&"-".repeat(LABEL_WIDTH), columns.iter().map(|_| "-".repeat(CELL_WIDTH)));
        Self { heading: Some(format!("\n{names}\n{rule}")) }
    }

    pub(crate) fn row(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        self.heading.take().inspect(|heading| println!("{heading}"));
        println!("{}", line(label, cells));
    }
}

/// Of the first two in each round: the median of each, and the median of the ratios within the rounds.
pub(crate) fn versus<T, const N: usize>(rounds: &[[T; N]], figure: impl Fn(&T) -> f64) -> String {
    let of = |index: usize| rounds.iter().map(move |round| &round[index]).map(&figure);
    let ratio = median(of(0).zip(of(1)).map(|(first, second)| second / first));
    format!("{} → {} ({ratio:.2}×)", number(median(of(0))), number(median(of(1))))
}

fn line(label: &str, cells: impl IntoIterator<Item = String>) -> String {
    let cells = String::from_iter(cells.into_iter().map(|cell| format!(" {cell:>CELL_WIDTH$} |")));
    format!("| {label:LABEL_WIDTH$} |{cells}")
}

pub(crate) fn number(value: f64) -> String {
    let decimals = match value {
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_taken_within_each_pair() {
        let pairs = [[100.0, 300.0], [400.0, 200.0], [200.0, 800.0]];
        assert_eq!(versus(&pairs, |&it| it), "200 → 300 (3.00×)");
    }

    #[test]
    fn an_even_count_has_the_median_between_its_middle_values() {
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
    }
}
