//! Large values and many clients, in each poll mode.

use anyhow::Result;

use crate::{Peers, assert_same, noise};

fn round_trip_a_large_value(peers: &Peers) -> Result<()> {
    let value = noise(3 << 20);
    assert_eq!(peers.cli(&["-x", "SET", "large"], &value)?, b"OK");
    assert_same(&peers.cli(&["GET", "large"], b"")?, &value);
    assert_same(&peers.cli_over_tcp(&["GET", "large"], b"")?, &value);
    Ok(())
}

fn complete_the_benchmark(peers: &Peers, clients: u64, pipeline: u64, rounds: u64) -> Result<()> {
    let requests = clients * pipeline * rounds;
    let args = format!("-c {clients} -d 1024 -t ping,set,get -P {pipeline} -n {requests}");
    let summaries = peers.valkey.benchmark(peers.server.endpoint(), &args)?;
    let tests: Vec<_> = summaries.iter().map(|summary| &summary.test).collect();
    assert_eq!(tests, ["PING_INLINE", "PING_MBULK", "SET", "GET"]);

    assert!(peers.valkey.info(peers.server.tcp(), "total_commands_processed")? >= 4 * requests);
    assert_eq!(peers.cli_over_tcp(&["STRLEN", "key:__rand_int__"], b"")?, b"1024");
    Ok(())
}

macro_rules! in_poll_modes {
    ($($mode:ident),*) => {$(
        mod $mode {
            use super::*;

            const FLAGS: &[&str] = &["--poll-mode", stringify!($mode)];

            #[test]
            #[ignore = "needs an RDMA device and Valkey"]
            fn cli_round_trips_3_mib() -> Result<()> {
                round_trip_a_large_value(&Peers::over_rdma(FLAGS)?)
            }

            #[test]
            #[ignore = "needs an RDMA device and Valkey"]
            fn benchmark_completes() -> Result<()> {
                complete_the_benchmark(&Peers::over_rdma(FLAGS)?, 30, 1, 30)
            }

            #[test]
            #[ignore = "needs an RDMA device and Valkey"]
            fn pipelined_benchmark_completes() -> Result<()> {
                let peers = Peers::over_rdma(FLAGS)?;
                complete_the_benchmark(&peers, 30, 64, 2)?;
                // Enough rounds of 64 KiB to use up the RX buffers of both ends, twice.
                complete_the_benchmark(&peers, 1, 64, 40)
            }

            #[test]
            #[ignore = "needs Valkey"]
            fn host_tools_work_over_tcp() -> Result<()> {
                let peers = Peers::start(FLAGS, None)?;
                round_trip_a_large_value(&peers)?;
                complete_the_benchmark(&peers, 30, 64, 20)
            }
        }
    )*};
}

in_poll_modes!(busy, sleep, adaptive);
