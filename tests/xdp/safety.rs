//! What the fast path must leave alone, and what it says when it cannot work.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use dgw::lab::{Cable, Peer};
use dgw::wire::{command, result};
use etherparse::PacketBuilder;
use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::gateway::{Files, Gateway, ON_LOOPBACK, PROGRAM};
use crate::support::rig::{PORT, Rig, wait_for_xdp};
use crate::support::{NOBODY, has_root, result_of};

#[track_caller]
fn assert_is_served(client: &mut Peer) {
    assert_eq!(result_of(&client.ask(command::LOCATION_INFO, NOBODY).unwrap()), result::ERROR_USER_UNKNOWN);
}

#[test]
fn forged_segments_change_nothing() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let gateway = rig.start(&rig.fast_path(), "");
    let mut client = rig.client("icscf");
    wait_for_xdp(&gateway, 1);
    let raw = rig
        .clients
        .namespace
        .run(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW))))
        .unwrap();
    let (IpAddr::V4(from), IpAddr::V4(to)) = (rig.clients.address(false), rig.address().ip()) else {
        unreachable!()
    };
    let (port, mut random) = (client.stream.local_addr().unwrap().port(), fastrand::Rng::with_seed(1));
    for round in 0..400 {
        let segment = PacketBuilder::ipv4(from.octets(), to.octets(), 64)
            .tcp(port, PORT, random.u32(..), 0)
            .ack(random.u32(..));
        let (segment, payload) = match round % 4 {
            0 => (segment.rst(), Vec::new()),
            1 => (segment.fin(), Vec::new()),
            2 => (segment.syn(), Vec::new()),
            _ => (segment.psh(), client.request(command::LOCATION_INFO, NOBODY, |_| ())),
        };
        let mut packet = Vec::new();
        segment.write(&mut packet, &payload).unwrap();
        // Half have a wrong checksum too.
        packet[36] ^= u8::from(round % 8 >= 4);
        raw.send_to(&packet, &SocketAddr::from((to, 0)).into()).unwrap();
        assert_is_served(&mut client);
    }
    assert_eq!(gateway.metric("dgw_requests_total xdp"), 400);
    assert!(gateway.metric("dgw_fast_path_ignored_segments_total") >= 295);
    assert_eq!(gateway.metrics_like("dgw_fast_path_releases_total"), "");
}

#[test]
fn other_traffic_passes_untouched() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let gateway = rig.start(&rig.fast_path(), "");
    let _client = rig.client("icscf");
    wait_for_xdp(&gateway, 1);
    let payload: Vec<u8> = (0..5000_u32).map(|index| index as u8).collect();
    for is_v6 in [false, true] {
        let here = SocketAddr::from((rig.clients.gateway_address(is_v6), PORT + 1));
        let (udp, listener) =
            rig.home.run(|| Ok((UdpSocket::bind(here)?, TcpListener::bind(here)?))).unwrap();
        let send = || {
            UdpSocket::bind((rig.clients.address(is_v6), 0))?.send_to(&payload, here)?;
            std::io::Write::write_all(&mut std::net::TcpStream::connect(here)?, &payload)
        };
        rig.clients.namespace.run(send).unwrap();
        let (mut datagram, mut stream) = (vec![0; 6000], Vec::new());
        let len = udp.recv(&mut datagram).unwrap();
        std::io::Read::read_to_end(&mut listener.accept().unwrap().0, &mut stream).unwrap();
        assert_eq!([&datagram[..len], &stream], [&payload; 2]);
    }
}

