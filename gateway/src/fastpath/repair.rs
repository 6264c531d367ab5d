//! Reading a TCP connection out of a socket, and making a socket from one (`TCP_REPAIR`).

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use bytemuck::{Pod, Zeroable};
use libc::{IPPROTO_TCP, SOL_SOCKET, c_int};
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::sys::{self, Queue};

const REPAIR_ON: c_int = 1;
/// Leaving repair mode this way sends a window probe, which the peer answers with an ACK.
const REPAIR_OFF_AND_PROBE: c_int = 0;
const REPAIR_OFF: c_int = -1;
const NO_QUEUE: c_int = 0;
const RECEIVE_QUEUE: c_int = 1;
const SEND_QUEUE: c_int = 2;
const SO_BUF_LOCK: c_int = 72;

fn set(socket: &Socket, name: c_int, value: impl Pod) -> io::Result<()> {
    sys::set_option(socket, IPPROTO_TCP, name, &[value])
}

fn get<T: Pod>(socket: &Socket, name: c_int) -> io::Result<T> {
    sys::option(socket, IPPROTO_TCP, name)
}

/// The start of the kernel's `tcp_info`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Info {
    state: u8,
    congestion_state: u8,
    _counts: [u8; 3],
    options: u8,
    scales: u8,
    _flags: u8,
    _timers: [u32; 2],
    /// The payload of a full segment.
    pub mss: u32,
    _losses: [u32; 12],
    pub rtt_micros: u32,
    _thresholds: [u32; 2],
    /// In segments.
    pub cwnd: u32,
    _totals: [u32; 15],
    unsent: u32,
}

impl Info {
    pub fn of(socket: &Socket) -> io::Result<Self> {
        get(socket, libc::TCP_INFO)
    }

    /// Established, not recovering from loss, and with nothing held back.
    pub fn is_calm(&self) -> bool {
        const ESTABLISHED: u8 = 1;
        self.state == ESTABLISHED && self.congestion_state == 0 && self.unsent == 0
    }

    /// Neither ECN nor timestamps in microseconds survive a repair.
    pub fn can_be_restored(&self) -> bool {
        const ECN: u8 = 8;
        const MICROSECONDS: u8 = 64;
        self.options & (ECN | MICROSECONDS) == 0
    }
}

/// What the handshake settled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The peer's MSS option.
    mss_clamp: u32,
    pub has_timestamps: bool,
    has_sack: bool,
    pub send_scale: u32,
    pub receive_scale: u32,
}

/// The kernel's `tcp_repair_window`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Window {
    pub snd_wl1: u32,
    pub snd_wnd: u32,
    pub max_window: u32,
    pub rcv_wnd: u32,
    pub rcv_wup: u32,
}

pub struct State {
    pub options: Options,
    /// The sequence number of the next byte to receive.
    pub rcv_nxt: u32,
    pub snd_una: u32,
    /// Sent from `snd_una` on.
    pub in_flight: Vec<u8>,
    pub window: Window,
    pub timestamp: u32,
}

/// Makes the socket drop whatever arrives. Repair mode alone does not.
pub fn deafen(socket: &Socket) -> io::Result<()> {
    socket.attach_filter(&[SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)])
}

/// Puts a deaf socket in repair mode, and reads its state.
pub fn freeze(socket: &Socket, info: &Info) -> io::Result<State> {
    const HAS_TIMESTAMPS: u8 = 1;
    const HAS_SACK: u8 = 2;
    set(socket, libc::TCP_REPAIR, REPAIR_ON)?;
    set(socket, libc::TCP_REPAIR_QUEUE, RECEIVE_QUEUE)?;
    let rcv_nxt = get(socket, libc::TCP_QUEUE_SEQ)?;
    set(socket, libc::TCP_REPAIR_QUEUE, SEND_QUEUE)?;
    let snd_nxt: u32 = get(socket, libc::TCP_QUEUE_SEQ)?;
    let in_flight = peek_sent(socket)?;
    set(socket, libc::TCP_REPAIR_QUEUE, NO_QUEUE)?;
    let options = Options {
        mss_clamp: get(socket, libc::TCP_MAXSEG)?,
        has_timestamps: info.options & HAS_TIMESTAMPS != 0,
        has_sack: info.options & HAS_SACK != 0,
        send_scale: (info.scales & 15).into(),
        receive_scale: (info.scales >> 4).into(),
    };
    Ok(State {
        options,
        rcv_nxt,
        snd_una: snd_nxt.wrapping_sub(in_flight.len() as u32),
        in_flight,
        window: get(socket, libc::TCP_REPAIR_WINDOW)?,
        timestamp: get(socket, libc::TCP_TIMESTAMP)?,
    })
}

fn peek_sent(socket: &Socket) -> io::Result<Vec<u8>> {
    let unacknowledged = sys::queued(socket, Queue::Unacknowledged)? as usize;
    if unacknowledged == 0 {
        return Ok(Vec::new());
    }
    // The kernel gives whole buffers, and the first may be partly acknowledged.
    let mut bytes = vec![0; unacknowledged + (1 << 17)];
    let len = recv(socket.as_raw_fd(), &mut bytes, MsgFlags::MSG_PEEK)?;
    Ok(bytes[len.saturating_sub(unacknowledged)..len].to_vec())
}

