//! Every flag of the two tools does what `--help` says.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::Result;
use rdma_kv_benches::{Endpoint, Process, Server};

use crate::ours;

const CLI: &str = env!("CARGO_BIN_EXE_rdma-kv-cli");
const BENCH: &str = env!("CARGO_BIN_EXE_rdma-kv-bench");

/// Runs one tool, and keeps track of the flags that it has been given.
struct Tool(&'static str, BTreeSet<String>);

impl Tool {
    /// Its output, or how it failed.
    fn run(&mut self, line: &str) -> String {
        self.1.extend(line.split(' ').map(String::from));
        let mut command = Command::new(self.0);
        command.args(line.split(' ')).env_remove("VALKEYCLI_AUTH");
        match Process::spawn(&mut command, b"input").and_then(Process::output) {
            Ok(output) => String::from_utf8(output).unwrap(),
            Err(error) => format!("failed: {}", error.to_string().split_once('\n').unwrap().1),
        }
    }

    #[track_caller]
    fn expect(&mut self, line: &str, part: &str) {
        let output = self.run(line);
        assert!(output.contains(part), "{line}: {part:?} is not in {output:?}");
    }

    #[track_caller]
    fn assert_all_were_tried(mut self) {
        self.expect("--version", env!("CARGO_PKG_VERSION"));
        self.expect("-V", env!("CARGO_PKG_VERSION"));
        let help = self.run("--help");
        let rows = help.lines().map(str::trim).filter(|line| line.starts_with('-'));
        let flags = Vec::from_iter(rows.filter_map(|row| row.split([' ', ',']).next()));
        let untried = Vec::from_iter(flags.iter().filter(|&&flag| !self.1.contains(flag)));
        assert!(flags.len() > 10 && untried.is_empty(), "{untried:?} of {flags:?}");
    }
}

/// The ways to reach the server, each with the transport that it takes.
fn routes(server: &Server) -> [(String, &'static str); 4] {
    let flags = |endpoint: Endpoint| endpoint.flags().join(" ");
    let url = format!("-u {}", server.unix().url());
    [
        (flags(server.tcp()), "tcp"),
        (flags(server.unix()), "unix"),
        (flags(server.shm()), "shm"),
        (url, "unix"),
    ]
}

fn with_password(tool: &mut Tool, rest: &str, success: &str) -> Result<()> {
    let server = ours(None, &["--requirepass", "-pw"])?;
    let port = server.port();
    tool.expect(&format!("-p {port} {rest}"), "NOAUTH");
    tool.expect(&format!("-p {port} -a -pw {rest}"), success);
    tool.expect(&format!("-p {port} --user default -a -pw {rest}"), success);
    tool.expect(&format!("-p {port} --user nobody -a -pw {rest}"), "WRONGPASS");
    // This server has no RDMA port. The tests on a device have the flag succeed.
    tool.expect(&format!("-p {port} --rdma {rest}"), "cannot connect to rdma://");
    let mut command = Command::new(tool.0);
    command.args(format!("-p {port} {rest}").split(' ')).env("VALKEYCLI_AUTH", "-pw");
    assert!(String::from_utf8(Process::spawn(&mut command, b"")?.output()?)?.contains(success));
    Ok(())
}

/// The server's tests of TLS have these succeed.
fn tls_is_never_left_out(tool: &mut Tool) {
    for flag in ["--cacert a", "--cacertdir a", "--cert a", "--key a", "--sni a", "--insecure"] {
        tool.expect(&format!("-s none {flag} PING"), "need --tls");
    }
    tool.expect("-u unix://none --tls --key-pass a PING", "TLS runs only over TCP");
}

#[test]
fn every_flag_of_the_cli() -> Result<()> {
    let (server, mut cli) = (ours(None, &[])?, Tool(CLI, BTreeSet::new()));
    for (route, transport) in routes(&server) {
        cli.expect(&format!("{route} INFO clients"), &format!("{transport}_clients:1"));
    }
    for (rest, output) in [
        ("-3 ping", "PONG"),
        ("-3 CLIENT INFO", "resp=3"),
        ("CLIENT INFO", "resp=2"),
        ("-n 5 CLIENT INFO", "db=5"),
        ("INCRBY n -3", "-3"),
        ("ECHO --raw", "--raw"),
        ("-x ECHO", "input"),
        ("--no-raw ECHO a", "\"a\""),
        ("--no-raw --raw STRLEN none", "0\n"),
        ("-c PING", "PONG"),
        ("-e GET", "failed: error: ERR wrong number"),
    ] {
        cli.expect(&format!("-p {} {rest}", server.port()), output);
    }
    assert_eq!(cli.run(&format!("-p {} --no-raw --raw ECHO a", server.port())), "a\n");
    with_password(&mut cli, "PING", "PONG")?;
    tls_is_never_left_out(&mut cli);
    cli.assert_all_were_tried();
    Ok(())
}

#[test]
fn every_flag_of_the_benchmark() -> Result<()> {
    let (server, mut bench) = (ours(None, &[])?, Tool(BENCH, BTreeSet::new()));
    for (route, transport) in routes(&server) {
        bench.expect(
            &format!("{route} -c 3 -n 9 -t ping"),
            &format!("3 clients connected to {transport}://"),
        );
    }
    // Each with what the server then says, or else with what the tool prints.
    for (rest, question, answer) in [
        ("-3 -n 7 INCRBY n -3", "GET n", "-21"),
        ("-3 -n 1 -t get", "INFO commandstats", "cmdstat_hello"),
        ("--dbnum 3 -n 200 -r 5 -t set", "INFO keyspace", "db3:keys=5,"),
        ("-d 77 -n 1 -t set", "STRLEN key:__rand_int__", ":77"),
        ("-P 16 -n 100 --threads 2 --poll-mode sleep -t incr", "GET counter:__rand_int__", "100"),
        ("--direct -d 99 -n 1 -t set", "INFO commandstats", "cmdstat_setfrom"),
        ("--csv -n 1 -t get", "", "\"test\",\"rps\""),
        ("--cluster -n 1 -t get", "", "failed: error: ERR "),
        ("--poll-mode never -n 1", "", "failed: "),
    ] {
        let output = bench.run(&format!("{} -c 2 {rest}", server.shm().flags().join(" ")));
        let said = if question.is_empty() { output.clone() } else { server.ask(question)? };
        assert!(said.contains(answer), "{rest}: {output}, and then {said}");
    }
    assert_eq!(bench.run(&format!("-p {} -q -n 1 -t get", server.port())).lines().count(), 1);
    with_password(&mut bench, "-c 1 -n 1 -t get", "requests per second")?;
    // The `cards` lane has them at work.
    bench.expect("--traffic-class 96 -t ping", "only for RDMA");
    bench.expect("--self-test -n 5", "cannot be used with");
    tls_is_never_left_out(&mut bench);
    bench.assert_all_were_tried();
    Ok(())
}
