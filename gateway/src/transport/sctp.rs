//! The kernel's SCTP (RFC 6458), one association to a socket.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};

use bytemuck::{Pod, Zeroable};
use libc::{IPPROTO_SCTP, c_int};
use socket2::{Domain, MsgHdr, Protocol, Socket, Type};
use tokio::io::Interest;
use tracing::warn;

use super::stream::Registered;
use crate::sys;
use crate::wire::{Header, Message, command, id};

/// Diameter's payload protocol identifier (RFC 6733 2.1.1).
const PPID: u32 = 46;
const STREAMS: u16 = 16;

const RTOINFO: c_int = 0;
const INITMSG: c_int = 2;
const NODELAY: c_int = 3;
const STATUS: c_int = 14;
const BINDX_ADD: c_int = 100;
const GET_LOCAL_ADDRS: c_int = 109;
const CONNECTX: c_int = 110;
const SNDINFO: c_int = 2;

pub fn socket(domain: Domain) -> io::Result<Socket> {
    let socket =
        Socket::new(domain, Type::STREAM.nonblocking(), Some(Protocol::SCTP)).map_err(|error| match error
            .raw_os_error()
        {
            Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT) => io::Error::new(
                ErrorKind::Unsupported,
                "this kernel has no SCTP: load it with `modprobe sctp`, or use TCP",
            ),
            _ => error,
        })?;
    sys::set_option(&socket, IPPROTO_SCTP, INITMSG, &[STREAMS, u16::MAX, 0, 0])?;
    sys::set_option(&socket, IPPROTO_SCTP, NODELAY, &[1])?;
    // Milliseconds before a retransmission: at first, at most and at least. With the kernel's own
    // values, a request would be past its deadline before its path is given up.
    sys::set_option(&socket, IPPROTO_SCTP, RTOINFO, &[0, 500, 1000, 200])?;
    // A message must fit the buffer whole. The kernel grants what `net.core.wmem_max` allows.
    socket.set_send_buffer_size(4 << 20)?;
    Ok(socket)
}

pub fn has_sctp() -> bool {
    socket(Domain::IPV4).is_ok()
}

fn packed(addresses: &[SocketAddr]) -> Vec<u8> {
    addresses.iter().copied().flat_map(sys::address_bytes).collect()
}

pub fn bind(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    sys::set_option(socket, IPPROTO_SCTP, BINDX_ADD, &packed(addresses))
}

/// Starts to connect to one peer with several addresses.
pub fn connect(socket: &Socket, addresses: &[SocketAddr]) -> io::Result<()> {
    sys::set_option(socket, IPPROTO_SCTP, CONNECTX, &packed(addresses))
}

/// The socket's own addresses, but for those that no peer can reach.
pub fn local_addresses(socket: &Socket) -> Vec<IpAddr> {
    let Ok(list) = sys::option::<[u8; 1024]>(socket, IPPROTO_SCTP, GET_LOCAL_ADDRS) else {
        return Vec::new();
    };
    let (mut rest, mut addresses) = (&list[8..], Vec::new());
    while let Some(address) = rest.first_chunk::<28>() {
        let (ip, len) = match c_int::from(u16::from_ne_bytes([address[0], address[1]])) {
            libc::AF_INET => (IpAddr::from(bytemuck::pod_read_unaligned::<[u8; 4]>(&address[4..8])), 16),
            libc::AF_INET6 => (IpAddr::from(bytemuck::pod_read_unaligned::<[u8; 16]>(&address[8..24])), 28),
            _ => break,
        };
        let is_local =
            ip.to_canonical().is_loopback() || matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
        addresses.extend((!is_local).then_some(ip));
        rest = &rest[len..];
    }
    addresses
}

/// A control message with an `sctp_sndinfo`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SendInfo {
    len: usize,
    level: c_int,
    kind: c_int,
    stream: u16,
    flags: u16,
    ppid: u32,
    context: u32,
    association: u32,
}

/// Spreads messages over the streams, so that one lost packet does not hold up all sessions.
pub struct Streams {
    /// How many the peer accepted.
    count: u16,
    /// Until the peer has sent something after its CER, a message on another stream could overtake our CEA.
    is_open: bool,
}

impl Streams {
    pub fn of(socket: &Socket) -> io::Result<Self> {
        // `sstat_outstrms` is the tenth 16-bit word of `sctp_status`.
        let status: [u16; 128] = sys::option(socket, IPPROTO_SCTP, STATUS)?;
        Ok(Self { count: status[9].max(1), is_open: false })
    }

    pub fn on_read(&mut self, stream: &[u8]) {
        let is_cer = |header: Header| header.is_request() && header.command == command::CAPABILITIES_EXCHANGE;
        self.is_open |= Header::read(stream).is_some_and(|header| !is_cer(header));
    }

    /// Sends the first of `messages`, and returns its length. A session keeps to one stream, and so to its order.
    pub fn send_first(&self, socket: &Registered, messages: &[u8]) -> io::Result<usize> {
        let message = Message::first(messages, usize::MAX).ok().flatten().ok_or(ErrorKind::InvalidInput)?;
        let session =
            message.find(id::SESSION_ID).filter(|_| self.is_open).map_or(&[][..], |session| session.data);
        let hash = session.iter().fold(0_u32, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let info = SendInfo {
            len: size_of::<SendInfo>(),
            level: IPPROTO_SCTP,
            kind: SNDINFO,
            stream: (hash % u32::from(self.count)) as u16,
            ppid: PPID.to_be(),
            ..SendInfo::zeroed()
        };
        let buffers = [IoSlice::new(message.bytes())];
        let header = MsgHdr::new().with_buffers(&buffers).with_control(bytemuck::bytes_of(&info));
        match socket.try_io(Interest::WRITABLE, |socket| socket.sendmsg(&header, libc::MSG_NOSIGNAL)) {
            // One message must not cost everyone the link. A request is answered when its time is up.
            Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => {
                warn!(
                    len = message.bytes().len(),
                    "a message is too long for SCTP's buffer: raise net.core.wmem_max"
                );
                Ok(message.bytes().len())
            }
            outcome => outcome,
        }
    }
}
