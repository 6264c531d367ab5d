//! Nothing is lost or doubled, whatever the network and the peers do. `cargo xtask test --long` runs
//! these with over a million requests and ten thousand handovers.

use std::io;
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dgw::lab::Cable;
use dgw::lab::load::{Generator, Pace, Plan};
use dgw::sys;
use dgw::wire::{command, id, result};
use socket2::{Domain, SockRef, Socket, Type};

use crate::coverage::hss_with_profile;
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::{ALICE, announce, has_root, locations, result_of, text_of, wait_until};
use crate::wire::{Impairment, Wire};
use crate::{USERS, east_and_west, plan, run_cleanly, scaled};

/// TCP under heavy loss can stall for many seconds, which is not what these tests are about.
const PATIENT: &str = "[timers]\nattempt = '60s'\nrequest = '60s'\nhandshake = '30s'\n";

#[derive(Clone, Copy, Default)]
struct Case {
    impairment: Impairment,
    requests: u64,
    open: u32,
    forces_handovers: bool,
    uses_nagle: bool,
    /// The peers' receive buffers are tiny.
    reads_little: bool,
    /// The clients' sequence numbers start just short of 2^32.
    wraps: bool,
    profile_len: usize,
}

fn length_factor() -> u64 {
    if std::env::var_os("DGW_LONG").is_some() { 12 } else { 1 }
}

fn dial(rig: &Rig, case: &Case) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_tcp_nodelay(!case.uses_nagle)?;
    if case.reads_little {
        socket.set_recv_buffer_size(4096)?;
    }
    if case.wraps {
        const SEND_QUEUE: u32 = 2;
        let steps = [
            (libc::TCP_REPAIR, 1),
            (libc::TCP_REPAIR_QUEUE, SEND_QUEUE),
            (libc::TCP_QUEUE_SEQ, u32::MAX - 20_000),
            (libc::TCP_REPAIR_QUEUE, 0),
            (libc::TCP_REPAIR, 0),
        ];
        steps
            .into_iter()
            .try_for_each(|(option, value)| sys::set_option(&socket, libc::IPPROTO_TCP, option, &[value]))?;
    }
    socket.connect(&rig.address().into())?;
    Ok(socket.into())
}

fn survives(case: Case) {
    if !has_root() {
        return;
    }
    let (rig, wire) = Wire::rig(case.impairment);
    let (east, west) = (
        hss_with_profile(&rig, "east", case.profile_len.max(2000)),
        hss_with_profile(&rig, "west", case.profile_len),
    );
    let forced = if case.forces_handovers { "handover_every = '2ms'\n" } else { "" };
    let config =
        rig.fast_path() + "keep_all = true\n" + forced + PATIENT + &east_and_west(east.address, west.address);
    let gateway = rig.start(&config, &locations(USERS));
    let plan = Plan {
        pace: Pace::Open(case.open),
        seed: case.impairment.seed,
        ..plan(16, case.requests * length_factor())
    };
    let mut generator =
        rig.clients.namespace.run(|| Generator::connect_by(&plan, || dial(&rig, &case))).unwrap();
    gateway.wait_for("dgw_peer_up", 2);
    east.each_connection(|stream| SockRef::from(stream).set_tcp_nodelay(!case.uses_nagle).unwrap());
    if !case.forces_handovers {
        wait_for_xdp(&gateway, 18);
    }

    wire.0.is_bad.store(true, Relaxed);
    let report = run_cleanly(&mut generator, &plan, &gateway);
    wire.0.is_bad.store(false, Relaxed);

    assert_eq!(
        east.requests() + west.requests(),
        report.with_result(result::SUCCESS),
        "each is relayed once"
    );
    assert_eq!(gateway.metric("dgw_requests_total"), report.sent, "each is counted once");
    assert_eq!(
        [
            wire.0.resets.load(Relaxed),
            gateway.metric("dgw_late_answers_total"),
            gateway.metric("dgw_open_requests")
        ],
        [0; 3]
    );
    let (in_xdp, releases) =
        (gateway.metric("dgw_requests_total xdp"), gateway.metric("dgw_fast_path_releases_total"));
    let handovers = releases + gateway.metric("dgw_fast_path_adoptions_total");
    announce(format_args!(
        "{} requests, {in_xdp} in XDP; {} frames harmed; {handovers} handovers",
        report.sent,
        wire.0.harmed.load(Relaxed)
    ));
    assert!(in_xdp > 0);
    if !case.forces_handovers {
        // With the wire good again, every connection returns to XDP.
        wait_for_xdp(&gateway, 18);
    }
}

