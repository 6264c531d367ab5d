//! Taking a connection from the kernel, with data in flight both ways.
//!
//! First XDP shadows it, keeping a copy of the bytes that it passes up. Then the socket is made deaf and
//! its state is read. What the socket missed meanwhile is in the copy, so no segment is lost.

use std::io::{self, Read};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use gateway_ebpf::conn::{Owner, RING_LEN, Sighting, UNFRAMED};
use gateway_ebpf::reason::Refusal;
use gateway_ebpf::tcp::{before, distance};
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;
use socket2::Socket;
use tracing::warn;

use super::Slot;
use super::repair::{self, Info, State};
use super::slot::Held;
use crate::inbox::Inbox;
use crate::sys::{self, Queue};
use crate::time::Time;
use crate::wire::message_len;

/// The initial window of RFC 6928, in segments.
const LEAST_CWND: u32 = 10;

/// An Ethernet header.
const UNTAGGED_LEN: u32 = 14;

/// What an operator should know of a refusal that will last.
pub fn advice(refusal: Refusal) -> Option<&'static str> {
    match refusal {
        Refusal::Unseen => Some("its segments do not come through an interface of [fast_path], in clear"),
        Refusal::Checksum => {
            Some("its checksums are blank or wrong; on veth, switch transmit offload off at the other end")
        }
        Refusal::Oversize => Some("its frames come merged, or are longer than 9216 bytes"),
        Refusal::Vlan => Some("its VLAN tag is stripped before XDP; try `ethtool -K INTERFACE rxvlan off`"),
        Refusal::Options => Some("it uses ECN or timestamps in microseconds"),
        Refusal::Full => Some("all of [fast_path] connections are in use"),
        Refusal::Unsettled | Refusal::System => None,
    }
}

/// Whether `address` is that of a VLAN device.
fn is_on_a_vlan(address: IpAddr) -> bool {
    let devices = Path::new("/proc/thread-self/net/vlan");
    let has_it = |own: &SockaddrStorage| match address {
        IpAddr::V4(address) => own.as_sockaddr_in().is_some_and(|own| own.ip() == address),
        IpAddr::V6(address) => own.as_sockaddr_in6().is_some_and(|own| own.ip() == address),
    };
    devices.exists()
        && (getifaddrs().into_iter().flatten()).any(|interface| {
            interface.address.as_ref().is_some_and(has_it) && devices.join(interface.interface_name).exists()
        })
}

/// The monotonic clock's milliseconds, which XDP's timestamps count from.
pub(super) fn milliseconds() -> u32 {
    (Time::now().0 / 1_000_000) as u32
}

/// Where in a message a stream that starts with one ends.
#[derive(Debug, PartialEq, Eq)]
enum Tail {
    /// So many more bytes end the message.
    Owes(u32),
    /// So many bytes of a message, which are too few to tell its length.
    Stub(usize),
}

fn tail(mut stream: &[u8]) -> Tail {
    loop {
        match message_len(stream, usize::MAX) {
            Ok(Some(len)) if len <= stream.len() => stream = &stream[len..],
            Ok(Some(len)) => return Tail::Owes((len - stream.len()) as u32),
            Ok(None) => return Tail::Stub(stream.len()),
            Err(_) => return Tail::Owes(UNFRAMED),
        }
    }
}

impl Slot {
    /// Has XDP shadow the connection.
    pub fn shadow(&self, socket: &Socket) {
        // If this fails, XDP finds no segment near it, and the connection is refused as unseen.
        self.conn().shadow.to.set(repair::rcv_nxt(socket).unwrap_or(0));
        self.conn().shadow.sighting.set(Sighting::None as u32);
        self.conn().owner.set(Owner::Shadowed as u32);
    }

    /// Whether XDP has seen a segment since `shadow`.
    pub fn is_sighted(&self) -> bool {
        self.conn().shadow.sighting.get() != Sighting::None as u32
    }

