//! A connection's stream with what is being written to it. Any thread may write.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use gateway_ebpf::load::Load;
use parking_lot::Mutex;

use crate::fastpath::Slot;
use crate::inbox::Inbox;
use crate::route::{self, Link, Open};
use crate::transport::Stream;
use crate::wire::{Message, command};

/// A buffer that has grown past this is given back once it is empty.
const MAX_KEPT: usize = 1 << 20;

pub struct Wire {
    pub stream: Stream,
    sending: Vec<u8>,
    sent: usize,
    /// From a write, for the connection's own task to find.
    failure: Option<io::Error>,
    waker: Waker,
}

/// `None` once the connection has ended. Its link may live on for a while, in others' open requests.
pub type SharedWire = Arc<Mutex<Option<Wire>>>;

impl Wire {
    pub fn share(stream: Stream) -> SharedWire {
        let wire = Self { stream, sending: Vec::new(), sent: 0, failure: None, waker: Waker::noop().clone() };
        Arc::new(Mutex::new(Some(wire)))
    }

    /// Sends the connection's own messages, after what `link` has queued.
    pub fn send(&mut self, messages: &[u8], link: Option<&Link>) {
        match link {
            Some(link) => link.push(messages),
            None => self.sending.extend_from_slice(messages),
        }
        self.flush(link);
    }

    /// Takes on all that `link` has queued, however much is still unwritten, because it is closing. But its
    /// requests are about to go to another peer.
    pub fn take_last(&mut self, link: Option<&Link>) {
        let mut queue = Vec::new();
        link.map(|link| link.take_queue(&mut queue));
        let stays = |message: &Message| {
            !message.header.is_request() || command::is_link_local(message.header.command)
        };
        Message::all(&queue)
            .filter(stays)
            .for_each(|message| self.sending.extend_from_slice(message.bytes()));
        self.flush(None);
    }

    /// Writes without waiting. The connection's own task takes on what is left.
    fn flush(&mut self, link: Option<&Link>) {
        let was_blocked = self.stream.is_blocked();
        let is_free = self.sending.is_empty() && !was_blocked || self.write();
        let has_overflowed = match link {
            Some(link) if is_free => !link.take_queue(&mut self.sending),
            Some(link) => link.answer_backlog().is_none(),
            None => false,
        };
        if is_free {
            self.write();
        }
        if has_overflowed {
            self.failure.get_or_insert_with(|| io::Error::other("the peer does not read its answers"));
        }
        if self.stream.is_blocked() != was_blocked || self.failure.is_some() {
            self.waker.wake_by_ref();
        }
    }

    /// Returns whether all is written.
    fn write(&mut self) -> bool {
        match self.stream.write(&self.sending[self.sent..]) {
            Ok(len) => self.sent += len,
            Err(error) => _ = self.failure.get_or_insert(error),
        }
        let is_done = self.sent == self.sending.len();
        if is_done {
            self.sent = 0;
            self.sending.clear();
            self.sending.shrink_to(MAX_KEPT);
        }
        is_done
    }

    /// Keeps the writing going. Returns true if `inbox` has gained bytes on the way.
    pub fn drive(&mut self, cx: &mut Context, inbox: &mut Inbox, link: Option<&Link>) -> io::Result<bool> {
        self.waker.clone_from(cx.waker());
        let has_gained = self.stream.maintain(cx, inbox)?;
        while self.stream.is_blocked() && self.failure.is_none() {
            self.flush(link);
            if self.stream.is_blocked() && self.stream.poll_writable(cx)?.is_pending() {
                break;
            }
        }
        Ok(has_gained)
    }

    /// Adds to `inbox`. `backlog_limit` bounds the answers that wait for the peer: well before it, its
    /// requests are no longer read.
    pub fn poll_read(
        &mut self,
        cx: &mut Context,
        inbox: &mut Inbox,
        link: Option<&Link>,
        backlog_limit: usize,
    ) -> Poll<io::Result<()>> {
        if self.drive(cx, inbox, link)? {
            return Poll::Ready(Ok(()));
        }
        let backlog = link.filter(|_| self.stream.is_blocked()).map_or(Some(0), Link::answer_backlog);
        // What the peer sent before the connection broke is still worth reading, so a failure comes last.
        let may_read = backlog.is_some_and(|backlog| backlog <= backlog_limit / 8);
        let read = if may_read { self.stream.poll_read(cx, inbox) } else { Poll::Pending };
        match read {
            Poll::Pending => self.failure.take().map_or(Poll::Pending, |error| Poll::Ready(Err(error))),
            read => read,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }
}

/// How routing reaches a connection.
pub struct Port {
    /// The peer's, and ours. A trace may want them after the stream has ended.
    pub addresses: [SocketAddr; 2],
    wire: SharedWire,
    slot: Option<Arc<Slot>>,
    /// For a connection that has no slot.
    load: Load,
}

impl Port {
    pub fn new(wire: SharedWire, slot: Option<Arc<Slot>>, addresses: [SocketAddr; 2]) -> Self {
        Self { addresses, wire, slot, load: Load::default() }
    }

    /// What `read` makes of the stream, unless the connection has ended.
    pub fn inspect<T>(&self, read: impl FnOnce(&Stream) -> T) -> Option<T> {
        self.wire.lock().as_ref().map(|wire| read(&wire.stream))
    }
}

impl route::Port for Port {
    fn flush(&self, link: &Link) {
        if let Some(wire) = &mut *self.wire.lock() {
            wire.flush(Some(link));
        }
    }

    fn load(&self) -> &Load {
        self.slot.as_ref().map_or(&self.load, |slot| slot.load())
    }

    fn claim(&self, id: u32) -> Option<Open> {
        self.slot.as_ref()?.claim(id)
    }

    fn claimable(&self) -> Vec<u32> {
        self.slot.as_ref().map(|slot| slot.claimable()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::config::{Peer, Transport};
    use crate::peer::Identity;
    use crate::route::Detached;
    use crate::wire::{Builder, Header, flag};

    #[tokio::test]
    async fn a_closing_link_sends_its_answers_and_its_goodbye_but_no_request_that_goes_elsewhere() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut far = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let shared =
            Wire::share(Stream::new(listener.accept().unwrap().0.into(), Transport::Tcp, None).unwrap());
        let identity = Identity { host: "hss".parse().unwrap(), realm: "realm".parse().unwrap() };
        let settings = Peer::plain(identity.host.clone(), 1);
        let link = Link::new(identity, settings.into(), Arc::new(Detached::default()));
        let [request, answer, goodbye] = [
            (flag::REQUEST, command::SERVER_ASSIGNMENT),
            (0, command::PUSH_PROFILE),
            (flag::REQUEST, command::DISCONNECT_PEER),
        ]
        .map(|(flags, command)| {
            Builder::message(Header { flags, command, application: 0, hop_by_hop: 1, end_to_end: 1 }, |_| ())
        });
        link.push(&[&request[..], &answer, &request, &goodbye].concat());

        let mut wire = shared.lock().take().unwrap();
        std::future::poll_fn(|cx| wire.stream.poll_writable(cx)).await.unwrap();
        wire.take_last(Some(&link));
        drop(wire);
        let mut received = Vec::new();
        far.read_to_end(&mut received).unwrap();
        assert_eq!(received, [answer, goodbye].concat());
    }
}
