//! System calls that no crate wraps safely: for TCP repair, SCTP and the lab's interfaces.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use aya::maps::{MapData, RingBuf};
use bytemuck::Pod;
use libc::{c_int, socklen_t};
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Registers a socket with this thread's runtime.
pub fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: a socket owns its descriptor, and none is ever replaced through its `AsyncFd`.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

pub fn register_ring(ring: RingBuf<MapData>) -> io::Result<AsyncFd<RingBuf<MapData>>> {
    // SAFETY: as for a socket.
    Ok(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?)
}

fn check(call: &str, name: impl std::fmt::Display, status: c_int) -> io::Result<()> {
    if status >= 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    let is_in_progress = error.raw_os_error() == Some(libc::EINPROGRESS);
    Err(io::Error::new(
        if is_in_progress { io::ErrorKind::WouldBlock } else { error.kind() },
        format!("{call}({name}): {error}"),
    ))
}

pub fn set_option<T: Pod>(socket: &Socket, level: c_int, name: c_int, values: &[T]) -> io::Result<()> {
    // SAFETY: the kernel reads at most the given length.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            values.as_ptr().cast(),
            size_of_val(values) as socklen_t,
        )
    };
    check("setsockopt", format_args!("{level}, {name}"), status)
}

/// What the kernel leaves out of `T` is zero.
pub fn option<T: Pod>(socket: &Socket, level: c_int, name: c_int) -> io::Result<T> {
    let (mut value, mut len) = (T::zeroed(), size_of::<T>() as socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a `T`.
    let status =
        unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut len) };
    check("getsockopt", format_args!("{level}, {name}"), status).map(|()| value)
}

#[derive(Clone, Copy)]
pub enum Queue {
    Unread,
    /// Sent or not.
    Unacknowledged,
}

pub fn queued(socket: &Socket, queue: Queue) -> io::Result<u32> {
    let request = match queue {
        Queue::Unread => libc::FIONREAD,
        Queue::Unacknowledged => libc::TIOCOUTQ,
    };
    let mut len: c_int = 0;
    // SAFETY: both requests write one `int`.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut len) };
    check("ioctl", request, status).map(|()| len as u32)
}

/// Dissolves a connection at once. In repair mode the peer is not told.
pub fn disconnect(socket: &Socket) -> io::Result<()> {
    let nowhere = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    // SAFETY: the address is as long as we say.
    check("connect", "AF_UNSPEC", unsafe {
        libc::connect(socket.as_raw_fd(), &nowhere, size_of_val(&nowhere) as socklen_t)
    })
}

/// Runs one of ethtool's commands that set a single value, on an interface of the socket's namespace.
pub fn ethtool(socket: &Socket, interface: &str, command: u32, value: u32) -> io::Result<()> {
    let mut argument = [command, value];
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name
        .iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, from)| *to = from as _);
    let mut request = libc::ifreq {
        ifr_name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: argument.as_mut_ptr().cast() },
    };
    // SAFETY: the name ends with a zero, and these commands read two words.
    check("ethtool", interface, unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })
}

/// The address as the kernel lays it out.
pub fn address_bytes(address: std::net::SocketAddr) -> Vec<u8> {
    let address = socket2::SockAddr::from(address);
    // SAFETY: a `SockAddr` holds `len` initialised bytes.
    unsafe { std::slice::from_raw_parts(address.as_ptr().cast(), address.len() as usize) }.to_vec()
}
