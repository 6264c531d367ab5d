//! Links: who gets one, how it is kept, and how it ends.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use dgw::lab::{Answerer, Hss, Peer, success};
use dgw::wire::{Message, application, command, id, result};

use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::{ALICE, BOB, any_port, host, locations, pools, recording_hss, result_of, wait_until};
use crate::{assert_closed, east_and_west, hss, server_of};

fn stranger(gateway: &Gateway, name: &str) -> Peer {
    Peer::on_tcp(TcpStream::connect(gateway.addresses[0]).unwrap(), name).unwrap()
}

fn cea_for(peer: &mut Peer) -> Vec<u8> {
    let cer = peer.base_request(command::CAPABILITIES_EXCHANGE);
    peer.exchange(&cer).unwrap()
}

/// Takes the gateway's next connection, and its CER.
fn accept(listener: &TcpListener, name: &str) -> (Peer, Vec<u8>) {
    let mut peer = Peer::on_tcp(listener.accept().unwrap().0, name).unwrap();
    let cer = peer.receive().unwrap();
    (peer, cer)
}

fn answer(peer: &mut Peer, request: &[u8]) {
    let mut answer = Vec::new();
    <Peer>::base_answer(&peer.identity, &Message::known(request), &mut answer);
    peer.send(&answer).unwrap();
}

#[test]
fn only_configured_names_from_allowed_addresses_get_in() {
    let gateway = Gateway::start(
        "[[listen]]\naddress = '127.0.0.1:0'
        [[peer]]\nhost = '*.example.org'\nallow = '127.0.0.0/8'
        [[peer]]\nhost = '*.example.net'\nallow = '192.0.2.0/24'
        [[peer]]\nhost = 'hss.example.org'\nallow = '192.0.2.1'",
        "",
    );
    for name in ["cscf.example.com", "cscf.example.net", "HSS.example.org", &host("dra")] {
        let mut peer = stranger(&gateway, name);
        assert_eq!(result_of(&cea_for(&mut peer)), result::UNKNOWN_PEER, "{name}");
        assert_closed(&mut peer);
    }
    let cea = cea_for(&mut stranger(&gateway, "CSCF.Example.org"));
    let cea = Message::known(&cea);
    assert_eq!(
        (cea.result(), cea.find(id::HOST_IP_ADDRESS).unwrap().data),
        (Some(2001), &[0, 1, 127, 0, 0, 1][..])
    );
    let specific = cea
        .avps()
        .with(id::VENDOR_SPECIFIC_APPLICATION_ID)
        .filter_map(|group| group.find(id::AUTH_APPLICATION_ID));
    for mut offers in [
        specific.collect::<Vec<_>>().into_iter(),
        cea.avps().with(id::AUTH_APPLICATION_ID).collect::<Vec<_>>().into_iter(),
    ] {
        assert!(offers.any(|avp| avp.u32() == Some(application::CX)));
    }
}

#[test]
fn ipv6_works_both_ways() {
    let (east, _) = recording_hss(TcpListener::bind("[::1]:0").unwrap(), "east");
    let config = ON_LOOPBACK.replace("127.0.0.1:0", "[::1]:0") + &pools(&[("east", "east", east.address)]);
    let gateway = Gateway::start(&config, &format!("{ALICE},east"));
    gateway.wait_for("dgw_peer_up", 1);
    assert_eq!(server_of(&mut gateway.client("icscf"), ALICE), host("east"));
}

#[test]
fn a_connection_that_does_not_start_with_a_cer_is_dropped() {
    let gateway = Gateway::start(&format!("[timers]\nhandshake = '300ms'\n{ON_LOOPBACK}"), "");
    let request = stranger(&gateway, "a").request(command::LOCATION_INFO, ALICE, |_| ());
    for start in [&[][..], &request, &request[..30], b"GET / HTTP/1.1\r\n\r\n", &[1, 1, 0, 0]] {
        let mut peer = stranger(&gateway, "a");
        peer.send(start).unwrap();
        assert_closed(&mut peer);
    }
    assert_eq!(gateway.metric("dgw_requests_total"), 0);
}

