//! Giving a connection back to the kernel, which does all loss recovery.

use std::io;

use gateway_ebpf::conn::Owner;
use gateway_ebpf::reason::Release;
use gateway_ebpf::tcp::distance;
use socket2::Socket;

use super::Slot;
use super::adopt::milliseconds;
use super::repair::{self, State, Window};
use crate::inbox::Inbox;

pub struct Released {
    pub socket: Socket,
    /// To be written before anything else.
    pub unsent: Vec<u8>,
    pub reason: Release,
}

impl Slot {
    /// Makes a working socket in the place of `old`, and adds to `inbox` what XDP had received.
    pub fn release(&self, old: &Socket, inbox: &mut Inbox) -> io::Result<Released> {
        let (conn, tcb) = (self.conn(), &self.conn().tcb);
        let reason = Release::ALL.get(conn.release.get() as usize).copied().unwrap_or(Release::Unusual);
        self.stop(Owner::Releasing);
        self.read(inbox);
        conn.carry.read(0, inbox.extend(conn.inbound.carried.get() as usize));

        let (snd_una, rcv_nxt) = (tcb.snd_una.get(), tcb.rcv_nxt.get());
        let mut in_flight = vec![0; distance(snd_una, tcb.snd_end.get()) as usize];
        conn.ring.read(conn.ring_offset(snd_una), &mut in_flight);
        let snd_wnd = distance(snd_una, tcb.snd_edge.get());
        let unsent = in_flight.split_off(tcb.in_flight() as usize);
        let state = State {
            options: self.notes.lock().options,
            rcv_nxt,
            snd_una,
            in_flight,
            window: Window {
                snd_wl1: rcv_nxt.wrapping_sub(1),
                snd_wnd,
                max_window: snd_wnd.max(4 * tcb.mss.get()),
                rcv_wnd: distance(rcv_nxt, tcb.rcv_edge.get()).max(conn.receive_window()),
                rcv_wup: rcv_nxt,
            },
            timestamp: milliseconds().wrapping_add(tcb.ts_offset.get()),
        };
        let socket = self.notes.lock().spare.take().map_or_else(|| repair::blank(self.ends[0]), Ok)?;
        repair::restore(&socket, old, self.ends, &state)?;
        conn.owner.set(Owner::Kernel as u32);
        self.fast.metrics.releases[reason as usize].inc();
        Ok(Released { socket, unsent, reason })
    }

    /// Gives up a healthy connection. The new socket will not know of an ACK that is owed.
    pub fn give_up_calmly(&self, reason: Release) {
        if self.conn().tcb.unacknowledged() != 0 {
            self.acknowledge();
        }
        self.give_up(reason);
    }
}
