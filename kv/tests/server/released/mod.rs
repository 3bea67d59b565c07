//! What we promise to the users of earlier releases: their data opens, and their programs work.
//!
//! Each folder here is named after a release's commit, and has data that the release stored. The
//! ignored tests need that release's programs, and run once for each folder in the `compat` lane.

mod data;
mod names;
mod wire;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::{BINARY, Server};

/// Which build a program comes from.
#[derive(Clone, Copy, Debug)]
enum Build {
    Released,
    Today,
}

impl Build {
    fn program(self, name: &str) -> Command {
        Command::new(match self {
            Self::Released => release().join("bin").join(name),
            Self::Today => Path::new(BINARY).with_file_name(name),
        })
    }

    fn server(self, flags: &str) -> Server {
        Server::spawn(self.program("rdma-kv-server"), flags).ready()
    }

    /// What a program prints, which has to succeed.
    fn output(self, name: &str, args: &str) -> String {
        let output = self.program(name).args(args.split_whitespace()).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{self:?}: {name} {args}: {complaint}");
        String::from_utf8(output.stdout).unwrap()
    }
}

fn release() -> PathBuf {
    env::var_os("RDMA_KV_RELEASE").expect("RDMA_KV_RELEASE is what scripts/release prints").into()
}