#[test]
fn messages_are_found_however_the_stream_is_cut_even_right_behind_the_cer() {
    let (gateway, _servers) = east_and_west("");
    for piece in [1, 7, 100_000] {
        let mut peer = stranger(&gateway, &format!("cscf{piece}"));
        let mut stream = peer.base_request(command::CAPABILITIES_EXCHANGE);
        (0..5).for_each(|_| stream.extend(peer.request(command::LOCATION_INFO, ALICE, |_| ())));
        stream.chunks(piece).for_each(|piece| peer.stream.write_all(piece).unwrap());
        assert_eq!([(); 6].map(|()| result_of(&peer.receive().unwrap())), [result::SUCCESS; 6]);
    }
}

#[test]
fn lost_framing_closes_one_link_and_others_never_notice() {
    let (gateway, _servers) = east_and_west("[limits]\nmessage_bytes = 70000");
    let mut bystander = gateway.client("bystander");
    for (index, (start, expected)) in
        [([2, 0, 1, 0], 5011), ([1, 0, 0, 8], 5015), ([1, 2, 0, 0], 5015)].into_iter().enumerate()
    {
        let mut peer = gateway.client(&format!("cscf{index}"));
        let request = peer.request(command::LOCATION_INFO, ALICE, |_| ());
        assert_eq!(result_of(&peer.exchange(&[&start, &request[4..]].concat()).unwrap()), expected);
        assert_closed(&mut peer);
    }
    let long = bystander.request(command::LOCATION_INFO, BOB, |lir| _ = lir.put(999, vec![0; 69_000]));
    assert_eq!(result_of(&bystander.exchange(&long).unwrap()), result::SUCCESS);
}

#[test]
fn an_answer_that_echoes_a_long_request_costs_its_server_no_link() {
    let echo: Answerer = Arc::new(|own, request, out| {
        success(own, request, out, |answer| _ = answer.put(999, vec![0; 100_000]))
    });
    let east = Hss::with(TcpListener::bind(any_port()).unwrap(), &host("east"), echo).unwrap();
    let config =
        format!("[limits]\nmessage_bytes = 70000\n{ON_LOOPBACK}{}", pools(&[("east", "east", east.address)]));
    let gateway = Gateway::start(&(config + "[[route]]\npool = 'east'"), "");
    gateway.wait_for("dgw_peer_up", 1);
    assert_eq!(server_of(&mut gateway.client("icscf"), ALICE), host("east"));
}

#[test]
fn connections_past_the_limit_are_closed() {
    let gateway = Gateway::start(&format!("[limits]\nconnections = 2\n{ON_LOOPBACK}"), "");
    let (first, _second) = (gateway.client("a"), gateway.client("b"));
    assert_closed(&mut stranger(&gateway, "c"));
    drop(first);
    wait_until("there is room again", || Peer::connect(gateway.addresses[0], "c").is_ok());
}

#[test]
fn strangers_cannot_use_up_the_connections() {
    let config = "[timers]\nhandshake = '50s'\n[limits]\nconnections = 20\n[[listen]]\naddress = '[::]:0'\n[[peer]]\nhost = '*'\nallow = '::1'";
    let gateway = Gateway::start(config, "");
    let port = gateway.addresses[0].port();
    let _idle: Vec<_> = (0..40).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    gateway.wait_for("dgw_refused_connections_total", 24);
    Peer::connect((std::net::Ipv6Addr::LOCALHOST, port).into(), "cscf").unwrap();
}

#[test]
fn an_address_that_takes_connections_and_does_not_work_is_passed_over() {
    let (mute, east) = (TcpListener::bind(any_port()).unwrap(), hss("east"));
    let peer = format!(
        "[[peer]]\nhost = '{}'\nconnect = ['{}', '{}']",
        host("east"),
        mute.local_addr().unwrap(),
        east.address
    );
    Gateway::start(&format!("[timers]\nhandshake = '300ms'\n{peer}"), "").wait_for("dgw_peer_up", 1);
}

#[test]
fn a_second_connection_of_a_live_peer_is_refused_and_the_link_stays() {
    let (gateway, _servers) = east_and_west("");
    let mut first = gateway.client("cscf");
    let mut second = stranger(&gateway, &host("CSCF"));
    assert_eq!(result_of(&cea_for(&mut second)), result::ELECTION_LOST);
    assert_eq!(server_of(&mut first, ALICE), host("east"));
}

