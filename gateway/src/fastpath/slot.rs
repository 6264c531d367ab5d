//! Userspace's side of one connection's record.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use gateway_ebpf::cell::Lock;
use gateway_ebpf::conn::{self, Conn, Flow, Handle, Owner, RING_LEN};
use gateway_ebpf::hash::Seed;
use gateway_ebpf::load::Load;
use gateway_ebpf::pending::{self, FREE, FROM_XDP, MAX_REQUEST};
use gateway_ebpf::reason::{Deferral, Release};
use parking_lot::Mutex;
use socket2::Socket;
use tracing::warn;

use super::repair::Options;
use super::{FastPath, plan};
use crate::config::Name;
use crate::inbox::Inbox;
use crate::route::{Link, Open};
use crate::sys::Plain;
use crate::time::Time;

/// Frames past this many are dropped while a connection has no owner, and TCP sends them again.
const MAX_HELD: usize = 256;

pub struct Slot {
    pub(super) fast: Arc<FastPath>,
    pub(super) handle: Handle,
    /// Ours, and the peer's.
    pub(super) ends: [SocketAddr; 2],
    link: OnceLock<Weak<Link>>,
    pub(super) notes: Mutex<Notes>,
}

#[derive(Default)]
pub(super) struct Notes {
    waker: Option<Waker>,
    held: Vec<Vec<u8>>,
    /// As they were at the last adoption.
    pub options: Options,
    pub rtt: Duration,
    /// For the release, which must not fail for want of a descriptor.
    pub spare: Option<Socket>,
}

/// Holds one of a record's locks. XDP gives up on it after some microseconds, so do little meanwhile.
pub(super) struct Held<'a>(&'a Lock);

impl<'a> Held<'a> {
    pub fn new(lock: &'a Lock) -> Self {
        while !lock.try_acquire() {
            std::hint::spin_loop();
        }
        Self(lock)
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

impl Slot {
    pub(super) fn new(fast: Arc<FastPath>, handle: Handle, local: SocketAddr, remote: SocketAddr) -> Self {
        let slot =
            Self { fast, handle, ends: [local, remote], link: OnceLock::new(), notes: Mutex::default() };
        let conn = slot.conn();
        conn.handle.set(handle.0);
        for word in
            [&conn.peer.flags, &conn.load.sent, &conn.load.settled, &conn.load.restricted, &conn.inbound.bell]
        {
            word.set(0);
        }
        conn.load.empty_at.set(0);
        if let Err(error) = slot.fast.program.flows.lock().insert(slot.flow(), handle.index(), 0) {
            warn!(%remote, %error, "XDP cannot be told of the connection");
        }
        slot
    }

    pub(super) fn conn(&self) -> &Conn {
        &self.fast.program.conns[self.handle.index() as usize]
    }

    fn flow(&self) -> Plain<Flow> {
        let words = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => [u32::from_ne_bytes(address.octets()), 0, 0, 0],
            IpAddr::V6(address) => bytemuck::cast(address.octets()),
        };
        let [local, remote] = self.ends;
        Plain(Flow {
            remote: words(remote),
            local: words(local),
            remote_port: remote.port().to_be(),
            local_port: local.port().to_be(),
            is_v6: local.is_ipv6().into(),
        })
    }

    pub fn load(&self) -> &Load {
        &self.conn().load
    }

    pub fn settings(&self) -> &crate::config::FastPath {
        &self.fast.settings
    }

    /// Tells XDP who the peer is. The next view then says what it may do.
    pub fn bind(&self, link: &Arc<Link>, seed: &Seed) {
        let write = |to: &conn::Name, name: &Name| {
            let digest = plan::digest(name, seed);
            to.text.write(0, &[0; 256]);
            to.text.write(0, name.as_bytes());
            to.len.set(name.as_bytes().len() as u32);
            to.digest.iter().zip(digest).for_each(|(word, value)| word.set(value));
            digest
        };
        self.conn().peer.label.set(link.label.into());
        write(&self.conn().peer.realm, &link.identity.realm);
        let digest = write(&self.conn().peer.host, &link.identity.host);
        // Without the entry, requests that name the peer go through userspace.
        let _ = self.fast.program.names.lock().insert(Plain(digest), self.handle.0, 0);
        let _ = self.link.set(Arc::downgrade(link));
    }

    pub(super) fn link(&self) -> Option<Arc<Link>> {
        self.link.get()?.upgrade()
    }

    /// Makes XDP forget the connection, which has ended.
    pub fn retire(&self) {
        let (conn, program) = (self.conn(), &self.fast.program);
        self.stop(Owner::Kernel);
        *self.notes.lock() = Notes::default();
        let _ = program.flows.lock().remove(&self.flow());
        let (name, mut names) =
            (Plain(conn.peer.host.digest.each_ref().map(|word| word.get())), program.names.lock());
        if names.get(&name, 0).is_ok_and(|handle| handle == self.handle.0) {
            let _ = names.remove(&name);
        }
    }

    /// Changes the owner, and waits for XDP to finish what it is doing with the connection.
    pub(super) fn stop(&self, owner: Owner) {
        let _held = [&self.conn().receive_lock, &self.conn().send_lock].map(Held::new);
        self.conn().owner.set(owner as u32);
    }

    /// Takes the request with this Hop-by-Hop identifier, if XDP sent it to this peer.
    pub fn claim(&self, id: u32) -> Option<Open> {
        let (program, index) = (&self.fast.program, pending::slot_of(id)? as usize);
        let pending = &program.pending[index];
        if pending.id.get() != id || pending.target.get() != self.handle.0 {
            return None;
        }
        // Once the slot is free XDP may fill it again, so read it first.
        let mut request = vec![0; (pending.len.get() as usize).min(MAX_REQUEST)];
        program.requests[index].read(0, &mut request);
        let asker = self.fast.slot(Handle(pending.asker.get())).and_then(|slot| slot.link());
        let (sent, pool) = (Time(pending.sent_at.get()), pending.pool.get() as u16);
        let open = Open::from_xdp(asker, request, sent, pool, pending.offered.get() != 0);
        pending.id.replace_if(id, FREE).then_some(open)
    }

    pub fn claimable(&self) -> Vec<u32> {
        // XDP may be in the middle of sending one.
        drop(Held::new(&self.conn().send_lock));
        let all = if self.load().open() == 0 { &[] } else { &self.fast.program.pending[..] };
        let own = all.iter().map(|pending| (pending.id.get(), pending.target.get()));
        own.filter_map(|(id, target)| (id & FROM_XDP != 0 && target == self.handle.0).then_some(id)).collect()
    }

    /// Has `waker` woken by the next news, and gives the kernel the frames that were held for it.
    pub fn listen(&self, waker: &Waker) {
        let (conn, mut notes) = (self.conn(), self.notes.lock());
        if !notes.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            notes.waker = Some(waker.clone());
        }
        if conn.inbound.bell.get() != 0 {
            conn.inbound.bell.swap(0);
        }
        if !notes.held.is_empty() && conn.is(Owner::Xdp) {
            // It came just as XDP was being made the owner, and only a socket can take it now.
            drop(notes);
            self.give_up(Release::Gap);
        } else if !notes.held.is_empty() && !conn.is(Owner::Releasing) {
            let held = std::mem::take(&mut notes.held);
            drop(notes);
            let sender = self.fast.sender();
            held.iter().for_each(|frame| sender.replay(frame, conn.path.ifindex.get()));
        }
    }