/// Lets a socket that was deafened, and perhaps frozen, carry on.
pub fn thaw(socket: &Socket) -> io::Result<()> {
    set(socket, libc::TCP_REPAIR, REPAIR_OFF)?;
    socket.set_reuse_address(true)?;
    socket.detach_filter()
}

/// The next sequence number that a working socket expects.
pub fn rcv_nxt(socket: &Socket) -> io::Result<u32> {
    set(socket, libc::TCP_REPAIR, REPAIR_ON)?;
    let seq =
        set(socket, libc::TCP_REPAIR_QUEUE, RECEIVE_QUEUE).and_then(|()| get(socket, libc::TCP_QUEUE_SEQ));
    set(socket, libc::TCP_REPAIR, REPAIR_OFF)?;
    socket.set_reuse_address(true).and(seq)
}

/// Whether the socket holds received bytes, in order or not.
pub fn holds_received(socket: &Socket) -> io::Result<bool> {
    sys::option::<u32>(socket, SOL_SOCKET, libc::SO_MEMINFO).map(|allocated| allocated != 0)
}

/// Draws an ACK from the peer.
pub fn probe(socket: &Socket) -> io::Result<()> {
    set(socket, libc::TCP_REPAIR, REPAIR_ON)?;
    set(socket, libc::TCP_REPAIR, REPAIR_OFF_AND_PROBE)?;
    socket.set_reuse_address(true)
}

/// A deaf socket in repair mode that takes the place of `old`, which is in repair mode too. It has
/// nothing to send, and keeps the port in use.
pub fn stand_in(old: &Socket, ends: [SocketAddr; 2]) -> io::Result<Socket> {
    let socket = blank(ends[0])?;
    deafen(&socket)?;
    take_place(&socket, old, ends)?;
    Ok(socket)
}

/// A new socket in repair mode.
pub fn blank(local: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)?;
    set(&socket, libc::TCP_REPAIR, REPAIR_ON)?;
    Ok(socket)
}

fn take_place(socket: &Socket, old: &Socket, [local, remote]: [SocketAddr; 2]) -> io::Result<()> {
    socket.bind(&local.into())?;
    sys::disconnect(old)?;
    socket.connect(&remote.into())
}

/// Makes `socket`, which is [`blank`], a working one in the place of `old`. The order of the steps matters.
pub fn restore(socket: &Socket, old: &Socket, ends: [SocketAddr; 2], state: &State) -> io::Result<()> {
    const MAX_SETTABLE_MSS: u32 = 32_767;
    let options = state.options;
    // The first MSS is worked out at `connect`, before the option below is known.
    set(socket, libc::TCP_MAXSEG, options.mss_clamp.clamp(88, MAX_SETTABLE_MSS))?;
    for (queue, seq) in [(SEND_QUEUE, state.snd_una), (RECEIVE_QUEUE, state.rcv_nxt)] {
        set(socket, libc::TCP_REPAIR_QUEUE, queue)?;
        set(socket, libc::TCP_QUEUE_SEQ, seq)?;
    }
    take_place(socket, old, ends)?;

    // Each is the option's kind on the wire, and its value.
    let mut settled = vec![[2, options.mss_clamp], [3, options.send_scale | options.receive_scale << 16]];
    settled.extend(options.has_sack.then_some([4, 0]));
    settled.extend(options.has_timestamps.then_some([8, 0]));
    sys::set_option(socket, IPPROTO_TCP, libc::TCP_REPAIR_OPTIONS, &settled)?;
    // Since Linux 6.7 the lowest bit selects microseconds. Rounding up keeps the clock from going back.
    set(socket, libc::TCP_TIMESTAMP, state.timestamp.wrapping_add(2) & !1)?;
    set(socket, libc::TCP_REPAIR_QUEUE, NO_QUEUE)?;
    set(socket, libc::TCP_REPAIR_WINDOW, state.window)?;
    set(socket, libc::TCP_REPAIR, REPAIR_OFF)?;
    socket.set_tcp_nodelay(true)?;
    if !state.in_flight.is_empty() {
        send_again(socket, &state.in_flight)?;
    }
    socket.set_reuse_address(true)
}

/// A new socket has no round-trip time, and would wait three seconds before it retransmits. So the flight
/// is sent as if it were new, which mends a loss at its start and measures the path.
fn send_again(socket: &Socket, mut flight: &[u8]) -> io::Result<()> {
    // Make room, and then let the kernel tune the buffer again.
    sys::set_option(socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, &[1 << 19])?;
    sys::set_option(socket, SOL_SOCKET, SO_BUF_LOCK, &[0])?;
    while !flight.is_empty() {
        flight = &flight[socket.send_with_flags(flight, libc::MSG_NOSIGNAL)?..];
    }
    // The peer may acknowledge all of it, and the kernel drops a segment that acknowledges what it has not
    // sent. Pushed in repair mode, what the windows held back counts as sent.
    set(socket, libc::TCP_REPAIR, REPAIR_ON)?;
    set(socket, libc::TCP_REPAIR_QUEUE, SEND_QUEUE)?;
    socket.set_tcp_nodelay(true)?;
    set(socket, libc::TCP_REPAIR_QUEUE, NO_QUEUE)?;
    set(socket, libc::TCP_REPAIR, REPAIR_OFF)
}
