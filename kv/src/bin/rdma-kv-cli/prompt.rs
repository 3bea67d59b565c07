//! The interactive prompt, and its history.

use std::env;
use std::path::PathBuf;

use rdma_kv::spawn_blocking;
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};

use crate::Result;
use crate::console::{Console, split};

const HISTORY_LINES: usize = 1000;

pub(crate) async fn run(mut console: Console) -> Result {
    let mut editor =
        DefaultEditor::with_config(Config::builder().max_history_size(HISTORY_LINES)?.build())?;
    let history = history_file();
    // A history that cannot be read or written is no reason to refuse the prompt.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    if let Err(error) = console.connect().await {
        eprintln!("error: {error}");
    }
    loop {
        // On another thread, so that the connection is kept alive meanwhile.
        let prompt = console.prompt();
        let line;
        (line, editor) = spawn_blocking(move || (editor.readline(&prompt), editor)).await?;
        let line = match line {
            Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(()),
            line => line?,
        };
        if !is_secret(&line) && editor.add_history_entry(&line)? {
            let _ = history.as_ref().map(|path| editor.append_history(path));
        }
        let outcome = match split(line.as_bytes()) {
            Ok(words) if is_one_of(words.first(), &["quit", "exit"]) => return Ok(()),
            Ok(words) => console.run(&words).await,
            Err(error) => Err(error.into()),
        };
        if let Err(error) = outcome {
            eprintln!("error: {error}");
        }
    }
}

/// An empty `RDMA_KV_HISTORY` turns the file off.
fn history_file() -> Option<PathBuf> {
    match env::var_os("RDMA_KV_HISTORY") {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => env::home_dir().map(|home| home.join(".rdma_kv_history")),
    }
}

/// It goes by the text, so that a line with a slip in its quotes is caught too.
fn is_secret(line: &str) -> bool {
    const MARKS: &[&str] = &[
        "auth",
        "auth2",
        "auth-pass",
        "setuser",
        "requirepass",
        "primaryauth",
        "masterauth",
        "tls-key-file-pass",
        "tls-client-key-file-pass",
    ];
    line.split([' ', '\t', '"', '\'']).any(|word| is_one_of(Some(word), MARKS))
}

fn is_one_of(word: Option<impl AsRef<[u8]>>, names: &[&str]) -> bool {
    word.is_some_and(|word| {
        names.iter().any(|name| word.as_ref().eq_ignore_ascii_case(name.as_bytes()))
    })
}
