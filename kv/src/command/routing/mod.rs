//! Whether a command is this node's to run, in a cluster, and if not where its client should go.
//!
//! That follows from the rules alone, unless the command's slot is moving. It then also depends on
//! which of the keys are here, which only whoever has locked them can tell: see [`Transit`].

mod diversion;
mod transit;

use rdma_kv_cluster::{Owner, Routes, Slot, Transfer};
use rdma_kv_protocol::internal::slot_of;

pub(super) use self::diversion::{Diversion, host_of};
pub(super) use self::transit::Transit;
use super::families::sort;
use super::{Args, Call, Error, Flag, Reach, Result, Run, Session};
use crate::shared::Rules;

pub(super) const DISABLED: Error = Error::Fixed("ERR This instance has cluster support disabled");

/// What a command, or a whole transaction, wants of a slot.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) slot: Slot,
    writes: bool,
    /// Whether it names shard channels, and not keys.
    is_for_channels: bool,
    /// Whether another node has sent it here, with `ASK`.
    is_asking: bool,
    /// Whether a replica will do.
    is_read_only: bool,
    /// Whether it is `MIGRATE`, which runs at either end of a move, whichever keys are there.
    migrates: bool,
}

#[inline]
pub(super) fn slot(key: &[u8]) -> Slot {
    Slot::from_hash(slot_of(key))
}

/// Whether the keys of a [`Run::Keys`] are certainly this server's, as they are outside a cluster.
#[inline(always)]
pub(super) fn is_at_home(args: Args<'_>, session: &Session) -> bool {
    session.rules.routes.as_deref().is_none_or(|routes| serves(routes, args))
}

#[inline(never)]
fn serves(routes: &Routes, args: Args<'_>) -> bool {
    slot_of_request(args).is_ok_and(|slot| slot.is_none_or(|slot| routes.serves(slot)))
}

/// Fails unless a client's request may run here. `writes` tells whether it, or its transaction, does.
pub(super) fn admit(args: Args<'_>, writes: bool, session: &Session) -> Result<Option<Transit>> {
    require_mode(args, &session.rules)?;
    // The routes are not known until the data has been loaded.
    if session.rules.routes.is_none() || (session.rules.loading && !args.command.has(Flag::Loading))
    {
        return Ok(None);
    }
    let routed = Claim::of(requests(args, session), writes, session)
        .and_then(|claim| claim.map_or(Ok(None), |claim| claim.route(&session.rules)));
    routed.map_err(|diversion| diversion.word(&session.rules, session.client()))
}

/// For `EXEC` the commands of its transaction, and otherwise the command itself.
pub(super) fn requests<'a>(
    args: Args<'a>,
    session: &'a Session,
) -> impl Iterator<Item = Args<'a>> + Clone {
    let transaction = session.multi.transaction.as_ref().filter(|_| args.command.name == "exec");
    transaction.into_iter().flat_map(|it| &it.calls).map(Call::args).chain([args])
}

/// Fails for what works only in a cluster, or only outside one.
pub(super) fn require_mode(args: Args<'_>, rules: &Rules) -> Result {
    let command = args.command;
    match rules.routes {
        None if command.has(Flag::Clustered) => Err(DISABLED),
        None => Ok(()),
        Some(_) if matches!(command.reach, Reach::Sorted) => sort::require_one_slot(args.request),
        Some(_) => Err(Error::Fixed(match command.name {
            "swapdb" => "ERR SWAPDB is not allowed in cluster mode",
            "replicaof" | "slaveof" => "ERR REPLICAOF not allowed in cluster mode.",
            "failover" => {
                "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."
            }
            _ => return Ok(()),
        })),
    }
}

