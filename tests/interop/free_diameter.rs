//! freeDiameter as the gateway's peer. It relays between a client and the gateway.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use dgw::config::Transport;
use dgw::lab::{Hss, Peer};
use nix::sys::signal::Signal;
use socket2::SockRef;

use crate::network::{HOMES, assert_each_user_is_served, proxy_to, relay_address, rig_for};
use crate::rivals::free_diameter::{FreeDiameter, PROGRAM};
use crate::rivals::process::Process;
use crate::support::certificates::{Authority, TLS};
use crate::support::gateway::{self, Files, Gateway};
use crate::support::rig::{PORT, Rig};
use crate::support::{PATIENCE, host, locations, wait_until};

const TLS_PORT: u16 = 5868;
const BRISK_WATCHDOG: &str = "[timers]\nwatchdog = '500ms'\n";
/// As freeDiameter logs them: by application, command and flags.
const DWR: &str = "0/280 f:R";
const DWA: &str = "0/280 f:-";

struct Scene {
    rig: Rig,
    servers: [Hss; 2],
    authority: Authority,
    /// freeDiameter's.
    name: &'static str,
}

impl Scene {
    fn new(name: &'static str) -> Option<Self> {
        let rig = rig_for(PROGRAM)?;
        Some(Self { servers: HOMES.map(|(_, home)| rig.hss(home)), rig, authority: Authority::new(), name })
    }

    fn gateway(&self, config: &str) -> Gateway {
        let tls = format!("{TLS}[[listen]]\naddress = '0.0.0.0:{TLS_PORT}'\ntransport = 'tls'\n");
        let config = [config, &proxy_to(&self.servers), &self.rig.access(), &tls].concat();
        let files = Files::new(&config, &locations(0));
        self.authority.issue(files.folder(), "dra");
        Gateway::launch(files.into(), Some(&self.rig.home), |_| ())
    }

    /// Configuration by which the gateway dials freeDiameter.
    fn dial(&self, transport: Transport, address: SocketAddr) -> String {
        format!("[[peer]]\nhost = '{}'\nconnect = '{address}'\ntransport = '{transport}'\n", host(self.name))
    }

    /// Starts freeDiameter, which logs a line for each message.
    fn relay(&self, adjust: impl FnOnce(FreeDiameter) -> FreeDiameter) -> Process {
        let relay = FreeDiameter::new(self.name, relay_address(&self.rig))
            .with(&format!("No_SCTP; SecPort = {TLS_PORT};"))
            .with(r#"LoadExtension = "dbg_msg_dumps.fdx" : "0x0020";"#)
            .preferring(&host("dra"));
        let relay = adjust(relay).start_under(&self.authority);
        relay.wait_for_log("daemon initialized");
        relay
    }

    /// A client of freeDiameter's, once all links are up.
    fn client(&self, gateway: &Gateway, relay: &Process) -> Peer {
        gateway.wait_for("dgw_links", 3);
        wait_for_link(relay, "dra");
        let client = Peer::connect(relay_address(&self.rig), &host("cscf")).unwrap();
        wait_for_link(relay, "cscf");
        client
    }

    /// Checks that the one link outlasts so many of these watchdog messages, relays, and ends in good order.
    fn assert_link_holds(&self, mut gateway: Gateway, relay: &Process, watchdog: &str, count: usize) {
        let mut client = self.client(&gateway, relay);
        wait_until("the watchdogs have come", || received(relay, watchdog) >= count);
        assert_each_user_is_served(&mut client);
        let events = gateway.log().lines().filter(|line| line.contains(&host(self.name))).collect::<String>();
        assert_eq!(["link up", "link down"].map(|event| events.matches(event).count()), [1, 0]);

        gateway.signal(Signal::SIGTERM);
        assert!(gateway.wait_for_exit().success());
        relay.wait_for_log(&format!("'{}' sent a DPR with cause: REBOOTING", host("dra")));
        gateway.wait_for_log(&format!(r#""peer":"{}","cause":"we disconnected""#, host(self.name)));
        assert!(!relay.log().contains("STATE_SUSPECT") && !relay.log().contains("Parsing error"));
    }
}

#[track_caller]
fn wait_for_link(relay: &Process, name: &str) {
    relay.wait_for_log(&format!("-> 'STATE_OPEN'\t'{}'", host(name)));
}

/// How many such messages freeDiameter has had from the gateway.
fn received(relay: &Process, message: &str) -> usize {
    let from = format!("RCV from '{}'", host("dra"));
    relay.log().lines().filter(|line| line.contains(&from) && line.contains(message)).count()
}

fn dials_the_gateway(transport: Transport, port: u16) {
    let Some(scene) = Scene::new("relay") else { return };
    let gateway = scene.gateway(BRISK_WATCHDOG);
    let address = (scene.rig.address().ip(), port).into();
    let relay = scene.relay(|relay| relay.dialling(&host("dra"), transport, &[address]));
    scene.assert_link_holds(gateway, &relay, DWR, 3);
}

fn is_dialled(transport: Transport, port: u16) {
    let Some(scene) = Scene::new("relay") else { return };
    let relay = scene.relay(|relay| relay);
    let dial = scene.dial(transport, (relay_address(&scene.rig).ip(), port).into());
    scene.assert_link_holds(scene.gateway(&(dial + BRISK_WATCHDOG)), &relay, DWR, 3);
}

#[test]
fn a_link_that_it_dials_holds_until_we_leave() {
    dials_the_gateway(Transport::Tcp, PORT);
}

#[test]
fn a_link_that_we_dial_holds_until_we_leave() {
    is_dialled(Transport::Tcp, PORT);
}

#[test]
fn a_tls_link_that_it_dials_holds_until_we_leave() {
    dials_the_gateway(Transport::Tls, TLS_PORT);
}

#[test]
fn a_tls_link_that_we_dial_holds_until_we_leave() {
    is_dialled(Transport::Tls, TLS_PORT);
}

#[test]
fn it_relays_what_dgw_send_asks_with_and_without_tls() {
    let Some(scene) = Scene::new("relay") else { return };
    let (relay, address) = (scene.relay(|relay| relay), relay_address(&scene.rig));
    let gateway = scene.gateway(&scene.dial(Transport::Tcp, address));
    wait_for_link(&relay, "dra");
    gateway.wait_for("dgw_links", 3);
    scene.authority.issue(gateway.files.folder(), "secure");
    let tls = [
        "--certificate",
        "secure.pem",
        "--key",
        "secure.key",
        "--ca",
        "ca.pem",
        "--tls-name",
        &host("relay"),
    ];
    for (name, port, more) in [("plain", PORT, &[][..]), ("secure", TLS_PORT, &tls)] {
        let (target, (user, home)) = (format!("{}:{port}", address.ip()), HOMES[0]);
        let mut send = Command::new(gateway::PROGRAM);
        send.args(["send", &target, "LIR", "--identity", user, "--origin-host", &host(name)]);
        let sent = send.args(more).current_dir(gateway.files.folder()).output().unwrap();
        assert!(
            sent.status.success() && String::from_utf8_lossy(&sent.stdout).contains(&host(home)),
            "{sent:?}"
        );
    }
}

#[test]
fn its_own_watchdog_is_answered() {
    let Some(scene) = Scene::new("relay") else { return };
    let gateway = scene.gateway("");
    // It takes no shorter time.
    let relay = scene.relay(|relay| {
        relay.with("TwTimer = 6;").dialling(&host("dra"), Transport::Tcp, &[scene.rig.address()])
    });
    scene.assert_link_holds(gateway, &relay, DWA, 1);
}

/// Passes bytes between a caller and `target`, in both directions.
fn put_through(caller: &TcpStream, target: SocketAddr) {
    let callee = TcpStream::connect(target).unwrap();
    for ends in [[caller, &callee], [&callee, caller]] {
        let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
        thread::spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Both)
        });
    }
}

