//! In busy mode, a request over shared memory takes no system call.

use std::fs;
use std::process::Command;

use crate::process::{BINARY, Server};

const REQUESTS: usize = 1000;

#[test]
#[ignore = "needs strace"]
fn host_get_and_set_make_no_system_call_over_shm() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new("strace");
    // The server is then our own child, and the tracer ends with it.
    command.args(["--daemonize", "--follow-forks", "--output"]).arg(trace.path()).arg(BINARY);
    command.env("RDMA_KV_IO", "io_uring");
    let server = Server::spawn(command, "--io-threads 1 --poll-mode busy --shmsocket shm").ready();

    let calls_for = |requests: usize| {
        let lines = || fs::read_to_string(trace.path()).unwrap().lines().count();
        let (before, mut bench) = (lines(), Command::new(env!("CARGO_BIN_EXE_rdma-kv-bench")));
        bench
            .args("--poll-mode busy -c 1 -d 64 -t set,get -n".split(' '))
            .arg(requests.to_string());
        assert!(
            bench
                .arg("--shm")
                .arg(server.dir.path().join("shm"))
                .output()
                .unwrap()
                .status
                .success()
        );
        lines() - before
    };
    // Connecting takes some, and these also show that the trace works.
    let (few, many) = (calls_for(1), calls_for(REQUESTS));
    assert!(few > 0 && many < few + REQUESTS / 20, "{few}, and then {many}");
}
