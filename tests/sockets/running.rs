//! A gateway under load: reloads, overload and stopping.

use std::net::TcpListener;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::lab::{Hss, Peer, success};
use dgw::wire::{Message, command, id, result};
use nix::sys::signal::Signal;
use parking_lot::Mutex;

use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::{ALICE, BOB, any_port, host, judge, locations, pools, result_of, wait_until};
use crate::{assert_closed, east_and_west, hss, server_of};

fn plan() -> Plan {
    Plan {
        peers: 6,
        pace: Pace::Open(16),
        mix: (300..=303).collect(),
        users: 0..100,
        judge: judge(),
        ..Plan::default()
    }
}

/// An HSS that answers one request for each permit.
fn gated_hss(name: &str) -> (Hss, mpsc::Sender<()>) {
    let (permit, permits) = mpsc::channel();
    let permits = Mutex::new(permits);
    let answer = move |own: &_, request: Message, out: &mut Vec<u8>| {
        _ = permits.lock().recv().map(|()| success(own, request, out, |_| ()))
    };
    (Hss::with(TcpListener::bind(any_port()).unwrap(), &host(name), Arc::new(answer)).unwrap(), permit)
}

#[test]
fn load_is_spread_over_all_workers_and_each_request_is_counted_once() {
    let (gateway, [east, west]) = east_and_west("workers = 3");
    let plan = Plan { requests: 100_000, ..plan() };
    let report =
        Generator::connect(gateway.addresses[0], &plan).unwrap().run(&plan, &Progress::default()).unwrap();
    assert!(report.is_clean() && report.with_result(result::SUCCESS) == 100_000, "{report}");
    assert_eq!([east.requests() + west.requests(), gateway.metric("dgw_requests_total user")], [100_000; 2]);
    assert_eq!([gateway.metric("dgw_requests_total xdp"), gateway.metric("dgw_open_requests")], [0, 0]);

    let threads = std::fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap().flatten();
    let statuses = threads.map(|thread| std::fs::read_to_string(thread.path().join("status")).unwrap());
    let switches = |status: &str| {
        status
            .lines()
            .filter(|line| line.contains("ctxt_switches"))
            .map(|line| line.rsplit('\t').next().unwrap().parse::<u64>().unwrap())
            .sum::<u64>()
    };
    assert_eq!(statuses.filter(|status| status.contains("dgw-worker") && switches(status) > 20).count(), 3);
}

#[test]
fn a_reload_changes_what_it_says_and_disturbs_nothing_else() {
    let (gateway, [east, west]) = east_and_west("");
    let (north, plan, progress) = (hss("north"), plan(), Progress::default());
    let mut generator = Generator::connect(gateway.addresses[0], &plan).unwrap();
    let (mut client, mut banned) = (gateway.client("icscf"), gateway.client("banned"));
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
        // The pools' order changes too, and so do their numbers.
        let servers = pools(&[
            ("north", "north", north.address),
            ("west", "west", west.address),
            ("east", "east", east.address),
        ]);
        let config = format!(
            "{ON_LOOPBACK}{servers}[[peer]]\nhost = '{}'\n[[listen]]\naddress = '[::1]:0'",
            host("banned")
        );
        gateway.files.set_config(&config);
        gateway.files.write(
            "locations.csv",
            locations(100).replace(&format!("{ALICE},east"), &format!("{ALICE},north")),
        );
        assert!(gateway.reload());
        gateway.wait_for("dgw_peer_up", 3);
        assert_eq!(server_of(&mut client, ALICE), host("north"));
        assert_eq!(Message::known(&banned.receive().unwrap()).header.command, command::DISCONNECT_PEER);
        gateway.wait_for_log("\"address\":\"[::1]:");

        gateway.files.write("locations.csv", format!("{ALICE},east\n{BOB},south"));
        assert!(!gateway.reload());
        gateway.wait_for_log("locations.csv:2: there is no pool");
        assert_eq!(server_of(&mut client, ALICE), host("north"));
        progress.stop.store(true, Relaxed);
        load.join().unwrap()
    });
    assert!(report.is_clean() && report.with_result(result::SUCCESS) == report.sent, "{report}");
    let mut connections = 0;
    east.each_connection(|_| connections += 1);
    assert_eq!(connections, 1);
}

