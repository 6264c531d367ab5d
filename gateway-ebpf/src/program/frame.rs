//! Ethernet, IP and TCP headers, in and out.

use gateway_ebpf::cell::Word32;
use gateway_ebpf::conn::{Conn, Flow, MAX_FRAME, Path, Sighting};
use gateway_ebpf::lane::FRAME_AT;
use gateway_ebpf::tcp::{self, Segment};
use gateway_ebpf::text::Span;

use crate::buffer::{Buffer, Lane, RECEIVED_AT};
use crate::maps;
use crate::sys::{Frame, checksum, fold, global};

const IPV4: u32 = 0x0800;
const IPV6: u32 = 0x86dd;
const VLAN: u32 = 0x8100;
const SERVICE_VLAN: u32 = 0x88a8;
const PROTOCOL_TCP: u32 = 6;
const HOP_LIMIT: u32 = 64;
const DONT_FRAGMENT: u32 = 0x4000;
const TCP_LEN: u32 = 20;
/// Two NOPs, then the timestamp option's kind and length.
const TIMESTAMP_OPTION: u32 = 0x0101_080a;
const TIMESTAMP_LEN: u32 = 12;
/// Enough for two VLAN tags, IPv6 and the ports. Most frames are short, and are copied just once.
pub const PEEK: u32 = 512;

/// The received frame, taken apart.
#[repr(C)]
pub struct Parsed {
    pub frame_len: Word32,
    pub ifindex: Word32,
    link_len: Word32,
    is_v6: Word32,
    seq: Word32,
    ack: Word32,
    window: Word32,
    flags: Word32,
    timestamp: Word32,
    payload: Word32,
}

impl Parsed {
    #[inline(always)]
    pub fn payload(&self) -> Span {
        Span::unpack(self.payload.get())
    }

    #[inline(always)]
    pub fn segment(&self) -> Segment {
        Segment {
            seq: self.seq.get(),
            ack: self.ack.get(),
            window: self.window.get(),
            flags: self.flags.get(),
            timestamp: self.timestamp.get(),
            len: self.payload().len,
        }
    }
}

#[inline(always)]
fn ip_len(is_v6: bool) -> u32 {
    if is_v6 { 40 } else { 20 }
}

/// Where in an IP header the addresses start. They end where TCP starts.
#[inline(always)]
fn addresses_at(is_v6: bool) -> u32 {
    if is_v6 { 8 } else { 12 }
}

/// The part of the pseudo-header's checksum that is not in the frame.
#[inline(always)]
fn pseudo_header(tcp_len: u32) -> u32 {
    (tcp_len.wrapping_add(PROTOCOL_TCP) as u16).to_be().into()
}

#[inline(always)]
fn ipv4_checksum(buffer: Buffer, ip: u32) -> u32 {
    fold((0..5).map(|word| u64::from(buffer.u32(ip + word * 4))).sum())
}

global! {
    /// One more than the index of the connection whose frame starts at `RECEIVED_AT`, or zero.
    pub fn find_conn(lane: &Lane) -> u32 {
        flow(lane).and_then(|flow| maps::index_of_flow(&flow)).map_or(0, |index| index.wrapping_add(1))
    }
}

#[inline(always)]
fn flow(lane: &Lane) -> Option<Flow> {
    let (buffer, parsed) = (Buffer(lane), &lane.scratch.segment);
    let mut ip = RECEIVED_AT + 14;
    for _ in 0..2 {
        if matches!(buffer.be16(ip - 2), VLAN | SERVICE_VLAN) {
            ip += 4;
        }
    }
    let address = |at| [0, 4, 8, 12].map(|offset| buffer.u32(at + offset));
    // IP options, extension headers and later fragments are left to the kernel.
    let (is_v6, remote, local) = match buffer.be16(ip - 2) {
        IPV4 if buffer.be16(ip) >> 8 == 0x45 && buffer.be32(ip + 6) & 0x1fff_00ff == PROTOCOL_TCP => {
            (false, [buffer.u32(ip + 12), 0, 0, 0], [buffer.u32(ip + 16), 0, 0, 0])
        }
        IPV6 if buffer.be16(ip + 6) >> 8 == PROTOCOL_TCP => (true, address(ip + 8), address(ip + 24)),
        _ => return None,
    };
    let tcp = ip + ip_len(is_v6);
    if parsed.frame_len.get() < tcp + TCP_LEN - RECEIVED_AT {
        return None;
    }
    parsed.link_len.set(ip - RECEIVED_AT);
    parsed.is_v6.set(is_v6.into());
    Some(Flow {
        remote,
        local,
        remote_port: buffer.u16(tcp),
        local_port: buffer.u16(tcp + 2),
        is_v6: is_v6.into(),
    })
}

