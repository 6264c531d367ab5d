//! What operators see of XDP: its metrics, its traces, and `dgw doctor`.

use std::net::TcpListener;
use std::process::Command;
use std::sync::Arc;

use dgw::lab::{Cable, Hss, success};
use dgw::wire::{Builder, Message, Outcome, command, id};
use serde_json::Value;

use crate::east_and_west;
use crate::support::gateway::{Files, PROGRAM};
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::trace::Trace;
use crate::support::{ALICE, BOB, NOBODY, has_root, host, locations, wait_until};

/// The labelled series and the trace of some exchanges, without times or paths.
fn observations(path: &str) -> (Vec<String>, Vec<Value>) {
    let rig = Rig::new(Cable::default());
    let answer = |own: &_, request: Message, out: &mut Vec<u8>| match request.header.command {
        command::MULTIMEDIA_AUTH => {
            success(own, request, out, |maa| _ = maa.put(id::INTEGRITY_KEY, "secret"))
        }
        command => Builder::append(out, request.header.answer(2001), |answer| {
            Outcome::experimental(4702 + command).write(answer)
        }),
    };
    let [east, west] = [("east", 4001), ("west", 4002)].map(|(name, port)| {
        let serve = || {
            Hss::with(TcpListener::bind((rig.servers.address(false), port))?, &host(name), Arc::new(answer))
        };
        rig.servers.namespace.run(serve).unwrap()
    });
    let fast_path = if path == "xdp" { rig.fast_path() } else { String::new() };
    let gateway = rig.start(&(fast_path + &east_and_west(east.address, west.address)), &locations(0));
    let mut client = rig.client("icscf");
    gateway.wait_for("dgw_peer_up", 2);
    if path == "xdp" {
        wait_for_xdp(&gateway, 3);
    }
    client.ask(command::LOCATION_INFO, BOB).unwrap();
    let trace = rig.home.run(|| Ok(Trace::start(&gateway, &["--json", "--count", "20"]))).unwrap();
    for command in [300, 301, 302, 303, 999] {
        for (user, server) in [(ALICE, None), (BOB, None), (NOBODY, None), (NOBODY, Some(host("west")))] {
            let request = client
                .request(command, user, |more| _ = server.map(|name| more.put(id::DESTINATION_HOST, name)));
            client.exchange(&request).unwrap();
        }
    }
    let without_times = |line| {
        let mut record: Value = serde_json::from_str(line).unwrap();
        let [taken, ..] = ["path", "time", "duration_us", "addresses"].map(|key| record[key].take());
        assert!(taken == path && !line.contains(&data_encoding::HEXLOWER.encode(b"secret")), "{line}");
        record
    };
    let records = trace.finish().lines().map(without_times).collect();
    assert_eq!(
        ["dgw_peer_requests_total", "dgw_answers_total"]
            .map(|name| gateway.metric(&format!("{name} {path}"))),
        [21; 2]
    );
    let families = ["dgw_peer_requests_total", "dgw_answers_total", "dgw_request_duration_seconds_count"];
    let all = families.map(|name| gateway.metrics_like(name)).join("\n");
    let mut series: Vec<_> = all
        .lines()
        .map(|line| line.replace(&format!(",path=\"{path}\""), "").replace(".ims.example.org", ""))
        .collect();
    series.sort();
    (series, records)
}

#[test]
fn xdp_counts_and_traces_as_userspace_does() {
    if !has_root() {
        return;
    }
    let (by_xdp, by_userspace) = (observations("xdp"), observations("user"));
    assert_eq!(by_xdp, by_userspace);
    for series in [
        r#"dgw_peer_requests_total{peer="icscf",pool="west",application="cx",command="LIR"} 3"#,
        r#"dgw_answers_total{peer="dra",pool="east",application="cx",command="UAR",result="3006",experimental="false"} 1"#,
        r#"dgw_answers_total{peer="east",pool="east",application="cx",command="SAR",result="5003",experimental="true"} 1"#,
        r#"dgw_answers_total{peer="west",pool="west",application="cx",command="other",result="5xxx",experimental="true"} 2"#,
        r#"dgw_request_duration_seconds_count{peer="west",pool="west"} 10"#,
    ] {
        assert!(by_xdp.0.iter().any(|line| line == series), "{series} is not in {:#?}", by_xdp.0);
    }
}

/// The exit code, and what it prints with single spaces.
fn doctor(rig: &Rig, command: &mut Command) -> (i32, String) {
    let output = rig.home.run(|| command.output()).unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap().split_whitespace().collect::<Vec<_>>().join(" "),
    )
}

#[test]
fn doctor_finds_what_is_in_the_way() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable::default());
    let sh = |script| {
        assert!(rig.home.run(|| Command::new("sh").args(["-ec", script]).output()).unwrap().status.success())
    };
    let assert_finds = |command: &mut Command, code, parts: &[&str]| {
        let (actual, text) = doctor(&rig, command);
        assert!(actual == code && parts.iter().all(|part| text.contains(part)), "{actual}: {text}");
    };
    let about = |interface| {
        let mut command = Command::new(PROGRAM);
        command.args(["doctor", interface]);
        command
    };
    sh("ip link add near mtu 9500 type veth peer name far; echo 1 >/proc/sys/net/ipv4/tcp_ecn");
    let cures = [
        "ip link set near up",
        "ip link set near mtu 9194",
        "ethtool -K far tx off gro on",
        "net.ipv4.tcp_ecn=0",
    ];
    assert_finds(&mut about("near"), 1, &cures);
    for cure in &cures[..3] {
        sh(cure);
    }
    sh("echo 0 >/proc/sys/net/ipv4/tcp_ecn");
    assert_finds(
        &mut about("near"),
        0,
        &["ok program the kernel loads it", "ok near driver veth", "Nothing keeps"],
    );
    assert_finds(&mut about("lo"), 1, &["FAULT lo it is not Ethernet"]);
    assert_finds(&mut about("eth9"), 1, &["no such interface", "site1"]);
    let mut powerless = Command::new("setpriv");
    assert_finds(
        powerless.args(["--bounding-set=-all,+net_admin", PROGRAM, "doctor"]),
        1,
        &["lacks CAP_BPF, CAP_PERFMON"],
    );
    let on_loopback = Files::new(crate::support::gateway::ON_LOOPBACK, "");
    assert_finds(
        &mut on_loopback.command(&["doctor"]),
        1,
        &["the fast path is off", "only plain TCP from outside"],
    );
}

#[test]
fn doctor_asks_a_running_gateway_why_it_adopts_nothing() {
    if !has_root() {
        return;
    }
    let rig = Rig::new(Cable { is_like_a_wire: false, ..Cable::default() });
    let gateway = rig.start(&rig.fast_path(), "");
    let _client = rig.client("icscf");
    wait_until("it has tried", || gateway.metric("dgw_fast_path_refusals_total checksum") != 0);
    let text = std::fs::read_to_string(gateway.files.path("dgw.toml")).unwrap();
    gateway.files.write("dgw.toml", text.replace("127.0.0.1:0", &gateway.admin.to_string()));
    let (code, text) = doctor(&rig, &mut gateway.files.command(&["doctor"]));
    let parts = [
        "a gateway's XDP program is attached",
        "FAULT gateway XDP has 0 of its 1 links",
        "checksums are blank",
    ];
    assert!(code == 1 && parts.iter().all(|part| text.contains(part)), "{text}");
}
