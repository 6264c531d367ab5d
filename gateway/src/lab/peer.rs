//! A Diameter peer on an ordinary, blocking socket.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use super::{Query, REALM, User};
use crate::inbox::Inbox;
use crate::peer::{Identity, Local};
use crate::wire::{Builder, Header, Message, application, command, flag, id, result};

/// Long enough for an emulated machine.
const PATIENCE: Duration = Duration::from_secs(30);

const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

pub struct Peer<S = TcpStream> {
    pub stream: S,
    pub identity: Identity,
    /// For Host-IP-Address.
    pub address: IpAddr,
    inbox: Inbox,
    last_number: u32,
}

impl Peer {
    /// Connects as `host` of the lab's realm, and exchanges capabilities.
    pub fn connect(address: SocketAddr, host: &str) -> io::Result<Self> {
        let mut peer = Self::on_tcp(TcpStream::connect_timeout(&address, PATIENCE)?, host)?;
        peer.greet()?;
        Ok(peer)
    }

    pub fn on_tcp(stream: TcpStream, host: &str) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Self::new(stream, host)
    }
}

impl<S: Read + Write> Peer<S> {
    /// Nothing is sent yet.
    pub fn new(stream: S, host: &str) -> io::Result<Self> {
        let name = |text: &str| text.parse().map_err(io::Error::other);
        let identity = Identity { host: name(host)?, realm: name(REALM)? };
        Ok(Self { stream, identity, address: ADDRESS, inbox: Inbox::default(), last_number: 0 })
    }

    fn write_capabilities(identity: &Identity, address: IpAddr, message: &mut Builder) {
        let applications = vec![application::CX];
        Local { identity: identity.clone(), addresses: vec![address], applications, state: 1 }
            .write_capabilities(message);
    }

    /// A CER, DWR or DPR.
    pub fn base_request(&mut self, command: u32) -> Vec<u8> {
        let number = self.next_number();
        let header =
            Header { flags: flag::REQUEST, command, application: 0, hop_by_hop: number, end_to_end: number };
        Builder::message(header, |request| match command {
            command::CAPABILITIES_EXCHANGE => Self::write_capabilities(&self.identity, self.address, request),
            command::DISCONNECT_PEER => self.identity.write(request.u32(id::DISCONNECT_CAUSE, 0)),
            _ => self.identity.write(request),
        })
    }

    /// Appends the answer to a CER, DWR or DPR.
    pub fn base_answer(identity: &Identity, request: &Message, out: &mut Vec<u8>) {
        Builder::append(out, request.header.answer(result::SUCCESS), |answer| {
            answer.u32(id::RESULT_CODE, result::SUCCESS);
            match request.header.command {
                command::CAPABILITIES_EXCHANGE => Self::write_capabilities(identity, ADDRESS, answer),
                _ => identity.write(answer),
            }
        });
    }

    /// Sends a CER, and fails unless it is accepted.
    pub fn greet(&mut self) -> io::Result<()> {
        let cer = self.base_request(command::CAPABILITIES_EXCHANGE);
        match Message::known(&self.exchange(&cer)?).result() {
            Some(result::SUCCESS) => Ok(()),
            result => Err(io::Error::other(format!(
                "the CER of {} got result {}",
                self.identity.host,
                result.unwrap_or(0)
            ))),
        }
    }

    /// Sends a DPR, so that closing is no cause for alarm.
    pub fn take_leave(&mut self) {
        let dpr = self.base_request(command::DISCONNECT_PEER);
        // The link may be broken already, and the answer does not matter.
        let _ = self.exchange(&dpr);
    }

    pub fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    /// A Cx request about the user with this public identity, ending with what `more` adds.
    pub fn request(&mut self, command: u32, public: &str, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
        let (mut request, number) = (Vec::new(), self.next_number());
        Query { command, number, from: &self.identity, realm: REALM, user: &User::new(public) }
            .write(&mut request, more);
        request
    }

    /// Sends such a request, and returns its answer.
    pub fn ask(&mut self, command: u32, public: &str) -> io::Result<Vec<u8>> {
        let request = self.request(command, public, |_| ());
        self.exchange(&request)
    }

    pub fn exchange(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        self.send(request)?;
        self.receive()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes)
    }

    /// The next message but for watchdog requests, which it answers.
    pub fn receive(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let bytes = self.receive_any()?;
            let (message, mut answer) = (Message::known(&bytes), Vec::new());
            if message.header.command != command::DEVICE_WATCHDOG || !message.header.is_request() {
                return Ok(bytes);
            }
            Self::base_answer(&self.identity, &message, &mut answer);
            self.send(&answer)?;
        }
    }

    pub fn receive_any(&mut self) -> io::Result<Vec<u8>> {
        loop {
            if let Some(message) = Message::first(self.inbox.bytes(), usize::MAX).map_err(io::Error::other)? {
                let bytes = message.bytes().to_vec();
                self.inbox.consume(bytes.len());
                return Ok(bytes);
            }
            self.fill()?;
        }
    }

    /// Reads once, and says whether more may be waiting.
    pub fn fill(&mut self) -> io::Result<bool> {
        match self.stream.read(self.inbox.room()) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(len) => Ok(self.inbox.fill(len)),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Shows `visit` each whole message that has been read. The link's own requests are answered in `out`.
    pub fn drain(
        &mut self,
        out: &mut Vec<u8>,
        mut visit: impl FnMut(&Identity, Message, &mut Vec<u8>),
    ) -> io::Result<()> {
        let mut rest = self.inbox.bytes();
        while let Some(message) = Message::first(rest, usize::MAX).map_err(io::Error::other)? {
            match (command::is_link_local(message.header.command), message.header.is_request()) {
                (true, true) => Self::base_answer(&self.identity, &message, out),
                (true, false) => {}
                (false, _) => visit(&self.identity, message, out),
            }
            rest = &rest[message.bytes().len()..];
        }
        self.inbox.consume(self.inbox.bytes().len() - rest.len());
        Ok(())
    }
}
