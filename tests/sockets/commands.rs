//! The subcommands other than `run`, and the files that ship with them.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use dgw::lab::Peer;
use dgw::wire::{command, id};
use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::support::gateway::{Files, PROGRAM};
use crate::support::{ALICE, BOB, NOBODY, any_port, locations, top};
use crate::{assert_says, east_and_west, outcome};

const POOLS: &str = "
    [fast_path]\ninterfaces = 'eth0'
    [[peer]]\nhost = 'h1'\n[[peer]]\nhost = 'h2'
    [[pool]]\nname = 'east'\nmembers = [{ peer = 'h1' }, { peer = 'h2', priority = 2 }]
    [[pool]]\nname = 'west'\nmembers = [{ peer = 'h2' }]
    [[route]]\nname = 'testers'\navps = [{ name = 'User-Name', prefix = 'test' }]\npool = 'west'
    [[route]]\ncommand = 'SAR'\naction = 'redirect'\n[[route]]";

fn files() -> Files {
    Files::new(
        POOLS,
        &(locations(0) + "imsi:00101*,west\nimsi:001010000000000-001010000000009,east\nsip:c-!.*!@x,west\n"),
    )
}

#[test]
fn check_passes_a_good_file_and_says_what_leaves_xdp() {
    assert_says(
        files().output(&["check"]),
        0,
        &["is valid", "5 locations", "route 1 (testers): the requests that it matches"],
    );
}

#[test]
fn check_and_run_name_the_file_the_line_and_the_fault() {
    for (files, parts) in [
        (Files::new("colour = 1", ""), ["dgw.toml:8: ", "unknown field `colour`"]),
        (Files::new(POOLS, "identity,pool\n\ntel:12x,east"), ["locations.csv:3: ", "not a number"]),
        (Files::new("[locator]\nfiles = 'gone.csv'", ""), ["gone.csv: ", "No such file"]),
    ] {
        assert_says(files.output(&["check"]), 1, &parts);
        assert_says(files.output(&["run"]), 2, &parts);
    }
}

#[test]
fn locate_prints_the_pool_and_then_the_row() {
    let files = files();
    for (identity, code, first, why) in [
        ("SIP:alice@IMS.example.org;x", 0, "east", "locations.csv:2"),
        ("imsi:001010000000009", 0, "east", "locations.csv:5"),
        ("001010000000010", 0, "west", "imsi:00101* at"),
        ("sip:c-1@x", 0, "west", "wildcarded row sip:c-!.*!@x"),
        ("tel:+1 555", 1, "unknown", "tel:+1555"),
    ] {
        let (actual, text) = outcome(files.output(&["locate", identity]));
        assert!(
            actual == code && text.lines().next() == Some(first) && text.contains(why),
            "{identity}: {text}"
        );
    }
}

#[test]
fn explain_takes_flags_hex_or_a_capture() {
    let files = files();
    let explain = |arguments: &[&str]| files.output(&[&["explain"], arguments].concat());
    assert_says(
        explain(&["--identity", ALICE]),
        0,
        &["route 3", "locations.csv:2", "h1, then h2", "path      XDP"],
    );
    assert_says(
        explain(&["--user-name", "tester@x"]),
        0,
        &["route 1 (testers)", "pool      west", "userspace: a rule"],
    );
    assert_says(explain(&["--identity", ALICE, "--realm", "x"]), 0, &["3003"]);
    assert_says(explain(&["--hex", "0100"]), 2, &["no whole Diameter request"]);

    let mut peer = Peer::new(std::io::empty(), "scscf").unwrap();
    let sar = peer.request(command::SERVER_ASSIGNMENT, BOB, |_| ());
    let hex: String = sar.iter().map(|byte| format!("{byte:02x} ")).collect();
    assert_says(
        explain(&["--hex", &hex]),
        0,
        &["SAR of application cx, from scscf", "redirect  aaa://h2", "XDP"],
    );

    let directed =
        peer.request(command::LOCATION_INFO, NOBODY, |lir| _ = lir.put(id::DESTINATION_HOST, "h1"));
    let stream = [peer.base_request(command::DEVICE_WATCHDOG), sar, directed].concat();
    let mut capture = PcapWriter::new(Vec::new()).unwrap();
    // Each segment is there twice.
    for (index, segment) in stream.chunks(100).enumerate().flat_map(|segment| [segment; 2]) {
        let (builder, mut frame) =
            (PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10; 4], [11; 4], 9), Vec::new());
        builder.tcp(999, 3868, index as u32 * 100, 1).write(&mut frame, segment).unwrap();
        capture.write_packet(&PcapPacket::new(Default::default(), frame.len() as u32, &frame)).unwrap();
    }
    files.write("in.pcap", capture.into_writer());
    let (_, text) = outcome(explain(&["--capture", files.path("in.pcap").to_str().unwrap()]));
    assert!(
        text.matches("request ").count() == 2 && text.contains("h1, which Destination-Host names"),
        "{text}"
    );
}

