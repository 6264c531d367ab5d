//! A connection that never blocks. Its own task reads it, and any thread may write.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::handover::Handover;
use super::{sctp, tls};
use crate::config::{Name, Transport};
use crate::fastpath::{FastPath, Slot};
use crate::inbox::Inbox;
use crate::sys;

pub(super) type Registered = AsyncFd<Socket>;

enum Kind {
    Tcp(Option<Box<Handover>>),
    Tls(Box<rustls::Connection>),
    Sctp(sctp::Streams),
}

pub struct Stream {
    socket: Registered,
    kind: Kind,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    /// Whether the last write was cut short.
    is_blocked: bool,
}

/// An IPv4 address as itself, though it came through an IPv6 socket.
fn canonical(address: socket2::SockAddr) -> io::Result<SocketAddr> {
    let mut address = address.as_socket().ok_or(ErrorKind::Unsupported)?;
    if let ip @ IpAddr::V4(_) = address.ip().to_canonical() {
        address.set_ip(ip);
    }
    Ok(address)
}

pub(super) fn send(socket: &Registered, bytes: &[u8]) -> io::Result<usize> {
    socket.try_io(Interest::WRITABLE, |socket| socket.send_with_flags(bytes, libc::MSG_NOSIGNAL))
}

impl Stream {
    /// Takes a connected socket, on the thread that will read it. `tls` is needed for that transport.
    pub fn new(socket: Socket, transport: Transport, tls: Option<rustls::Connection>) -> io::Result<Self> {
        let kind = match (transport, tls) {
            (Transport::Tcp, _) => Kind::Tcp(None),
            (Transport::Tls, Some(tls)) => Kind::Tls(tls.into()),
            (Transport::Tls, None) => return Err(io::Error::other("TLS is not configured")),
            (Transport::Sctp, _) => Kind::Sctp(sctp::Streams::of(&socket)?),
        };
        if transport != Transport::Sctp {
            socket.set_tcp_nodelay(true)?;
        }
        socket.set_nonblocking(true)?;
        let (local, remote) = (canonical(socket.local_addr()?)?, canonical(socket.peer_addr()?)?);
        Ok(Self { socket: sys::register(socket)?, kind, local, remote, is_blocked: false })
    }

    pub fn transport(&self) -> Transport {
        match self.kind {
            Kind::Tcp(_) => Transport::Tcp,
            Kind::Tls(_) => Transport::Tls,
            Kind::Sctp(_) => Transport::Sctp,
        }
    }

    /// Whether XDP is its endpoint now.
    pub fn is_adopted(&self) -> bool {
        matches!(&self.kind, Kind::Tcp(Some(handover)) if handover.is_adopted())
    }

    /// Our addresses, as the peer should know them.
    pub fn local_addresses(&self) -> Vec<IpAddr> {
        let several =
            matches!(self.kind, Kind::Sctp(_)).then(|| sctp::local_addresses(self.socket.get_ref()));
        several.filter(|addresses| !addresses.is_empty()).unwrap_or_else(|| vec![self.local.ip()])
    }

    /// False only if the peer has shown a certificate that is not for `name`.
    pub fn may_be(&self, name: &Name) -> bool {
        match &self.kind {
            Kind::Tls(connection) => tls::certifies(connection, name),
            _ => true,
        }
    }

    /// Lets XDP take the connection whenever it can. Only plain TCP from another machine qualifies.
    pub fn offer_to(&mut self, fast: &Arc<FastPath>) -> Option<Arc<Slot>> {
        let Kind::Tcp(handover) = &mut self.kind else { return None };
        let slot = (!self.remote.ip().is_loopback()).then(|| fast.enrol(self.local, self.remote))??;
        *handover = Some(Handover::new(slot.clone(), self.remote).into());
        Some(slot)
    }

    /// Does what the transport needs done by itself. Returns whether `inbox` has gained bytes by that.
    pub fn maintain(&mut self, cx: &mut Context, inbox: &mut Inbox) -> io::Result<bool> {
        let Kind::Tcp(Some(handover)) = &mut self.kind else { return Ok(false) };
        let before = inbox.bytes().len();
        handover.poll(cx, &mut self.socket, inbox, self.is_blocked)?;
        Ok(inbox.bytes().len() > before)
    }