    /// Tells the connection's task to look, after keeping a frame for it if there is one.
    pub(super) fn wake(&self, frame: Option<&[u8]>) {
        let mut notes = self.notes.lock();
        if notes.held.len() < MAX_HELD {
            notes.held.extend(frame.map(<[u8]>::to_vec));
        }
        notes.waker.iter().for_each(Waker::wake_by_ref);
    }

    /// Asks for the connection to go back to the kernel.
    pub fn give_up(&self, reason: Release) {
        if self.conn().is(Owner::Xdp) {
            self.conn().release.set(reason as u32);
            self.conn().owner.replace_if(Owner::Xdp as u32, Owner::Releasing as u32);
            self.wake(None);
        }
    }

    pub fn is_given_up(&self) -> bool {
        self.conn().is(Owner::Releasing)
    }

    /// A count of the bytes that XDP has received. It wraps.
    pub fn received(&self) -> u32 {
        self.conn().tcb.rcv_nxt.get()
    }

    /// A count of the messages that XDP could not relay because some connection was not its own.
    pub fn missed_destinations(&self) -> u64 {
        self.fast
            .program
            .lanes
            .iter()
            .map(|lane| lane.counters.deferred[Deferral::Destination as usize].get())
            .sum()
    }

    /// Moves what XDP has left for userspace to `inbox`, and returns its length.
    pub fn read(&self, inbox: &mut Inbox) -> usize {
        let conn = self.conn();
        let (head, was_narrow) = (conn.inbound.head.get(), conn.receive_window() < RING_LEN / 4);
        let len = conn.inbound.tail.get().wrapping_sub(head);
        if len != 0 {
            conn.inbox.read(head, inbox.extend(len as usize));
            conn.inbound.head.set(head.wrapping_add(len));
            if was_narrow {
                self.acknowledge();
            }
        }
        len as usize
    }

    pub(super) fn acknowledge(&self) {
        self.conn().tcb.ack_now.set(1);
        self.send();
    }

    fn send(&self) {
        let sender = self.fast.sender();
        sender.mark(self.handle.index());
        sender.flush();
    }

    /// Sends as much of `bytes` as the ring takes. They end with a whole message, and XDP adds none of
    /// its own until they are all written.
    pub fn write(&self, bytes: &[u8]) -> usize {
        let conn = self.conn();
        let held = Held::new(&conn.send_lock);
        if !conn.is(Owner::Xdp) {
            return 0;
        }
        // Set before the room is read, so that an ACK that makes more rings the bell.
        conn.writing.swap(1);
        let len = bytes.len().min(conn.ring_room() as usize);
        conn.ring.write(conn.ring_end(), &bytes[..len]);
        conn.tcb.snd_end.advance(len as u32);
        conn.writing.set((len < bytes.len()).into());
        drop(held);
        if len != 0 && conn.tcb.wants_to_send() {
            self.send();
        }
        len
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.fast.slots.write().free.push_back(self.handle.successor());
    }
}