#[test]
fn when_both_dial_the_link_is_the_connection_that_the_lesser_name_made() {
    for (name, is_greater) in [(host("aaa"), false), (host("zzz"), true)] {
        let listener = TcpListener::bind(any_port()).unwrap();
        let config =
            format!("{ON_LOOPBACK}[[peer]]\nhost = '{name}'\nconnect = '{}'", listener.local_addr().unwrap());
        let gateway = Gateway::start(&config, "");
        let ((mut theirs, cer), mut ours) = (accept(&listener, &name), stranger(&gateway, &name));
        let own_cer = ours.base_request(command::CAPABILITIES_EXCHANGE);
        ours.send(&own_cer).unwrap();
        if is_greater {
            answer(&mut theirs, &cer);
        }
        assert_eq!(
            result_of(&ours.receive().unwrap()),
            if is_greater { result::ELECTION_LOST } else { result::SUCCESS }
        );
        let (link, loser) = if is_greater { (&mut theirs, &mut ours) } else { (&mut ours, &mut theirs) };
        assert_closed(loser);
        assert_eq!(server_of(link, ALICE), host("dra"));
        assert_eq!(gateway.metric("dgw_links"), 1);
    }
}

#[test]
fn a_peer_that_stops_answering_watchdogs_loses_its_requests_and_its_link_and_must_prove_itself() {
    let (listener, second) = (TcpListener::bind(any_port()).unwrap(), hss("east2"));
    let servers =
        pools(&[("east", "east1", listener.local_addr().unwrap()), ("east", "east2", second.address)]);
    let timers = "[timers]\nwatchdog = '500ms'\nattempt = '50s'\nrequest = '50s'\n";
    let gateway = Gateway::start(&format!("{timers}{ON_LOOPBACK}{servers}"), &format!("{ALICE},east"));
    let (mut mute, cer) = accept(&listener, &host("east1"));
    answer(&mut mute, &cer);
    gateway.wait_for("dgw_peer_up", 2);
    assert_eq!(server_of(&mut gateway.client("icscf"), ALICE), host("east2"));
    assert_eq!(gateway.metric("dgw_retries_total link"), 1);

    let (mut back, cer) = accept(&listener, &host("east1"));
    answer(&mut back, &cer);
    for _ in 0..3 {
        let watchdog = back.receive_any().unwrap();
        assert_eq!(gateway.metric(&format!("dgw_peer_up {}", host("east1"))), 0);
        answer(&mut back, &watchdog);
    }
    gateway.wait_for("dgw_peer_up", 2);
}

#[test]
fn a_peer_is_dialled_until_it_is_there_and_again_after_its_goodbye() {
    let listener = TcpListener::bind(any_port()).unwrap();
    let servers = pools(&[
        ("east", "east", listener.local_addr().unwrap()),
        ("west", "west", ([127, 0, 0, 1], 1).into()),
    ]);
    let gateway =
        Gateway::start(&format!("[timers]\nreconnect_min = '10ms'\n{ON_LOOPBACK}{servers}"), &locations(0));
    assert_eq!(
        result_of(&gateway.client("icscf").ask(command::LOCATION_INFO, ALICE).unwrap()),
        result::UNABLE_TO_DELIVER
    );
    drop(accept(&listener, &host("east")));
    let (mut impostor, cer) = accept(&listener, &host("other"));
    answer(&mut impostor, &cer);
    assert_closed(&mut impostor);
    for _ in 0..2 {
        let (mut peer, cer) = accept(&listener, &host("east"));
        answer(&mut peer, &cer);
        gateway.wait_for("dgw_peer_up", 1);
        let dpr = peer.base_request(command::DISCONNECT_PEER);
        assert_eq!(result_of(&peer.exchange(&dpr).unwrap()), result::SUCCESS);
        gateway.wait_for("dgw_peer_up", 0);
    }
    assert!(gateway.log().contains("the peer calls itself other"));
}

#[test]
fn a_missing_sctp_is_named() {
    if dgw::transport::has_sctp() {
        return assert!(
            Gateway::start("[[listen]]\naddress = '127.0.0.1:0'\ntransport = 'sctp'", "").addresses[0].port()
                != 0
        );
    }
    let output =
        crate::support::gateway::Files::new("[[listen]]\naddress = '127.0.0.1:0'\ntransport = 'sctp'", "")
            .output(&["run"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("this kernel has no SCTP"), "{output:?}");
}
