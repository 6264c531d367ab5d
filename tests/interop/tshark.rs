//! Wireshark's decoders as judges of what the gateway sends.

use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use dgw::lab::{Peer, REALM};
use dgw::wire::{Builder, HEADER_LEN, Header, Message, application, command, flag, id, result};
use nix::sys::signal::Signal;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::network::{HOMES, assert_each_user_is_served, proxy_to, rig_for};
use crate::rivals::process::{has_program, output_of};
use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::trace::Trace;
use crate::support::{ALICE, BOB, NOBODY, any_port, host, locations, pools, recording_hss, result_of};
use crate::tap::Tap;

const PROGRAM: &str = "tshark";
const COMPLAINT: &str = r#"(_ws.malformed || _ws.expert.severity >= "Warning" || diameter.avp.unknown)"#;
/// The link type of a capture whose packets are bare messages.
const MESSAGES: DataLink = DataLink::USER0;
const SETTINGS: [&str; 3] = [
    r#"uat:user_dlts:"User 0 (DLT=147)","diameter","0","","0","""#,
    "ip.check_checksum:TRUE",
    "tcp.check_checksum:TRUE",
];

/// What tshark prints, given these arguments.
fn tshark(datalink: DataLink, packets: &[Vec<u8>], arguments: &[&str]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer =
        PcapWriter::with_header(&file, PcapHeader { datalink, ..PcapHeader::default() }).unwrap();
    for (packet, time) in packets.iter().zip(0..) {
        writer
            .write_packet(&PcapPacket::new(Duration::from_millis(time), packet.len() as u32, packet))
            .unwrap();
    }
    let mut command = Command::new(PROGRAM);
    command
        .args(["-n", "-d", "tcp.port==1-65535,diameter", "-r"])
        .arg(file.path())
        .args(SETTINGS.map(|setting| format!("-o{setting}")));
    output_of(command.args(arguments))
}

/// Checks that tshark has no complaint about any packet, and that so many match the filter `sound`.
#[track_caller]
fn assert_decoded(datalink: DataLink, packets: &[Vec<u8>], sound: &str, count: usize) {
    let complaints = tshark(datalink, packets, &["-V", "-Y", COMPLAINT]);
    assert!(complaints.is_empty(), "{complaints}");
    let matches = tshark(datalink, packets, &["-Y", sound]).lines().count();
    assert_eq!(matches, count, "of these packets:\n{}", tshark(datalink, packets, &[]));
}

#[track_caller]
fn assert_messages_decoded(messages: &[Vec<u8>]) {
    assert_decoded(MESSAGES, messages, "diameter.Origin-Host", messages.len());
}

/// Sends each request, checks its result, and returns the answers.
#[track_caller]
fn answers(client: &mut Peer, cases: impl IntoIterator<Item = (u32, Vec<u8>)>) -> Vec<Vec<u8>> {
    let (expected, requests): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let answers: Vec<_> = requests.iter().map(|request| client.exchange(request).unwrap()).collect();
    assert_eq!(answers.iter().map(|answer| result_of(answer)).collect::<Vec<_>>(), expected);
    answers
}

fn without(message: &[u8], unwanted: id::Id) -> Vec<u8> {
    let message = Message::known(message);
    Builder::message(message.header, |out| {
        message.avps().flatten().filter(|avp| avp.id != unwanted).for_each(|avp| _ = out.raw(avp.raw));
    })
}

fn with(message: &[u8], id: id::Id, data: impl AsRef<[u8]>) -> Vec<u8> {
    Builder::message(Message::known(message).header, |out| _ = out.raw(&message[HEADER_LEN..]).put(id, data))
}

fn with_flags(message: &[u8], flags: u8) -> Vec<u8> {
    [&message[..4], &[flags], &message[5..]].concat()
}

/// `message` with bytes at its end that its length counts.
fn with_tail(message: &[u8], tail: &[u8]) -> Vec<u8> {
    let len = (message.len() + tail.len()) as u32;
    [&message[..1], &len.to_be_bytes()[1..], &message[4..], tail].concat()
}

/// The header of a User-Name that claims 64 bytes.
const CUT_AVP: [u8; 8] = [0, 0, 0, 1, 0x40, 0, 0, 64];

