//! `rdma-kv-bench`.

use anyhow::Result;
use rdma_kv::client::{Client, Command};
use rdma_kv_benches::{Endpoint, Process, Summary, Valkey};

use crate::{ours, tool};

crate::everywhere!();

fn bench(endpoint: Endpoint, args: &str) -> Result<Process> {
    let args: Vec<_> = args.split(' ').collect();
    Process::spawn(&mut tool(env!("CARGO_BIN_EXE_rdma-kv-bench"), endpoint, &args), b"")
}

fn exercise(endpoint: Endpoint) -> Result<()> {
    let args = "--csv -c 3 -n 1001 -P 8 -d 100 --threads 2 -t ping,set,get,incr";
    let summaries = Summary::read(bench(endpoint, args)?)?;
    assert!(summaries.iter().map(|it| &it.test).eq([
        "PING_INLINE",
        "PING_MBULK",
        "SET",
        "GET",
        "INCR"
    ]));
    assert!(summaries.iter().all(|it| it.rate > 0.0 && 0.0 < it.p50 && it.p50 <= it.p99));
    bench(endpoint, "-c 1 -n 500 -P 50 -r 10 -t set")?.output()?;

    rdma_kv::block_on(async {
        let client = Client::connect(&endpoint.url()).await?;
        assert_eq!(client.get("counter:__rand_int__").await?.unwrap(), "1001");
        assert_eq!(client.get("key:__rand_int__").await?.unwrap().len(), 100);
        assert!(client.exists("key:000000000009").await?);
        assert_eq!(client.call::<usize>(Command::new("DBSIZE")).await?, 12);
        Ok(())
    })?
}

#[test]
fn error_replies_and_unknown_tests_fail_the_run() -> Result<()> {
    let server = ours(None, &[])?;
    for (args, cause) in
        [("-n 10 GET", "the server replied: ERR wrong number"), ("-t gett", "no test \"gett\"")]
    {
        let error = bench(server.tcp(), args)?.output().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    Ok(())
}

#[test]
fn connecting_is_timed_apart() -> Result<()> {
    let server = ours(None, &[])?;
    let report = String::from_utf8(bench(server.shm(), "-c 2 -n 10 -t get")?.output()?)?;
    assert!(
        report.contains("2 clients connected to shm://") && report.contains("p99.9"),
        "{report}"
    );
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_the_csv_has_valkeys_columns() -> Result<()> {
    let (server, args) = (ours(None, &[])?, "-n 100 -t get");
    let theirs = Valkey::from_env()?.start_benchmark(server.tcp(), args)?.output()?;
    let ours = bench(server.tcp(), &format!("--csv {args}"))?.output()?;
    assert_eq!(String::from_utf8(ours)?.lines().next(), String::from_utf8(theirs)?.lines().next());
    Ok(())
}