/// Calls `visit` with each key or shard channel of a request.
fn each_name<'a>(args: Args<'a>, visit: impl FnMut(&'a [u8])) {
    let (command, request) = (args.command, args.request);
    match (command.run, &command.named) {
        (Run::Keys(..), _) => args.keys().map(|key| key.bytes).for_each(visit),
        // A scan of the cluster starts at any node.
        _ if command.name == "clusterscan" && &args[1] == b"0" => {}
        (_, Some(named)) => named.positions(request).map(|at| args.at(at)).for_each(visit),
        _ => command.named_keys(request).into_iter().map(|it| args.at(it.0)).for_each(visit),
    }
}

/// `None` if it names no key.
#[inline]
pub(super) fn slot_of_request(args: Args<'_>) -> std::result::Result<Option<Slot>, Diversion> {
    if args.command.only_key.is_some() {
        return Ok(Some(slot(args.key().bytes)));
    }
    common_slot([args])
}

fn common_slot<'a>(
    requests: impl IntoIterator<Item = Args<'a>>,
) -> std::result::Result<Option<Slot>, Diversion> {
    let (mut first, mut is_mixed) = (None, false);
    for args in requests {
        each_name(args, |name| {
            let slot = slot(name);
            is_mixed |= *first.get_or_insert(slot) != slot;
        });
    }
    if is_mixed { Err(Diversion::CrossSlot) } else { Ok(first) }
}

impl Claim {
    /// `None` if they name no key.
    pub(super) fn of<'a>(
        requests: impl Iterator<Item = Args<'a>> + Clone,
        writes: bool,
        session: &Session,
    ) -> std::result::Result<Option<Self>, Diversion> {
        let Some(slot) = common_slot(requests.clone())? else { return Ok(None) };
        let mut commands = requests.map(|args| args.command);
        let with_keys = commands.clone().any(|it| it.declared_keys().is_some());
        Ok(Some(Self {
            slot,
            writes,
            is_for_channels: !with_keys && commands.clone().any(|it| it.has(Flag::PubSub)),
            is_asking: session.choices.is_asking || commands.clone().all(|it| it.has(Flag::Asking)),
            is_read_only: session.choices.is_read_only,
            migrates: commands.all(|it| it.name == "migrate"),
        }))
    }

    /// That of a command which is blocked. It may stay while its slot arrives.
    pub(super) fn of_blocked(args: Args<'_>, session: &Session) -> Option<Self> {
        session.rules.routes.as_ref()?;
        let claim = Self::of([args].into_iter(), args.command.has(Flag::Write), session).ok()??;
        Some(Self { is_asking: true, ..claim })
    }

    /// In the order in which Valkey asks.
    pub(super) fn route(self, rules: &Rules) -> std::result::Result<Option<Transit>, Diversion> {
        let (Some(routes), slot) = (&rules.routes, self.slot) else { return Ok(None) };
        let (owner, settings) = (routes.owner(slot), &rules.config.cluster);
        if owner == Owner::Unassigned {
            return Err(Diversion::Unassigned);
        }
        if !routes.is_up() || rules.is_cut_off {
            match self.is_for_channels {
                true if settings.shard_channels_when_down => {}
                false if settings.reads_when_down && !self.writes => {}
                false if settings.reads_when_down => return Err(Diversion::DownForWrites),
                _ => return Err(Diversion::Down),
            }
        }
        let takes_replica = (self.is_read_only || self.is_for_channels) && !self.writes;
        let is_ours = owner == Owner::Me || (matches!(owner, Owner::MyPrimary(_)) && takes_replica);
        let is_welcome = !routes.is_replica() || takes_replica;
        let transit = match routes.transfer(slot) {
            Some(Transfer::MigratingTo(_)) if is_ours => Some(Transit::Leaving(slot)),
            _ if is_ours => None,
            Some(Transfer::ImportingFrom(_)) if is_welcome && (self.is_asking || self.migrates) => {
                Some(Transit::Arriving)
            }
            _ => return Err(Diversion::Moved(slot)),
        };
        if rules.purging.as_ref().is_some_and(|slots| slots.contains(slot)) {
            return Err(Diversion::Unstable);
        }
        Ok(transit.filter(|_| !self.migrates && !self.is_for_channels))
    }
}
