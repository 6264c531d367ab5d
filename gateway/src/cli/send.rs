//! `dgw send`

use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use rustls::{Connection, StreamOwned};
use socket2::{Domain, Protocol, Socket, Type};

use super::client::Duplex;
use super::decode::Keys;
use super::fields::Fields;
use crate::config::{self, Name};
use crate::lab::{Peer, Query, REALM, User};
use crate::peer::Identity;
use crate::transport::Tls;
use crate::wire::describe::printable;
use crate::wire::dictionary::{self, COMMANDS};
use crate::wire::{Builder, Message, command, id};

#[derive(Args)]
pub struct Options {
    /// The node to ask
    #[arg(value_name = "HOST:PORT")]
    target: String,
    /// UAR, SAR, LIR, MAR, RTR or PPR. The AVPs that it requires get likely values, unless flags give them
    command: String,
    #[command(flatten)]
    fields: Fields,
    /// The name to connect under [default: dgw-send in the origin realm]
    #[arg(long, value_name = "HOST")]
    origin_host: Option<Name>,
    /// [default: that of --realm, or the user's domain]
    #[arg(long, value_name = "REALM")]
    origin_realm: Option<Name>,
    /// Use SCTP, and not TCP
    #[arg(long, conflicts_with = "certificate")]
    sctp: bool,
    /// Use TLS with this certificate
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    certificate: Option<PathBuf>,
    /// The certificate's key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The authority of the node's certificate
    #[arg(long, value_name = "FILE", requires = "certificate")]
    ca: Option<PathBuf>,
    /// The name that the node's certificate must be for [default: HOST]
    #[arg(long, value_name = "NAME", requires = "certificate")]
    tls_name: Option<String>,
    /// How long to wait for each answer
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print the request too
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    keys: Keys,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let of_cx = command::USER_AUTHORIZATION..=command::PUSH_PROFILE;
    let command = dictionary::number_of(COMMANDS, &options.command).filter(|command| of_cx.contains(command));
    let command = command.with_context(|| {
        format!("{} is not a command of Cx: UAR, SAR, LIR, MAR, RTR or PPR", options.command)
    })?;
    let user = options.user()?;
    let needs_name = command != command::LOCATION_INFO && options.fields.user_name.is_none();
    ensure!(
        !needs_name || user.private.contains('@'),
        "{} names a private identity too: give --user-name",
        options.command
    );
    let own = options.origin(&user)?;
    // A mistake in the flags is told before anything is sent.
    options.request(command, &user, &own, &own)?;

    let (stream, address) =
        options.connect().with_context(|| format!("cannot connect to {}", options.target))?;
    let mut peer = Peer::new(stream, own.host.as_str())?;
    (peer.identity, peer.address) = (own, address);
    let node = options.greet(&mut peer)?;
    let request = options.request(command, &user, &peer.identity, &node)?;
    if options.verbose {
        writeln!(out, "{}", options.keys.describe(&Message::known(&request)))?;
    }
    let answer = options.exchange(&mut peer, &request)?;
    let answer = Message::known(&answer);
    write!(out, "{}", options.keys.describe(&answer))?;
    peer.take_leave();
    Ok(super::yes_if(answer.outcome().is_some_and(|outcome| !outcome.is_error())))
}

impl Options {
    fn user(&self) -> Result<User> {
        let Fields { identity, user_name, .. } = &self.fields;
        let public = identity.clone().or(user_name.as_ref().map(|name| format!("sip:{name}")));
        Ok(User::new(&public.context("name the user, with --identity or --user-name")?))
    }

    fn origin(&self, user: &User) -> Result<Identity> {
        let domain = [self.fields.user_name.as_ref(), Some(&user.public)].into_iter().flatten();
        let mut domains = domain.filter_map(|name| name.rsplit_once('@')?.1.split([';', ':']).next());
        let realm = self.origin_realm.as_ref().map(Name::as_str).or(self.fields.realm.as_deref());
        let realm = realm.or(domains.next()).unwrap_or(REALM);
        let host = self.origin_host.as_ref().map_or(format!("dgw-send.{realm}"), Name::to_string);
        let name = |text: &str| text.parse().map_err(anyhow::Error::msg);
        Ok(Identity { host: name(&host)?, realm: name(realm)? })
    }

