//! Other Diameter relays, for the benchmark to compare with and for the tests to talk to.

#![allow(dead_code, reason = "each program uses a part of this")]

pub mod free_diameter;
pub mod otp;
pub mod process;

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use dgw::config::Transport;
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

/// Version 1.2 has no settings for its routing threads, its queues or Nagle's algorithm.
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
        let mut peer = Peer::connect(relay, &host(name))?;
        // A relay may drop a request while its links are coming up.
        peer.stream.set_read_timeout(Some(Duration::from_secs(1)))?;
        for _ in 0..8 {
            silent.remove(text_of(&peer.ask(command::LOCATION_INFO, ALICE)?, id::ORIGIN_HOST));
        }
        peer.take_leave();
        Ok(silent.is_empty())
    };
    // freeDiameter turns a name away for a while after it has left.
    let mut names = (0..).map(|number| format!("probe{number}"));
    wait_until("the relay relays", || probe(&names.next().unwrap()).unwrap_or(false));
}
