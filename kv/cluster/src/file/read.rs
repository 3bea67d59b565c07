//! From the text of `nodes.conf` to a topology.

use std::str::FromStr;

use crate::limits::MAX_NODES;
use crate::text::{check_hostname, check_ip, check_nodename, check_zone, or_empty};
use crate::topology::{Key, ME, Node, Role, Topology};
use crate::wire::Flags;
use crate::{
    BUS_PORT_OFFSET, DamagedFile, Endpoint, Epoch, Health, Millis, NodeId, Slot, SlotSet, Transfer,
};

/// One node's line. It may name nodes whose own lines come later.
struct Entry {
    line: usize,
    node: Node,
    myself: bool,
    primary: Option<NodeId>,
    epoch: Epoch,
    slots: SlotSet,
    transfers: Vec<(Slot, Transfer<NodeId>)>,
}

/// `tls_cluster` tells which port is meant in an old file that names only one.
pub(crate) fn read(file: &[u8], tls_cluster: bool, now: Millis) -> Result<Topology, DamagedFile> {
    let (mut entries, mut epochs, mut last) = (Vec::new(), None, 1);
    for (line, text) in (1..).zip(String::from_utf8_lossy(file).lines()) {
        last = line;
        let damaged = |cause| DamagedFile { line, cause };
        match &text.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["vars", pairs @ ..] => epochs = Some(vars(pairs).map_err(damaged)?),
            _ if entries.len() == MAX_NODES => return Err(damaged(too_many())),
            words => entries.push(entry(line, words, tls_cluster, now).map_err(damaged)?),
        }
    }
    let missing = |cause: &str| DamagedFile { line: last, cause: cause.to_owned() };
    let mine = entries.iter().position(|entry| entry.myself);
    let mine = mine.ok_or_else(|| missing("no node has the flag 'myself'"))?;
    // Without it, this node could vote twice in one epoch.
    let (current, vote) = epochs.ok_or_else(|| missing("the last line, 'vars', is missing"))?;
    entries[..=mine].rotate_right(1);

    let mut topology = assemble(entries, now)?;
    topology.see_epoch(current.max(vote));
    topology.record_vote(vote);
    Ok(topology)
}

/// The first entry is this node's.
fn assemble(entries: Vec<Entry>, now: Millis) -> Result<Topology, DamagedFile> {
    let mut topology: Option<Topology> = None;
    let mut relations = Vec::new();
    for Entry { line, node, myself, primary, epoch, slots, transfers } in entries {
        let damaged = |cause: &str| DamagedFile { line, cause: cause.to_owned() };
        let key = match &mut topology {
            None => {
                topology = Some(Topology::new(node));
                ME
            }
            Some(_) if myself => return Err(damaged("a second node has the flag 'myself'")),
            Some(_) if node.in_handshake() => continue,
            Some(all) => all.insert(node).ok_or_else(|| damaged("this node has two lines"))?,
        };
        relations.push((line, key, primary, epoch, slots, transfers));
    }
    let mut topology = topology.expect("the first entry made it");
    for (line, key, primary, epoch, slots, transfers) in relations {
        let damaged = |cause| DamagedFile { line, cause };
        if topology[key].is_primary() {
            if let Some(slot) = slots.iter().find(|slot| topology.owner(*slot).is_some()) {
                return Err(damaged(format!("slot {slot} has two owners")));
            }
            topology.raise_epoch(key, epoch);
            topology.assign(&slots, Some(key));
        } else if let Some(primary) = primary {
            let primary = mention(&mut topology, primary, now).map_err(damaged)?;
            topology.set_role(key, Role::Replica(Some(primary)));
        }
        for (slot, transfer) in transfers {
            let partner = mention(&mut topology, *transfer.partner(), now).map_err(damaged)?;
            topology.set_transfer(slot, Some(transfer.map(|_| partner)));
        }
    }
    Ok(topology)
}

/// The node with this name. If it has no line, gossip will supply its address.
fn mention(topology: &mut Topology, id: NodeId, now: Millis) -> Result<Key, String> {
    let found = topology.find(id);
    found
        .or_else(|| topology.insert(Node::new(id, id, Endpoint::default(), now)))
        .ok_or_else(too_many)
}

fn too_many() -> String {
    format!("there are more than {MAX_NODES} nodes")
}

/// The current epoch, and that of the last vote.
fn vars(words: &[&str]) -> Result<(Epoch, Epoch), String> {
    let (pairs, []) = words.as_chunks() else { return Err("a variable has no value".into()) };
    let epoch = |name: &str| match pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name)) {
        Some([_, value]) => parse(value, "epoch").map(Epoch),
        None => Err(format!("the variable {name} is missing")),
    };
    Ok((epoch("currentEpoch")?, epoch("lastVoteEpoch")?))
}

