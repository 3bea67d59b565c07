//! What a connection is made from. Whatever has to be registered for it is, on another thread.

use std::io;
use std::rc::Rc;

use super::domain::Domain;
use super::hub::Hub;
use super::keys::Keys;
use super::off_core;
use super::paths::{Isolation, Paths};
use super::receives::Slots;
use super::sizes::with_amount_needed;
use crate::fabric::memory::Use;
use crate::fabric::{Buffer, Options};

pub(super) struct Parts {
    pub(super) paths: Paths,
    pub(super) keys: Keys,
    pub(super) send_depth: usize,
    /// `None` if it receives through the hub's shared queue.
    pub(super) slots: Option<Slots>,
    /// It has room for the connection until this core next waits.
    pub(super) hub: Rc<Hub>,
}

impl Parts {
    /// For the device whose context librdmacm has at this address.
    pub(super) async fn gather(context: usize, options: &Options) -> io::Result<Self> {
        let shared = off_core(move || Domain::shared(context)).await.map_err(with_amount_needed)?;
        let (paths, deepest) =
            (Paths::choose(&shared.device, options), Hub::deepest_queue(&shared));
        let is_isolated = paths.isolation == Isolation::Domain;
        let recv_depth = paths.own_receives.map(|depth| depth.min(deepest));

        let (domain, size) = (shared.clone(), options.max_message);
        let make = move || {
            let mut keys = Keys::new(&domain, is_isolated)?;
            let slots = recv_depth.map(|count| {
                let memory = match is_isolated {
                    true => Buffer::private(count * size, 1, Use::Private)?.remove(0),
                    false => Buffer::with_capacity(count * size)?,
                };
                io::Result::Ok(Slots::new(keys.register(memory.segment())?, memory, count, size))
            });
            Ok((slots.transpose()?, keys))
        };
        let (slots, keys) = if recv_depth.is_some() { off_core(make).await? } else { make()? };

        let send_depth = options.send_depth.min(deepest);
        let hub =
            Hub::with_room(&shared, send_depth + recv_depth.unwrap_or(0), recv_depth.is_none());
        Ok(Self { paths, keys, send_depth, slots, hub: hub.await.map_err(with_amount_needed)? })
    }
}