/// Ways to spoil a request of any application, each with the result that it earns.
fn spoiled(request: &[u8]) -> [(u32, Vec<u8>); 8] {
    let homeless = without(request, id::DESTINATION_REALM);
    [
        (result::UNABLE_TO_DELIVER, with(request, id::DESTINATION_HOST, host("absent"))),
        (result::REALM_NOT_SERVED, with(&homeless, id::DESTINATION_REALM, "elsewhere.example")),
        (result::LOOP_DETECTED, with(request, id::ROUTE_RECORD, host("dra"))),
        (result::INVALID_HDR_BITS, with_flags(request, flag::REQUEST | flag::PROXIABLE | flag::ERROR)),
        (result::MISSING_AVP, homeless),
        (result::AVP_OCCURS_TOO_MANY_TIMES, with(request, id::DESTINATION_REALM, REALM)),
        (result::INVALID_AVP_LENGTH, with_tail(request, &CUT_AVP)),
        (result::INVALID_MESSAGE_LENGTH, with_tail(request, &[0])),
    ]
}

/// The first CCR of a Gx session.
fn ccr(client: &mut Peer, user: &str) -> Vec<u8> {
    const INITIAL_REQUEST: u32 = 1;
    const END_USER_SIP_URI: u32 = 2;
    let number = client.next_number();
    let header = Header {
        flags: flag::REQUEST | flag::PROXIABLE,
        command: command::CREDIT_CONTROL,
        application: application::GX,
        hop_by_hop: number,
        end_to_end: number,
    };
    Builder::message(header, |ccr| {
        client.identity.write(ccr.put(id::SESSION_ID, format!("{};{number}", client.identity.host)));
        ccr.u32(id::AUTH_APPLICATION_ID, application::GX).put(id::DESTINATION_REALM, REALM);
        ccr.u32(id::CC_REQUEST_TYPE, INITIAL_REQUEST).u32(id::CC_REQUEST_NUMBER, 0);
        ccr.group(id::SUBSCRIPTION_ID, |group| {
            group.u32(id::SUBSCRIPTION_ID_TYPE, END_USER_SIP_URI).put(id::SUBSCRIPTION_ID_DATA, user);
        });
    })
}

/// A gateway that takes this action, and whose HSSs it is not linked to.
fn lone_gateway(action: &str, config: &str) -> Gateway {
    let pools = HOMES.map(|(_, home)| {
        let hss = host(home);
        format!(
            "[[peer]]\nhost = '{hss}'\nallow = '127.0.0.1'\n\
             [[pool]]\nname = '{home}'\nmembers = [{{ peer = '{hss}' }}]\n"
        )
    });
    let config = format!("{ON_LOOPBACK}{}[[route]]\naction = '{action}'\n{config}", pools.concat());
    Gateway::start(&config, &locations(0))
}

#[test]
fn tshark_does_complain_of_a_broken_or_unknown_avp() {
    if !has_program(PROGRAM) {
        return;
    }
    let request =
        Peer::new(std::io::empty(), &host("cscf")).unwrap().request(command::LOCATION_INFO, ALICE, |_| ());
    let faulty = [
        with_tail(&request, &CUT_AVP),
        with(&request, id::id(0, 0xff_fff0), "?"),
        with(&request, id::RESULT_CODE, [0; 3]),
    ];
    assert_eq!(tshark(MESSAGES, &faulty, &["-Y", COMPLAINT]).lines().count(), faulty.len());
}