#[test]
fn after_kill_9_nothing_stays_attached_and_a_restart_works() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    for _ in 0..2 {
        // `required` makes the start fail if the last program is still there.
        let mut gateway = rig.start(&(rig.fast_path() + "mode = 'native'\n"), "");
        let mut client = rig.client("icscf");
        wait_for_xdp(&gateway, 1);
        assert_is_served(&mut client);
        assert_eq!(gateway.metric("dgw_requests_total xdp"), 1);
        let second = rig.home.run(|| gateway.files.command(&["run"]).output()).unwrap();
        assert!(String::from_utf8_lossy(&second.stderr).contains("another XDP program"), "{second:?}");

        gateway.signal(Signal::SIGKILL);
        gateway.wait_for_exit();
        assert!(client.ask(command::LOCATION_INFO, NOBODY).is_err(), "the kernel resets the connection");
        let kicks = || {
            aya::programs::SchedClassifier::query_tcx(
                &rig.clients.gateway_interface(),
                aya::programs::TcAttachType::Ingress,
            )
        };
        // Before Linux 6.6 the query fails, and no TC program is attached.
        assert_eq!(rig.home.run(|| Ok(kicks().map_or(0, |(_, programs)| programs.len()))).unwrap(), 0);
    }
}

#[test]
fn a_peer_that_closes_or_resets_is_noticed_at_once() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let gateway = rig.start(&rig.fast_path(), "");
    for linger in [None, Some(std::time::Duration::ZERO)] {
        let mut client = rig.client("icscf");
        wait_for_xdp(&gateway, 1);
        assert_is_served(&mut client);
        socket2::SockRef::from(&client.stream).set_linger(linger).unwrap();
        drop(client);
        gateway.wait_for("dgw_links", 0);
    }
    assert_eq!(gateway.metric("dgw_fast_path_releases_total end"), 2);
    assert!(!gateway.log().contains("watchdog"));
}

#[test]
fn a_connection_that_xdp_cannot_take_stays_with_the_kernel_and_the_log_says_why() {
    if !has_root() {
        return;
    }
    let (blank, ecn, elsewhere) = (
        Rig::new(Cable { is_like_a_wire: false, ..Cable::default() }),
        Rig::new(Cable::default()),
        Rig::new(Cable::default()),
    );
    ecn.clients.namespace.sysctl("net/ipv4/tcp_ecn", "1").unwrap();
    let only_servers = format!("[fast_path]\ninterfaces = '{}'\n", elsewhere.servers.gateway_interface());
    for (rig, config, reason, advice) in [
        (&blank, blank.fast_path(), "checksum", "transmit offload"),
        (&ecn, ecn.fast_path(), "tcp_options", "ECN"),
        (&elsewhere, only_servers, "unseen", "do not come through"),
    ] {
        let gateway = rig.start(&config, "");
        let mut client = rig.client("icscf");
        gateway.wait_for_log(advice);
        assert_is_served(&mut client);
        assert!(gateway.metric(&format!("dgw_fast_path_refusals_total {reason}")) > 0);
        assert_eq!(gateway.metric("dgw_fast_path_adoptions_total"), 0);
    }
}

#[test]
fn without_the_rights_it_says_so_and_uses_sockets_unless_the_fast_path_is_required() {
    if !has_root() {
        return;
    }
    const NOBODYS_ID: u32 = 65_534;
    let config = |required| format!("{ON_LOOPBACK}[fast_path]\ninterfaces = 'lo'\nrequired = {required}\n");
    let files = Arc::new(Files::new(&config(false), ""));
    std::fs::set_permissions(files.folder(), PermissionsExt::from_mode(0o755)).unwrap();
    // The checkout may be where that user cannot go.
    let program = std::fs::File::open(PROGRAM).unwrap();
    let unprivileged = |command: &mut Command| {
        let arguments: Vec<_> = command.get_args().map(ToOwned::to_owned).collect();
        *command = Command::new("/proc/self/fd/0");
        command.args(arguments).stdin(program.try_clone().unwrap()).uid(NOBODYS_ID).gid(NOBODYS_ID);
    };
    let gateway = Gateway::launch(files.clone(), None, unprivileged);
    assert!(gateway.log().contains("lacks CAP_NET_ADMIN, CAP_BPF, CAP_PERFMON"), "{}", gateway.log());
    assert_is_served(&mut gateway.client("icscf"));

    files.set_config(&config(true));
    let mut command = files.command(&["run"]);
    unprivileged(&mut command);
    let output = command.output().unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("CAP_BPF"),
        "{output:?}"
    );
}
