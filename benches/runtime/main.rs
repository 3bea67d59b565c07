//! What the runtime's basic operations cost, beside tokio's. `benches/runtime/run` runs these.

mod echo;
mod executors;
mod tasks;

use std::time::Duration;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .sample_size(30)
        .configure_from_args();
    tasks::all(&mut criterion);
    echo::all(&mut criterion);
    criterion.final_summary();
}
