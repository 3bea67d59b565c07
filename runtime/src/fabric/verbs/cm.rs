//! The connection manager's channels and identifiers.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use socket2::{SockAddr, SockAddrStorage};

use super::sys::{self, Plain, rdma_cm_event_type::*};

/// Time allowed for finding a peer's hardware address, and again for the route.
const RESOLVE_MS: c_int = 5000;

/// A packet is sent again after 4.096 µs × 2¹⁷, about 0.5 s. With 6 retries, a peer that has gone is
/// noticed after 3.8 s. The field allows 7, but Soft-RoCE takes that to mean for ever.
const ACK_TIMEOUT: u8 = 17;
const RETRIES: u8 = 6;

/// For a peer that has no receive posted, 7 means that we wait without limit.
const RNR_RETRIES: u8 = 7;

/// From `rdma_cma.h`, whose anonymous enums the bindings leave out.
const OPTION_ID: c_int = 0;
const OPTION_TRAFFIC_CLASS: c_int = 0;
const OPTION_REUSE_ADDRESS: c_int = 1;
const OPTION_ONE_FAMILY: c_int = 2;
const OPTION_ACK_TIMEOUT: c_int = 3;

/// How many reads and atomics may be in flight, in each direction.
#[derive(Clone, Copy)]
pub(super) struct ReadDepths {
    pub(super) inward: u8,
    pub(super) outward: u8,
}

pub(super) enum Event {
    /// A peer asks a listener for a connection, with at most these depths.
    Request(Id, ReadDepths),
    /// An address or a route is resolved, or the connection is established.
    Progress,
    Disconnected,
    Failed(io::Error),
}

pub(super) struct Channel(NonNull<sys::rdma_event_channel>);

// SAFETY: a channel is only a descriptor.
unsafe impl Send for Channel {}
// SAFETY: as for `Send`.
unsafe impl Sync for Channel {}

impl Channel {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: the call has no preconditions.
        let raw = unsafe { sys::rdma_create_event_channel() };
        let channel = Self(sys::created(raw, "open the RDMA connection manager")?);
        sys::set_nonblocking(channel.as_raw_fd())?;
        Ok(channel)
    }

    /// Reads an event, and returns it with the [key](Id::key) of the identifier that it is for.
    pub(super) fn next(self: &Arc<Self>) -> io::Result<Option<(usize, Event)>> {
        use io::ErrorKind::*;
        let mut raw = ptr::null_mut();
        // SAFETY: invariant 1, and the call only writes to `raw`.
        if unsafe { sys::rdma_get_cm_event(self.0.as_ptr(), &mut raw) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the event is ours until it is acknowledged. Its parameters are those of a
        // connection in this port space, and are integers in any case.
        let (id, listener, kind, status, depths) = unsafe {
            let (event, asked) = (&*raw, (*raw).param.conn);
            let depths =
                ReadDepths { inward: asked.responder_resources, outward: asked.initiator_depth };
            let fields = (event.id, event.listen_id, event.event, event.status, depths);
            sys::rdma_ack_cm_event(raw);
            fields
        };
        let failed = |kind, cause: &str| Event::Failed(io::Error::new(kind, cause));
        let event = match kind {
            RDMA_CM_EVENT_CONNECT_REQUEST => {
                let id =
                    NonNull::new(id).map(|raw| Id { raw, channel: self.clone(), unanswered: true });
                return Ok(id.map(|id| (listener.addr(), Event::Request(id, depths))));
            }
            RDMA_CM_EVENT_ADDR_RESOLVED
            | RDMA_CM_EVENT_ROUTE_RESOLVED
            | RDMA_CM_EVENT_ESTABLISHED => Event::Progress,
            RDMA_CM_EVENT_DISCONNECTED => Event::Disconnected,
            RDMA_CM_EVENT_ADDR_ERROR | RDMA_CM_EVENT_ROUTE_ERROR => {
                failed(HostUnreachable, "no RDMA device has a route to the address")
            }
            RDMA_CM_EVENT_UNREACHABLE => failed(TimedOut, "the peer does not answer"),
            RDMA_CM_EVENT_REJECTED => failed(ConnectionRefused, "the connection was refused"),
            RDMA_CM_EVENT_CONNECT_ERROR => {
                failed(ConnectionAborted, &format!("the handshake failed with status {status}"))
            }
            RDMA_CM_EVENT_DEVICE_REMOVAL => failed(NotConnected, "the RDMA device was removed"),
            _ => return Ok(None),
        };
        Ok(Some((id.addr(), event)))
    }
}

