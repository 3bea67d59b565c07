//! The modes of `valkey-cli` and `valkey-benchmark` that need no cluster.
//!
//! A mode that never ends is killed when its [`Process`] is dropped.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::Result;
use rdma_kv_benches::Process;

use crate::Peers;

const LIBRARY: &str =
    "#!lua name=greetings\nserver.register_function('hi', function() return 1 end)";

impl Peers {
    /// A server that has run `commands`, one to a line.
    fn with_data(flags: &str, commands: &str) -> Result<Self> {
        let flags = format!("--io-threads 2 --repl-diskless-sync-delay 0 {flags}");
        let peers = Self::start(&Vec::from_iter(flags.split_whitespace()), None)?;
        commands.lines().try_for_each(|line| peers.server.ask(line).map(drop))?;
        Ok(peers)
    }

    /// `line` is a program and its arguments, separated by spaces.
    fn launch(&self, line: &str, input: &[u8]) -> Result<Process> {
        let words = Vec::from_iter(line.split(' '));
        self.valkey.start(words[0], self.server.tcp(), &words[1..], input)
    }

    fn run(&self, line: &str) -> Result<String> {
        Ok(String::from_utf8(self.launch(line, b"")?.output()?)?)
    }

    /// The names of the tests that `valkey-benchmark` has completed.
    fn benchmarked(&self, args: &str) -> Result<Vec<String>> {
        let summaries = self.valkey.benchmark(self.server.tcp(), args)?;
        Ok(summaries.into_iter().map(|summary| summary.test).collect())
    }

    /// The file that a mode of `valkey-cli` downloads, and what `valkey-check-rdb` says of it.
    fn download(&self, mode: &str) -> Result<(String, String)> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("dump.rdb");
        self.run(&format!("valkey-cli {mode} {}", path.display()))?;
        let mut check = Command::new(self.valkey.tree().join("src/valkey-check-rdb"));
        let verdict = String::from_utf8(Process::spawn(check.arg(&path), b"")?.output()?)?;
        Ok((String::from_utf8_lossy(&fs::read(path)?).into(), verdict))
    }
}

