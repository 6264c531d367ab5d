//! Input past each stated limit, to a program whose memory and CPU time are capped. If it kept all that it
//! is given, or took long over it, the kernel would end it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;

use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::lab::{Hss, Peer, REALM};
use dgw::wire::{Builder, Header, Message, application, command, flag, id, result};

use crate::support::gateway::{Files, Gateway, ON_LOOPBACK, PROGRAM};
use crate::support::{ALICE, BOB, NOBODY, any_port, host, locations, pools, result_of, sim, wait_until};
use crate::{assert_closed, assert_says, hss, server_of};

const CAPS: [&str; 2] = ["--data=250000000", "--cpu=20"];
/// More than the cap.
const FLOOD: usize = 400 << 20;
const BUILTIN: &str = "[[pool]]\nname = 'local'\nbuiltin = true\n";

fn cap(command: &mut Command, more: &[&str]) {
    let mut capped = Command::new("prlimit");
    capped.args(CAPS).args(more).arg(command.get_program()).args(command.get_args());
    *command = capped;
}

/// With `east` and a working `west`. `config` follows `[node]`.
fn capped(config: &str, east: &Hss, more: &[&str]) -> (Gateway, Hss) {
    let west = hss("west");
    let servers = pools(&[("east", "east", east.address), ("west", "west", west.address)]);
    let files = Files::new(&format!("workers = 2\n{config}\n{ON_LOOPBACK}{servers}"), &locations(0));
    files.write("users.csv", sim::row("carol"));
    let gateway = Gateway::launch(files.into(), None, |command| cap(command, more));
    gateway.wait_for("dgw_peer_up", 2);
    (gateway, west)
}

fn answering(answer: impl Fn(Message, &mut Vec<u8>) + Send + Sync + 'static) -> Hss {
    let answer = move |_: &_, request: Message, out: &mut Vec<u8>| answer(request, out);
    Hss::with(TcpListener::bind(any_port()).unwrap(), &host("east"), Arc::new(answer)).unwrap()
}

/// Writes `piece` again and again. Returns false if the other end stops taking it.
fn flood(mut to: impl Write, start: &[u8], piece: &[u8]) -> bool {
    let piece = piece.repeat((1 << 16) / piece.len() + 1);
    to.write_all(start).is_ok() && (0..FLOOD / piece.len()).all(|_| to.write_all(&piece).is_ok())
}

fn silent(gateway: &Gateway) -> Peer {
    Peer::on_tcp(TcpStream::connect(gateway.addresses[0]).unwrap(), "late").unwrap()
}

#[test]
fn a_long_message_or_greeting_is_refused_by_its_header() {
    let east = hss("east");
    let (gateway, _west) = capped("", &east, &[]);
    let claiming = |len: u32, mut message: Vec<u8>| {
        message[1..4].copy_from_slice(&len.to_be_bytes()[1..]);
        message
    };
    let (mut client, mut stranger) = (gateway.client("icscf"), silent(&gateway));
    let request = claiming((1 << 20) + 4, client.request(command::LOCATION_INFO, ALICE, |_| ()));
    assert_eq!(result_of(&client.exchange(&request).unwrap()), result::INVALID_MESSAGE_LENGTH);
    assert_closed(&mut client);
    let cer = claiming((16 << 10) + 4, stranger.base_request(command::CAPABILITIES_EXCHANGE));
    assert!(!flood(&stranger.stream, &cer, &[0]));
    assert_eq!(server_of(&mut gateway.client("other"), BOB), host("west"));
}

