//! The operator's commands about slots. Each makes all its checks before any change.

use super::Cluster;
use crate::topology::{Key, ME, Node, Role};
use crate::{
    Endpoint, Malformed, Millis, NodeId, Origin, Refusal, SetSlot, Slot, SlotSet, Transfer,
};

/// The auxiliary field of a replica's snapshot that holds [`Cluster::open_slots`].
pub const OPEN_SLOTS_FIELD: &str = "cluster-slot-states";

/// A `SETSLOT` that has passed its checks.
enum Step {
    Transfer(Option<Transfer<Key>>),
    Assign(Key),
}

impl Cluster {
    /// `CLUSTER ADDSLOTS` and `ADDSLOTSRANGE`. It stops reading at the first refusal.
    pub fn add_slots(
        &mut self,
        slots: impl IntoIterator<Item = Slot>,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        let slots =
            distinct(slots, |slot| self.topology.owner(slot).map(|_| Refusal::SlotBusy(slot)))?;
        if !self.topology[ME].is_primary() {
            return Err(Refusal::SlotsOnReplica);
        }
        self.reassign(&slots, Some(ME));
        Ok(())
    }

    /// `CLUSTER DELSLOTS` and `DELSLOTSRANGE`. It stops reading at the first refusal.
    pub fn del_slots(
        &mut self,
        slots: impl IntoIterator<Item = Slot>,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        let unassigned =
            |slot| self.topology.owner(slot).is_none().then_some(Refusal::SlotUnassigned(slot));
        let slots = distinct(slots, unassigned)?;
        self.reassign(&slots, None);
        Ok(())
    }

    /// `CLUSTER FLUSHSLOTS`
    pub fn flush_slots(&mut self, now: Millis) -> Result<(), Refusal> {
        self.advance(now);
        if self.local.has_keys {
            return Err(Refusal::FlushSlotsWithKeys);
        }
        self.reassign(&self.topology[ME].slots.clone(), None);
        Ok(())
    }

    fn reassign(&mut self, slots: &SlotSet, to: Option<Key>) {
        for slot in slots.iter() {
            if self.topology.is_importing(slot) {
                self.topology.set_transfer(slot, None);
            }
        }
        self.topology.assign(slots, to);
    }

    /// Whether [`set_slot`](Self::set_slot) would succeed. A primary asks this first, then sends
    /// the command to its replicas and waits for them, and only then applies it.
    pub fn check_set_slot(
        &self,
        slot: Slot,
        change: SetSlot,
        slot_has_keys: bool,
        origin: Origin,
    ) -> Result<(), Refusal> {
        self.plan(slot, change, slot_has_keys, origin).map(drop)
    }

    /// `CLUSTER SETSLOT`. It checks again, since the cluster may have changed during the wait.
    pub fn set_slot(
        &mut self,
        slot: Slot,
        change: SetSlot,
        slot_has_keys: bool,
        origin: Origin,
        now: Millis,
    ) -> Result<(), Refusal> {
        self.advance(now);
        match self.plan(slot, change, slot_has_keys, origin)? {
            Step::Transfer(transfer) => self.topology.set_transfer(slot, transfer),
            Step::Assign(owner) => self.give_slot(slot, owner, slot_has_keys),
        }
        Ok(())
    }

    fn plan(
        &self,
        slot: Slot,
        change: SetSlot,
        has_keys: bool,
        origin: Origin,
    ) -> Result<Step, Refusal> {
        let replica = self.topology[ME].is_replica();
        if replica && origin == Origin::Client {
            return Err(Refusal::SetSlotOnReplica);
        }
        let primary = |key: Key| match self.topology[key].is_replica() {
            true => Err(Refusal::TargetIsReplica),
            false => Ok(key),
        };
        let partner = |id| match self.member(id) {
            None => Err(Refusal::UnknownPartner(id)),
            Some(ME) => Err(Refusal::TargetIsMyself),
            Some(key) => primary(key),
        };
        let mine = self.topology.owner(slot) == Some(ME);
        Ok(match change {
            SetSlot::Migrating(_) if !mine && !replica => return Err(Refusal::NotOwner(slot)),
            SetSlot::Importing(_) if mine => return Err(Refusal::AlreadyOwner(slot)),
            SetSlot::Migrating(id) => Step::Transfer(Some(Transfer::MigratingTo(partner(id)?))),
            SetSlot::Importing(id) => Step::Transfer(Some(Transfer::ImportingFrom(partner(id)?))),
            SetSlot::Stable => Step::Transfer(None),
            SetSlot::Node(id) => match primary(self.known(id)?)? {
                owner if mine && has_keys && owner != ME => return Err(Refusal::SlotHasKeys(slot)),
                owner => Step::Assign(owner),
            },
        })
    }

