//! The files that operators bring: locations, subscriptions, configuration, profiles and captures.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dgw::capture::{Writer, from_capture, from_hex};
use dgw::config::Config;
use dgw::hss::file::{self, Item, Source};
use dgw::hss::profile::{Catalog, Profile, RegistrationType, SessionCase, SipRequest, Situation};
use dgw::hss::{Defaults, Shelf, Subscription, Vault};
use dgw::locate::{self, Row};
use dgw::table::Reading;
use dgw::wire::Message;

use super::{SHAPE, as_file, owned};

const VOICEMAIL: &str = include_str!("../../../config/voicemail.xml");
pub const SUBSCRIBERS: &str = r#"{"profiles": {"default": "<ServiceProfile/>"}, "subscriptions": [{
    "roaming": ["*.partner"], "capabilities": {"mandatory": [1], "servers": ["sip:s"]}, "charging": {"ccf": ["aaa://ccf"]},
    "privates": [
        {"impi": "mobile@ims.example.org", "k": "465b5ce8b199b49faa5f0a2ee238a6bc", "op": "cdc202d5123e20f62b6d676ac72cb318", "sqn": 32},
        {"impi": "desk@ims.example.org", "password": "demo", "lines": ["1"], "address": "192.0.2.7"}],
    "sets": [
        {"impu": ["sip:mobile@ims.example.org", {"identity": "tel:+1555", "barred": true, "display_name": "M"}]},
        {"impu": [{"identity": "sip:room-!.*!@ims.example.org", "psi": true, "server": "sip:mrf"}]}]}]}"#;

pub static VAULT: LazyLock<Vault> = LazyLock::new(|| Vault::new("a key"));

/// As much of the file as comes before its first fault.
pub fn provision(bytes: &[u8]) -> (Shelf, Catalog) {
    let (mut shelf, mut catalog) = (Shelf::default(), Catalog::default());
    let defaults = Defaults { shape: &SHAPE, vault: &VAULT, realm: "ims.example.org", domain: None };
    let _ = as_file(bytes, |path| {
        let source = Source { path, reading: Reading::default(), name: Some("default"), may_include: false };
        file::read(&source, &defaults, &mut |_, item| match item {
            Item::Profile { name, profile, .. } => catalog.insert(&name, *profile),
            Item::Subscription(draft) => shelf.provision(*draft, "local").map(drop),
        })
    });
    (shelf, catalog)
}

pub fn import(bytes: &[u8]) {
    let _ = as_file(bytes, |path| {
        locate::file::read(path, Reading::default(), |_, identity, _| Row::parse(identity, &SHAPE).map(drop))
    });
    let _ = str::from_utf8(bytes).map(|text| Config::parse(text, Path::new("dgw.toml")));

    // What is accepted must open again, whole.
    let (shelf, _) = provision(bytes);
    for record in shelf.touched.keys().filter_map(|&id| shelf.get(id)) {
        let stored = serde_json::to_string(&*record.subscription).unwrap();
        assert_eq!(serde_json::from_str::<Subscription>(&stored).unwrap(), *record.subscription);
        assert!(record.state.fits(&record.subscription) && record.show().is_object());
    }
}