    /// With our own address.
    fn connect(&self) -> Result<(Box<dyn Duplex>, IpAddr)> {
        let protocol = if self.sctp { Protocol::SCTP } else { Protocol::TCP };
        let mut outcome = Err(io::Error::other("it has no address"));
        for address in self.target.to_socket_addrs()? {
            outcome = outcome.or_else(|_| {
                let socket = Socket::new(Domain::for_address(address), Type::STREAM, Some(protocol))?;
                socket.connect_timeout(&address.into(), self.timeout).map(|()| socket)
            });
        }
        let socket = outcome?;
        socket.set_read_timeout(Some(self.timeout))?;
        let address = socket.local_addr()?.as_socket().context("it is not an IP address")?.ip();
        let (Some(certificate), Some(key), Some(ca)) =
            (self.certificate.clone(), self.key.clone(), self.ca.clone())
        else {
            return Ok((Box::new(socket), address));
        };
        let name = self.tls_name.as_deref().unwrap_or(self.target.rsplit_once(':').unwrap_or_default().0);
        match Tls::load(&config::Tls { certificate, key, ca })?
            .connect(&name.parse().map_err(anyhow::Error::msg)?)?
        {
            Connection::Client(tls) => Ok((Box::new(StreamOwned::new(tls, socket)), address)),
            Connection::Server(_) => unreachable!("we have dialled"),
        }
    }

    /// Returns who the node is.
    fn greet(&self, peer: &mut Peer<Box<dyn Duplex>>) -> Result<Identity> {
        let cer = peer.base_request(command::CAPABILITIES_EXCHANGE);
        let host = peer.identity.host.clone();
        let refusal = || format!("{} does not let {host} in (--origin-host gives another name)", self.target);
        let cea =
            self.exchange(peer, &cer).with_context(|| format!("{} sends no CEA for {host}", self.target))?;
        let cea = Message::known(&cea);
        let outcome = cea.outcome().unwrap_or_default();
        if !outcome.is_success() {
            let why = cea.find(id::ERROR_MESSAGE).map(|avp| format!(": {}", printable(avp.data)));
            bail!("{}: {outcome}{}", refusal(), why.unwrap_or_default());
        }
        Ok(Identity::of_capabilities(&cea)?)
    }

    /// Other messages that come meanwhile are passed over.
    fn exchange(&self, peer: &mut Peer<Box<dyn Duplex>>, request: &[u8]) -> Result<Vec<u8>> {
        let (asked, start) = (Message::known(request).header, std::time::Instant::now());
        let silence = || anyhow!("no answer came in {}", humantime::format_duration(self.timeout));
        peer.send(request)?;
        while start.elapsed() < self.timeout {
            let bytes = peer.receive_any().map_err(|error| match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::TimedOut => silence(),
                ErrorKind::UnexpectedEof => anyhow!("the node has closed the connection"),
                _ => error.into(),
            })?;
            let (message, mut answer) = (Message::known(&bytes), Vec::new());
            if !message.header.is_request() && message.header.hop_by_hop == asked.hop_by_hop {
                return Ok(bytes);
            } else if message.header.is_request() && command::is_link_local(message.header.command) {
                <Peer>::base_answer(&peer.identity, &message, &mut answer);
                peer.send(&answer)?;
            }
        }
        Err(silence())
    }

    fn request(&self, command: u32, user: &User, from: &Identity, node: &Identity) -> Result<Vec<u8>> {
        // Servers may take a repeated End-to-End identifier for a duplicate.
        let query = Query { command, number: fastrand::u32(..), from, realm: node.realm.as_str(), user };
        let (mut usual, mut avps) = (Vec::new(), Vec::new());
        if command::is_from_server(command) {
            query.write_bare(&mut usual, |request| {
                request.put(id::DESTINATION_HOST, &node.host).put(id::USER_NAME, &user.private);
                if command == command::REGISTRATION_TERMINATION {
                    request.group(id::DEREGISTRATION_REASON, |reason| _ = reason.u32(id::REASON_CODE, 0));
                }
            });
        } else {
            query.write(&mut usual, |_| ());
        }
        let usual = Message::known(&usual);
        self.fields.write(usual.avps(), &mut Builder::avps(&mut avps))?;
        Ok(Builder::message(usual.header, |request| _ = request.raw(&avps)))
    }
}