#[test]
fn a_links_own_messages_are_decoded() {
    if !has_program(PROGRAM) {
        return;
    }
    let listener = TcpListener::bind(any_port()).unwrap();
    let dial = pools(&[("east", "east", listener.local_addr().unwrap())]);
    let gateway =
        Gateway::start(&format!("{ON_LOOPBACK}{dial}[timers]\nwatchdog = '1s'\n"), "identity,pool\n");
    let stranger = || Peer::on_tcp(TcpStream::connect(gateway.addresses[0]).unwrap(), &host("cscf")).unwrap();
    let mut client = stranger();
    let [cer, dwr, dpr] =
        [command::CAPABILITIES_EXCHANGE, command::DEVICE_WATCHDOG, command::DISCONNECT_PEER]
            .map(|command| client.base_request(command));
    let mut sent = answers(&mut client, [&cer, &dwr, &dpr].map(|request| (result::SUCCESS, request.clone())));

    let nameless = without(&cer, id::ORIGIN_HOST);
    for refusal in [
        (result::UNKNOWN_PEER, with(&nameless, id::ORIGIN_HOST, host("dra"))),
        (result::INVALID_AVP_VALUE, with(&nameless, id::ORIGIN_HOST, "not a name")),
        (result::MISSING_AVP, nameless),
        (result::INVALID_AVP_LENGTH, with_tail(&cer, &CUT_AVP)),
        (result::NO_COMMON_SECURITY, with(&cer, id::INBAND_SECURITY_ID, 1_u32.to_be_bytes())),
    ] {
        sent.extend(answers(&mut stranger(), [refusal]));
    }

    let mut server = Peer::on_tcp(listener.accept().unwrap().0, &host("east")).unwrap();
    for command in [command::CAPABILITIES_EXCHANGE, command::DEVICE_WATCHDOG, command::DISCONNECT_PEER] {
        if command == command::DISCONNECT_PEER {
            gateway.signal(Signal::SIGTERM);
        }
        let (request, mut answer) = (server.receive_any().unwrap(), Vec::new());
        assert_eq!(Message::known(&request).header.command, command);
        <Peer>::base_answer(&server.identity, &Message::known(&request), &mut answer);
        server.send(&answer).unwrap();
        sent.push(request);
    }
    assert_messages_decoded(&sent);
}

#[test]
fn errors_for_cx_and_gx_are_decoded() {
    if !has_program(PROGRAM) {
        return;
    }
    let gateway = lone_gateway("proxy", "");
    let mut client = gateway.client("cscf");
    let mut cases = Vec::new();
    for command in [command::LOCATION_INFO, command::MULTIMEDIA_AUTH] {
        let mut request = |user| client.request(command, user, |_| ());
        let anonymous = without(&without(&request(ALICE), id::PUBLIC_IDENTITY), id::USER_NAME);
        cases.extend(spoiled(&request(ALICE)));
        cases.extend([
            (result::UNABLE_TO_DELIVER, request(ALICE)),
            (result::ERROR_USER_UNKNOWN, request(NOBODY)),
            // Failed-AVP is a copy, and tshark warns of any empty AVP. So this identity is not empty.
            (result::INVALID_AVP_VALUE, with(&anonymous, id::PUBLIC_IDENTITY, b"sip:\xff@example.org")),
            (result::MISSING_AVP, anonymous),
        ]);
    }
    cases.extend(spoiled(&ccr(&mut client, ALICE)));
    cases.push((result::MISSING_AVP, without(&ccr(&mut client, ALICE), id::SUBSCRIPTION_ID)));
    cases.push((result::USER_UNKNOWN, ccr(&mut client, NOBODY)));
    assert_messages_decoded(&answers(&mut client, cases));
}

#[test]
fn redirects_are_decoded() {
    if !has_program(PROGRAM) {
        return;
    }
    let redirects = ["", "redirect_cache = '1h'"].map(|cache| {
        let gateway = lone_gateway("redirect", &format!("[locator]\nfiles = 'locations.csv'\n{cache}\n"));
        gateway.client("cscf").ask(command::USER_AUTHORIZATION, ALICE).unwrap()
    });
    assert_messages_decoded(&redirects);
    assert_eq!(
        tshark(
            MESSAGES,
            &redirects,
            &["-Tfields", "-ediameter.Result-Code", "-ediameter.Redirect-Max-Cache-Time"]
        ),
        "3006\t\n3006\t3600\n"
    );
}

#[test]
fn relayed_requests_and_answers_are_decoded() {
    if !has_program(PROGRAM) {
        return;
    }
    let mut sent = Vec::new();
    for (setting, offers_control, hides) in
        [("", false, false), ("overload_control = true", true, false), ("hide = '*'", false, true)]
    {
        let (hss, received) = recording_hss(TcpListener::bind(any_port()).unwrap(), "hss");
        let server =
            pools(&[("all", "hss", hss.address)]).replace("[[pool]]", &format!("{setting}\n[[pool]]"));
        let config = format!("{ON_LOOPBACK}{server}[[route]]\naction = 'proxy'\npool = 'all'\n");
        let gateway = Gateway::start(&config, "identity,pool\n");
        gateway.wait_for("dgw_peer_up", 1);
        let mut client = gateway.client("cscf");
        let requests = [client.request(command::MULTIMEDIA_AUTH, ALICE, |_| ()), ccr(&mut client, ALICE)];
        sent.extend(answers(&mut client, requests.map(|request| (result::SUCCESS, request))));
        for request in received.try_iter() {
            let relayed = Message::known(&request);
            assert_eq!(relayed.find(id::OC_SUPPORTED_FEATURES).is_some(), offers_control);
            assert_eq!(relayed.text(id::ORIGIN_HOST) != Some(&host("cscf")), hides);
            sent.push(request);
        }
    }
    assert_eq!(sent.len(), 12);
    assert_messages_decoded(&sent);
}