    /// Makes a quiet peer send a segment for XDP to see.
    pub fn provoke(&self, socket: &Socket) {
        // If this fails, the connection is refused as unseen.
        let _ = repair::probe(socket);
    }

    /// Ends the shadowing: XDP takes the connection, or the kernel keeps it. In both cases `inbox` may
    /// gain bytes. `is_writing` is whether the caller has something that the socket has not taken yet.
    pub fn adopt(&self, socket: &Socket, inbox: &mut Inbox, is_writing: bool) -> Result<(), Refusal> {
        let outcome = self.check(socket, is_writing).and_then(|()| {
            let outcome = self.take_over(socket, inbox);
            if !matches!(outcome, Ok(Ok(()))) {
                // If this fails too the socket stays deaf, and the watchdog ends the link.
                let _ = repair::thaw(socket);
            }
            outcome.unwrap_or_else(|error| {
                warn!(remote = %self.ends[1], %error, "cannot read the connection's state");
                Err(Refusal::System)
            })
        });
        match outcome {
            Ok(()) => self.fast.metrics.adoptions.inc(),
            Err(refusal) => {
                self.conn().owner.set(Owner::Kernel as u32);
                self.fast.metrics.refusals[refusal as usize].inc();
            }
        }
        outcome
    }

    fn sighting(&self) -> Result<(), Refusal> {
        match self.conn().shadow.sighting.get() {
            seen if seen == Sighting::Good as u32 => Ok(()),
            seen if seen == Sighting::BadChecksum as u32 => Err(Refusal::Checksum),
            seen if seen == Sighting::Oversize as u32 => Err(Refusal::Oversize),
            _ => Err(Refusal::Unseen),
        }
    }

    /// What can be told without disturbing the socket.
    fn check(&self, socket: &Socket, is_writing: bool) -> Result<(), Refusal> {
        self.sighting()?;
        let info = Info::of(socket).map_err(|_| Refusal::System)?;
        let is_light = |queue| sys::queued(socket, queue).is_ok_and(|len| len <= RING_LEN / 2);
        if !info.can_be_restored() {
            Err(Refusal::Options)
        } else if self.conn().path.link_len.get() == UNTAGGED_LEN && is_on_a_vlan(self.ends[0].ip()) {
            Err(Refusal::Vlan)
        } else if is_writing
            || !info.is_calm()
            || !is_light(Queue::Unread)
            || !is_light(Queue::Unacknowledged)
        {
            Err(Refusal::Unsettled)
        } else {
            Ok(())
        }
    }

    fn take_over(&self, mut socket: &Socket, inbox: &mut Inbox) -> io::Result<Result<(), Refusal>> {
        let spare = repair::blank(self.ends[0])?;
        repair::deafen(socket)?;
        while let Ok(len @ 1..) = socket.read(inbox.room()) {
            inbox.fill(len);
        }
        let info = Info::of(socket)?;
        if !info.is_calm() {
            return Ok(Err(Refusal::Unsettled));
        }
        let state = repair::freeze(socket, &info)?;
        // Bytes that are out of order, or that slipped past the filter, would be lost with the socket.
        if repair::holds_received(socket)? {
            return Ok(Err(Refusal::Unsettled));
        }
        self.prepare_sending(&state, &info);
        Ok(self.start_receiving(&state, inbox).inspect(|()| self.notes.lock().spare = Some(spare)))
    }