/// Copies the rest of a frame that `find_conn` knows, and reads its TCP header.
#[inline(always)]
pub fn parse(frame: Frame, lane: &Lane) -> u32 {
    let len = lane.scratch.segment.frame_len.get();
    if len > PEEK {
        frame.load(lane, RECEIVED_AT, len.min(MAX_FRAME));
    }
    parse_segment(lane)
}

global! {
    /// Returns a [`Sighting`]. Sequence numbers and flags are read even if it is not a good one.
    fn parse_segment(lane: &Lane) -> u32 {
        let (buffer, parsed) = (Buffer(lane), &lane.scratch.segment);
        let is_v6 = parsed.is_v6.get() != 0;
        let ip = RECEIVED_AT.wrapping_add(parsed.link_len.get());
        let tcp = ip.wrapping_add(ip_len(is_v6));
        let end = if is_v6 { tcp.wrapping_add(buffer.be16(ip + 4)) } else { ip.wrapping_add(buffer.be16(ip + 2)) };
        let control = buffer.be32(tcp + 12);
        let payload = tcp.wrapping_add((control >> 28) * 4);
        parsed.seq.set(buffer.be32(tcp + 4));
        parsed.ack.set(buffer.be32(tcp + 8));
        parsed.window.set(control & 0xffff);
        parsed.flags.set(control >> 16 & 0x3f);
        parsed.payload.set(Span { at: payload, len: end.saturating_sub(payload) & 0xffff }.pack());
        if parsed.frame_len.get() > MAX_FRAME {
            return Sighting::Oversize as u32;
        }
        let addresses = ip.wrapping_add(addresses_at(is_v6));
        let is_sound = control >> 28 >= TCP_LEN / 4
            && payload <= end
            && end <= RECEIVED_AT.wrapping_add(parsed.frame_len.get())
            && (is_v6 || ipv4_checksum(buffer, ip) == 0xffff)
            && checksum(lane, addresses, end - addresses, pseudo_header(end - tcp)) == 0xffff;
        if !is_sound {
            return Sighting::BadChecksum as u32;
        }
        parse_options(lane, tcp + TCP_LEN, payload);
        Sighting::Good as u32
    }
}

global! {
    fn parse_options(lane: &Lane; at: u32, end: u32) -> u32 {
        const END: u32 = 0;
        const NOP: u32 = 1;
        const SACK: u32 = 5;
        const TIMESTAMP: u32 = 8;
        let (buffer, parsed, cursor) = (Buffer(lane), &lane.scratch.segment, &lane.scratch.cursor);
        cursor.set(at);
        for _ in 0..40 {
            let at = cursor.get();
            let (kind, len) = (buffer.be16(at) >> 8, buffer.be16(at) & 0xff);
            if at >= end || kind == END {
                break;
            }
            match kind {
                // A first block below the ACK only reports a duplicate (RFC 2883).
                SACK if tcp::before(parsed.ack.get(), buffer.be32(at + 2)) => {
                    parsed.flags.set(parsed.flags.get() | tcp::HAS_SACK);
                }
                TIMESTAMP if len == 10 && at + len <= end => {
                    parsed.timestamp.set(buffer.be32(at + 2));
                    parsed.flags.set(parsed.flags.get() | tcp::HAS_TIMESTAMP);
                }
                _ => {}
            }
            cursor.advance(if kind == NOP { 1 } else { len.max(2) });
        }
        0
    }
}

/// Notes how the received frame came, so that a new next hop or VLAN is followed at once.
#[inline(always)]
pub fn learn_path(lane: &Lane, path: &Path) {
    let parsed = &lane.scratch.segment;
    path.ifindex.set(parsed.ifindex.get());
    path.link_len.set(parsed.link_len.get());
    path.is_v6.set(parsed.is_v6.get());
    for (index, word) in (0..).zip(&path.headers) {
        word.set(Buffer(lane).u64(RECEIVED_AT + index * 8));
    }
}