fn decodes_xdps_frames(is_v6: bool) {
    let Some(rig) = rig_for(PROGRAM) else { return };
    let rig = Rig { is_v6, ..rig };
    let servers = HOMES.map(|(_, home)| rig.hss(home));
    let redirect = "[[route]]\ncommand = 'LIR'\naction = 'redirect'\n";
    let gateway = rig.start(&[redirect, &proxy_to(&servers), &rig.fast_path()].concat(), &locations(0));
    let mut client = rig.client("cscf");
    wait_for_xdp(&gateway, 3);

    // The kernel leaves its checksums to veth, so the capture starts once all frames are XDP's.
    let taps = [&rig.clients, &rig.servers].map(|site| Tap::new(&site.namespace));
    assert_each_user_is_served(&mut client);
    let cases = [(result::REDIRECT_INDICATION, BOB), (result::ERROR_USER_UNKNOWN, NOBODY)]
        .map(|(result, user)| (result, client.request(command::LOCATION_INFO, user, |_| ())));
    answers(&mut client, cases);
    gateway.wait_for("dgw_requests_total xdp", 4);

    // Four requests and their answers on one link, and the two that are relayed on the other.
    let ip = if is_v6 { "ipv6" } else { r#"ip.checksum.status == "Good""# };
    let sound = format!(r#"diameter.Origin-Host && tcp.checksum.status == "Good" && {ip}"#);
    assert_decoded(DataLink::ETHERNET, &taps.map(|tap| tap.frames()).concat(), &sound, 12);
}

#[test]
fn xdps_frames_are_decoded_on_ipv4() {
    decodes_xdps_frames(false);
}

#[test]
fn xdps_frames_are_decoded_on_ipv6() {
    decodes_xdps_frames(true);
}

#[test]
fn a_traces_capture_opens_with_requests_and_answers_paired() {
    let Some(rig) = rig_for(PROGRAM) else { return };
    let servers = HOMES.map(|(_, name)| rig.hss(name));
    let gateway = rig.start(&(rig.fast_path() + &proxy_to(&servers)), &locations(0));
    let (mut client, path) = (rig.client("icscf"), gateway.files.path("trace.pcapng"));
    wait_for_xdp(&gateway, 3);
    let start = || Ok(Trace::start(&gateway, &["--count", "3", "--write", path.to_str().unwrap()]));
    let trace = rig.home.run(start).unwrap();
    assert_each_user_is_served(&mut client);
    let long =
        client.request(command::SERVER_ASSIGNMENT, ALICE, |sar| _ = sar.put(id::id(0, 25), [1; 300_000]));
    client.exchange(&long).unwrap();
    trace.finish();

    let read = |arguments: &[&str]| {
        output_of(Command::new(PROGRAM).args(["-n", "-2", "-r"]).arg(&path).args(arguments))
    };
    assert_eq!(read(&["-Y", &format!("frame.number <= 4 && {COMPLAINT}")]), "");
    let fields = [
        "frame.time_epoch",
        "exported_pdu.ipv4_src",
        "diameter.answer_in",
        "diameter.Result-Code",
        "frame.comment",
    ];
    let printed = read(&[&["-Tfields"][..], &fields.map(|field| ["-e", field]).concat()].concat());
    let rows: Vec<Vec<_>> = printed.lines().map(|line| line.split('\t').collect()).collect();
    assert_eq!(
        (rows.len(), &rows[0][1..4], &rows[1][1..4]),
        (6, &["10.77.1.2", "2", ""][..], &["10.77.1.1", "", "2001"][..])
    );
    assert!(rows[0][4].contains(&host("east")) && rows[0][4].ends_with("XDP"), "{printed}");
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    assert!((now - 3600.0..now).contains(&rows[0][0].parse().unwrap()));

    let decoded = output_of(Command::new(crate::support::gateway::PROGRAM).arg("decode").arg(&path));
    assert_eq!(decoded.matches("UAA  application cx").count(), 2);
}