const CLEAN: Impairment =
    Impairment { loss: 0.0, reordering: 0.0, duplication: 0.0, corruption: 0.0, seed: 1 };

fn case(requests: u64, open: u32, impairment: Impairment) -> Case {
    Case { impairment, requests, open, ..Case::default() }
}

#[test]
fn one_percent_loss() {
    survives(case(6000, 4, Impairment { loss: 0.01, seed: 2, ..CLEAN }));
}

#[test]
fn five_percent_loss_with_handovers() {
    survives(Case { forces_handovers: true, ..case(1500, 8, Impairment { loss: 0.05, seed: 3, ..CLEAN }) });
}

#[test]
fn rare_loss_in_deep_pipelines() {
    survives(case(20_000, 64, Impairment { loss: 0.001, seed: 4, ..CLEAN }));
}

#[test]
fn reordering() {
    survives(case(10_000, 8, Impairment { reordering: 0.03, seed: 5, ..CLEAN }));
}

#[test]
fn duplication() {
    survives(case(10_000, 2, Impairment { duplication: 0.05, seed: 6, ..CLEAN }));
}

#[test]
fn bad_checksums() {
    survives(case(4000, 4, Impairment { corruption: 0.01, seed: 7, ..CLEAN }));
}

#[test]
fn small_receive_buffers() {
    survives(Case { reads_little: true, ..case(5000, 32, CLEAN) });
}

#[test]
fn handovers_while_a_small_window_is_full() {
    survives(Case { reads_little: true, forces_handovers: true, profile_len: 3000, ..case(5000, 32, CLEAN) });
}

#[test]
fn nagle() {
    survives(Case { uses_nagle: true, ..case(10_000, 3, CLEAN) });
}

#[test]
fn handovers_under_load_across_a_sequence_wrap() {
    survives(Case { forces_handovers: true, wraps: true, ..case(40_000, 4, CLEAN) });
}

#[test]
fn handovers_with_long_answers() {
    survives(Case { forces_handovers: true, profile_len: 20_000, ..case(5000, 2, CLEAN) });
}

#[test]
fn everything_at_once() {
    let impairment =
        Impairment { loss: 0.005, reordering: 0.01, duplication: 0.01, corruption: 0.002, seed: 8 };
    survives(Case { forces_handovers: true, uses_nagle: true, wraps: true, ..case(5000, 8, impairment) });
}

#[test]
fn a_client_that_stops_reading_is_held_back_loses_nothing_and_harms_nobody() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let config =
        rig.fast_path() + "[limits]\nqueue_bytes = 1000000\n" + &east_and_west(east.address, west.address);
    let gateway = rig.start(&config, &locations(USERS));
    let (mut slow, mut other) = (rig.client("slow"), rig.client("other"));
    wait_for_xdp(&gateway, 4);

    SockRef::from(&slow.stream).set_recv_buffer_size(100_000).unwrap();
    let count = scaled(100_000).max(40_000);
    let requests: Vec<u8> =
        (0..count).flat_map(|_| slow.request(command::USER_AUTHORIZATION, ALICE, |_| ())).collect();
    let mut writer = slow.stream.try_clone().unwrap();
    let writing = std::thread::spawn(move || io::Write::write_all(&mut writer, &requests));
    let mut seen = 0;
    wait_until("the gateway has stopped reading", || {
        std::thread::sleep(Duration::from_millis(300));
        std::mem::replace(&mut seen, gateway.metric("dgw_requests_total")) == seen
    });
    assert!(seen < count);
    assert_eq!(result_of(&other.ask(command::LOCATION_INFO, ALICE).unwrap()), result::SUCCESS);

    let sessions: std::collections::HashSet<_> =
        (0..count).map(|_| text_of(&slow.receive().unwrap(), id::SESSION_ID).to_owned()).collect();
    assert_eq!(sessions.len() as u64, count);
    writing.join().unwrap().unwrap();
}