    fn give_slot(&mut self, slot: Slot, owner: Key, has_keys: bool) {
        let lead = self.topology.lead(ME);
        let was_ours = self.topology.owner(slot) == Some(lead);
        // The primary may never take this step. The source's claim would then win the slot back, and
        // a replica that had stopped importing would drop its keys. So it waits for the primary's claim.
        if lead != ME && owner == lead && !was_ours && self.topology.is_importing(slot) {
            return;
        }
        self.topology.set_role(owner, Role::Primary);
        self.topology.assign(&SlotSet::from_iter([slot]), Some(owner));
        match self.topology.transfer(slot) {
            Some(Transfer::MigratingTo(_)) if !has_keys => self.topology.set_transfer(slot, None),
            Some(Transfer::ImportingFrom(_)) if owner == lead => {
                self.topology.set_transfer(slot, None);
                if owner == ME {
                    self.outrank_all();
                }
            }
            _ => {}
        }
        if was_ours
            && !self.topology[lead].votes()
            && self.settings.allow_replica_migration
            && owner != ME
        {
            self.follow(owner);
        }
    }

    /// Call it once the data is loaded, with the slots that hold keys. A primary takes those that
    /// have no owner, and is asked to drop the keys of those that are another node's.
    pub fn claim_slots_with_keys(&mut self, with_keys: &SlotSet, now: Millis) {
        self.advance(now);
        if self.topology[ME].is_primary() {
            let free = |slot: &Slot| {
                self.topology.owner(*slot).is_none() && !self.topology.is_importing(*slot)
            };
            self.topology.assign(&with_keys.iter().filter(free).collect(), Some(ME));
            self.output.lost = self.output.lost.union(with_keys);
        }
    }

    /// The moving slots, if there are any, for the field [`OPEN_SLOTS_FIELD`] of a replica's snapshot.
    pub fn open_slots(&self) -> Option<String> {
        let entries = self.topology.transfers().iter().map(|(slot, transfer)| {
            let arrow = if matches!(transfer, Transfer::MigratingTo(_)) { '>' } else { '<' };
            format!("{slot}{arrow}{},", self.topology[*transfer.partner()].id)
        });
        Some(entries.collect::<String>()).filter(|field| !field.is_empty())
    }

    /// Replaces the moving slots with those of the primary's snapshot. An empty field means none.
    pub fn load_open_slots(&mut self, field: &[u8], now: Millis) -> Result<(), Malformed> {
        self.advance(now);
        let entries: Option<Vec<_>> = str::from_utf8(field).ok().and_then(|field| {
            field.split_terminator(',').take(2 * Slot::COUNT).map(open_slot).collect()
        });
        let entries = entries.ok_or(Malformed("the list of moving slots is invalid"))?;
        self.topology.clear_transfers();
        for (slot, transfer) in entries {
            // A new replica may not have heard of the node yet. Gossip will supply its address.
            let id = *transfer.partner();
            self.topology.insert(Node::new(id, id, Endpoint::default(), now));
            self.topology.set_transfer(slot, self.peer(id).map(|key| transfer.map(|_| key)));
        }
        Ok(())
    }
}

/// `7>id` or `7<id`.
fn open_slot(entry: &str) -> Option<(Slot, Transfer<NodeId>)> {
    let (slot, id) = entry.split_once(['<', '>'])?;
    let transfer =
        if entry.contains('>') { Transfer::MigratingTo } else { Transfer::ImportingFrom };
    Some((Slot::new(slot.parse().ok()?)?, transfer(id.parse().ok()?)))
}

fn distinct(
    slots: impl IntoIterator<Item = Slot>,
    objection: impl Fn(Slot) -> Option<Refusal>,
) -> Result<SlotSet, Refusal> {
    let mut set = SlotSet::new();
    for slot in slots {
        if let Some(refusal) = objection(slot) {
            return Err(refusal);
        }
        if !set.insert(slot) {
            return Err(Refusal::SlotRepeated(slot));
        }
    }
    Ok(set)
}
