//! The sandbox, against a host that is no server.

use std::sync::Arc;

use super::*;

/// Answers each command with the number of those so far, and kills the script after `limit`.
struct Counter {
    calls: Vec<Words>,
    limit: usize,
}

impl Host for Counter {
    type Abort = Killed;

    async fn call(&mut self, words: Words, _: Manner) -> Result<Vec<u8>, Killed> {
        self.calls.push(words);
        Ok(format!(":{}\r\n", self.calls.len()).into())
    }

    fn may_call(&self, words: &Words) -> Option<bool> {
        (words[0] != b"nonsense").then(|| words[0] == b"get")
    }

    fn is_killed(&self) -> bool {
        self.calls.len() >= self.limit
    }
}

async fn eval(text: &str, limit: usize) -> (Result<Outcome, Killed>, Vec<Words>) {
    let script = Arc::new(Script::new(Digest::of(text.as_bytes()), text.as_bytes()).unwrap());
    let inputs =
        Inputs { keys: vec!["k".into()], arguments: vec!["v".into()], version: Version::Resp2 };
    let mut host = Counter { calls: Vec::new(), limit };
    (run(script, inputs, &mut host).await, host.calls)
}

#[rdma_kv_runtime::test(cores = 1)]
async fn commands_go_to_the_host_and_their_replies_come_back() {
    let (outcome, calls) =
        eval("return {server.call('set', KEYS[1], ARGV[1]), server.call('ping')}", 9).await;
    assert_eq!(outcome.unwrap().unwrap(), b"*2\r\n:1\r\n:2\r\n");
    assert_eq!(calls, [&["set", "k", "v"].map(Vec::from)[..], &["ping".into()]]);
}

#[rdma_kv_runtime::test(cores = 1)]
async fn the_host_decides_what_a_script_may_call() {
    let check = async |name| eval(&format!("return server.acl_check_cmd('{name}')"), 9).await.0;
    assert_eq!(check("get").await.unwrap().unwrap(), b":1\r\n");
    assert_eq!(check("set").await.unwrap().unwrap(), b"$-1\r\n");
    assert!(check("nonsense").await.unwrap().unwrap_err().text.starts_with(b"ERR Invalid command"));
}

#[rdma_kv_runtime::test(cores = 1)]
async fn a_script_cannot_catch_being_killed() {
    let (outcome, calls) = eval("while true do pcall(server.call, 'ping') end", 3).await;
    assert_eq!((outcome.err(), calls.len()), (Some(Killed), 3));
}