#[test]
fn bench_checks_every_answer() {
    let (gateway, _servers) = east_and_west("");
    let bench = |arguments: &[&str]| {
        let output = gateway.files.output(
            &[&["bench", &gateway.addresses[0].to_string(), "--json", "--users", "100"], arguments].concat(),
        );
        (output.status.code().unwrap(), serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap())
    };
    let (code, report) = bench(&["--requests", "3000", "--open", "8", "--mix", "register,lir"]);
    assert_eq!((code, &report["results"]["2001"], &report["misrouted"]), (0, &3000.into(), &0.into()));

    // The file now says otherwise than the gateway, which has not read it.
    gateway.files.write("locations.csv", locations(100).replace("east", "west"));
    let (code, report) = bench(&["--requests", "300", "--rate", "2000", "--origin-host", "paced{}"]);
    assert!(
        code == 1 && report["answered"] == 300 && (100..200).contains(&report["misrouted"].as_u64().unwrap()),
        "{report}"
    );
}

#[test]
fn the_load_generator_counts_lost_and_doubled_answers_and_a_stall_cannot_hide() {
    use dgw::lab::load::{Generator, Pace, Plan, Progress};
    let stall = std::time::Duration::from_millis(300);
    let answer = move |own: &_, request: dgw::wire::Message, out: &mut Vec<u8>| {
        let copies = match request.header.hop_by_hop {
            10 => 0,
            20 => 2,
            30 => (std::thread::sleep(stall), 1).1,
            _ => 1,
        };
        (0..copies).for_each(|_| dgw::lab::success(own, request, out, |_| ()));
    };
    let hss = dgw::lab::Hss::with(TcpListener::bind(any_port()).unwrap(), "hss", std::sync::Arc::new(answer))
        .unwrap();
    let plan = Plan { pace: Pace::Rate(1000.0), requests: 200, patience: stall * 6, ..Plan::default() };
    let report = Generator::connect(hss.address, &plan).unwrap().run(&plan, &Progress::default()).unwrap();
    assert_eq!((report.answered, report.lost, report.doubled), (199, 1, 1));
    assert!(report.latency_us.p50 > 100_000.0, "most requests fell due during the stall: {report}");
}

#[test]
fn a_reader_that_has_had_enough_is_no_failure_but_a_full_disk_is() {
    let files = files();
    for arguments in [&["manual"][..], &["completions", "bash"], &["check", "--config", "dgw.toml"]] {
        let run = |out: Stdio| {
            Command::new(PROGRAM).args(arguments).current_dir(files.folder()).stdout(out).output().unwrap()
        };
        let (_, unread) = std::io::pipe().unwrap();
        assert_eq!(outcome(run(unread.into())), (0, String::new()), "{arguments:?}");
        assert_says(run(File::create("/dev/full").unwrap().into()), 2, &["No space left"]);
    }
}

#[test]
fn doctor_takes_no_other_server_for_a_gateway() {
    let other = TcpListener::bind(any_port()).unwrap();
    let (files, address) = (files(), other.local_addr().unwrap());
    let config = std::fs::read_to_string(files.path("dgw.toml")).unwrap();
    files.write("dgw.toml", config.replace("127.0.0.1:0", &address.to_string()));
    std::thread::spawn(move || {
        let (stream, _) = other.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        (&stream).write_all(b"HTTP/1.0 200 OK\r\n\r\n{}").unwrap();
    });
    let (_, text) = outcome(files.output(&["doctor"]));
    assert!(text.contains("gives no gateway's status") && !text.contains("XDP has"), "{text}");
}

#[test]
fn the_demo_shows_who_went_where() {
    assert_says(
        Command::new(PROGRAM).arg("demo").output().unwrap(),
        0,
        &["2001 from hss-east", "2001 from hss-west", "0 lost", "XDP carried"],
    );
}

#[test]
fn the_sample_configuration_works_as_it_stands() {
    let locate = Command::new(PROGRAM)
        .args(["locate", "tel:+15550110042", "--config", "config/dgw.toml"])
        .current_dir(top())
        .output();
    assert_says(locate.unwrap(), 0, &["west\n", "tel:+1555011*"]);
}
