//! From messages to bytes.

use bytes::{BufMut, Bytes};

use super::*;

impl Message<'_> {
    pub(crate) fn encode(&self) -> Bytes {
        let (gossip, extensions) = match &self.body {
            Body::Heartbeat(_, beat) => (&beat.gossip[..], Some(Extensions::of(beat))),
            _ => (&[][..], None),
        };
        let header_len = if self.header.is_some() { HEADER_LEN } else { LIGHT_HEADER_LEN };
        let extensions_len = extensions.as_ref().map_or(0, |all| all.bytes.len());
        let len = header_len + self.body.len() + extensions_len;

        let mut out = Vec::with_capacity(len);
        out.put_slice(&SIGNATURE);
        out.put_u32(len as u32);
        out.put_u16(VERSION);
        out.put_u16(self.header.as_ref().map_or(0, |header| header.ports.main));
        out.put_u16(self.body.kind().0 | if self.header.is_some() { 0 } else { LIGHT });
        out.put_u16(gossip.len() as u16);
        if let Some(header) = &self.header {
            header.put(&mut out, extensions.as_ref().map(|all| all.count));
        }
        self.body.put(&mut out);
        if let Some(extensions) = extensions {
            out.put_slice(&extensions.bytes);
        }
        debug_assert_eq!(out.len(), len);
        out.into()
    }
}

impl Header<'_> {
    fn put(&self, out: &mut Vec<u8>, extension_count: Option<u16>) {
        out.put_u64(self.current_epoch.0);
        out.put_u64(self.config_epoch.0);
        out.put_u64(self.offset);
        out.put_slice(self.sender.as_bytes());
        out.put_slice(&self.slots.to_bitmap());
        put_padded(out, self.primary.as_ref().map_or(&[], NodeId::as_bytes), NodeId::LEN);
        put_padded(out, self.ip.as_bytes(), IP_FIELD_LEN);
        out.put_u16(extension_count.unwrap_or(0));
        out.put_bytes(0, 30);
        out.put_u16(self.ports.other);
        out.put_u16(self.ports.bus);
        out.put_u16(self.flags.0);
        let bit = |bit, set| if set { bit } else { 0 };
        let bits = bit(PAUSED, self.paused)
            | bit(FORCE_VOTE, self.force_vote)
            | bit(HAS_EXTENSIONS, extension_count.is_some());
        out.put_slice(&[u8::from(!self.cluster_up), bits, 0, 0]);
    }
}

impl Body<'_> {
    /// Its length without extensions.
    fn len(&self) -> usize {
        match self {
            Self::Heartbeat(_, beat) => beat.gossip.len() * GOSSIP_LEN,
            Self::Fail(_) => NodeId::LEN,
            Self::Publish { channel, payload, .. } => 8 + channel.len() + payload.len(),
            Self::Update { .. } => 8 + NodeId::LEN + crate::slot::BITMAP_LEN,
            Self::VoteRequest | Self::Vote | Self::PauseRequest | Self::Ignored(_) => 0,
        }
    }

    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Heartbeat(_, beat) => beat.gossip.iter().for_each(|entry| entry.put(out)),
            Self::Fail(id) => out.put_slice(id.as_bytes()),
            Self::Publish { channel, payload, .. } => {
                out.put_u32(channel.len() as u32);
                out.put_u32(payload.len() as u32);
                out.put_slice(channel);
                out.put_slice(payload);
            }
            Self::Update { owner, epoch, slots } => {
                out.put_u64(epoch.0);
                out.put_slice(owner.as_bytes());
                out.put_slice(&slots.to_bitmap());
            }
            Self::VoteRequest | Self::Vote | Self::PauseRequest | Self::Ignored(_) => {}
        }
    }
}

impl Gossip<'_> {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_slice(self.id.as_bytes());
        out.put_u32(self.ping_sent_secs);
        out.put_u32(self.pong_received_secs);
        put_padded(out, self.ip.as_bytes(), IP_FIELD_LEN);
        for field in [self.ports.main, self.ports.bus, self.flags.0, self.ports.other, 0] {
            out.put_u16(field);
        }
    }
}

#[derive(Default)]
struct Extensions {
    bytes: Vec<u8>,
    count: u16,
}

impl Extensions {
    fn of(beat: &Heartbeat<'_>) -> Self {
        let (mut all, profile) = (Self::default(), &beat.profile);
        all.text(extension::HOSTNAME, profile.hostname);
        all.text(extension::NODENAME, profile.nodename);
        all.text(extension::ZONE, profile.zone);
        if let Some(ip) = profile.client_ipv4 {
            all.text(extension::CLIENT_IPV4, &ip.to_string());
        }
        if let Some(ip) = profile.client_ipv6 {
            all.text(extension::CLIENT_IPV6, &ip.to_string());
        }
        all.port(extension::CLIENT_PORT, profile.client_tcp_port);
        all.port(extension::CLIENT_TLS_PORT, profile.client_tls_port);
        for (id, seconds) in &beat.forgotten {
            all.add(extension::FORGOTTEN, id.as_bytes(), &seconds.to_be_bytes());
        }
        if let Some(shard) = profile.shard {
            all.add(extension::SHARD, shard.as_bytes(), &[]);
        }
        all
    }

    fn text(&mut self, kind: u16, text: &str) {
        if !text.is_empty() {
            self.add(kind, text.as_bytes(), &[0]);
        }
    }

    fn port(&mut self, kind: u16, port: u16) {
        if port != 0 {
            self.add(kind, &port.to_be_bytes(), &[]);
        }
    }

    fn add(&mut self, kind: u16, head: &[u8], tail: &[u8]) {
        let padded = (head.len() + tail.len()).next_multiple_of(8);
        self.bytes.put_u32(8 + padded as u32);
        self.bytes.put_u16(kind);
        self.bytes.put_u16(0);
        self.bytes.put_slice(head);
        put_padded(&mut self.bytes, tail, padded - head.len());
        self.count += 1;
    }
}

fn put_padded(out: &mut Vec<u8>, field: &[u8], width: usize) {
    out.put_slice(field);
    out.put_bytes(0, width - field.len());
}