fn entry(line: usize, words: &[&str], tls_cluster: bool, now: Millis) -> Result<Entry, String> {
    let [id, address, flags, primary, ping, pong, epoch, _link_state, slots @ ..] = words else {
        return Err(format!("a node needs 8 fields, and this one has {}", words.len()));
    };
    let mut entry = Entry {
        line,
        node: node(parse(id, "node id")?, address, tls_cluster, now)?,
        myself: false,
        primary: (*primary != "-").then(|| parse(primary, "node id")).transpose()?,
        epoch: Epoch(parse(epoch, "epoch")?),
        slots: SlotSet::new(),
        transfers: Vec::new(),
    };
    if entry.primary == Some(entry.node.id) {
        return Err("this node replicates itself".into());
    }
    parse::<i64>(ping, "time")?;
    if parse::<i64>(pong, "time")? != 0 {
        entry.node.contact.pong_received = now;
    }
    flags.split(',').try_for_each(|flag| entry.add_flag(flag, now))?;
    if entry.myself && (entry.node.role == Role::Unknown || entry.node.in_handshake()) {
        return Err("the node with the flag 'myself' is neither a master nor a slave".into());
    }
    if entry.myself {
        entry.node.health = Health::Online;
    }
    slots.iter().try_for_each(|word| entry.add_slots(word))?;
    Ok(entry)
}

impl Entry {
    fn add_flag(&mut self, flag: &str, now: Millis) -> Result<(), String> {
        let node = &mut self.node;
        match flag {
            "myself" => self.myself = true,
            "master" | "primary" => node.role = Role::Primary,
            "slave" | "replica" => node.role = Role::Replica(None),
            "fail" | "noaddr" => (node.health, node.contact.failed_at) = (Health::Failed, now),
            "handshake" => node.contact.handshake = Some(now),
            "nofailover" => node.flags = Flags::NO_FAILOVER,
            // It stays under suspicion until it answers, so that a restart does not end a partition.
            "fail?" => node.health = Health::Suspected,
            "noflags" => {}
            _ => return Err(invalid(flag, "flag")),
        }
        Ok(())
    }

    /// One of `7`, `0-99`, `[7->-id]` and `[7-<-id]`.
    fn add_slots(&mut self, word: &str) -> Result<(), String> {
        if let Some(inner) = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            let (number, transfer) = match (inner.split_once("->-"), inner.split_once("-<-")) {
                (Some((number, id)), _) => (number, Transfer::MigratingTo(parse(id, "node id")?)),
                (_, Some((number, id))) => (number, Transfer::ImportingFrom(parse(id, "node id")?)),
                _ => return Err(invalid(word, "moving slot")),
            };
            self.transfers.push((slot(number)?, transfer));
            return Ok(());
        }
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(invalid(word, "range of slots"));
        }
        self.slots.extend(first.through(last));
        Ok(())
    }
}

/// A node as its line's second field describes it.
fn node(id: NodeId, address: &str, tls_cluster: bool, now: Millis) -> Result<Node, String> {
    let mut parts = address.split(',');
    let (socket, hostname) = (parts.next().unwrap_or(""), parts.next().unwrap_or(""));
    let (ip, ports) = socket.rsplit_once(':').ok_or_else(|| invalid(socket, "address"))?;
    check_ip(ip).map_err(|_| invalid(ip, "address"))?;
    check_hostname(hostname).map_err(|_| invalid(hostname, "hostname"))?;

    let mut at = Endpoint { ip: ip.into(), hostname: hostname.into(), ..Endpoint::default() };
    let (mut shard, mut nodename, mut zone, mut tcp, mut tls) = (id, "", "", None, None);
    for part in parts {
        let (name, value) = part.split_once('=').ok_or_else(|| invalid(part, "field"))?;
        match name {
            "shard-id" => shard = parse(value, "shard id")?,
            "nodename" => nodename = or_empty(value, check_nodename),
            "availability-zone" => zone = or_empty(value, check_zone),
            "tcp-port" => tcp = Some(parse(value, "port")?),
            "tls-port" => tls = Some(parse(value, "port")?),
            "client-ipv4" => at.client_ipv4 = Some(parse(value, "IPv4 address")?),
            "client-ipv6" => at.client_ipv6 = Some(parse(value, "IPv6 address")?),
            "client-tcp-port" => at.client_tcp_port = parse(value, "port")?,
            "client-tls-port" => at.client_tls_port = parse(value, "port")?,
            _ => return Err(invalid(name, "field")),
        }
    }

    let (port, bus) = ports.split_once('@').map_or((ports, None), |(port, bus)| (port, Some(bus)));
    let port: u16 = parse(port, "port")?;
    (at.tcp_port, at.tls_port) = match (tcp, tls) {
        (None, None) if tls_cluster => (0, port),
        (None, tls) => (port, tls.unwrap_or(0)),
        (Some(tcp), tls) => (tcp, tls.unwrap_or(port)),
    };
    at.bus_port = bus.map_or(Ok(port.saturating_add(BUS_PORT_OFFSET)), |bus| parse(bus, "port"))?;
    Ok(Node { nodename: nodename.into(), zone: zone.into(), ..Node::new(id, shard, at, now) })
}

fn slot(word: &str) -> Result<Slot, String> {
    word.parse().ok().and_then(Slot::new).ok_or_else(|| invalid(word, "slot"))
}

fn parse<T: FromStr>(word: &str, what: &str) -> Result<T, String> {
    word.parse().map_err(|_| invalid(word, what))
}

fn invalid(word: &str, what: &str) -> String {
    let shown: String = word.chars().take(60).flat_map(char::escape_debug).collect();
    format!("'{shown}' is not a valid {what}")
}