#[test]
fn identities_nesting_vectors_and_contacts_are_bounded() {
    let east = hss("east");
    let (gateway, _west) = capped(&format!("{BUILTIN}[hss]\nfiles = 'users.csv'"), &east, &[]);
    let (mut client, carol) = (gateway.client("scscf"), "sip:carol@ims.example.org");
    let mut ask = |command, user: &str, more: &dyn Fn(&mut Builder)| {
        let request = client.request(command, user, more);
        client.exchange(&request).unwrap()
    };
    assert_eq!(
        result_of(&ask(command::LOCATION_INFO, &format!("{ALICE}{}", "g".repeat(1_000_000)), &|_| ())),
        5001
    );
    for (before, expected) in [(31, 2001), (32, 5001), (20_000, 5001)] {
        let others = |lir: &mut Builder| {
            _ = (0..before)
                .fold(lir, |lir, _| lir.put(id::PUBLIC_IDENTITY, NOBODY))
                .put(id::PUBLIC_IDENTITY, BOB)
        };
        assert_eq!(result_of(&ask(command::LOCATION_INFO, NOBODY, &others)), expected);
    }

    let levels = (1..=100_000_u32)
        .rev()
        .map(|level| [(id::PROXY_INFO as u32).to_be_bytes(), (level * 8).to_be_bytes()]);
    let nest: Vec<u8> = levels.flatten().flatten().collect();
    assert_eq!(result_of(&ask(command::LOCATION_INFO, BOB, &|lir| _ = lir.raw(&nest))), 2001);
    assert_eq!(result_of(&ask(command::LOCATION_INFO, carol, &|lir| _ = lir.raw(&nest))) / 1000, 5);

    let restoration = |sar: &mut Builder| {
        dgw::cx::feature::write(sar, dgw::cx::feature::RESTORATION);
        sar.group(id::SCSCF_RESTORATION_INFO, |info| {
            info.put(id::USER_NAME, &carol[4..]);
            info.group(id::RESTORATION_INFO, |one| {
                _ = one.put(id::PATH, "p").put(id::CONTACT, [b'c'; 17 << 10])
            });
        });
    };
    assert_eq!(result_of(&ask(command::SERVER_ASSIGNMENT, carol, &restoration)), 5008);
    let greedy = format!("SIP-Number-Auth-Items={}", u32::MAX);
    let mut send = Command::new(PROGRAM);
    send.args(["send", &gateway.addresses[0].to_string(), "MAR", "--identity", carol, "--avp", &greedy]);
    assert_says(send.output().unwrap(), 0, &["SIP-Number-Auth-Items: 16\n"]);
}

#[test]
fn requests_for_a_silent_server_and_answers_for_a_deaf_client_are_bounded() {
    let east = answering(|_, _| ());
    let (gateway, _west) = capped("[timers]\nattempt = '50s'\nrequest = '50s'", &east, &[]);
    let (mut client, mut deaf) = (gateway.client("icscf"), gateway.client("deaf"));
    let long =
        client.request(command::SERVER_ASSIGNMENT, ALICE, |sar| _ = sar.put(id::USER_DATA, [0; 1 << 19]));
    assert!(flood(&client.stream, &[], &long));
    assert_eq!(result_of(&client.receive().unwrap()), result::TOO_BUSY);
    assert_eq!(gateway.metric("dgw_open_requests"), 64, "32 MiB of them");

    deaf.stream.set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let echoed =
        deaf.request(command::LOCATION_INFO, NOBODY, |lir| _ = lir.put(id::PROXY_INFO, [0; 1 << 15]));
    assert!(!flood(&deaf.stream, &[], &echoed));
    assert_eq!(server_of(&mut gateway.client("other"), BOB), host("west"));
}

#[test]
fn a_peers_redirects_are_kept_up_to_the_limit() {
    let slf = answering(|request, out| {
        Builder::append(out, request.header.answer(3006), |answer| {
            answer.u32(id::RESULT_CODE, 3006).put(id::REDIRECT_HOST, format!("aaa://{}", host("west")));
            answer.u32(id::REDIRECT_HOST_USAGE, 6).u32(id::REDIRECT_MAX_CACHE_TIME, 999);
        });
    });
    let (gateway, _west) = capped("[[route]]\npool = 'east'", &slf, &[]);
    let plan = Plan {
        pace: Pace::Open(200),
        users: 0..70_000,
        requests: 70_000,
        is_sequence: true,
        ..Plan::default()
    };
    let mut generator = Generator::connect(gateway.addresses[0], &plan).unwrap();
    for _ in 0..2 {
        assert_eq!(generator.run(&plan, &Progress::default()).unwrap().with_result(2001), 70_000);
    }
    assert_eq!(slf.requests(), 2 * 70_000 - 65_536);
}

