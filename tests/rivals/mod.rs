//! Other Diameter relays, for the benchmark to compare with and for the tests to talk to.

#![allow(dead_code, reason = "each program uses a part of this")]

pub mod free_diameter;
pub mod otp;
pub mod process;

use std::collections::HashSet;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use dgw::config::Transport;
use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::lab::{Namespace, Peer};
use dgw::wire::{command, id};

use self::free_diameter::FreeDiameter;
use self::process::Process;
use crate::support::{ALICE, host, text_of, wait_until};

/// One process does all of a relay's work.
pub type Relay = Process;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rival {
    FreeDiameter,
    Otp,
}

impl Rival {
    /// What must be on the `PATH`.
    pub fn program(self) -> &'static str {
        match self {
            Self::FreeDiameter => free_diameter::PROGRAM,
            Self::Otp => otp::PROGRAM,
        }
    }

    /// Starts `dra` of the lab's realm, which spreads its clients' requests over the HSSs, each given with
    /// its full name. Returns once each HSS has answered a request through it.
    pub fn start(
        self,
        namespace: Option<&Namespace>,
        listen: SocketAddr,
        hss: &[(&str, SocketAddr)],
    ) -> Relay {
        let start = || {
            let relay = match self {
                Self::FreeDiameter => fast_free_diameter(listen, hss),
                Self::Otp => otp::start(&host("dra"), listen, hss),
            };
            wait_for_answers(listen, hss.iter().map(|&(host, _)| host));
            relay
        };
        namespace.map_or_else(start, |namespace| namespace.run(|| Ok(start())).unwrap())
    }
}

/// Version 1.2 has no settings for its routing threads or its queues. It sets TCP_NODELAY by itself.
fn fast_free_diameter(listen: SocketAddr, hss: &[(&str, SocketAddr)]) -> Relay {
    let relay = FreeDiameter::new("dra", listen)
        // It would log each message that it cannot decode in full.
        .quiet()
        // These threads serve local applications, and a relay has none. No dictionary is loaded either,
        // so it decodes only the AVPs that it routes by.
        .with("AppServThreads = 1;")
        .with("No_SCTP; TcTimer = 1;");
    hss.iter()
        .fold(relay, |relay, &(host, address)| {
            relay.dialling(host, Transport::Tcp, &[address]).preferring(host)
        })
        .start()
}

/// Sends requests to a relay until each of `servers` has answered one.
pub fn wait_for_answers<'a>(relay: SocketAddr, servers: impl IntoIterator<Item = &'a str>) {
    let mut silent: HashSet<_> = servers.into_iter().collect();
    let mut probe = |name: &str| -> io::Result<bool> {
        let mut peer = Peer::on_tcp(TcpStream::connect(relay)?, &host(name))?;
        peer.stream.set_read_timeout(Some(Duration::from_millis(500)))?;
        peer.greet()?;
        // A relay may drop a request while its links are coming up.
        for answer in (0..8).filter_map(|_| peer.ask(command::LOCATION_INFO, ALICE).ok()) {
            silent.remove(text_of(&answer, id::ORIGIN_HOST));
        }
        peer.take_leave();
        Ok(silent.is_empty())
    };
    // A new name each time, as one whose link broke must first answer watchdogs (RFC 3539 3.4.1).
    let mut names = (0..).map(|number| format!("probe{number}"));
    wait_until("the relay relays", || probe(&names.next().unwrap()).unwrap_or(false));
}

/// Returns once each of the generator's peers has had an answer. OTP drops a request that follows its CEA
/// too closely.
pub fn warm_up(generator: &mut Generator, plan: &Plan) {
    let one_each = Plan {
        pace: Pace::Open(1),
        requests: plan.peers.into(),
        duration: Duration::MAX,
        patience: Duration::from_millis(500),
        ..plan.clone()
    };
    wait_until("each peer is served", || generator.run(&one_each, &Progress::default()).unwrap().lost == 0);
}
