//! The gateway's SCTP, with two paths to its peer. It needs root, and a kernel with SCTP and veth.

#[path = "../rivals/mod.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;
#[path = "../interop/tap.rs"]
mod tap;

mod chunks;
mod paths;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use dgw::config::Transport;
use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::lab::{Hss, Peer};
use dgw::wire::{Builder, Message, command, dictionary, id, result};
use socket2::{Domain, Protocol, Socket, Type};

use self::chunks::Data;
use self::paths::{FAR, NEAR, Paths};
use self::rivals::free_diameter::FreeDiameter;
use self::rivals::process::Process;
use self::rivals::wait_for_answers;
use self::support::gateway::{Files, Gateway, ON_LOOPBACK, PROGRAM};
use self::support::rig::PORT;
use self::support::{ALICE, PATIENCE, any_port, host, pools, result_of, text_of, wait_until};
use self::tap::Tap;

/// Diameter's payload protocol identifier.
const PPID: u32 = 46;

fn on_port(addresses: [IpAddr; 2]) -> [SocketAddr; 2] {
    addresses.map(|address| (address, PORT).into())
}

/// What the gateway has sent since the last call.
fn sent_past(tap: &Tap) -> Vec<Data> {
    let chunks = tap.frames().into_iter().flat_map(|frame| Data::all_in(&frame));
    chunks.filter(|chunk| FAR.contains(&chunk.to)).collect()
}

fn streams_of(chunks: &[Data]) -> BTreeSet<u16> {
    chunks.iter().map(|chunk| chunk.stream).collect()
}

/// Configuration that lets any name in, on both of the gateway's addresses.
fn listening() -> String {
    let [first, second] = NEAR;
    format!(
        "[[listen]]\naddress = '{first}:{PORT}'\nalso = ['{second}']\ntransport = 'sctp'\n\
         [[peer]]\nhost = '*'\nallow = ['10.77.0.0/16']\n"
    )
}

fn start_gateway(paths: &Paths, config: &str) -> Gateway {
    // An emulated machine is slow, and so is freeDiameter to give up a path.
    let timers = "[timers]\nhandshake = '30s'\nattempt = '30s'\nrequest = '40s'\nreconnect_max = '1s'\n";
    let files = Files::new(&[config, timers].concat(), "identity,pool\n");
    Gateway::launch(files.into(), Some(&paths.near), |_| ())
}

/// Clients reach the HSS through freeDiameter, then SCTP, then the gateway.
struct Scene {
    paths: Paths,
    tap: Tap,
    hss: Hss,
    gateway: Gateway,
    _relay: Process,
}

impl Scene {
    /// Moves this thread to the far side. `config` is the gateway's.
    fn new(config: &str, adjust: impl FnOnce(FreeDiameter) -> FreeDiameter) -> Self {
        let paths = Paths::new();
        paths.far.enter().unwrap();
        let tap = Tap::new(&paths.far);
        let hss = paths.near.run(|| Hss::start(any_port(), &host("hss"))).unwrap();
        let server = pools(&[("east", "hss", hss.address)]);
        let config = format!("{config}{server}[[route]]\naction = 'proxy'\npool = 'east'\n");
        let gateway = start_gateway(&paths, &config);
        let relay = FreeDiameter::new("relay", on_port(FAR)[0]).also_on(FAR[1]).preferring(&host("dra"));
        let relay = adjust(relay).start();
        gateway.wait_for("dgw_links", 2);
        wait_for_answers(on_port(FAR)[0], [&*host("hss")]);
        Self { paths, tap, hss, gateway, _relay: relay }
    }

    fn assert_both_addresses_were_announced(&self) {
        let first = &sent_past(&self.tap)[0];
        let capabilities = Message::known(&first.bytes);
        assert_eq!((capabilities.header.command, first.stream), (command::CAPABILITIES_EXCHANGE, 0));
        let announced = capabilities.avps().with(id::HOST_IP_ADDRESS).map(|avp| avp.data.to_vec());
        assert_eq!(announced.collect::<BTreeSet<_>>(), NEAR.map(dictionary::address).into());
    }