#[test]
fn the_longest_idle_sessions_are_forgotten() {
    let east = hss("east");
    let (gateway, _west) = capped("[limits]\nsessions = 1000", &east, &[]);
    let mut client = gateway.client("pgw");
    let mut ask = |session: u32, number: u32| {
        let header = Header {
            flags: flag::REQUEST | flag::PROXIABLE,
            command: command::CREDIT_CONTROL,
            application: application::GX,
            ..Header::default()
        };
        let request = Builder::message(header, |ccr| {
            ccr.put(id::SESSION_ID, session.to_string()).put(id::DESTINATION_REALM, REALM);
            ccr.u32(id::CC_REQUEST_TYPE, number + 1).u32(id::CC_REQUEST_NUMBER, number);
            (number == 0).then(|| ccr.put(id::USER_NAME, ALICE));
        });
        result_of(&client.exchange(&request).unwrap())
    };
    assert!((0..2000).all(|session| ask(session, 0) == 2001));
    assert_eq!([ask(1999, 1), ask(1501, 1), ask(999, 1)], [2001, 2001, result::UNKNOWN_SESSION_ID]);
}

#[test]
fn peers_cannot_make_series_without_end() {
    let east = answering(|request, out| {
        let odd = request.header.end_to_end.wrapping_mul(7919);
        Builder::append(out, request.header.answer(2001), |answer| _ = answer.u32(id::RESULT_CODE, odd));
    });
    let (gateway, _west) = capped("[[route]]\npool = 'east'", &east, &[]);
    let after = |numbers: std::ops::Range<u32>| {
        for number in numbers {
            let mut client = gateway.client(&format!("cscf{number}"));
            let request = client.request(command::LOCATION_INFO, ALICE, |_| ());
            for (application, command) in [(application::CX, 1000 + number), (1000 + number, 302)] {
                let header =
                    Header { application, command, end_to_end: number, ..Message::known(&request).header };
                client.exchange(&Builder::message(header, |copy| _ = copy.raw(&request[20..]))).unwrap();
            }
        }
        gateway
            .metrics_like("dgw_peer_requests_total")
            .lines()
            .chain(gateway.metrics_like("dgw_answers_total").lines())
            .count()
    };
    assert_eq!([after(1..150), after(150..500)], [2 * 101 + 2; 2]);
    assert_eq!(gateway.metric("dgw_peer_requests_total *"), 2 * 399);
}

#[test]
fn a_trace_that_is_not_read_counts_what_it_misses() {
    let east = hss("east");
    let (gateway, _west) = capped("", &east, &[]);
    let mut trace = TcpStream::connect(gateway.admin).unwrap();
    write!(trace, "GET /api/v1/trace HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n", gateway.token()).unwrap();
    gateway.wait_for_log("starts a trace");
    let mut client = gateway.client("icscf");
    let long = client.request(command::LOCATION_INFO, NOBODY, |lir| _ = lir.put(id::USER_DATA, [0; 1 << 19]));
    assert!((0..FLOOD >> 19).all(|_| client.exchange(&long).is_ok()));
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(trace)).take(1000).map(Result::unwrap);
    assert!(lines.any(|line| line.starts_with("{\"missed\":") && line != "{\"missed\":0}"));
}

