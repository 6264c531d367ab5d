//! Finding faults: `dgw trace`, `dgw send` and `dgw decode`.

use std::net::TcpListener;
use std::process::{Command, Output};
use std::sync::Arc;

use data_encoding::HEXLOWER;
use dgw::lab::{Hss, Peer};
use dgw::wire::{command, id};

use crate::support::gateway::{Files, Gateway, ON_LOOPBACK, PROGRAM};
use crate::support::trace::Trace;
use crate::support::{ALICE, BOB, NOBODY, any_port, host, locations, pools, recording_hss, wait_until};
use crate::{assert_says, east_and_west, hss, outcome};

fn dgw(arguments: &[&str]) -> Output {
    Command::new(PROGRAM).args(arguments).output().unwrap()
}

/// Each line without its time and its duration, and with short names.
fn gists(printed: String) -> Vec<String> {
    let gist = |line: &str| {
        line.split_once("  ").unwrap().1.rsplit_once("  ").unwrap().0.replace(".ims.example.org", "")
    };
    printed.lines().map(gist).collect()
}

#[test]
fn a_trace_takes_only_what_its_conditions_say() {
    let (gateway, _servers) = east_and_west("");
    let start =
        |count, filter: &[&str]| Trace::start(&gateway, &[&["--brief", "--count", count], filter].concat());
    let traces = [
        start("2", &["--identity", "bob@IMS.example.org"]),
        start("1", &["--identity", "+1 555 0100", "--result", "5001"]),
        start("1", &["--peer", "east.*"]),
        start("3", &["--result", "error"]),
    ];
    let fifth = gateway.files.output(&["trace", "--admin", &gateway.admin.to_string()]);
    assert_says(fifth, 2, &["4 traces are running"]);

    let mut client = gateway.client("icscf");
    for user in [BOB, NOBODY, ALICE, "sip:+1-555-0100@x;user=phone"] {
        client.ask(command::LOCATION_INFO, user).unwrap();
    }
    let malformed = client.request(command::USER_AUTHORIZATION, BOB, |uar| _ = uar.raw(&[0; 8]));
    client.exchange(&malformed).unwrap();
    let [bob, nobody, alice, number, refused] = [
        "LIR sip:bob@ims.example.org  icscf > west (west)  2001 SUCCESS",
        "LIR sip:nobody@ims.example.org  icscf > the gateway  5001 USER_UNKNOWN",
        "LIR sip:alice@ims.example.org  icscf > east (east)  2001 SUCCESS",
        "LIR sip:+1-555-0100@x;user=phone  icscf > the gateway  5001 USER_UNKNOWN",
        "UAR sip:bob@ims.example.org  icscf > the gateway  5014 INVALID_AVP_LENGTH \"an AVP's length is wrong\"",
    ];
    let expected = [vec![bob, refused], vec![number], vec![alice], vec![nobody, number, refused]];
    assert_eq!(traces.map(|trace| gists(trace.finish())), expected);

    let threads = || std::fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap().flatten();
    let is_tracing = |thread: std::fs::DirEntry| {
        std::fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"dgw-trace\n")
    };
    wait_until("tracing has ended", || !threads().any(is_tracing));
}

#[test]
fn a_trace_shows_a_server_that_was_silent() {
    let (silent, spare) = (
        Hss::with(TcpListener::bind(any_port()).unwrap(), &host("mute"), Arc::new(|_, _, _| ())).unwrap(),
        hss("spare"),
    );
    let servers = pools(&[("east", "mute", silent.address), ("east", "spare", spare.address)]);
    let gateway = Gateway::start(
        &format!("[timers]\nattempt = '100ms'\n{ON_LOOPBACK}{servers}"),
        &format!("{ALICE},east"),
    );
    gateway.wait_for("dgw_peer_up", 2);
    let trace = Trace::start(&gateway, &["--brief", "--count", "2"]);
    gateway.client("icscf").ask(command::LOCATION_INFO, ALICE).unwrap();
    let expected = ["mute (east)  sent elsewhere (timeout)", "spare (east)  2001 SUCCESS"];
    assert_eq!(gists(trace.finish()), expected.map(|end| format!("LIR {ALICE}  icscf > {end}")));
}

#[test]
fn the_sample_subscriber_gets_a_vector_whose_keys_only_its_asker_sees() {
    let files = Files::new("", "");
    for name in ["dgw.toml", "locations.csv", "subscribers.csv"] {
        let text = std::fs::read_to_string(crate::support::top().join("config").join(name)).unwrap();
        // Free ports to listen on, and a port that nobody has for the HSSs.
        let ports = [(":3868", ":0"), (":9868", ":0"), (":3871", ":1"), (":3872", ":1"), (":3873", ":1")];
        files.write(name, ports.iter().fold(text, |text, (old, new)| text.replace(old, new)));
    }
    let gateway = Gateway::launch(files.into(), None, |command| _ = command.env("DGW_LOG", "trace"));
    let (text, json) =
        (Trace::start(&gateway, &["--count", "1"]), Trace::start(&gateway, &["--count", "1", "--json"]));
    let (code, answer) = outcome(dgw(&[
        "send",
        &gateway.addresses[0].to_string(),
        "mar",
        "--user-name",
        "001010000000001@ims.example.org",
        "--show-keys",
    ]));
    let (text, json) = (text.finish(), json.finish());
    assert!(
        code == 0
            && text.contains("    Confidentiality-Key: (16 bytes, masked)\n")
            && text.contains("(local)"),
        "{answer}{text}"
    );
    for name in ["SIP-Authorization", "Confidentiality-Key", "Integrity-Key"] {
        let key = answer.split(&format!("{name}: 0x")).nth(1).unwrap().lines().next().unwrap();
        assert!(![&text, &json, &gateway.log()].iter().any(|seen| seen.contains(key)), "{name}");
    }
}

