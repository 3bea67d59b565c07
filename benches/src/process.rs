//! A child process that cannot outlive its handle.

use std::cell::RefCell;
use std::io::{Seek, Write};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tempfile::NamedTempFile;

/// The longest wait for anything. It allows for an emulated CPU on a busy host.
const PATIENCE: Duration = Duration::from_secs(180);

/// A running program, killed on drop. Its streams are files, so it never blocks on a pipe.
#[derive(Debug)]
pub struct Process {
    child: RefCell<Child>,
    description: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts `command` with `input` as its standard input.
    pub fn spawn(command: &mut Command, input: &[u8]) -> Result<Self> {
        let mut stdin = tempfile::tempfile()?;
        stdin.write_all(input)?;
        stdin.rewind()?;
        let (stdout, stderr) = (NamedTempFile::new()?, NamedTempFile::new()?);
        command.stdin(stdin).stdout(stdout.reopen()?).stderr(stderr.reopen()?);

        let description = format!("{command:?}");
        let child = command.spawn().with_context(|| format!("cannot start {description}"))?;
        Ok(Self { child: child.into(), description, stdout, stderr })
    }

    /// Waits for the program to succeed, and returns its standard output.
    pub fn output(self) -> Result<Vec<u8>> {
        let (status, output) = self.finish()?;
        ensure!(status.success(), self.report(&format!("ended with {status}")));
        Ok(output)
    }

    /// Waits for the program to end, well or not, and returns its standard output too.
    pub fn finish(&self) -> Result<(ExitStatus, Vec<u8>)> {
        Ok((self.wait_for("its end", || self.status())?, fs::read(&self.stdout)?))
    }

    /// One of the kernel's figures for its memory, in bytes: `VmRSS`, `VmHWM` or `VmPin`, say.
    pub fn memory(&self, name: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        Ok(line.context("it has ended")?.trim_end_matches("kB").trim().parse::<u64>()? << 10)
    }

    /// Waits for the first line of its standard output.
    pub fn first_line(&self) -> Result<String> {
        self.wait_for("its first line", || {
            let running = self.status()?.is_none();
            let printed = fs::read_to_string(&self.stdout)?;
            let line = printed.split_once('\n').map(|(line, _)| line.to_owned());
            ensure!(running || line.is_some(), "it has ended");
            Ok(line)
        })
    }

    /// Waits until it has printed `text` on either stream, and returns all that it has on that one.
    pub fn printed(&self, text: &str) -> Result<String> {
        self.wait_for(&format!("printing {text:?}"), || {
            let running = self.status()?.is_none();
            let streams = [fs::read(&self.stdout)?, fs::read(&self.stderr)?];
            let mut streams = streams.iter().map(|bytes| String::from_utf8_lossy(bytes));
            let found = streams.find(|printed| printed.contains(text));
            ensure!(running || found.is_some(), "it has ended");
            Ok(found.map(String::from))
        })
    }

    /// Sends it the signal of Ctrl-C.
    pub fn interrupt(&self) -> Result<()> {
        Ok(kill(self.pid(), Signal::SIGINT)?)
    }

    /// Calls `check` until it finds something. Its errors, and the time-out, name `goal`.
    pub fn wait_for<T>(
        &self,
        goal: &str,
        mut check: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        let failure = || self.report(&format!("did not reach {goal}"));
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Some(found) = check().with_context(failure)? {
                return Ok(found);
            }
            thread::sleep(Duration::from_millis(50));
        }
        Err(anyhow!("timed out after {PATIENCE:?}").context(failure()))
    }

    /// The user and system time that all its threads have used.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(clock_getcpuclockid(self.pid())?.now()?.into())
    }

    /// Takes the program off the CPU, or lets it go on.
    pub fn set_paused(&self, paused: bool) -> Result<()> {
        kill(self.pid(), if paused { Signal::SIGSTOP } else { Signal::SIGCONT })?;
        // Each thread stops by itself, a moment later.
        let is_stopped = |thread: fs::DirEntry| {
            let status = fs::read_to_string(thread.path().join("status"));
            status.map_or(true, |status| status.contains("(stopped)"))
        };
        self.wait_for("stopping", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.pid()))?;
            Ok((!paused || threads.flatten().all(is_stopped)).then_some(()))
        })
    }

    /// Says `what` happened to the program, followed by the end of what it printed.
    pub fn report(&self, what: &str) -> String {
        const SHOWN: usize = 2000;

        let tail = |file| {
            let bytes = fs::read(file).unwrap_or_default();
            String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(SHOWN)..]).into_owned()
        };
        format!("{} {what}\n{}{}", self.description, tail(&self.stdout), tail(&self.stderr))
    }

    /// How it ended, if it has.
    pub fn status(&self) -> Result<Option<ExitStatus>> {
        Ok(self.child.borrow_mut().try_wait()?)
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.borrow().id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it has already ended.
        let _ = self.child.get_mut().kill();
        let _ = self.child.get_mut().wait();
    }
}
