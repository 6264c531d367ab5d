//! Capturing frames.

use std::io::{ErrorKind, Read};

use dgw::lab::Namespace;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

/// Keeps the Ethernet frames of all of a namespace's interfaces.
pub struct Tap(Socket);

impl Tap {
    pub fn new(namespace: &Namespace) -> Self {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all.into()));
        let socket = namespace.run(open).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        Self(socket)
    }

    /// Those since the last call.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 17];
        let next = || match (&self.0).read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            outcome => Some(buffer[..outcome.unwrap()].to_vec()),
        };
        std::iter::from_fn(next).collect()
    }
}
