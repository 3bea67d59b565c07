//! The subcommands of `DEBUG` by which tests provoke faults of the bus.

use rdma_kv_cluster::{Direction, DropFilter, Switches};

use super::{node, node_id};
use crate::command::args::{Keyword, integer};
use crate::command::error::excerpt;
use crate::command::{Args, Error, Result, Unit};

/// Fails for any other subcommand.
pub(in crate::command::families) fn debug(unit: &Unit<'_>, args: Args<'_>) -> Result {
    let flip: fn(&mut Switches, i64) =
        match (&*excerpt(&args[1], 64).to_ascii_lowercase(), args.len()) {
            (b"drop-cluster-packet-filter", 3) => |it, code| it.drop = DropFilter::from_code(code),
            (b"close-cluster-link-on-packet-drop", 3) => |it, on| it.close_link_on_drop = on != 0,
            (b"disable-cluster-random-ping", 3) => |it, on| it.disable_random_ping = on != 0,
            (b"disable-cluster-reconnection", 3) => |it, on| it.disable_reconnection = on != 0,
            (b"clusterlink", 5) if args[2].eq_ignore_ascii_case(b"kill") => {
                return kill(unit, args);
            }
            _ => return Err(Error::misuse(args)),
        };
    let value = integer(&args[2])?;
    node(unit.session)?.with(|machine, _| flip(machine.switches(), value));
    Ok(())
}

fn kill(unit: &Unit<'_>, args: Args<'_>) -> Result {
    let (node, id) = (node(unit.session)?, node_id(&args[4])?);
    let directions: &[_] = match Keyword::new(&args[3]).get() {
        b"to" => &[Direction::To],
        b"from" => &[Direction::From],
        b"all" => &[Direction::To, Direction::From],
        _ => return Err(Error::quoting("ERR Unknown direction ", &args[3], "")),
    };
    node.with(|it, now| directions.iter().try_for_each(|&way| it.kill_link(id, way, now)))?;
    node.summons.notify();
    Ok(())
}