#[track_caller]
fn assert_has_all(output: &str, parts: &[&str]) {
    for part in parts {
        assert!(output.contains(part), "{part:?} is not in:\n{output}");
    }
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_finds_the_biggest_key_of_each_type() -> Result<()> {
    let data = "SET short v\nSETRANGE long 4999 v\nRPUSH l a b c\nHSET h f v\nSADD s a b\n\
                ZADD z 1 a\nXADD x 1-1 f v";
    let peers = Peers::with_data("", data)?;
    let biggest = [
        "Sampled 7 keys",
        r#"string found '"long"' has 5000 bytes"#,
        r#"list found '"l"' has 3 items"#,
        r#"hash found '"h"' has 1 fields"#,
        r#"set found '"s"' has 2 members"#,
        r#"zset found '"z"' has 1 members"#,
        r#"stream found '"x"' has 1 entries"#,
    ];
    assert_has_all(&peers.run("valkey-cli --bigkeys")?, &biggest);
    for mode in ["--memkeys", "--memkeys-samples 2"] {
        let output = peers.run(&format!("valkey-cli {mode}"))?;
        assert_has_all(&output, &["Sampled 7 keys", r#"string found '"long"'"#, "1 streams with"]);
        assert!(!output.contains("has 0 bytes"), "{output}");
    }
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_finds_the_hottest_key() -> Result<()> {
    let flags = "--maxmemory-policy allkeys-lfu --lfu-log-factor 0 --lfu-decay-time 0";
    let peers = Peers::with_data(flags, "MSET cold 1 hot 2 mild 3")?;
    peers.run("valkey-cli -r 20 GET hot")?;
    let hottest = "counter: 25\tkeyname: \"hot\"";
    assert_has_all(&peers.run("valkey-cli --hotkeys")?, &["Sampled 3 keys", hottest]);
    let output = peers.run("valkey-cli --hotkeys-count 1")?;
    assert!(output.contains(hottest) && output.matches("keyname").count() == 1, "{output}");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_pipes_keys_in_and_scans_them() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let commands = String::from_iter((0..1000).map(|n| format!("SET key:{n} v\r\n")));
    let output = peers.launch("valkey-cli --pipe", commands.as_bytes())?.output()?;
    assert_has_all(str::from_utf8(&output)?, &["errors: 0, replies: 1000"]);

    assert_eq!(BTreeSet::from_iter(peers.run("valkey-cli --scan")?.lines()).len(), 1000);
    let found = peers.run("valkey-cli --scan --pattern key:[12]00 --count 100")?;
    assert_eq!(BTreeSet::from_iter(found.lines()), ["key:100", "key:200"].into());
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_repeats_commands_and_formats_replies() -> Result<()> {
    let peers = Peers::with_data("", "HSET h f v\nZADD z 1.5 m")?;
    for (args, expected) in [
        ("-r 3 -i 0.01 INCR n", "1\n2\n3\n"),
        ("-n 1 EXISTS n", "0\n"),
        ("--csv HGETALL h", "\"f\",\"v\"\n"),
        ("--json HGETALL h", "{\"f\":\"v\"}\n"),
        ("-2 --json HGETALL h", "[\"f\",\"v\"]\n"),
        ("--quoted-json ZRANGE z 0 0 WITHSCORES", "[[\"m\",1.5]]\n"),
        ("-3 --no-raw HGETALL h", "1# \"f\" => \"v\"\n"),
        ("-3 --no-raw ZSCORE z m", "(double) 1.5\n"),
    ] {
        assert_eq!(peers.run(&format!("valkey-cli {args}"))?, expected, "{args}");
    }
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_runs_a_script_from_a_file() -> Result<()> {
    let (peers, script) = (Peers::with_data("", "SET n 40")?, tempfile::NamedTempFile::new()?);
    fs::write(&script, "return server.call('INCRBY', KEYS[1], ARGV[1])")?;
    assert_eq!(peers.run(&format!("valkey-cli --eval {} n , 2", script.path().display()))?, "42\n");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_shows_rolling_statistics() -> Result<()> {
    let peers = Peers::with_data("", "MSET a 1 b 2 c 3")?;
    let output = peers.launch("valkey-cli --stat -i 0.05", b"")?.printed("(+")?;
    let row = Vec::from_iter(output.lines().nth(2).unwrap_or_default().split_whitespace());
    let [keys, memory, _clients, blocked, requests, ..] = row[..] else { panic!("{output}") };
    assert_eq!([keys, blocked], ["3", "0"], "{output}");
    assert!(memory.ends_with(['B', 'K', 'M']) && requests.parse::<u32>()? > 0, "{output}");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_measures_latency() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let history = peers.launch("valkey-cli --no-raw --latency-history -i 0.1", b"")?;
    let spectrum = peers.launch("valkey-cli --latency-dist -i 0.1", b"")?;
    let once = peers.run("valkey-cli --latency -i 0.1")?;
    let figures = once.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    assert!(matches!(figures[..], [min, max, mean, n] if min <= mean && mean <= max && n > 0.0));
    assert_has_all(&history.printed("seconds range")?, &["min: ", "samples)"]);
    // A row of the spectrum starts by setting the text's colour.
    assert_has_all(&spectrum.printed("\x1b[38;5;0m")?, &["From 0 to 100%"]);
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_simulates_a_cache() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let output = peers.launch("valkey-cli --lru-test 100", b"")?.printed("Misses")?;
    assert!(output.contains("Gets/sec | Hits: ") && !output.contains("Hits: 0 "), "{output}");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_downloads_a_snapshot() -> Result<()> {
    let (file, verdict) = Peers::with_data("", "SET colour red\nRPUSH l a")?.download("--rdb")?;
    assert_has_all(&verdict, &["RDB looks OK", "2 keys read"]);
    assert_has_all(&file, &["colour", "red"]);
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_downloads_only_the_functions() -> Result<()> {
    let peers = Peers::with_data("", "SET colour red")?;
    peers.cli(&["FUNCTION", "LOAD", LIBRARY], b"")?;
    let (file, verdict) = peers.download("--functions-rdb")?;
    assert_has_all(&verdict, &["RDB looks OK", " 0 keys read"]);
    assert_has_all(&file, &["greetings"]);
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_follows_writes_as_a_replica() -> Result<()> {
    let peers = Peers::with_data("", "SET before 1")?;
    let replica = peers.launch("valkey-cli --replica", b"")?;
    replica.printed("Logging commands from")?;
    peers.server.ask("SET after 2")?;
    assert!(!replica.printed(r#""SET","after","2""#)?.contains("before"));
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_monitors_commands() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let monitor = peers.launch("valkey-cli -e MONITOR", b"")?;
    monitor.printed("OK")?;
    peers.run("valkey-cli -n 3 SET colour red")?;
    assert_has_all(&monitor.printed(r#"] "SET" "colour" "red""#)?, &[" [3 127.0.0.1:"]);
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_cli_subscribes() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let plain = peers.launch("valkey-cli SUBSCRIBE news", b"")?;
    let pattern = peers.launch("valkey-cli -3 --csv PSUBSCRIBE n*", b"")?;
    plain.printed("subscribe\nnews\n1\n")?;
    pattern.printed(r#""psubscribe","n*",1"#)?;
    assert_eq!(peers.run("valkey-cli PUBLISH news hello")?, "2\n");
    plain.printed("message\nnews\nhello\n")?;
    pattern.printed(r#""pmessage","n*","news","hello""#).map(drop)
}

#[test]
#[ignore = "needs Valkey"]
fn host_benchmark_runs_all_its_tests() -> Result<()> {
    let tests = Peers::with_data("", "")?.benchmarked("-n 50 -c 2")?;
    assert_has_all(
        &tests.join("\n"),
        &["PING_INLINE", "LRANGE_600", "XADD", "FUNCTION LOAD", "FCALL"],
    );
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_benchmark_takes_its_options() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    for (db, options) in (1..).zip(["-3", "--threads 2", "-k 0", "-P 10"]) {
        let tests =
            peers.benchmarked(&format!("-t incr,get -n 100 -c 2 --dbnum {db} {options}"))?;
        assert_eq!(tests, ["GET", "INCR"], "{options}");
        let count = peers.run(&format!("valkey-cli -n {db} GET counter:__rand_int__"))?;
        assert!(count.trim().parse::<u32>()? >= 100, "{options}: {count}");
    }
    let custom = "valkey-benchmark -n 100 -c 1 -r 50 --sequential SADD numbers __rand_int__";
    assert_has_all(&peers.run(custom)?, &["100 requests completed", "throughput summary"]);
    assert_eq!(peers.run("valkey-cli SCARD numbers")?, "50\n");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_benchmark_enables_tracking() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    assert_eq!(peers.benchmarked("-t set,get -n 100 -c 2 --enable-tracking")?, ["SET", "GET"]);
    let stats = peers.server.ask("INFO commandstats errorstats")?;
    assert!(stats.contains("cmdstat_client|tracking:") && !stats.contains("errorstat_"), "{stats}");
    Ok(())
}

#[test]
#[ignore = "needs Valkey"]
fn host_benchmark_holds_idle_connections() -> Result<()> {
    let peers = Peers::with_data("", "")?;
    let idlers = peers.launch("valkey-benchmark -I -c 20", b"")?;
    idlers.printed("Creating 20 idle connections")?;
    idlers.wait_for("20 connections besides ours", || {
        Ok((peers.valkey.info(peers.server.tcp(), "connected_clients")? == 21).then_some(()))
    })
}