impl AsRawFd for Channel {
    fn as_raw_fd(&self) -> RawFd {
        // SAFETY: invariant 1, and this field never changes.
        unsafe { self.0.as_ref() }.fd
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe { sys::rdma_destroy_event_channel(self.0.as_ptr()) };
    }
}

/// What a socket is to TCP.
pub(super) struct Id {
    raw: NonNull<sys::rdma_cm_id>,
    channel: Arc<Channel>,
    /// A request that has been neither accepted nor refused.
    unanswered: bool,
}

// SAFETY: librdmacm allows an identifier to be used on one thread while another reads its channel.
unsafe impl Send for Id {}

impl Id {
    pub(super) fn new(channel: &Arc<Channel>) -> io::Result<Self> {
        let (mut raw, space) = (ptr::null_mut(), sys::rdma_port_space::RDMA_PS_TCP);
        // SAFETY: the channel lives, and the call only writes to `raw`.
        let result =
            unsafe { sys::rdma_create_id(channel.0.as_ptr(), &mut raw, ptr::null_mut(), space) };
        let action = "create an RDMA endpoint";
        sys::done(result, action)?;
        Ok(Self { raw: sys::created(raw, action)?, channel: channel.clone(), unanswered: false })
    }

    pub(super) fn raw(&self) -> *mut sys::rdma_cm_id {
        self.raw.as_ptr()
    }

    /// Tells it from all other live identifiers.
    pub(super) fn key(&self) -> usize {
        self.raw.addr().get()
    }

    /// The device that it is bound to, or null.
    pub(super) fn context(&self) -> *mut sys::ibv_context {
        // SAFETY: invariant 1.
        unsafe { (*self.raw()).verbs }
    }

    pub(super) fn local_addr(&self) -> SocketAddr {
        // SAFETY: invariant 1, and the storage covers the whole union.
        socket_addr(unsafe { (*self.raw()).route.addr.src_addr_union.src_storage })
    }

    pub(super) fn peer_addr(&self) -> SocketAddr {
        // SAFETY: as in `local_addr`.
        socket_addr(unsafe { (*self.raw()).route.addr.dst_addr_union.dst_storage })
    }

    /// Has its events go to `channel` from now on.
    pub(super) fn migrate(&mut self, channel: &Arc<Channel>) -> io::Result<()> {
        if !Arc::ptr_eq(&self.channel, channel) {
            // SAFETY: both live. The call waits for an event that another core is reading.
            let result = unsafe { sys::rdma_migrate_id(self.raw(), channel.0.as_ptr()) };
            sys::done(result, "move the connection to its core")?;
            self.channel = channel.clone();
        }
        Ok(())
    }

    /// Returns the operating system's own error, for the caller to explain.
    pub(super) fn bind(&self, address: SocketAddr) -> io::Result<()> {
        // Lets a server restart while its old connections are still being torn down.
        self.set_option(OPTION_REUSE_ADDRESS, 1 as c_int);
        self.set_option(OPTION_ONE_FAMILY, 1 as c_int);
        let address = SockAddr::from(address);
        // SAFETY: invariant 1, and the call only reads the address.
        let result = unsafe { sys::rdma_bind_addr(self.raw(), address.as_ptr().cast_mut().cast()) };
        crate::reactor::check(result).map(drop)
    }

    /// Returns the operating system's own error, for the caller to explain.
    pub(super) fn listen(&self, backlog: usize) -> io::Result<()> {
        // SAFETY: invariant 1.
        crate::reactor::check(unsafe { sys::rdma_listen(self.raw(), backlog as c_int) }).map(drop)
    }

    pub(super) fn resolve_address(&self, peer: SocketAddr) -> io::Result<()> {
        let peer = SockAddr::from(peer);
        let peer = peer.as_ptr().cast_mut().cast();
        // SAFETY: invariant 1, and the call only reads the address.
        let result =
            unsafe { sys::rdma_resolve_addr(self.raw(), ptr::null_mut(), peer, RESOLVE_MS) };
        sys::done(result, "resolve the address")
    }

    /// The route is for both directions, and so is its traffic class, unless the peer has its own.
    pub(super) fn resolve_route(&self, traffic_class: Option<u8>) -> io::Result<()> {
        if let Some(class) = traffic_class {
            sys::done(self.set_option(OPTION_TRAFFIC_CLASS, class), "set the traffic class")?;
        }
        // SAFETY: invariant 1.
        sys::done(unsafe { sys::rdma_resolve_route(self.raw(), RESOLVE_MS) }, "resolve the route")
    }

