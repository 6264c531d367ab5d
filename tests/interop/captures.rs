//! Messages as other stacks sent them. They are kept beside the checkout, in `../shared/data`.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;

use dgw::lab::{Hss, Peer};
use dgw::wire::{Builder, HEADER_LEN, Header, Message, command, flag, id, result};

use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::{announce, any_port, host, recording_hss, result_of};

struct Capture {
    /// Its file and line.
    place: String,
    bytes: Vec<u8>,
}

impl Capture {
    fn message(&self) -> Message<'_> {
        Message::whole(&self.bytes).unwrap_or_else(|| panic!("{} is not one message", self.place))
    }
}

/// Those whose header is `wanted`, or `None` without the folder.
fn captures(wanted: impl Fn(Header) -> bool) -> Option<Vec<Capture>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    if !folder.exists() {
        announce("SKIPPED, for want of ../shared/data");
        return None;
    }
    let mut captures = Vec::new();
    for file in ["kamailio.tsv", "other-stacks.tsv"] {
        for (row, line) in std::fs::read_to_string(folder.join(file)).unwrap().lines().zip(1..).skip(1) {
            let hex = row.rsplit('\t').next().unwrap();
            let bytes = data_encoding::HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).unwrap();
            captures.push(Capture { place: format!("{file}:{line}"), bytes });
        }
    }
    captures.retain(|capture| wanted(capture.message().header));
    assert!(!captures.is_empty());
    Some(captures)
}

/// A gateway that passes every request to `hss` as to another agent, and so leaves its destination alone.
fn gateway_before(hss: &Hss) -> Gateway {
    let (name, address) = (host("hss"), hss.address);
    let config = format!(
        "{ON_LOOPBACK}[[peer]]\nhost = '{name}'\nconnect = '{address}'\n\
         [[pool]]\nname = 'next'\nagents = true\nmembers = [{{ peer = '{name}' }}]\n\
         [[route]]\nrealm = '*'\naction = 'proxy'\npool = 'next'\n"
    );
    let gateway = Gateway::start(&config, "identity,pool\n");
    gateway.wait_for("dgw_links", 1);
    gateway
}

fn listener() -> TcpListener {
    TcpListener::bind(any_port()).unwrap()
}

/// `answer` with the identifiers of `request`.
fn answer_to(request: &Message, answer: &Message) -> Vec<u8> {
    let Header { hop_by_hop, end_to_end, .. } = request.header;
    Builder::message(Header { hop_by_hop, end_to_end, ..answer.header }, |out| {
        out.raw(&answer.bytes()[HEADER_LEN..]);
    })
}

#[test]
fn every_message_parses() {
    for capture in captures(|_| true).unwrap_or_default() {
        assert_eq!(capture.message().check(), Ok(()), "{}", capture.place);
    }
}

#[test]
fn every_cx_message_keeps_to_its_grammar() {
    for capture in captures(|header| header.application == dgw::wire::application::CX).unwrap_or_default() {
        assert_eq!(dgw::cx::check(&capture.message()), Ok(()), "{}", capture.place);
    }
}

#[test]
fn every_cer_opens_a_link_and_every_dwr_and_dpr_is_answered() {
    let Some(requests) = captures(|header| header.is_request() && command::is_link_local(header.command))
    else {
        return;
    };
    let gateway = Gateway::start(ON_LOOPBACK, "identity,pool\n");
    for capture in requests {
        let header = capture.message().header;
        let mut peer =
            Peer::on_tcp(TcpStream::connect(gateway.addresses[0]).unwrap(), &host("cscf")).unwrap();
        if header.command != command::CAPABILITIES_EXCHANGE {
            peer.greet().unwrap();
        }
        let answer = peer.exchange(&capture.bytes).unwrap();
        let expected = (header.answer(result::SUCCESS), result::SUCCESS);
        assert_eq!((Message::known(&answer).header, result_of(&answer)), expected, "{}", capture.place);
        if header.command != command::DISCONNECT_PEER {
            gateway.wait_for("dgw_links", 1);
        }
        drop(peer);
        gateway.wait_for("dgw_links", 0);
    }
}

#[test]
fn every_cea_opens_a_link_or_is_understood_as_a_refusal() {
    let is_cea = |header: Header| !header.is_request() && header.command == command::CAPABILITIES_EXCHANGE;
    for capture in captures(is_cea).unwrap_or_default() {
        let (cea, listener) = (capture.message(), listener());
        let (name, address) = (cea.text(id::ORIGIN_HOST).unwrap(), listener.local_addr().unwrap());
        let config = format!("{ON_LOOPBACK}[[peer]]\nhost = '{name}'\nconnect = '{address}'\n");
        let gateway = Gateway::start(&config, "identity,pool\n");
        let mut peer = Peer::on_tcp(listener.accept().unwrap().0, name).unwrap();
        let cer = peer.receive().unwrap();
        peer.send(&answer_to(&Message::known(&cer), &cea)).unwrap();
        match result_of(&capture.bytes) {
            result::SUCCESS => gateway.wait_for("dgw_peer_up", 1),
            refusal => gateway.wait_for_log(&format!("refused our CER with result {refusal}")),
        }
    }
}

#[test]
fn every_other_request_is_relayed_with_its_avps_intact() {
    let Some(requests) = captures(|header| header.is_request() && !command::is_link_local(header.command))
    else {
        return;
    };
    let (hss, received) = recording_hss(listener(), "hss");
    let gateway = gateway_before(&hss);
    let mut client = gateway.client("cscf");
    for capture in requests {
        assert_eq!(
            result_of(&client.exchange(&capture.bytes).unwrap()),
            result::SUCCESS,
            "{}",
            capture.place
        );
        let relayed = received.try_recv().unwrap();
        let hop_by_hop = Message::known(&relayed).header.hop_by_hop;
        let expected = Builder::message(Header { hop_by_hop, ..capture.message().header }, |out| {
            out.raw(&capture.bytes[HEADER_LEN..]).put(id::ROUTE_RECORD, host("cscf"));
        });
        assert_eq!(relayed, expected, "{}", capture.place);
    }
}

#[test]
fn every_other_answer_is_relayed_byte_for_byte() {
    let is_wanted = |header: Header| !header.is_request() && !command::is_link_local(header.command);
    for capture in captures(is_wanted).unwrap_or_default() {
        let bytes = capture.bytes.clone();
        let replay = move |_: &_, request: Message, out: &mut Vec<u8>| {
            out.extend(answer_to(&request, &Message::known(&bytes)));
        };
        let hss = Hss::with(listener(), &host("hss"), Arc::new(replay)).unwrap();
        let gateway = gateway_before(&hss);
        let (mut client, answer) = (gateway.client("cscf"), capture.message());
        let header = Header { flags: flag::REQUEST | flag::PROXIABLE, ..answer.header };
        let request = Builder::message(header, |request| {
            client.identity.write(request.raw(answer.find(id::SESSION_ID).unwrap().raw));
            request.put(id::DESTINATION_REALM, answer.text(id::ORIGIN_REALM).unwrap());
        });
        assert_eq!(client.exchange(&request).unwrap(), capture.bytes, "{}", capture.place);
    }
}
