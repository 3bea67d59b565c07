//! Running commands, and remembering what a new connection would have to be told.

use std::io::{self, Write};

use rdma_kv::client::{Chase, Command, Connection, Options, Value, Version, enter_cluster};
use rdma_kv_protocol::resp::{Batch, RequestError, RequestParser};

use crate::Result;
use crate::show::{Style, show};

pub(crate) type Words = Vec<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
#[error("the output is closed")]
pub(crate) struct OutputClosed;

/// Splits a line into words, with the quotes and escapes of an inline command.
pub(crate) fn split(line: &[u8]) -> std::result::Result<Words, RequestError> {
    // The space keeps a line that starts with * from being taken for RESP.
    let input = [b" ", line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line), b"\n"].concat();
    let (mut parser, mut batch) = (RequestParser::default(), Batch::new());
    parser.limits_mut().inline_len = input.len();
    parser.parse(&input, &mut batch, 1)?;
    Ok(batch.iter(&input).flat_map(|request| request.iter().map(<[u8]>::to_vec)).collect())
}

pub(crate) struct Console {
    options: Options,
    /// With the options that have made it, which in a cluster may be those of another node.
    connection: Option<(Connection, Options)>,
    database: u32,
    in_transaction: bool,
    style: Style,
    exit_on_error: bool,
}

impl Console {
    pub(crate) fn new(options: Options, style: Style, exit_on_error: bool) -> Self {
        Self { options, connection: None, database: 0, in_transaction: false, style, exit_on_error }
    }

    pub(crate) fn prompt(&self) -> String {
        let database =
            if self.database == 0 { String::new() } else { format!("[{}]", self.database) };
        match &self.connection {
            Some((_, here)) if self.in_transaction => format!("{here}{database}(TX)> "),
            Some((_, here)) => format!("{here}{database}> "),
            None => "not connected> ".into(),
        }
    }

    pub(crate) async fn connect(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => enter_cluster(&self.options).await?,
        };
        Ok(&mut self.connection.insert(connection).0)
    }

    /// Runs a command and prints its reply, or for a subscription every reply from then on.
    pub(crate) async fn run(&mut self, words: &[Vec<u8>]) -> Result {
        let Some((name, args)) = words.split_first() else { return Ok(()) };
        let name_in_capitals = name.to_ascii_uppercase();
        let streams = matches!(
            &name_in_capitals[..],
            b"SUBSCRIBE" | b"PSUBSCRIBE" | b"SSUBSCRIBE" | b"MONITOR"
        );
        let answered_by_push = name_in_capitals.ends_with(b"UNSUBSCRIBE");
        let (command, mut chase) = (Command::new(name).args(args), Chase::new(&self.options));
        self.connect().await?.send(command.clone());
        loop {
            let reply = match self.connect().await?.receive().await {
                Ok(reply) => reply,
                Err(error) => {
                    (self.connection, self.in_transaction) = (None, false);
                    // A server that shuts down does not answer.
                    return if name_in_capitals == b"SHUTDOWN" {
                        Ok(())
                    } else {
                        Err(error.into())
                    };
                }
            };
            if let Value::Error(text) = &reply
                && name_in_capitals != b"EXEC"
                && self.follow(&mut chase, text).await?
            {
                self.connect().await?.send(command.clone());
                continue;
            }
            self.print(&reply, &name_in_capitals, args)?;
            match reply {
                Value::Error(_) => break self.in_transaction &= name_in_capitals != b"EXEC",
                Value::Push(_) if !answered_by_push => {}
                _ if streams && !self.in_transaction => {}
                _ => break self.remember(&name_in_capitals, args),
            }
        }
        Ok(())
    }

    /// Goes where a node's refusal leads, and returns whether the command is to be sent again.
    async fn follow(&mut self, chase: &mut Chase, error: &[u8]) -> Result<bool> {
        // The commands that are queued here would stay behind.
        let Some((_, here)) = self.connection.as_ref().filter(|_| !self.in_transaction) else {
            return Ok(false);
        };
        let Some(next) = chase.after(error, here).await else { return Ok(false) };
        if let Some(redirect) = next
            && let Some((mut connection, there)) = chase.follow(&redirect).await?
        {
            if let Style::Typed = self.style {
                self.write(format!("-> Redirected to {redirect}\n").as_bytes())?;
            }
            if redirect.is_ask {
                connection.call::<()>(Command::new("ASKING")).await?;
            }
            self.connection = Some((connection, there));
        }
        Ok(true)
    }

    fn print(&self, reply: &Value, name: &[u8], args: &[Vec<u8>]) -> Result {
        if let (true, Value::Error(text)) = (self.exit_on_error, reply) {
            return Err(String::from_utf8_lossy(text).into());
        }
        // RESP2 cannot mark these replies as text.
        let lists = |word: &Vec<u8>| {
            word.eq_ignore_ascii_case(b"LIST") || word.eq_ignore_ascii_case(b"INFO")
        };
        let is_text = name == b"INFO" || (name == b"CLIENT" && args.first().is_some_and(lists));
        self.write(&show(reply, if is_text { Style::Raw } else { self.style }))
    }

    fn write(&self, text: &[u8]) -> Result {
        let mut out = io::stdout().lock();
        match out.write_all(text).and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(OutputClosed.into()),
            written => Ok(written?),
        }
    }

    /// Takes note of a command that has succeeded.
    fn remember(&mut self, name: &[u8], args: &[Vec<u8>]) {
        let options = self.options.clone();
        match (name, args) {
            (b"MULTI", _) => self.in_transaction = true,
            (b"EXEC" | b"DISCARD", _) => self.in_transaction = false,
            _ if self.in_transaction => {}
            (b"SELECT", [index]) => {
                self.database = String::from_utf8_lossy(index).parse().unwrap_or_default();
                self.options = options.database(self.database);
            }
            (b"AUTH", [password]) => self.options = options.password(password),
            (b"AUTH", [user, password]) => self.options = options.user(user).password(password),
            (b"HELLO", [version, ..]) => {
                self.options =
                    options.version(if version == b"3" { Version::Resp3 } else { Version::Resp2 });
            }
            _ => {}
        }
    }
}