pub fn import_seeds() -> Vec<Vec<u8>> {
    let key = "465b5ce8b199b49faa5f0a2ee238a6bc";
    let mut seeds = owned(&[
        include_str!("../../../config/locations.csv"),
        include_str!("../../../config/subscribers.csv"),
        include_str!("../../../config/dgw.toml"),
        &include_str!("../../../config/subscriptions.toml").replace("voicemail.xml", "<ServiceProfile/>"),
        SUBSCRIBERS,
        &format!("A batch\r\nIMSI;KI;OPC;MSISDN\r\n=\"001010000000001\";{key};{key};'+15550100001\r\n"),
        &format!(
            "{{\"impi\": \"a@x\", \"impu\": \"sip:a@x\", \"ha1\": \"{key}\", \"pool\": \"east\"}}\n{{\"msisdn\": 1555}}"
        ),
    ]);
    seeds.push("\u{feff}identity\tpool\nsip:é@x\teast".encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds
}

/// A profile, and after a NUL a SIP request.
pub fn profile(bytes: &[u8]) {
    static USER: LazyLock<Arc<Subscription>> =
        LazyLock::new(|| provision(SUBSCRIBERS.as_bytes()).0.get(1).unwrap().subscription.clone());
    let text = String::from_utf8_lossy(bytes);
    let (xml, sip) = text.split_once('\0').unwrap_or((&text, ""));
    let request = sip.parse::<SipRequest>().ok().inspect(|request| _ = request.expires_now());
    let user_data = |profile| {
        let mut catalog = Catalog::default();
        catalog.insert("default", profile).unwrap();
        for criterion in catalog.criteria(&USER.sets[0].publics[0]) {
            let (case, registration) = (SessionCase::TerminatingUnregistered, RegistrationType::Initial);
            criterion.applies(Situation { case, registration, request: request.as_ref() });
        }
        catalog.user_data(&USER.privates[0].impi, &USER.sets[0], true).unwrap()
    };
    // What an S-CSCF is sent must be a sound profile, and the same one.
    let Ok(sent) = Profile::parse(xml).map(user_data) else { return };
    assert_eq!(user_data(Profile::parse(&sent).unwrap_or_else(|problem| panic!("{problem}\n{sent}"))), sent);
}

pub fn profile_seeds() -> Vec<Vec<u8>> {
    let invite = "\0INVITE sip:b@x SIP/2.0\r\nm: <sip:a>;expires=0\r\nSubject: one\r\n two\r\n\r\nm=audio 1 RTP/AVP 0\r\n";
    let rich = r#"<?xml version="1.0"?><IMSSubscription xmlns:v="urn:v"><PrivateID>a</PrivateID><ServiceProfile>
        <PublicIdentity><Identity>sip:a</Identity><v:Tag v:k="&amp;">t</v:Tag></PublicIdentity>
        <CoreNetworkServicesAuthorization><SubscribedMediaProfileId>1</SubscribedMediaProfileId></CoreNetworkServicesAuthorization>
        <InitialFilterCriteria><Priority>1</Priority><TriggerPoint><ConditionTypeCNF>true</ConditionTypeCNF>
        <SPT><ConditionNegated>1</ConditionNegated><Group>0</Group><Group>1</Group><RequestURI>sip:.*</RequestURI></SPT>
        <SPT><Group>1</Group><SIPHeader><Header>s</Header><Content><![CDATA[o.+]]></Content></SIPHeader></SPT>
        <SPT><Group>2</Group><SessionDescription><Line>m</Line><Content>audio.*</Content></SessionDescription></SPT>
        <SPT><Group>3</Group><Method>REGISTER</Method><Extension><RegistrationType>1</RegistrationType></Extension></SPT>
        </TriggerPoint><ApplicationServer><ServerName>sip:[::1]</ServerName><ServiceInfo>i</ServiceInfo></ApplicationServer>
        <ProfilePartIndicator>0</ProfilePartIndicator></InitialFilterCriteria>
        <Extension><SharedIFCSetID>7</SharedIFCSetID><Extension><Own a="b"/></Extension></Extension></ServiceProfile></IMSSubscription>"#;
    owned(&[&format!("{VOICEMAIL}{invite}"), &format!("{rich}{invite}")])
}

pub fn capture(bytes: &[u8]) {
    assert!(from_capture(bytes).iter().flatten().all(|message| Message::whole(message).is_some()));
    assert!(from_hex(&String::from_utf8_lossy(bytes)).unwrap_or_default().len() <= bytes.len() / 2);
}

pub fn capture_seeds() -> Vec<Vec<u8>> {
    let (message, mut exported, mut frame) = (super::messages::seeds().remove(0), Vec::new(), Vec::new());
    let ends = ["10.0.0.1:1", "[::1]:2"].map(|end| end.parse().unwrap());
    Writer::new(&mut exported)
        .unwrap()
        .write(&Message::known(&message), Duration::ZERO, Some(ends), "a")
        .unwrap();
    let packet =
        etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10; 4], [11; 4], 9).tcp(1, 3868, 0, 1);
    packet.write(&mut frame, &message).unwrap();
    let mut pcap = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    pcap.write_packet(&pcap_file::pcap::PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame)).unwrap();
    vec![exported, pcap.into_writer(), b"0000   01 00 00 14  ....\n0010   0x0a".to_vec()]
}
