//! Each kind of call, as pieces for [`delivery`](super::delivery).

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use rdma_kv_protocol::internal::slot_of;

use super::delivery::{Cargo, Load};
use super::keys::KeyTable;
use crate::calls::Submission;
use crate::convert::convert;
use crate::link::Link;
use crate::lookup::{is_unknown, lookup_of_all, lookup_of_one};
use crate::receipt::Receipt;
use crate::shipment::{Cuts, Shipment};
use crate::traffic::Meter;
use crate::{Command, Error, Result, Value};

/// Each command is a piece.
pub(super) struct Pipeline<'a> {
    commands: Vec<Arc<Command>>,
    table: &'a KeyTable,
}

/// One piece, from `MULTI` to `EXEC`.
pub(super) struct Transaction {
    commands: Vec<Arc<Command>>,
    slot: Option<u16>,
}

/// Each key of a batch is a piece.
pub(super) struct Keyed<'a, F> {
    pub(super) shipment: Shipment,
    pub(super) cancelled: F,
    pub(super) meter: &'a Meter,
}

/// One piece, since its keys are moved at one moment.
pub(super) struct Whole<'a> {
    pub(super) shipment: Shipment,
    pub(super) meter: &'a Meter,
}

/// Each key is a piece.
pub(super) struct Lookups {
    pub(super) keys: Vec<Vec<u8>>,
    pub(super) lease: Option<Duration>,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(commands: Vec<Command>, table: &'a KeyTable) -> Self {
        Self { commands: commands.into_iter().map(Arc::new).collect(), table }
    }
}

impl Cargo for Pipeline<'_> {
    type Reply = Value;

    const IS_ORDERED: bool = true;

    fn slots(&self) -> impl Iterator<Item = Option<u16>> {
        self.commands.iter().map(|command| self.table.slot(command))
    }

    fn keys(&self, piece: usize) -> Vec<&[u8]> {
        self.table.keys(&self.commands[piece])
    }

    async fn send(&self, link: &Link, load: &Load) -> Result<Vec<Value>> {
        send_each(link, load, |piece| self.commands[piece].clone()).await
    }

    fn error(reply: &Value) -> Option<&[u8]> {
        error_in(reply)
    }
}

impl Transaction {
    pub(super) fn new(commands: Vec<Command>, table: &KeyTable) -> Self {
        let slot = commands.iter().find_map(|command| table.slot(command));
        Self { commands: commands.into_iter().map(Arc::new).collect(), slot }
    }
}

impl Cargo for Transaction {
    type Reply = Vec<Value>;

    fn slots(&self) -> impl Iterator<Item = Option<u16>> {
        [self.slot].into_iter()
    }

    async fn send(&self, link: &Link, load: &Load) -> Result<Vec<Vec<Value>>> {
        // Before `MULTI`, it holds for the whole transaction.
        let asking = load.is_asking.then(|| Arc::new(Command::new("ASKING")));
        let commands = asking.into_iter().chain(self.commands.iter().cloned()).collect();
        let mut replies: Vec<Value> = convert(link.submit(Submission::Kept(commands)).await?)?;
        Ok(vec![replies.split_off(load.is_asking.into())])
    }

    /// Nothing has run only if `MULTI` has succeeded and `EXEC` has not.
    fn error(replies: &Vec<Value>) -> Option<&[u8]> {
        match &replies[..] {
            [Value::Simple(_), .., Value::Error(_)] => replies.iter().find_map(error_in),
            _ => None,
        }
    }
}

