//! That XDP does the work, and does the same work.

use std::io::Write;

use dgw::lab::{Cable, Peer};
use dgw::wire::{Builder, Header, Message, command, id, result};
use nix::sys::signal::Signal;

use crate::support::gateway::Gateway;
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::{
    ALICE, BOB, NOBODY, has_root, host, locations, recording_hss, result_of, text_of, wait_until,
};
use crate::{east_and_west, scaled};

fn is_stopped(gateway: &Gateway) -> bool {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap();
    tasks
        .flatten()
        .all(|task| std::fs::read_to_string(task.path().join("status")).unwrap().contains("State:\tT"))
}

#[test]
fn redirects_and_relayed_requests_keep_flowing_while_the_process_is_stopped() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let gateway = rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(0));
    let mut client = rig.client("icscf");
    wait_for_xdp(&gateway, 3);

    gateway.signal(Signal::SIGSTOP);
    wait_until("every thread has stopped", || is_stopped(&gateway));
    let rounds = scaled(2000);
    for _ in 0..rounds {
        let redirect = client.ask(command::USER_AUTHORIZATION, ALICE).unwrap();
        assert!(text_of(&redirect, id::REDIRECT_HOST).starts_with("aaa://east."));
        assert_eq!(
            text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST),
            host("east")
        );
        assert_eq!(
            text_of(&client.ask(command::MULTIMEDIA_AUTH, BOB).unwrap(), id::ORIGIN_HOST),
            host("west")
        );
        assert_eq!(
            result_of(&client.ask(command::LOCATION_INFO, NOBODY).unwrap()),
            result::ERROR_USER_UNKNOWN
        );
    }
    assert!(is_stopped(&gateway));
    gateway.signal(Signal::SIGCONT);

    assert_eq!([east.requests(), west.requests()], [rounds; 2]);
    assert_eq!(gateway.metric("dgw_requests_total xdp"), rounds * 4);
    assert_eq!(gateway.metric("dgw_requests_total user"), 0);
}

/// What the client and the HSSs get for a series of requests, and how many of those XDP handled.
fn transcript(has_xdp: bool) -> (Vec<Vec<u8>>, u64) {
    let rig = Rig::new(Cable::default());
    let listen = |port| {
        rig.servers.namespace.run(|| std::net::TcpListener::bind((rig.servers.address(false), port))).unwrap()
    };
    let [(east, at_east), (west, at_west)] =
        [("east", 4001), ("west", 4002)].map(|(name, port)| recording_hss(listen(port), name));
    let fast_path = if has_xdp { rig.fast_path() } else { String::new() };
    let gateway = rig.start(&(fast_path + &east_and_west(east.address, west.address)), &locations(0));
    let mut client = rig.client("icscf");
    gateway.wait_for("dgw_peer_up", 2);
    if has_xdp {
        wait_for_xdp(&gateway, 3);
    }
    let extras: [fn(&mut Builder); 4] = [
        |_| (),
        |request| {
            _ = request.group(id::PROXY_INFO, |info| _ = info.put(id::PROXY_HOST, "edge").put(33, "state"))
        },
        |request| {
            _ = request
                .put(id::DESTINATION_HOST, host("DRA"))
                .put(id::ROUTE_RECORD, "edge")
                .put(id::id(50, 494), "?")
        },
        |request| _ = request.put(id::DESTINATION_HOST, host("West")),
    ];
    let mut answers = Vec::new();
    for command in 300..=303 {
        for (user, extra) in
            [ALICE, BOB, NOBODY].into_iter().flat_map(|user| extras.map(|extra| (user, extra)))
        {
            let request = client.request(command, user, extra);
            answers.push(client.exchange(&request).unwrap());
        }
    }
    let relayed = at_east.try_iter().chain(at_west.try_iter()).map(|bytes| {
        let request = Message::known(&bytes);
        Builder::message(Header { hop_by_hop: 0, ..request.header }, |copy| _ = copy.raw(&bytes[20..]))
    });
    (answers.into_iter().chain(relayed).collect(), gateway.metric("dgw_requests_total xdp"))
}

#[test]
fn xdp_and_userspace_send_the_same_bytes() {
    if !has_root() {
        return;
    }
    let ((by_xdp, in_xdp), (by_userspace, not_in_xdp)) = (transcript(true), transcript(false));
    assert_eq!([in_xdp, not_in_xdp], [48, 0]);
    assert_eq!(by_xdp.len(), 48 + 30);
    assert_eq!(by_xdp, by_userspace);
}

#[test]
fn a_connection_stays_adopted_through_watchdogs_and_split_messages() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let gateway = rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(0));
    let mut client: Peer = rig.client("icscf");
    wait_for_xdp(&gateway, 3);

    let len = client.request(command::LOCATION_INFO, ALICE, |_| ()).len();
    let cuts = (1..len).step_by(if scaled(20) == 1 { 17 } else { 1 });
    for cut in cuts.clone() {
        let (watchdog, request) = (
            client.base_request(command::DEVICE_WATCHDOG),
            client.request(command::LOCATION_INFO, ALICE, |_| ()),
        );
        for piece in [&watchdog[..cut % 40], &[&watchdog[cut % 40..], &request[..cut]].concat()] {
            client.stream.write_all(piece).unwrap();
        }
        assert_eq!(Message::known(&client.receive().unwrap()).header.command, command::DEVICE_WATCHDOG);
        assert_eq!(text_of(&client.exchange(&request[cut..]).unwrap(), id::ORIGIN_HOST), host("east"));
    }
    assert_eq!(gateway.metric("dgw_requests_total xdp"), cuts.count() as u64);
    assert_eq!(gateway.metrics_like("dgw_fast_path_releases_total"), "");
}

#[test]
fn a_servers_request_travels_back_by_destination_host() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let gateway = rig.start(&rig.fast_path(), "");
    let (mut hss, mut scscf) = (rig.client("hss"), rig.client("scscf"));
    wait_for_xdp(&gateway, 2);
    let request = hss.request(command::REGISTRATION_TERMINATION, ALICE, |rtr| {
        _ = rtr.put(id::DESTINATION_HOST, host("scscf"))
    });
    hss.send(&request).unwrap();
    let (relayed, mut answer) = (scscf.receive().unwrap(), Vec::new());
    dgw::lab::success(&scscf.identity, Message::known(&relayed), &mut answer, |_| ());
    scscf.send(&answer).unwrap();
    let answer = hss.receive().unwrap();
    assert_eq!(Message::known(&answer).header.hop_by_hop, Message::known(&request).header.hop_by_hop);
    assert_eq!(
        [gateway.metric("dgw_requests_total xdp"), gateway.metric("dgw_answers_relayed_total xdp")],
        [1, 1]
    );
}

#[test]
fn the_demo_uses_xdp_as_root() {
    if !has_root() {
        return;
    }
    let output = std::process::Command::new(crate::support::gateway::PROGRAM).arg("demo").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("XDP        2001 from hss-east"), "{output:?}");
}