    /// Accepts a request, or else makes one. It must have a queue pair.
    pub(super) fn establish(
        &mut self,
        depths: ReadDepths,
        traffic_class: Option<u8>,
        is_iwarp: bool,
    ) -> io::Result<()> {
        self.set_option(OPTION_ACK_TIMEOUT, ACK_TIMEOUT);
        let mut parameters = sys::rdma_conn_param {
            responder_resources: depths.inward,
            initiator_depth: depths.outward,
            retry_count: RETRIES,
            rnr_retry_count: RNR_RETRIES,
            ..Plain::zeroed()
        };
        if self.unanswered {
            // Over iWARP, TCP does the retrying and the kernel makes the queue pair ready.
            if is_iwarp {
                self.accept(parameters)?
            } else {
                self.accept_on_own_terms(parameters, traffic_class)?
            }
            self.unanswered = false;
            return Ok(());
        }
        // SAFETY: invariant 1, and the call only reads the parameters.
        sys::done(unsafe { sys::rdma_connect(self.raw(), &mut parameters) }, "send the request")
    }

    fn accept(&self, mut parameters: sys::rdma_conn_param) -> io::Result<()> {
        // SAFETY: invariant 1, and the call only reads the parameters.
        sys::done(unsafe { sys::rdma_accept(self.raw(), &mut parameters) }, "accept")
    }

    /// librdmacm would give the queue pair the class and the retries of the peer's request, and neither
    /// can be changed later. So we take its steps ourselves, and hide the queue pair while it accepts.
    fn accept_on_own_terms(
        &mut self,
        parameters: sys::rdma_conn_param,
        class: Option<u8>,
    ) -> io::Result<()> {
        use sys::ibv_qp_state::*;
        const ACTION: &str = "make the queue pair ready";
        // SAFETY: invariant 1, and the identifier has a queue pair.
        let (qp, qp_num, has_srq) = unsafe {
            let qp = (*self.raw()).qp;
            (qp, (*qp).qp_num, !(*qp).srq.is_null())
        };
        for qp_state in [IBV_QPS_INIT, IBV_QPS_RTR, IBV_QPS_RTS] {
            let (mut attr, mut mask) = (sys::ibv_qp_attr { qp_state, ..Plain::zeroed() }, 0);
            // SAFETY: invariant 1, and the call only writes to the two variables.
            sys::done(unsafe { sys::rdma_init_qp_attr(self.raw(), &mut attr, &mut mask) }, ACTION)?;
            // The mask says which of these the step takes.
            attr.ah_attr.grh.traffic_class = class.unwrap_or(attr.ah_attr.grh.traffic_class);
            attr.retry_cnt = parameters.retry_count;
            attr.max_dest_rd_atomic = parameters.responder_resources;
            attr.max_rd_atomic = parameters.initiator_depth;
            // SAFETY: the queue pair lives.
            sys::done(unsafe { sys::ibv_modify_qp(qp, &mut attr, mask) }, ACTION)?;
        }
        // SAFETY: invariant 1. The identifier's events are read on this core, so nobody else looks.
        unsafe { (*self.raw()).qp = ptr::null_mut() };
        let outcome =
            self.accept(sys::rdma_conn_param { qp_num, srq: has_srq.into(), ..parameters });
        // SAFETY: as above.
        unsafe { (*self.raw()).qp = qp };
        outcome
    }

    /// Stops the queue pair, and tells the peer if there is one to tell.
    pub(super) fn disconnect(&self) {
        // SAFETY: invariant 1.
        unsafe { sys::rdma_disconnect(self.raw()) };
    }

    /// Most options are refinements, so a kernel that lacks one is no reason to fail.
    fn set_option<T>(&self, name: c_int, mut value: T) -> c_int {
        let value = (&raw mut value).cast();
        // SAFETY: invariant 1, and the call only reads the value.
        unsafe { sys::rdma_set_option(self.raw(), OPTION_ID, name, value, size_of::<T>()) }
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        // SAFETY: invariants 1 and 2.
        unsafe {
            if self.unanswered {
                sys::rdma_reject(self.raw(), ptr::null(), 0);
            }
            sys::rdma_destroy_id(self.raw());
        }
    }
}

fn socket_addr(address: libc::sockaddr_storage) -> SocketAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: it is the storage's own type, whole, and its family says how much of it is valid.
    let address = unsafe {
        *storage.view_as() = address;
        SockAddr::new(storage, size_of_val(&address) as libc::socklen_t)
    };
    address.as_socket().unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into())
}