/// Holds back each side's CER until the other has sent its own, so that there must be an election.
fn holds_an_election(name: &'static str) {
    let Some(scene) = Scene::new(name) else { return };
    let own = relay_address(&scene.rig);
    let gates = [(); 2].map(|()| TcpListener::bind((own.ip(), 0)).unwrap());
    let [to_gateway, to_relay] = gates.each_ref().map(|gate| gate.local_addr().unwrap());
    let relay = scene.relay(|relay| relay.dialling(&host("dra"), Transport::Tcp, &[to_gateway]));
    let gateway = scene.gateway(&(scene.dial(Transport::Tcp, to_relay) + BRISK_WATCHDOG));
    let callers = gates.map(|gate| {
        SockRef::from(&gate).set_read_timeout(Some(PATIENCE)).unwrap();
        let (caller, _) = gate.accept().unwrap();
        caller.peek(&mut [0]).unwrap();
        caller
    });
    put_through(&callers[0], scene.rig.address());
    put_through(&callers[1], own);
    scene.assert_link_holds(gateway, &relay, DWR, 3);
}

#[test]
fn one_link_stays_when_both_dial_and_we_win_the_election() {
    holds_an_election("agent");
}

#[test]
fn one_link_stays_when_both_dial_and_we_lose_the_election() {
    holds_an_election("relay");
}

/// Asks about each user twice, and checks how many redirects that takes.
fn follows_redirects(locator: &str, redirects: u64) {
    let Some(scene) = Scene::new("relay") else { return };
    let config = format!("[locator]\nfiles = 'locations.csv'\n{locator}\n[[route]]\naction = 'redirect'\n");
    let gateway = scene.gateway(&config);
    // The HSSs' own site is out of freeDiameter's reach, so it has HSSs of the same names beside it.
    let servers =
        HOMES.map(|(_, home)| Hss::start((scene.rig.clients.address(false), 0).into(), &host(home)).unwrap());
    let relay = scene.relay(|relay| {
        relay
            .with(r#"LoadExtension = "rt_redirect.fdx";"#)
            .dialling(&host("dra"), Transport::Tcp, &[scene.rig.address()])
            .dialling(&host("east"), Transport::Tcp, &[servers[0].address])
            .dialling(&host("west"), Transport::Tcp, &[servers[1].address])
    });
    for (_, home) in HOMES {
        wait_for_link(&relay, home);
    }
    let mut client = scene.client(&gateway, &relay);
    assert_each_user_is_served(&mut client);
    assert_each_user_is_served(&mut client);
    assert_eq!(servers.each_ref().map(Hss::requests), [2, 2]);
    assert_eq!(gateway.metric("dgw_redirects_total"), redirects);
}

#[test]
fn it_follows_a_redirect_to_the_users_hss() {
    follows_redirects("", 4);
}

#[test]
fn it_remembers_a_redirect_that_may_be_cached() {
    follows_redirects("redirect_cache = '1h'", 2);
}
