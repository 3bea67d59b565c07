//! The way of a message from its bytes to the rule that handles it.

use bytes::Bytes;

use super::Cluster;
use super::links::Link;
use crate::topology::{Key, ME};
use crate::wire::{Body, Header, Heartbeat, Kind, Message};
use crate::{Action, DropFilter, LinkId, Millis};

impl Cluster {
    /// One whole message has arrived, as [`message_len`](crate::message_len) delimits it.
    /// A malformed one closes its link and has no other effect.
    pub fn receive(&mut self, link: LinkId, message: Bytes, now: Millis) {
        self.advance(now);
        let Some(link) = self.links.get(link) else { return };
        let Message { header, body } = match Message::decode(&message) {
            Ok(decoded) => decoded,
            Err(cause) => {
                tracing::warn!("closing bus link {} after a malformed message: {cause}", link.id);
                return self.close(link.id);
            }
        };
        self.stats.received.count(body.kind(), message.len());
        if [DropFilter::Everything, DropFilter::Type(body.kind().0)].contains(&self.switches.drop) {
            if self.switches.close_link_on_drop {
                self.close(link.id);
            }
            return;
        }

        let sender = match &header {
            Some(header) => self.identify(link, header, body.kind()),
            None => self.identify_light(link),
        };
        // Identifying the sender may have attached the link, or closed it.
        let Some(link) = self.links.get(link.id) else { return };
        let Some(sender) = sender else {
            self.links.heard_stranger(link.id, now);
            if let (Some(header), Body::Heartbeat(kind, beat)) = (&header, &body) {
                self.greet_stranger(link, *kind, header, beat);
            }
            return;
        };
        self.topology.contact(sender).heard = now;
        if let Some(header) = &header {
            self.read_header(sender, header);
        }
        match (body, &header) {
            (Body::Publish { channel, payload, sharded }, _) => {
                let (channel, message) = (message.slice_ref(channel), message.slice_ref(payload));
                self.output.traffic.push_back(Action::Published { channel, message, sharded });
            }
            (Body::Heartbeat(kind, beat), Some(header)) => {
                self.on_heartbeat(link, sender, kind, header, &beat);
            }
            (Body::Fail(id), _) => self.on_fail(sender, id),
            (Body::VoteRequest, Some(header)) => self.on_vote_request(link.id, sender, header),
            (Body::Vote, Some(header)) => self.on_vote(sender, header.current_epoch),
            (Body::Update { owner, epoch, slots }, _) => self.on_update(owner, epoch, &slots),
            (Body::PauseRequest, _) => self.on_pause_request(sender),
            (Body::Ignored(_), _) | (_, None) => {}
        }
    }

    /// Takes in what every full header tells.
    fn read_header(&mut self, sender: Key, header: &Header<'_>) {
        self.topology.set_flags(sender, header.flags);
        self.topology.contact(sender).offset = header.offset;
        self.topology.see_epoch(header.current_epoch);
        if header.primary.is_none() {
            self.raise_epoch(sender, header.config_epoch);
        }
        if header.paused && self.topology[ME].primary() == Some(sender) {
            self.on_primary_paused(header.offset);
        }
    }

    fn on_heartbeat(
        &mut self,
        link: Link,
        sender: Key,
        kind: Kind,
        header: &Header<'_>,
        beat: &Heartbeat<'_>,
    ) {
        self.topology.contact(sender).must_meet = false;
        if kind != Kind::PONG {
            self.on_greeting(link, sender, kind, header);
        } else if link.dialed().is_some() {
            self.on_answer(sender);
        }
        match header.primary {
            None => self.on_primary_heartbeat(link.id, sender, header, beat.profile.shard),
            Some(primary) => self.on_replica_heartbeat(sender, primary, header, beat.profile.shard),
        }
        self.read_profile(sender, &beat.profile);
        self.read_forgotten(sender, &beat.forgotten);
        self.read_gossip(Some(sender), &beat.gossip);
        if kind != Kind::PONG {
            self.send_heartbeat(link.id, Kind::PONG, Some(sender));
        }
    }
}
