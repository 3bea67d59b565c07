//! Measures Valkey and our server side by side over one transport. `benches/compare` runs it.

mod access;
mod append;
mod arrears;
mod cluster;
mod cores;
mod idle;
mod large;
mod loads;
mod mechanisms;
mod memory;
mod perftest;
mod report;
mod rig;
mod stalls;
mod sync;
mod table;
mod traffic;
mod types;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use self::loads::Transport;
use self::rig::Rig;

/// Measures Valkey and rdma-kv side by side.
#[derive(Debug, Parser)]
struct Options {
    transport: Transport,
    /// The folder with our programs
    #[arg(long)]
    programs: PathBuf,
    /// The address of this machine's RDMA device
    #[arg(long, env = "RDMA_KV_TEST_ADDR", required_if_eq("transport", "rdma"))]
    device: Option<IpAddr>,
    /// What to measure, if not everything
    #[arg(long, value_delimiter = ',')]
    part: Vec<Part>,
    /// Keeps the rows whose label contains this text
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    only: String,
    /// Runs of each server for each row
    #[arg(long, default_value = "5")]
    pairs: NonZeroU32,
    /// Our programs' poll mode, in place of each row's own
    #[arg(long)]
    poll_mode: Option<String>,
    /// Divides the numbers of keys and requests, for a quick look
    #[arg(long, default_value = "1")]
    shrink: NonZeroU32,
    /// The host that runs the RDMA clients, through ssh
    #[arg(long)]
    clients_on: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    Traffic,
    Latency,
    Idle,
    Memory,
    Large,
    Sync,
    Cores,
    Mechanisms,
    Growth,
    Stalls,
    Append,
    Arrears,
    Types,
    Access,
    Cluster,
}

fn main() -> Result<()> {
    let rig = Rig::new(Options::parse())?;
    rig.describe()?;
    let wanted =
        if rig.options.part.is_empty() { Part::value_variants() } else { &rig.options.part };
    for part in wanted {
        match part {
            Part::Traffic => traffic::targets(&rig),
            Part::Latency => traffic::latency(&rig),
            Part::Idle => idle::print(&rig),
            Part::Memory => memory::print(&rig),
            Part::Large => large::print(&rig),
            Part::Sync => sync::print(&rig),
            Part::Cores => cores::print(&rig),
            Part::Mechanisms => mechanisms::print(&rig),
            Part::Growth => traffic::growth(&rig),
            Part::Stalls => stalls::print(&rig),
            Part::Append => append::print(&rig),
            Part::Arrears => arrears::print(&rig),
            Part::Types => types::print(&rig),
            Part::Access => access::print(&rig),
            Part::Cluster => cluster::print(&rig),
        }?;
    }
    Ok(())
}