    /// Whether the peer has sent something since the last call that was never read, because XDP dealt
    /// with it.
    pub fn take_unseen_traffic(&mut self) -> bool {
        let Kind::Tcp(Some(handover)) = &mut self.kind else { return false };
        handover.take_traffic()
    }

    /// Adds to `inbox`. The stream's end is `UnexpectedEof`.
    pub fn poll_read(&mut self, cx: &mut Context, inbox: &mut Inbox) -> Poll<io::Result<()>> {
        match &mut self.kind {
            Kind::Tcp(Some(handover)) if handover.is_adopted() => {
                return if handover.slot.read(inbox) == 0 { Poll::Pending } else { Poll::Ready(Ok(())) };
            }
            Kind::Tls(connection) => return tls::poll_read(connection, &self.socket, cx, inbox),
            _ => {}
        }
        loop {
            let mut guard = ready!(self.socket.poll_read_ready(cx))?;
            let Ok(len) = guard.try_io(|socket| socket.get_ref().read(inbox.room())) else { continue };
            let len = Some(len?).filter(|&len| len != 0).ok_or(ErrorKind::UnexpectedEof)?;
            let is_full = inbox.fill(len);
            if let Kind::Tcp(Some(handover)) = &mut self.kind {
                handover.reads.add(len);
            }
            match &mut self.kind {
                // SCTP gives one message at a time.
                Kind::Sctp(streams) => streams.on_read(inbox.bytes()),
                // A short read has emptied the socket, which saves asking it again.
                _ if !is_full => guard.clear_ready(),
                _ => {}
            }
            return Poll::Ready(Ok(()));
        }
    }

    /// Writes what it can of `bytes`, which end with a whole message. With none, it sends what the
    /// transport itself holds back.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut written = 0;
        let outcome = loop {
            let rest = &bytes[written..];
            let step = match &mut self.kind {
                Kind::Tcp(Some(handover)) => handover.write(&self.socket, rest),
                Kind::Tls(connection) => tls::write(connection, &self.socket, rest),
                _ if rest.is_empty() => Ok(0),
                Kind::Tcp(None) => send(&self.socket, rest),
                Kind::Sctp(streams) => streams.send_first(&self.socket, rest),
            };
            match step {
                Ok(_) if rest.is_empty() => break Ok(()),
                Ok(len) => written += len,
                Err(error) => break Err(error),
            }
        };
        self.is_blocked = outcome.is_err();
        match outcome {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(written),
        }
    }

    /// Whether `write` has left something undone.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked
            || match &self.kind {
                Kind::Tcp(handover) => handover.as_ref().is_some_and(|handover| handover.has_unsent()),
                Kind::Tls(connection) => connection.wants_write(),
                Kind::Sctp(_) => false,
            }
    }

    /// After a write that was blocked: ready when another may get further.
    pub fn poll_writable(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        match &self.kind {
            // The slot's bell wakes the task.
            Kind::Tcp(Some(handover)) if handover.is_adopted() => Poll::Pending,
            _ => self.socket.poll_write_ready(cx).map_ok(drop),
        }
    }

    /// Starts an orderly close. It is complete once `is_closable`.
    pub fn wind_down(&mut self) {
        match &mut self.kind {
            Kind::Tcp(Some(handover)) => handover.wind_down(),
            Kind::Tls(connection) => connection.send_close_notify(),
            _ => {}
        }
    }

    /// Whether dropping the stream now loses nothing that was written.
    pub fn is_closable(&self) -> bool {
        !self.is_blocked() && !self.is_adopted()
    }
}

impl Drop for Stream {
    /// Closing with bytes unread would send a reset, which can destroy our last message at the peer.
    fn drop(&mut self) {
        let mut unread = [0; 1 << 14];
        (0..64).take_while(|_| matches!(self.socket.get_ref().read(&mut unread), Ok(1..))).for_each(drop);
    }
}