#[test]
fn the_api_takes_no_endless_head_body_or_silence() {
    let east = hss("east");
    let (gateway, _west) = capped("[store]", &east, &[]);
    let connect = || TcpStream::connect(gateway.admin).unwrap();
    let put = format!(
        "PUT /api/v1/locations/a@b HTTP/1.1\r\nAuthorization: Bearer {}\r\nContent-Type: application/json\r\n",
        gateway.token()
    );
    assert!(!flood(connect(), put.as_bytes(), b"a"));
    assert!(!flood(connect(), format!("{put}Content-Length: {FLOOD}\r\n\r\n").as_bytes(), b" "));

    // The next is served only once the first of these has been closed.
    let idle: Vec<_> = (0..512).map(|_| connect()).collect();
    assert_eq!(server_of(&mut gateway.client("icscf"), BOB), host("west"));
    assert_eq!(gateway.get("/healthz").0, 200);
    idle[0].set_nonblocking(true).unwrap();
    assert!((&idle[0]).read(&mut [0]).is_ok());
}

#[test]
fn a_flood_of_connections_and_peers_that_trickle_harm_no_link() {
    // The first runs into `connections`, and the second out of descriptors.
    for (limit, descriptors) in [(50, "--nofile=4096"), (4096, "--nofile=200")] {
        let east = hss("east");
        let config = format!(
            "[limits]\nconnections = {limit}\n[timers]\nhandshake = '2s'\n{BUILTIN}[hss]\nfiles = 'users.csv'"
        );
        let (gateway, _west) = capped(&config, &east, &[descriptors]);
        let (mut client, mut slow, mut slower) =
            (gateway.client("icscf"), gateway.client("slow"), silent(&gateway));
        let (request, cer) = (
            slow.request(command::LOCATION_INFO, BOB, |_| ()),
            slower.base_request(command::CAPABILITIES_EXCHANGE),
        );
        let mut crowd: Vec<_> = (0..300).map(|_| silent(&gateway)).collect();
        wait_until("the excess is closed", || gateway.metric("dgw_refused_connections_total") >= 100);
        for (index, byte) in request.iter().enumerate() {
            slow.send(&[*byte]).unwrap();
            let _ = slower.send(cer[..cer.len() - 1].get(index..=index).unwrap_or_default());
            assert_eq!(server_of(&mut client, BOB), host("west"));
        }
        assert_eq!(result_of(&slow.receive().unwrap()), 2001);
        // The built-in HSS opens its database only now, and a reload its files.
        assert_eq!(
            result_of(&client.ask(command::USER_AUTHORIZATION, "sip:carol@ims.example.org").unwrap()),
            2001
        );
        assert!(gateway.reload());
        crowd.iter_mut().chain([&mut slower]).for_each(assert_closed);
        wait_until("there is room again", || Peer::connect(gateway.addresses[0], "newcomer").is_ok());
    }
}

#[test]
fn few_strangers_are_heard_at_once() {
    let files = Files::new("[timers]\nhandshake = '50s'\n[[listen]]\naddress = '127.0.0.1:0'", "");
    let gateway = Gateway::launch(files.into(), None, |command| cap(command, &[]));
    let _strangers: Vec<_> = (0..100).map(|_| silent(&gateway)).collect();
    gateway.wait_for("dgw_refused_connections_total", 100 - 16);
}

#[test]
fn at_a_rate_that_is_out_of_reach_bench_still_reads_answers_and_ends() {
    let east = hss("east");
    let mut bench = Command::new(PROGRAM);
    bench.args(["bench", &east.address.to_string()]);
    cap(&mut bench, &[]);
    let flags = ["--json", "--peers", "1", "--rate", "4000000000", "--duration", "300ms"];
    let output = bench.args(flags).output().unwrap();
    let report: serde_json::Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let [sent, answered, lost] = ["sent", "answered", "lost"].map(|key| report[key].as_u64().unwrap());
    assert!(answered != 0 && sent == answered + lost, "{report}");
}

