//! Nodes that answer as a test tells them to.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rdma_kv::client::Options;
use rdma_kv_protocol::resp::{Batch, RequestParser};

/// In place of a reply.
pub(super) const HANG_UP: &str = "hang up";

/// Its threads end with the test program.
#[derive(Clone)]
pub(super) struct Mock {
    pub(super) port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    slots: String,
    /// The replies to the next commands. The last one is repeated.
    replies: Vec<String>,
    /// Every command but those by which a client finds its way.
    log: Vec<String>,
    is_frozen: bool,
}

impl Mock {
    /// One that says that it has all the slots.
    pub(super) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        mock.name_primary(&mock, &[]);
        let server = mock.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let server = server.clone();
                thread::spawn(move || server.serve(stream));
            }
        });
        mock
    }

    pub(super) fn options(&self, patience: Duration) -> Options {
        Options::tcp("127.0.0.1", self.port).connect_timeout(patience)
    }

    pub(super) fn name_primary(&self, primary: &Self, replicas: &[&Self]) {
        let node = |node: &&Self| format!("*3\r\n$0\r\n\r\n:{0}\r\n$5\r\n{0:05}\r\n", node.port);
        let nodes = String::from_iter([primary].iter().chain(replicas).map(node));
        self.set_slots(&format!("*1\r\n*{}\r\n:0\r\n:16383\r\n{nodes}", 3 + replicas.len()));
    }

    pub(super) fn set_slots(&self, reply: &str) {
        self.state.lock().unwrap().slots = reply.into();
    }

    pub(super) fn answer(&self, replies: &[&str]) {
        self.state.lock().unwrap().replies = replies.iter().rev().map(|&it| it.into()).collect();
    }

    /// From now on it answers nothing.
    pub(super) fn freeze(&self) {
        self.state.lock().unwrap().is_frozen = true;
    }

    pub(super) fn take_log(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().log)
    }

    fn serve(&self, mut stream: TcpStream) -> Option<()> {
        let (mut parser, mut batch, mut input) =
            (RequestParser::default(), Batch::new(), Vec::new());
        loop {
            let mut chunk = [0; 4096];
            let len = stream.read(&mut chunk).ok().filter(|&len| len > 0)?;
            input.extend(&chunk[..len]);
            parser.parse(&input, &mut batch, usize::MAX).unwrap();
            for request in batch.iter(&input) {
                let line = Vec::from_iter(request.iter().map(String::from_utf8_lossy)).join(" ");
                let reply = Some(self.reply_to(line)).filter(|reply| reply != HANG_UP)?;
                stream.write_all(reply.as_bytes()).ok()?;
            }
            input.drain(..batch.consumed());
        }
    }

    fn reply_to(&self, line: String) -> String {
        let state = &mut *self.state.lock().unwrap();
        match &*line {
            _ if state.is_frozen => String::new(),
            "HELLO" => "*2\r\n$4\r\nmode\r\n$7\r\ncluster\r\n".into(),
            "CLUSTER MYID" => format!("$5\r\n{:05}\r\n", self.port),
            "CLUSTER SLOTS" => state.slots.clone(),
            "COMMAND" => "-NOPERM not for you\r\n".into(),
            "PING" => "+PONG\r\n".into(),
            _ => {
                state.log.push(line);
                let reply = state.replies.last().expect("a command was expected").clone();
                state.replies.truncate(1.max(state.replies.len() - 1));
                if reply == HANG_UP { reply } else { reply + "\r\n" }
            }
        }
    }
}
