//! From bytes to messages. Every length, name and text is checked here.

use std::borrow::Cow;

use super::*;
use crate::Malformed;
use crate::limits::{MAX_CONTROL_LEN, MAX_PUBLISH_LEN};
use crate::text::{check_hostname, check_ip, check_nodename, check_zone, or_empty};

const TRUNCATED: Malformed = Malformed("a field runs past the end of the message");

/// The length of the whole message that starts with these bytes, which is more than [`PREFIX_LEN`].
///
/// It is the peer's claim. Let the buffer grow as bytes arrive, and never allocate by it.
pub fn message_len(prefix: &[u8; PREFIX_LEN]) -> Result<usize, Malformed> {
    Prefix::read(&mut Reader(prefix)).map(|prefix| prefix.len)
}

struct Prefix {
    len: usize,
    main_port: u16,
    kind: Kind,
    light: bool,
}

impl Prefix {
    fn read(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        if *input.array()? != SIGNATURE {
            return Err(Malformed("it does not start with the bus's signature"));
        }
        let len = input.u32()? as usize;
        if input.u16()? != VERSION {
            return Err(Malformed("its version of the protocol is unknown"));
        }
        let (main_port, code) = (input.u16()?, input.u16()?);
        let (kind, light) = (Kind(code & !LIGHT), code & LIGHT != 0);
        if light && !kind.is_publish() && kind != Kind::MODULE {
            return Err(Malformed("its type cannot have a light header"));
        }
        if len < if light { LIGHT_HEADER_LEN } else { HEADER_LEN } {
            return Err(Malformed("it is shorter than its header"));
        }
        if len > if kind.is_publish() { MAX_PUBLISH_LEN } else { MAX_CONTROL_LEN } {
            return Err(Malformed("it is longer than its type allows"));
        }
        Ok(Self { len, main_port, kind, light })
    }
}

impl<'a> Message<'a> {
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let input = &mut Reader(bytes);
        let prefix = Prefix::read(input)?;
        if prefix.len != bytes.len() {
            return Err(Malformed("its length is not the one that it states"));
        }
        let gossip_count = input.u16()?;
        let (header, extension_count) = match prefix.light {
            true => (None, 0),
            false => {
                header(input, prefix.main_port).map(|(header, count)| (Some(header), count))?
            }
        };
        let body = match prefix.kind {
            kind @ (Kind::PING | Kind::PONG | Kind::MEET) => {
                Body::Heartbeat(kind, heartbeat(input, gossip_count, extension_count)?)
            }
            Kind::FAIL => Body::Fail(input.id()?),
            kind @ (Kind::PUBLISH | Kind::PUBLISH_SHARD) => {
                let (channel_len, payload_len) = (input.u32()?, input.u32()?);
                Body::Publish {
                    channel: input.take(channel_len as usize)?,
                    payload: input.take(payload_len as usize)?,
                    sharded: kind == Kind::PUBLISH_SHARD,
                }
            }
            Kind::VOTE_REQUEST => Body::VoteRequest,
            Kind::VOTE => Body::Vote,
            Kind::UPDATE => Body::Update {
                epoch: Epoch(input.u64()?),
                owner: input.id()?,
                slots: SlotSet::from_bitmap(input.array()?),
            },
            Kind::PAUSE_REQUEST => Body::PauseRequest,
            kind => return Ok(Self { header, body: Body::Ignored(kind) }),
        };
        match input.0 {
            [] => Ok(Self { header, body }),
            _ => Err(Malformed("bytes follow its last field")),
        }
    }
}

