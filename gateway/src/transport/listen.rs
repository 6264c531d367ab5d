//! Making connected sockets, by listening and by dialling.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::sctp;
use crate::config::{Listen, Transport};
use crate::sys;

fn socket(transport: Transport, addresses: &[SocketAddr]) -> io::Result<Socket> {
    let domain = if addresses.iter().any(SocketAddr::is_ipv6) { Domain::IPV6 } else { Domain::IPV4 };
    if transport == Transport::Sctp {
        sctp::socket(domain)
    } else {
        Socket::new(domain, Type::STREAM.nonblocking(), None)
    }
}

pub struct Listener(AsyncFd<Socket>);

impl Listener {
    /// `[::]` takes IPv4 too, unless `is_v6_only`.
    pub fn bind(listen: &Listen, is_v6_only: bool) -> io::Result<Self> {
        let also = listen.also.iter().map(|&ip| SocketAddr::new(ip, listen.address.port()));
        let addresses: Vec<_> = [listen.address].into_iter().chain(also).collect();
        let socket = socket(listen.transport, &addresses)?;
        socket.set_reuse_address(true)?;
        if listen.address.is_ipv6() {
            socket.set_only_v6(is_v6_only)?;
        }
        if listen.transport == Transport::Sctp {
            sctp::bind(&socket, &addresses)?;
        } else {
            socket.bind(&listen.address.into())?;
        }
        socket.listen(4096)?;
        Ok(Self(sys::register(socket)?))
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().local_addr()?.as_socket().ok_or(ErrorKind::Unsupported.into())
    }

    pub async fn accept(&self) -> io::Result<Socket> {
        Ok(self.0.async_io(Interest::READABLE, Socket::accept).await?.0)
    }
}

/// Connects to the first of `addresses`, or with SCTP to all of them as one peer.
pub async fn connect(transport: Transport, addresses: &[SocketAddr]) -> io::Result<Socket> {
    let socket = socket(transport, addresses)?;
    let started = match (transport, addresses.first()) {
        (_, None) => Err(io::Error::other("there is no address to dial")),
        (Transport::Sctp, _) => sctp::connect(&socket, addresses),
        (_, Some(&address)) => socket.connect(&address.into()),
    };
    match started {
        Err(error)
            if error.raw_os_error() != Some(libc::EINPROGRESS) && error.kind() != ErrorKind::WouldBlock =>
        {
            return Err(error);
        }
        _ => {}
    }
    let socket = sys::register(socket)?;
    drop(socket.ready(Interest::WRITABLE | Interest::ERROR).await?);
    socket.get_ref().take_error()?.map_or_else(|| Ok(socket.into_inner()), Err)
}
