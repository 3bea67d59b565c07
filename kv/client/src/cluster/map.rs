//! Which node serves each slot.

use std::collections::HashMap;
use std::io;
use std::ops::RangeInclusive;

use bytes::Bytes;
use rdma_kv_protocol::internal::SLOTS;

use super::{Address, MAX_NODES};
use crate::convert::convert;
use crate::{Error, Result, Value};

pub(super) struct Map {
    /// Primaries and replicas.
    nodes: Vec<Address>,
    ids: HashMap<Bytes, u16>,
    /// For each slot, a position in `nodes`.
    owners: Box<[Option<u16>]>,
}

impl Map {
    /// Reads the reply to `CLUSTER SLOTS` of a node on the host `here`.
    pub(super) fn parse(reply: Value, here: &str) -> Result<Self> {
        let mut map =
            Self { nodes: Vec::new(), ids: HashMap::new(), owners: vec![None; SLOTS].into() };
        let Value::Array(entries) = convert(reply)? else { return Err(malformed("is no list")) };
        let mut positions = HashMap::new();
        let mut is_taken = vec![false; SLOTS];
        for entry in &entries {
            let (slots, nodes) = range(entry).ok_or_else(|| malformed("has a malformed range"))?;
            if is_taken[slots.clone()].contains(&true) {
                return Err(malformed("has a slot twice"));
            }
            is_taken[slots.clone()].fill(true);
            for (rank, node) in nodes.iter().enumerate() {
                let (host, port, id) =
                    member(node).ok_or_else(|| malformed("has a malformed node"))?;
                let Some(address) = Address::new(host, port, here) else { continue };
                let position = *positions.entry(address).or_insert_with_key(|address| {
                    map.nodes.push(address.clone());
                    map.nodes.len() as u16 - 1
                });
                if map.nodes.len() > MAX_NODES {
                    return Err(malformed(&format!("has over {MAX_NODES} nodes")));
                }
                // Copied, or it would keep the whole reply allocated.
                map.ids.extend(id.map(|id| (Bytes::copy_from_slice(id), position)));
                if rank == 0 {
                    map.owners[slots.clone()].fill(Some(position));
                }
            }
        }
        Ok(map)
    }

    pub(super) fn owner(&self, slot: u16) -> Option<&Address> {
        self.owners[usize::from(slot)].map(|position| &self.nodes[usize::from(position)])
    }

    /// Takes a redirect's word for one slot, and returns whether there was room for its node.
    pub(super) fn assign(&mut self, slot: u16, owner: &Address) -> bool {
        let position = self.nodes.iter().position(|it| it == owner).unwrap_or(self.nodes.len());
        if position == MAX_NODES {
            return false;
        }
        if position == self.nodes.len() {
            self.nodes.push(owner.clone());
        }
        self.owners[usize::from(slot)] = Some(position as u16);
        true
    }

    pub(super) fn nodes(&self) -> &[Address] {
        &self.nodes
    }

    pub(super) fn find(&self, id: &[u8]) -> Option<&Address> {
        self.ids.get(id).map(|&position| &self.nodes[usize::from(position)])
    }

    /// Each node that has slots, with them, in the order of their first slots.
    pub(super) fn primaries(&self) -> Vec<(Address, Vec<RangeInclusive<u16>>)> {
        let (mut slots, mut start) = (vec![Vec::new(); self.nodes.len()], 0);
        for run in self.owners.chunk_by(PartialEq::eq) {
            let end = start + run.len() as u16;
            if let Some(position) = run[0] {
                slots[usize::from(position)].push(start..=end - 1);
            }
            start = end;
        }
        let all = self.nodes.iter().cloned().zip(slots);
        let mut primaries = Vec::from_iter(all.filter(|(_, slots)| !slots.is_empty()));
        primaries.sort_by_key(|(_, slots)| *slots[0].start());
        primaries
    }
}

/// An entry's slots, and its nodes, of which the first is the primary.
fn range(entry: &Value) -> Option<(RangeInclusive<usize>, &[Value])> {
    let Value::Array(fields) = entry else { return None };
    let [Value::Integer(first), Value::Integer(last), nodes @ ..] = &fields[..] else {
        return None;
    };
    let (first, last) = (usize::try_from(*first).ok()?, usize::try_from(*last).ok()?);
    (first <= last && last < SLOTS && !nodes.is_empty()).then_some((first..=last, nodes))
}

/// A node's host, port and id.
fn member(node: &Value) -> Option<(&[u8], u16, Option<&Bytes>)> {
    let Value::Array(fields) = node else { return None };
    let [host, Value::Integer(port), rest @ ..] = &fields[..] else { return None };
    let host = match host {
        Value::Bulk(host) | Value::Simple(host) => &host[..],
        Value::Null => b"",
        _ => return None,
    };
    let id = if let [Value::Bulk(id), ..] = rest { Some(id) } else { None };
    Some((host, u16::try_from(*port).ok()?, id))
}

pub(super) fn malformed(fault: &str) -> Error {
    let text = format!("the reply to CLUSTER SLOTS {fault}");
    Error::Unsent(io::Error::new(io::ErrorKind::InvalidData, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(host: &'static str, port: i64) -> Value {
        let id = Value::Bulk(format!("id{port}").into());
        Value::Array(vec![Value::Bulk(host.into()), Value::Integer(port), id])
    }

    fn entry(first: i64, last: i64, nodes: impl IntoIterator<Item = Value>) -> Value {
        Value::Array([first, last].map(Value::Integer).into_iter().chain(nodes).collect())
    }

    #[test]
    fn ranges_are_gathered_by_primary() {
        let entries = vec![
            entry(10, 16383, [node("::1", 2), node("replica", 3)]),
            entry(0, 3, [node("", 1)]),
            entry(4, 5, [node("?", 4), node("replica", 5)]),
            entry(8, 8, [node("here", 1)]),
        ];
        let mut map = Map::parse(Value::Array(entries), "here").unwrap();
        assert_eq!((map.owner(4), map.nodes().len()), (None, 4));
        assert!(map.assign(11, &map.find(b"id3").unwrap().clone()));
        let primaries = map.primaries().into_iter().map(|(at, slots)| format!("{at} {slots:?}"));
        let expected =
            ["here:1 [0..=3, 8..=8]", "::1:2 [10..=10, 12..=16383]", "replica:3 [11..=11]"];
        assert_eq!(Vec::from_iter(primaries), expected);
    }

    #[test]
    fn nonsense_is_named() {
        let one = || [node("a", 1)];
        for (entries, fault) in [
            (vec![Value::Null], "malformed range"),
            (vec![entry(-1, 5, one())], "malformed range"),
            (vec![entry(6, 5, one())], "malformed range"),
            (vec![entry(0, 16384, one())], "malformed range"),
            (vec![entry(0, 5, [])], "malformed range"),
            (vec![entry(0, 5, one()), entry(5, 6, one())], "a slot twice"),
            (vec![entry(0, 5, [node("a", 65536)])], "malformed node"),
            (vec![entry(0, 5, [Value::Array(Vec::new())])], "malformed node"),
            (vec![entry(0, 5, (1..5000).map(|port| node("a", port)))], "over 4096 nodes"),
        ] {
            let error = Map::parse(Value::Array(entries), "here").err().unwrap().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