/// The rest of a full header, and the number of extensions.
fn header<'a>(input: &mut Reader<'a>, main: u16) -> Result<(Header<'a>, u16), Malformed> {
    let (current_epoch, config_epoch) = (Epoch(input.u64()?), Epoch(input.u64()?));
    let offset = input.u64()?;
    let sender = input.id()?;
    let slots = Cow::Owned(SlotSet::from_bitmap(input.array()?));
    let primary = match input.array::<{ NodeId::LEN }>()? {
        name if *name == [0; NodeId::LEN] => None,
        name => Some(Reader(name).id()?),
    };
    if primary == Some(sender) {
        return Err(Malformed("its sender replicates itself"));
    }
    let ip = input.ip()?;
    let extension_count = input.u16()?;
    input.take(30)?;
    let ports = Ports { main, other: input.u16()?, bus: input.u16()? };
    let flags = Flags(input.u16()?);
    let &[state, bits, _, _] = input.array()?;
    let header = Header {
        sender,
        primary,
        current_epoch,
        config_epoch,
        slots,
        // Peers keep offsets as signed numbers, and a negative one means that there is no data.
        offset: if offset > i64::MAX as u64 { 0 } else { offset },
        ip,
        ports,
        flags,
        cluster_up: state == 0,
        paused: bits & PAUSED != 0,
        force_vote: bits & FORCE_VOTE != 0,
    };
    Ok((header, if bits & HAS_EXTENSIONS != 0 { extension_count } else { 0 }))
}

fn heartbeat<'a>(
    input: &mut Reader<'a>,
    gossip_count: u16,
    extension_count: u16,
) -> Result<Heartbeat<'a>, Malformed> {
    let entries = input.take(usize::from(gossip_count) * GOSSIP_LEN)?;
    let mut beat = Heartbeat::default();
    beat.gossip.reserve_exact(gossip_count.into());
    for entry in entries.chunks_exact(GOSSIP_LEN) {
        beat.gossip.push(gossip(&mut Reader(entry))?);
    }
    for _ in 0..extension_count {
        let (len, kind, _) = (input.u32()? as usize, input.u16()?, input.u16()?);
        if len < 8 || len % 8 != 0 {
            return Err(Malformed("an extension's length is not a multiple of 8"));
        }
        add_extension(&mut beat, kind, &mut Reader(input.take(len - 8)?))?;
    }
    Ok(beat)
}

fn gossip<'a>(input: &mut Reader<'a>) -> Result<Gossip<'a>, Malformed> {
    let (id, ping_sent_secs, pong_received_secs) = (input.id()?, input.u32()?, input.u32()?);
    let ip = input.ip()?;
    let (main, bus, flags, other) = (input.u16()?, input.u16()?, Flags(input.u16()?), input.u16()?);
    let ports = Ports { main, other, bus };
    Ok(Gossip { id, ping_sent_secs, pong_received_secs, ip, ports, flags })
}

/// A text that this node would not announce is left out, and the message stands. Valkey lets its
/// operator set some of them, such as a zone with a space in it.
fn add_extension<'a>(
    beat: &mut Heartbeat<'a>,
    kind: u16,
    data: &mut Reader<'a>,
) -> Result<(), Malformed> {
    let profile = &mut beat.profile;
    let text = terminated(data.0).unwrap_or("");
    match kind {
        extension::HOSTNAME => profile.hostname = or_empty(text, check_hostname),
        extension::NODENAME => profile.nodename = or_empty(text, check_nodename),
        extension::ZONE => profile.zone = or_empty(text, check_zone),
        extension::CLIENT_IPV4 => profile.client_ipv4 = text.parse().ok(),
        extension::CLIENT_IPV6 => profile.client_ipv6 = text.parse().ok(),
        extension::CLIENT_PORT => profile.client_tcp_port = data.u16()?,
        extension::CLIENT_TLS_PORT => profile.client_tls_port = data.u16()?,
        extension::SHARD => profile.shard = Some(data.id()?),
        extension::FORGOTTEN => beat.forgotten.push((data.id()?, data.u64()?)),
        _ => {}
    }
    Ok(())
}

/// The text before the first zero byte.
fn terminated(field: &[u8]) -> Option<&str> {
    std::ffi::CStr::from_bytes_until_nul(field).ok()?.to_str().ok()
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(TRUNCATED)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        self.take(N)?.first_chunk().ok_or(TRUNCATED)
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(NodeId::LEN)?).ok_or(Malformed("a node's name is invalid"))
    }

    fn ip(&mut self) -> Result<&'a str, Malformed> {
        let text = terminated(self.take(IP_FIELD_LEN)?);
        text.filter(|ip| check_ip(ip).is_ok()).ok_or(Malformed("an address is invalid"))
    }
}