/// The length of all headers of a frame that we send.
#[inline(always)]
pub fn headers_len(conn: &Conn) -> u32 {
    let options = if conn.tcb.has_timestamps.get() != 0 { TIMESTAMP_LEN } else { 0 };
    conn.path.link_len.get().wrapping_add(ip_len(conn.path.is_v6.get() != 0) + TCP_LEN + options)
}

global! {
    /// Builds the connection's next segment, with `len` bytes of its ring, at `FRAME_AT`, and counts it as
    /// sent. Needs the send lock.
    pub fn build_segment(lane: &Lane, conn: &Conn; len: u32) -> u32 {
        let (buffer, tcb) = (Buffer(lane), &conn.tcb);
        let payload = FRAME_AT.wrapping_add(headers_len(conn));
        let end = payload.wrapping_add(len);
        let tcp = write_link_and_ip(lane, &conn.path, end);
        let seq = tcb.snd_nxt.get();

        // Clearing this first means that a request for an ACK is never wiped by an older one.
        if tcb.ack_now.get() != 0 {
            tcb.ack_now.swap(0);
        }
        let (ack, scale) = (tcb.rcv_nxt.get(), tcb.rcv_scale.get() & 15);
        let window = conn.receive_window() >> scale;
        let push = if len != 0 && len == tcb.unsent() { tcp::PSH } else { 0 };
        buffer.set_be32(tcp + 4, seq);
        buffer.set_be32(tcp + 8, ack);
        buffer.set_be32(tcp + 12, payload.wrapping_sub(tcp) << 26 | (tcp::ACK | push) << 16 | window);
        buffer.set_u32(tcp + 16, 0);
        // Without timestamps the payload overwrites these.
        let milliseconds = (lane.scratch.now.get() / 1_000_000) as u32;
        buffer.set_be32(tcp + 20, TIMESTAMP_OPTION);
        buffer.set_be32(tcp + 24, milliseconds.wrapping_add(tcb.ts_offset.get()));
        buffer.set_be32(tcp + 28, tcb.ts_recent.get());
        buffer.take_from_ring(Span { at: payload, len }, &conn.ring, conn.ring_offset(seq));

        let addresses = tcp.wrapping_sub(if conn.path.is_v6.get() != 0 { 32 } else { 8 });
        let sum = checksum(lane, addresses, end.wrapping_sub(addresses), pseudo_header(end.wrapping_sub(tcp)));
        buffer.set_u16(tcp + 16, !sum as u16);

        tcb.snd_nxt.advance(len);
        tcb.rcv_acked.set(ack);
        let edge = ack.wrapping_add(window << scale);
        if tcp::before(tcb.rcv_edge.get(), edge) {
            tcb.rcv_edge.set(edge);
        }
        0
    }
}

global! {
    /// Turns round the headers of the last frame received, up to the ports. Returns where TCP starts.
    fn write_link_and_ip(lane: &Lane, path: &Path; end: u32) -> u32 {
        let buffer = Buffer(lane);
        for (index, word) in (0..).zip(&path.headers) {
            buffer.set_u64(FRAME_AT + index * 8, word.get());
        }
        let swap16 = |a, b| {
            let kept = buffer.u16(a);
            buffer.set_u16(a, buffer.u16(b));
            buffer.set_u16(b, kept);
        };
        for offset in [0, 2, 4] {
            swap16(FRAME_AT + offset, FRAME_AT + 6 + offset);
        }
        let ip = FRAME_AT.wrapping_add(path.link_len.get());
        let is_v6 = path.is_v6.get() != 0;
        let tcp = ip.wrapping_add(ip_len(is_v6));
        if is_v6 {
            buffer.set_be32(ip, 6 << 28);
            buffer.set_be32(ip + 4, end.wrapping_sub(tcp) << 16 | PROTOCOL_TCP << 8 | HOP_LIMIT);
            for at in [ip + 8, ip + 16] {
                let kept = buffer.u64(at);
                buffer.set_u64(at, buffer.u64(at + 16));
                buffer.set_u64(at + 16, kept);
            }
        } else {
            buffer.set_be32(ip, 0x45 << 24 | end.wrapping_sub(ip));
            buffer.set_be32(ip + 4, DONT_FRAGMENT);
            buffer.set_be32(ip + 8, HOP_LIMIT << 24 | PROTOCOL_TCP << 16);
            buffer.set_u64(ip + 12, buffer.u64(ip + 12).rotate_left(32));
            buffer.set_u16(ip + 10, !ipv4_checksum(buffer, ip) as u16);
        }
        swap16(tcp, tcp + 2);
        tcp
    }
}