    /// XDP reads none of this until it is the owner.
    fn prepare_sending(&self, state: &State, info: &Info) {
        let (conn, tcb) = (self.conn(), &self.conn().tcb);
        let snd_nxt = state.snd_una.wrapping_add(state.in_flight.len() as u32);
        conn.ring_base.set(state.snd_una);
        conn.ring.write(0, &state.in_flight);
        for (word, value) in [
            (&tcb.snd_una, state.snd_una),
            (&tcb.snd_nxt, snd_nxt),
            (&tcb.snd_end, snd_nxt),
            (&tcb.snd_edge, state.snd_una.wrapping_add(state.window.snd_wnd)),
            (&tcb.cwnd, info.cwnd.max(LEAST_CWND).saturating_mul(info.mss).min(RING_LEN)),
            (&tcb.rcv_acked, state.window.rcv_wup),
            (&tcb.rcv_edge, state.window.rcv_wup.wrapping_add(state.window.rcv_wnd)),
            (&tcb.mss, info.mss),
            (&tcb.snd_scale, state.options.send_scale),
            (&tcb.rcv_scale, state.options.receive_scale),
            (&tcb.has_timestamps, state.options.has_timestamps.into()),
            // Two ticks ahead: the kernel rounds its clock down, and ours must not be behind it.
            (&tcb.ts_offset, state.timestamp.wrapping_add(2).wrapping_sub(milliseconds())),
            (&tcb.hole, 0),
            (&tcb.ack_now, 0),
            (&conn.writing, 0),
            (&conn.queued_until, snd_nxt),
            (&conn.inbound.head, 0),
            (&conn.inbound.tail, 0),
        ] {
            word.set(value);
        }
        let mut notes = self.notes.lock();
        notes.options = state.options;
        notes.rtt = Duration::from_micros(info.rtt_micros.into());
    }

    fn start_receiving(&self, state: &State, inbox: &mut Inbox) -> Result<(), Refusal> {
        let (conn, shadow, tcb) = (self.conn(), &self.conn().shadow, &self.conn().tcb);
        let held = Held::new(&conn.receive_lock);
        self.sighting()?;
        // The last segment, and so the path that was learnt from it, must be the peer's own.
        let missed = distance(state.rcv_nxt, shadow.to.get());
        let is_near = missed.max(distance(shadow.to.get(), state.rcv_nxt)) <= RING_LEN;
        let oldest_ack = state.snd_una.wrapping_sub(RING_LEN);
        let ack_fits = shadow.ack.get().wrapping_sub(oldest_ack) <= RING_LEN + tcb.in_flight();
        if !is_near || !ack_fits || missed != 0 && before(state.rcv_nxt, shadow.from.get()) {
            return Err(Refusal::Unsettled);
        }
        conn.inbox.read(state.rcv_nxt, inbox.extend(missed as usize));
        tcb.rcv_nxt.set(state.rcv_nxt.wrapping_add(missed));
        if shadow.ack.get().wrapping_sub(state.snd_una) <= tcb.in_flight() {
            tcb.snd_una.set(shadow.ack.get());
            tcb.snd_edge.set(shadow.ack.get().wrapping_add(shadow.window.get() << state.options.send_scale));
        }
        let (owed, stub) = match tail(inbox.bytes()) {
            Tail::Owes(owed) => (owed, 0),
            Tail::Stub(len) => (0, len),
        };
        let whole = inbox.bytes().len() - stub;
        conn.carry.write(0, &inbox.bytes()[whole..]);
        inbox.truncate(whole);
        conn.inbound.carried.set(stub as u32);
        conn.inbound.owed.set(owed);
        conn.owner.set(Owner::Xdp as u32);
        drop(held);
        if tcb.unacknowledged() != 0 {
            self.acknowledge();
        }
        Ok(())
    }

    /// A socket to keep while XDP owns the connection. `old` would go on retransmitting what it last sent.
    pub fn stand_in(&self, old: &Socket) -> io::Result<Socket> {
        repair::stand_in(old, self.ends)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Builder, Header};

    #[test]
    fn xdp_joins_a_stream_at_any_byte() {
        let stream = Builder::message(Header::default(), |_| ()).repeat(2);
        for (len, expected) in [
            (0, Tail::Stub(0)),
            (4, Tail::Owes(16)),
            (20, Tail::Stub(0)),
            (23, Tail::Stub(3)),
            (39, Tail::Owes(1)),
        ] {
            assert_eq!(tail(&stream[..len]), expected);
        }
        assert_eq!(tail(b"GET /"), Tail::Owes(UNFRAMED));
    }
}