#[test]
fn a_member_that_a_reload_removes_still_answers_what_it_was_asked() {
    let ((old, permit), new) = (gated_hss("old"), hss("new"));
    let gateway = Gateway::start(
        &(ON_LOOPBACK.to_owned() + &pools(&[("east", "old", old.address)])),
        &format!("{ALICE},east"),
    );
    gateway.wait_for("dgw_peer_up", 1);
    let mut client = gateway.client("icscf");
    let request = client.request(command::LOCATION_INFO, ALICE, |_| ());
    client.send(&request).unwrap();
    wait_until("the old member has it", || old.requests() == 1);
    gateway.files.set_config(&(ON_LOOPBACK.to_owned() + &pools(&[("east", "new", new.address)])));
    assert!(gateway.reload());
    gateway.wait_for("dgw_peer_up", 1);
    permit.send(()).unwrap();
    assert_eq!(Message::known(&client.receive().unwrap()).text(id::ORIGIN_HOST).unwrap(), host("old"));
    assert_eq!(server_of(&mut client, ALICE), host("new"));
    gateway.wait_for("dgw_links", 2);
}

#[test]
fn sigterm_turns_readiness_off_waits_for_open_requests_and_says_goodbye() {
    let (east, permit) = gated_hss("east");
    let config =
        format!("[timers]\nrequest = '50s'\n{ON_LOOPBACK}{}", pools(&[("east", "east", east.address)]));
    let mut gateway = Gateway::start(&config, &format!("{ALICE},east"));
    gateway.wait_for("dgw_peer_up", 1);
    assert_eq!(
        [gateway.get("/readyz").0, gateway.get("/healthz").0, gateway.get("/other").0],
        [200, 200, 404]
    );
    let mut client = gateway.client("icscf");
    let request = client.request(command::LOCATION_INFO, ALICE, |_| ());
    client.send(&request).unwrap();
    wait_until("the HSS has it", || east.requests() == 1);

    gateway.signal(Signal::SIGTERM);
    wait_until("it is not ready", || gateway.get("/readyz").0 == 503);
    assert_eq!(gateway.get("/healthz").0, 200);
    assert_eq!(result_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap()), result::TOO_BUSY);
    permit.send(()).unwrap();
    assert_eq!(result_of(&client.receive().unwrap()), result::SUCCESS);
    assert_eq!(Message::known(&client.receive().unwrap()).u32(id::DISCONNECT_CAUSE), Some(0));
    // It does not wait for ever for a DPA.
    assert_closed(&mut client);
    assert!(gateway.wait_for_exit().success());
}

#[test]
fn a_stalled_hss_and_a_client_that_does_not_read_affect_nobody_else() {
    let ((east, _permit), west) = (gated_hss("east"), hss("west"));
    let servers = pools(&[("east", "east", east.address), ("west", "west", west.address)]);
    let config = format!(
        "[limits]\nqueue_bytes = 200000\nopen_requests = 160\n[timers]\nrequest = '50s'\n{ON_LOOPBACK}{servers}"
    );
    let gateway = Gateway::start(&config, &locations(0));
    gateway.wait_for("dgw_peer_up", 2);
    let (mut deaf, mut client): (Peer, _) = (gateway.client("deaf"), gateway.client("icscf"));
    deaf.stream.set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let requests: Vec<u8> =
        (0..1000).flat_map(|_| deaf.request(command::LOCATION_INFO, ALICE, |_| ())).collect();
    assert!((0..1000).any(|_| deaf.send(&requests).is_err()), "the gateway pushes back");
    assert_eq!(gateway.metric("dgw_open_requests"), 140);
    assert_eq!(server_of(&mut client, BOB), host("west"));
    assert_eq!(result_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap()), result::TOO_BUSY);
}

#[test]
fn a_route_with_check_refuses_what_breaks_the_grammar_wherever_it_is_bound() {
    let (gateway, [east, _west]) = east_and_west("[[route]]\ncommand = 'UAR'\ncheck = true\n[[route]]");
    let mut client = gateway.client("icscf");
    let mut ask = |command, more: &dyn Fn(&mut dgw::wire::Builder)| {
        let request = client.request(command, ALICE, more);
        result_of(&client.exchange(&request).unwrap())
    };
    let twice = |request: &mut dgw::wire::Builder| _ = request.put(id::PUBLIC_IDENTITY, ALICE);
    assert_eq!(ask(command::USER_AUTHORIZATION, &twice), 5009);
    assert_eq!(
        ask(command::USER_AUTHORIZATION, &|uar| twice(uar.put(id::DESTINATION_HOST, host("east")))),
        5009
    );
    assert_eq!([ask(command::USER_AUTHORIZATION, &|_| ()), ask(command::LOCATION_INFO, &twice)], [2001; 2]);
    assert_eq!(east.requests(), 2);
}