#[test]
fn an_endless_file_is_refused() {
    let files = Files::new(BUILTIN, "");
    let spt = "<SPT><Group>0</Group><Method>A</Method></SPT>";
    for (arguments, start, piece, cause) in [
        ("import -c dgw.toml", "identity,pool\n\"", "a\n", "stdin:2: the row is longer than 1 MiB"),
        ("import -c dgw.toml", "{\"identity\": \"", "a", "stdin:1: the row is longer than 1 MiB"),
        ("hss import -c dgw.toml", "impi,impu,password\n", ",", "stdin:2: the row is longer than 1 MiB"),
        ("hss import -c dgw.toml", "[", " ", "longer than 64 MiB"),
        ("hss import -c dgw.toml", "[[subscription]]\n", "# a\n", "longer than 64 MiB"),
        ("hss import -c dgw.toml", "<TriggerPoint>", spt, "longer than 64 MiB"),
        ("run -c", "", "# a\n", "longer than 64 MiB"),
    ] {
        let mut command = Command::new(PROGRAM);
        cap(command.args(arguments.split(' ')).arg("/dev/stdin"), &[]);
        command.current_dir(files.folder());
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        assert!(!flood(child.stdin.take().unwrap(), start.as_bytes(), piece.as_bytes()), "{start}");
        assert_says(child.wait_with_output().unwrap(), if start.is_empty() { 2 } else { 1 }, &[cause]);
    }
}

#[test]
fn a_file_with_too_much_of_anything_is_refused() {
    let each = |count: usize, piece: &str| {
        (0..count).map(|n| piece.replace('#', &n.to_string())).collect::<String>()
    };
    let subscription = |privates, publics| {
        let privates = each(privates, "{ impi = 'a#@x' },");
        format!(
            "[[subscription]]\nprivates = [{privates}]\nsets = [{{ impu = [{}] }}]",
            each(publics, "'sip:a#@x',")
        )
    };
    let members = each(65, "[[peer]]\nhost = 'h#'\n")
        + &format!("[[pool]]\nname = 'p'\nmembers = [{}]", each(65, "{ peer = 'h#' },"));
    let laughs =
        "<!DOCTYPE a [<!ENTITY e 'ha'>".to_owned() + &each(9, "<!ENTITY e# '&e;&e;&e;'>") + "]><a>&e8;</a>";
    for (config, command, content, cause) in [
        (each(4097, "[[pool]]\nname = 'p#'\nbuiltin = true\n"), "import", String::new(), "4096"),
        (members, "import", String::new(), "64"),
        (
            BUILTIN.into(),
            "import",
            each(500_000, "sip:a#-!a!@x,local\n"),
            "input:10001: there are more than 10000",
        ),
        (
            BUILTIN.into(),
            "hss import",
            each(
                200_000,
                "{\"privates\": [{\"impi\": \"a#@x\"}], \"sets\": [{\"impu\": \"sip:a#-!a!@x\"}]}\n",
            ),
            "input:10001: there are more than 10000",
        ),
        (BUILTIN.into(), "import", "sip:a!(((a{99}){99}){99}){99}!@x,local".into(), "size limit"),
        (BUILTIN.into(), "import", format!("sip:{}@x,local", "a".repeat(250)), "255"),
        (BUILTIN.into(), "hss import", subscription(33, 1), "32"),
        (BUILTIN.into(), "hss import", subscription(1, 257), "256"),
        (BUILTIN.into(), "hss import", "[".repeat(1 << 20), "input:1"),
        (
            BUILTIN.into(),
            "hss import",
            format!("<ServiceProfile>{}</ServiceProfile>", " ".repeat(128 << 10)),
            "128 KiB",
        ),
        (BUILTIN.into(), "hss import", "<Extension>".repeat(10_000), "nested too deeply"),
        (
            BUILTIN.into(),
            "hss import",
            format!("<a xmlns:v='{}'>{}", "u".repeat(60_000), "<v:a/>".repeat(11_000)),
            "one that is too long",
        ),
        (BUILTIN.into(), "hss import", laughs, "DOCTYPE"),
    ] {
        let files = Files::new(&config, "");
        files.write("input", content);
        let mut command = files.command(&command.split(' ').collect::<Vec<_>>());
        cap(command.arg(files.path("input")), &[]);
        assert_says(command.output().unwrap(), if config == BUILTIN { 1 } else { 2 }, &[cause]);
    }
}
