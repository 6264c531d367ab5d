//! System calls that no crate wraps safely: for shared memory, TCP repair, SCTP and ethtool.

#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use bytemuck::{Pod, Zeroable};
use gateway_ebpf::table::Line;
use libc::{c_int, socklen_t};
use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::sys::resource::{Resource, getrlimit};
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::locate::Memory;

/// Lets aya take what bytemuck vouches for.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: both traits ask the same: no padding, and no invalid values.
unsafe impl<T: Pod> aya::Pod for Plain<T> {}

/// A mapped array that others may change. `T` consists of `gateway_ebpf::cell`s.
pub struct Shared<T> {
    memory: MmapRaw,
    element: PhantomData<T>,
}

impl<T: Zeroable + Sync> Shared<T> {
    pub fn of(map: BorrowedFd, len: usize) -> io::Result<Self> {
        Ok(Self {
            memory: MmapOptions::new().len(len * size_of::<T>()).map_raw(map.as_raw_fd())?,
            element: PhantomData,
        })
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, starts as zeroes and holds that many `T`, whose cells
        // allow others' writes.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.memory.len() / size_of::<T>()) }
    }
}

impl Memory for Shared<Line> {
    fn lines(&self) -> &[Line] {
        self
    }
}

/// Memory for a location table that only this process sees.
pub fn allocate_table(lines: u32) -> io::Result<Box<dyn Memory>> {
    let memory = MmapOptions::new().len(lines as usize * size_of::<Line>()).map_anon()?;
    // A look-up then misses the cache but not the TLB. The table works without.
    let _ = memory.advise(Advice::HugePage);
    Ok(Box::new(Shared::<Line> { memory: memory.into(), element: PhantomData }))
}

/// Lets routing have the cores first, whenever it wants them.
pub fn yield_to_routing() {
    // SAFETY: it takes no pointer. On Linux it applies to the calling thread.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 15) };
}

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

/// Those of ethtool's commands that get or set a single value.
#[derive(Clone, Copy)]
pub enum Ethtool {
    TransmitChecksum = 0x16,
    SetTransmitChecksum = 0x17,
    Flags = 0x25,
    Gro = 0x2b,
    SetGro = 0x2c,
}

/// `interface` is in the socket's namespace.
pub fn ethtool(socket: &Socket, interface: &str, command: Ethtool, value: u32) -> io::Result<u32> {
    ask_driver(socket, interface, command as u32, value).map(|words| words[1])
}

pub fn driver(socket: &Socket, interface: &str) -> io::Result<String> {
    const DRIVER_INFO: u32 = 3;
    let words = ask_driver(socket, interface, DRIVER_INFO, 0)?;
    let name = bytemuck::cast_slice(&words[1..9]).split(|&byte: &u8| byte == 0).next().unwrap_or_default();
    Ok(String::from_utf8_lossy(name).into())
}

fn ask_driver(socket: &Socket, interface: &str, command: u32, value: u32) -> io::Result<[u32; 64]> {
    let mut argument = [0; 64];
    (argument[0], argument[1]) = (command, value);
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ifr_name
        .iter_mut()
        .zip(interface.bytes().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, from)| *to = from as _);
    let mut request = libc::ifreq {
        ifr_name,
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: argument.as_mut_ptr().cast() },
    };
    // SAFETY: the name ends with a zero, and these commands use at most 49 words.
    check("ethtool", interface, unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(argument)
}

/// The address as the kernel lays it out.
pub fn address_bytes(address: std::net::SocketAddr) -> Vec<u8> {
    let address = socket2::SockAddr::from(address);
    // SAFETY: a `SockAddr` holds `len` initialised bytes.
    unsafe { std::slice::from_raw_parts(address.as_ptr().cast(), address.len() as usize) }.to_vec()
}

/// Waits for `work`, which may change its thread's priority or start a runtime.
pub fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Whether a new descriptor is among the process's last `reserve`. The kernel gives out the lowest that is free.
pub fn is_among_last(socket: &impl AsRawFd, reserve: u64) -> bool {
    getrlimit(Resource::RLIMIT_NOFILE)
        .is_ok_and(|(limit, _)| socket.as_raw_fd() as u64 + reserve.min(limit / 2) >= limit)
}