    fn assert_a_message_of_many_chunks_passes(&self) {
        let mut client = Peer::connect(on_port(FAR)[0], &host("cscf")).unwrap();
        // The answer echoes the Session-Id, so it is as long.
        let (short, session) = (client.request(command::LOCATION_INFO, ALICE, |_| ()), "s".repeat(40_000));
        let short = Message::known(&short);
        let request = Builder::message(short.header, |request| {
            request.put(id::SESSION_ID, &session);
            short.avps().flatten().skip(1).for_each(|avp| _ = request.raw(avp.raw));
        });
        let answer = client.exchange(&request).unwrap();
        assert_eq!(result_of(&answer), result::SUCCESS);
        assert!(text_of(&answer, id::SESSION_ID) == session);
    }

    /// Cuts the path in use under load, and returns what the gateway sent before and after.
    fn assert_cutting_a_path_loses_nothing(&self) -> Vec<Data> {
        let plan = Plan { pace: Pace::Open(8), patience: PATIENCE, ..Plan::default() };
        let mut generator = Generator::connect(on_port(FAR)[0], &plan).unwrap();
        let (progress, earlier) = (Progress::default(), self.hss.requests());
        let wait_for_traffic = || {
            let goal = progress.answered.load(Relaxed) + 200;
            wait_until("more requests are answered", || progress.answered.load(Relaxed) >= goal);
        };
        let cut = || {
            wait_for_traffic();
            let mut sent = sent_past(&self.tap);
            let primary = sent.last().unwrap().to;
            self.paths.cut(primary);
            wait_for_traffic();
            sent.extend(sent_past(&self.tap));
            assert_ne!(sent.last().unwrap().to, primary);
            sent
        };
        let (report, sent) = thread::scope(|scope| {
            let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
            let sent = scope.spawn(cut).join();
            progress.stop.store(true, Relaxed);
            (load.join().unwrap(), sent.unwrap())
        });
        assert!(report.is_clean() && report.with_result(result::SUCCESS) == report.sent, "{report}");
        assert_eq!(self.hss.requests() - earlier, report.sent);
        assert!(!self.gateway.log().contains("link down"));
        sent
    }

    fn assert_all_is_well(&self) {
        self.assert_both_addresses_were_announced();
        self.assert_a_message_of_many_chunks_passes();
        let sent = self.assert_cutting_a_path_loses_nothing();
        assert_eq!(sent.iter().map(|chunk| chunk.ppid).collect::<BTreeSet<_>>(), [PPID].into());
        assert!(streams_of(&sent).len() > 1);
    }
}

#[test]
fn an_association_that_free_diameter_dials_outlives_its_primary_path() {
    Scene::new(&listening(), |relay| relay.dialling(&host("dra"), Transport::Sctp, &on_port(NEAR)))
        .assert_all_is_well();
}

#[test]
fn an_association_that_we_dial_outlives_its_primary_path() {
    let ([first, second], relay) = (on_port(FAR), host("relay"));
    let config = format!(
        "{ON_LOOPBACK}[[peer]]\nhost = '{relay}'\nconnect = ['{first}', '{second}']\ntransport = 'sctp'\n"
    );
    Scene::new(&config, |relay| relay).assert_all_is_well();
}

/// freeDiameter accepts any number of streams, so this peer is a plain socket.
#[test]
fn only_the_streams_that_a_peer_accepts_are_used() {
    const SCTP_INITMSG: i32 = 2;
    const STREAMS: u16 = 3;
    let paths = Paths::new();
    let (_gateway, tap) = (start_gateway(&paths, &listening()), Tap::new(&paths.far));
    let socket = paths.far.run(|| Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::SCTP))).unwrap();
    dgw::sys::set_option(&socket, libc::IPPROTO_SCTP, SCTP_INITMSG, &[STREAMS, STREAMS, 0, 0]).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(&on_port(NEAR)[0].into()).unwrap();
    let mut client = Peer::new(socket, &host("cscf")).unwrap();
    client.greet().unwrap();
    for _ in 0..50 {
        client.ask(command::LOCATION_INFO, ALICE).unwrap();
    }
    assert_eq!(streams_of(&sent_past(&tap)), (0..STREAMS).collect());
}

#[test]
fn dgw_send_asks_over_sctp() {
    let paths = Paths::new();
    let _gateway = start_gateway(&paths, &listening());
    let mut send = Command::new(PROGRAM);
    send.args([
        "send",
        &on_port(NEAR)[0].to_string(),
        "LIR",
        "--identity",
        ALICE,
        "--sctp",
        "--timeout",
        "30s",
    ]);
    let sent = paths.far.run(|| send.output()).unwrap();
    assert!(String::from_utf8_lossy(&sent.stdout).contains("5001 USER_UNKNOWN"), "{sent:?}");
}
