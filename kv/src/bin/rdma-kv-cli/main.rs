//! A command line for this server and for Valkey, in the manner of `valkey-cli`.

mod console;
mod prompt;
#[path = "../shared/server.rs"]
mod server;
mod show;

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use clap::Parser;
use rdma_kv::{Builder, PollMode, spawn_blocking};

use self::console::{Console, Words, split};
use self::server::ServerFlags;
use self::show::Style;

/// Runs one command, or those of standard input, or a prompt with history.
#[derive(Debug, Parser)]
#[command(name = "rdma-kv-cli", version, disable_help_flag = true)]
struct Flags {
    #[command(flatten)]
    server: ServerFlags,
    /// The database to select
    #[arg(short = 'n')]
    database: Option<u32>,
    /// Follows a cluster's redirects and failovers
    #[arg(short = 'c')]
    cluster: bool,
    /// Reads the command's last argument from standard input
    #[arg(short = 'x', requires = "command")]
    last_from_stdin: bool,
    /// Prints bare replies, which is the default unless the output is a terminal
    #[arg(long, overrides_with = "no_raw")]
    raw: bool,
    /// Prints replies with their types, even if the output is no terminal
    #[arg(long)]
    no_raw: bool,
    /// Sends an error reply to standard error, and exits with status 1
    #[arg(short = 'e')]
    exit_on_error: bool,
    /// A command and its arguments
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let runtime = Builder::new().cores(1).poll_mode(PollMode::Sleep);
    match runtime.block_on(run(Flags::parse())).unwrap_or_else(|error| Err(error.into())) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of our output has had enough, as `head` does.
        Err(error) if error.is::<console::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(flags: Flags) -> Result {
    let raw = flags.raw || !(flags.no_raw || io::stdout().is_terminal());
    let style = if raw { Style::Raw } else { Style::Typed };
    let options = flags.server.options(flags.database)?.cluster(flags.cluster);
    let mut console = Console::new(options, style, flags.exit_on_error);

    let mut words: Words = flags.command.into_iter().map(OsString::into_vec).collect();
    if flags.last_from_stdin {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last)?;
        words.push(last);
    }
    match &words[..] {
        [] if io::stdin().is_terminal() => prompt::run(console).await,
        [] => run_input(console).await,
        words => console.run(words).await,
    }
}

/// Stops at the first line that cannot be read or sent, since the later ones may depend on it.
async fn run_input(mut console: Console) -> Result {
    let next_line = || {
        let mut line = Vec::new();
        io::BufRead::read_until(&mut io::stdin().lock(), b'\n', &mut line).map(|_| line)
    };
    for number in 1.. {
        let line = spawn_blocking(next_line).await??;
        if line.is_empty() {
            break;
        }
        console.run(&split(&line).map_err(|error| format!("line {number}: {error}"))?).await?;
    }
    Ok(())
}