#[test]
fn send_makes_each_command_by_its_grammar_and_takes_avps() {
    let (server, requests) = recording_hss(TcpListener::bind(any_port()).unwrap(), "east");
    let send = |arguments: &[&str]| {
        dgw(&[&["send", &server.address.to_string(), "--identity", ALICE], arguments].concat())
    };
    for command in ["UAR", "SAR", "LIR", "MAR", "RTR", "PPR"] {
        assert_says(
            send(&[command]),
            0,
            &[&format!("{}A  application cx", &command[..2]), "Result-Code: 2001 SUCCESS"],
        );
        assert_eq!(
            dgw::cx::check(&dgw::wire::Message::known(&requests.recv().unwrap())),
            Ok(()),
            "{command}"
        );
    }
    let (code, text) = outcome(send(&[
        "SAR",
        "-v",
        "--avp",
        "Server-Assignment-Type=user_deregistration",
        "--avp",
        "Proxy-Info/Proxy-Host=edge",
        "--avp",
        "proxy-info/Proxy-State=0x00ff",
    ]));
    let added = "  Server-Assignment-Type: 5 USER_DEREGISTRATION\n  Proxy-Info:\n    Proxy-Host: edge\n    Proxy-State: 0x00ff\n";
    assert!(
        code == 0 && text.contains(added) && text.matches("Server-Assignment-Type").count() == 1,
        "{text}"
    );
    assert_says(send(&["SAR", "--avp", "Colour=1"]), 2, &["\"Colour\" is not known"]);
    assert_says(send(&["CCR"]), 2, &["not a command of Cx"]);
}

#[test]
fn send_says_why_it_has_no_success() {
    let gateway = Gateway::start(&ON_LOOPBACK.replace("'*'", "'cscf*'"), &locations(0)[..14]);
    let mute = Hss::with(TcpListener::bind(any_port()).unwrap(), "mute", Arc::new(|_, _, _| ())).unwrap();
    let send = |address: std::net::SocketAddr, more: &[&str]| {
        dgw(&[&["send", &address.to_string(), "LIR", "--identity", ALICE], more].concat())
    };
    assert_says(send(gateway.addresses[0], &["--origin-host", "cscf"]), 1, &["5001 USER_UNKNOWN"]);
    assert_says(
        send(gateway.addresses[0], &[]),
        2,
        &["does not let dgw-send.ims.example.org in", "3010 UNKNOWN_PEER"],
    );
    assert_says(send(mute.address, &["--timeout", "500ms"]), 2, &["no answer came in 500ms"]);
}

#[test]
fn decode_reads_hex_and_files_and_says_what_is_missing() {
    let files = Files::new("", "");
    let request = Peer::new(std::io::empty(), "c")
        .unwrap()
        .request(command::LOCATION_INFO, ALICE, |lir| _ = lir.put(id::USER_PASSWORD, "hunter2"));
    let (hex, path) = (HEXLOWER.encode(&request), files.path("input").display().to_string());
    let expected = [
        "LIR  application cx  flags RP--",
        "  Public-Identity: sip:alice@",
        "User-Password: (7 bytes, masked)",
    ];
    assert_says(dgw(&["decode", &hex]), 0, &expected);
    assert_says(dgw(&["decode", "--show-keys", &hex[..8], &hex[8..]]), 0, &["hunter2"]);
    for content in
        [request.clone(), format!("\u{feff}{hex}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        files.write("input", content);
        assert_says(dgw(&["decode", &path]), 0, &expected);
    }
    assert_says(
        dgw(&["decode", &hex, &hex[..50]]),
        2,
        &[expected[0], &format!("it has 25 of {} bytes", request.len())],
    );
    assert_says(dgw(&["decode", "0200001400"]), 2, &["version 2"]);
    assert_says(dgw(&["decode", "gone.pcap"]), 2, &["gone.pcap: No such file"]);
}

#[test]
fn a_trace_needs_neither_a_sound_file_nor_an_asker_that_waits() {
    let mute =
        Hss::with(TcpListener::bind(any_port()).unwrap(), &host("mute"), Arc::new(|_, _, _| ())).unwrap();
    let config =
        format!("[timers]\nrequest = '1s'\n{ON_LOOPBACK}{}", pools(&[("east", "mute", mute.address)]));
    let gateway = Gateway::start(&config, &format!("{ALICE},east"));
    gateway.wait_for("dgw_peer_up", 1);
    gateway.files.set_config("oops");
    assert!(!gateway.reload() && gateway.metric("dgw_last_reload_refused") == 1);
    let (trace, mut client) = (Trace::start(&gateway, &["--brief", "--count", "1"]), gateway.client("icscf"));
    let request = client.request(command::LOCATION_INFO, ALICE, |_| ());
    client.send(&request).unwrap();
    drop(client);
    assert!(trace.finish().contains("the gateway (east)  3002 UNABLE_TO_DELIVER \"no answer came in time\""));
}
