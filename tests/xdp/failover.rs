//! Requests that XDP relays have the same guarantees as the others.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dgw::lab::load::{Pace, Plan, Progress};
use dgw::lab::{Cable, Hss};
use dgw::wire::{Message, command, flag, id, result};
use nix::sys::signal::Signal;

use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::{
    ALICE, BOB, PATIENCE, has_root, host, locations, pools, recording_hss, result_of, text_of, wait_until,
};
use crate::{USERS, east_and_west, plan, scaled};

#[test]
fn killing_an_hss_under_load_loses_no_request() {
    if !has_root() {
        return;
    }
    for has_xdp in [true, false] {
        let rig = Rig::new(Cable::default());
        let [first, second, west] = ["east1", "east2", "west"].map(|name| rig.hss(name));
        let servers = pools(&[
            ("east", "east1", first.address),
            ("east", "east2", second.address),
            ("west", "west", west.address),
        ]);
        let gateway =
            rig.start(&(if has_xdp { rig.fast_path() } else { String::new() } + &servers), &locations(USERS));
        let plan = Plan { pace: Pace::Open(8), requests: u64::MAX, ..plan(4, 0) };
        let (mut generator, progress) = (rig.generator(&plan), Progress::default());
        gateway.wait_for("dgw_peer_up", 3);
        gateway.wait_for("dgw_fast_path_connections", if has_xdp { 7 } else { 0 });
        let report = std::thread::scope(|scope| {
            let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
            wait_until("the first member is busy", || first.requests() > scaled(2000));
            assert_eq!(second.requests(), 0);
            drop(first);
            wait_until("the second member is busy", || second.requests() > scaled(2000));
            progress.stop.store(true, Relaxed);
            load.join().unwrap()
        });
        assert!(report.is_clean() && report.with_result(result::SUCCESS) == report.sent, "{report}");
        assert_eq!(gateway.metric("dgw_requests_total xdp") > 0, has_xdp);
    }
}

#[test]
fn a_request_that_xdp_relayed_to_a_silent_or_closing_hss_goes_to_the_next() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let silent = Hss::with(rig.listener(), &host("east1"), Arc::new(|_, _, _| ())).unwrap();
    let ((second, at_second), west) = (
        recording_hss(rig.listener(), "east2"),
        Hss::with(rig.listener(), &host("west"), Arc::new(|_, _, _| ())).unwrap(),
    );
    let servers = pools(&[
        ("east", "east1", silent.address),
        ("east", "east2", second.address),
        ("west", "west", west.address),
    ]);
    let gateway = rig.start(
        &(rig.fast_path() + "[timers]\nattempt = '500ms'\nrequest = '1500ms'\n" + &servers),
        &locations(0),
    );
    let mut client = rig.client("icscf");
    wait_for_xdp(&gateway, 4);

    assert_eq!(result_of(&client.ask(command::LOCATION_INFO, BOB).unwrap()), result::UNABLE_TO_DELIVER);
    assert_eq!(text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST), host("east2"));
    let request = client.request(command::LOCATION_INFO, ALICE, |_| ());
    client.send(&request).unwrap();
    wait_until("the first member has it", || silent.requests() == 2);
    drop(silent);
    assert_eq!(text_of(&client.receive().unwrap(), id::ORIGIN_HOST), host("east2"));

    for _ in 0..2 {
        let again = at_second.recv_timeout(PATIENCE).unwrap();
        assert!(Message::known(&again).header.has(flag::RETRANSMITTED));
        assert_eq!(text_of(&again, id::DESTINATION_HOST), host("east2"));
    }
    assert_eq!([gateway.metric("dgw_requests_total xdp"), gateway.metric("dgw_open_requests")], [3, 0]);
}

#[test]
fn a_reload_under_load_reaches_xdp_and_no_user_is_unknown_meanwhile() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let (east, west) = (rig.hss("east"), rig.hss("west"));
    let gateway =
        rig.start(&(rig.fast_path() + &east_and_west(east.address, west.address)), &locations(USERS));
    let plan = Plan { requests: u64::MAX, ..plan(2, 0) };
    let (mut generator, mut client, progress) =
        (rig.generator(&plan), rig.client("icscf"), Progress::default());
    wait_for_xdp(&gateway, 5);
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
        for pool in ["west", "east", "west"] {
            gateway.files.write(
                "locations.csv",
                locations(USERS).replace(&format!("{ALICE},east"), &format!("{ALICE},{pool}")),
            );
            assert!(gateway.reload());
            assert_eq!(
                text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST),
                host(pool)
            );
        }
        progress.stop.store(true, Relaxed);
        load.join().unwrap()
    });
    assert!(report.is_clean() && report.results.len() == 2, "{report}");
    wait_for_xdp(&gateway, 5);
    let before = gateway.metric("dgw_requests_total xdp");
    assert_eq!(text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST), host("west"));
    assert_eq!(gateway.metric("dgw_requests_total xdp"), before + 1);
}

#[test]
fn a_rate_limit_and_a_goodbye_hold_on_an_adopted_connection() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let limited =
        format!("[[peer]]\nhost = '{}'\nallow = '10.77.0.0/16'\nrate = 1\nburst = 32\n", host("icscf"));
    let mut gateway = rig.start(&(rig.fast_path() + &limited), "");
    let mut client = rig.client("icscf");
    wait_for_xdp(&gateway, 1);
    let admitted = (0..1000)
        .take_while(|_| result_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap()) != result::TOO_BUSY)
        .count();
    assert!((28..40).contains(&admitted), "{admitted}");
    assert!(gateway.metric("dgw_requests_total xdp") >= 20);

    gateway.signal(Signal::SIGTERM);
    let (dpr, mut dpa) = (client.receive().unwrap(), Vec::new());
    assert_eq!(Message::known(&dpr).header.command, command::DISCONNECT_PEER);
    <dgw::lab::Peer>::base_answer(&client.identity, &Message::known(&dpr), &mut dpa);
    assert_eq!(
        client.exchange(&dpa).unwrap_err().kind(),
        std::io::ErrorKind::UnexpectedEof,
        "a FIN, not a reset"
    );
    assert!(gateway.wait_for_exit().success());
}