impl<F: Future + Clone> Cargo for Keyed<'_, F> {
    type Reply = Result<Option<usize>>;

    fn slots(&self) -> impl Iterator<Item = Option<u16>> {
        self.shipment.items.iter().map(|item| Some(slot_of(&item.key)))
    }

    async fn send(&self, link: &Link, load: &Load) -> Result<Receipt> {
        let Shipment { verb, items, .. } = &self.shipment;
        let slots = load.pieces.iter().map(|&piece| (slot_of(&items[piece].key), piece));
        let mut order = Vec::from_iter(slots);
        order.sort_unstable();
        // While a slot is on the move, only a command of one key is sure to find a node that takes it.
        let runs = order.chunk_by(|a, b| a.0 == b.0 && !load.is_retry).map(<[_]>::len).collect();
        let shipment = Shipment {
            verb: *verb,
            items: order.iter().map(|&(_, piece)| items[piece].clone()).collect(),
            cuts: Some(Cuts { runs, is_asking: load.is_asking }),
        };
        let receipt = link.ship(shipment, self.cancelled.clone(), self.meter).await?;
        let mut outcomes = Vec::from_iter(order.into_iter().map(|(_, piece)| piece).zip(receipt));
        outcomes.sort_unstable_by_key(|&(piece, _)| piece);
        Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
    }

    fn error(outcome: &Self::Reply) -> Option<&[u8]> {
        error_of(outcome)
    }
}

impl Cargo for Whole<'_> {
    type Reply = Result<Receipt>;

    fn slots(&self) -> impl Iterator<Item = Option<u16>> {
        [self.shipment.items.first().map(|item| slot_of(&item.key))].into_iter()
    }

    async fn send(&self, link: &Link, load: &Load) -> Result<Vec<Self::Reply>> {
        let Shipment { verb, items, .. } = &self.shipment;
        let cuts = Some(Cuts { runs: vec![items.len()], is_asking: load.is_asking });
        let shipment = Shipment { verb: *verb, items: items.clone(), cuts };
        match link.ship(shipment, pending::<()>(), self.meter).await {
            reply @ (Ok(_) | Err(Error::Server(_))) => Ok(vec![reply]),
            Err(error) => Err(error),
        }
    }

    fn error(receipt: &Self::Reply) -> Option<&[u8]> {
        error_of(receipt)
    }
}

impl Cargo for Lookups {
    type Reply = Value;

    fn slots(&self) -> impl Iterator<Item = Option<u16>> {
        self.keys.iter().map(|key| Some(slot_of(key)))
    }

    async fn send(&self, link: &Link, load: &Load) -> Result<Vec<Value>> {
        if !link.calls.borrow().lacks_lookups {
            let command = |piece| lookup_of_all(&self.keys[piece..=piece], self.lease).into();
            let replies = send_each(link, load, command).await?;
            if !replies.iter().all(|reply| error_in(reply).is_some_and(is_unknown)) {
                let only = |reply| match reply {
                    Value::Array(mut found) if found.len() == 1 => found.remove(0),
                    other => other,
                };
                return Ok(replies.into_iter().map(only).collect());
            }
            link.calls.borrow_mut().lacks_lookups = true;
        }
        send_each(link, load, |piece| lookup_of_one(&self.keys[piece], self.lease).into()).await
    }

    fn error(reply: &Value) -> Option<&[u8]> {
        error_in(reply)
    }
}

/// Sends one command for each piece.
async fn send_each(
    link: &Link,
    load: &Load,
    command: impl Fn(usize) -> Arc<Command>,
) -> Result<Vec<Value>> {
    let asking = load.is_asking.then(|| Arc::new(Command::new("ASKING")));
    let commands =
        load.pieces.iter().flat_map(|&piece| asking.clone().into_iter().chain([command(piece)]));
    let replies: Vec<Value> = convert(link.submit(Submission::Kept(commands.collect())).await?)?;
    Ok(if load.is_asking { replies.into_iter().skip(1).step_by(2).collect() } else { replies })
}

fn error_in(reply: &Value) -> Option<&[u8]> {
    if let Value::Error(text) = reply { Some(text) } else { None }
}

fn error_of<T>(outcome: &Result<T>) -> Option<&[u8]> {
    if let Err(Error::Server(text)) = outcome { Some(text.as_bytes()) } else { None }
}
