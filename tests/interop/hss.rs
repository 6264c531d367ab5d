//! What the built-in HSS sends, before others' judges: libxml2, Osmocom and Wireshark.

use std::process::Command;

use data_encoding::HEXLOWER;
use dgw::cx::feature;
use dgw::lab::{Peer, Query, REALM, SERVER, User};
use dgw::wire::{Builder, Message, command, id};

use crate::rivals::process::{has_program, output_of};
use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::{ALICE, has, sim};

const SCHEMA: &str = "/usr/share/doc/kamailio/examples/ims/scscf/CxDataType_Rel8.xsd";

/// A template as operators have them: of an earlier release, out of order, and with vendors' additions.
const PROFILE: &str = r#"<?xml version="1.0" encoding="ISO-8859-1"?>
<IMSSubscription xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="Cx.xsd"
    xmlns:v="urn:vendor">
  <PrivateID>{{ impi }}</PrivateID>
  <ServiceProfile>
    <v:Sessions v:unit="calls &amp; chats">3</v:Sessions>
    <PublicIdentity><Identity>{{ impu }}</Identity><Extension><MaxContacts>5</MaxContacts></Extension></PublicIdentity>
    <SharedIFCSetID>4</SharedIFCSetID>
    <InitialFilterCriteria>
      <ApplicationServer><ServerName>sip:as</ServerName><ServiceInfo><![CDATA[<a> & b]]></ServiceInfo>
        <IncludeRegisterRequest/></ApplicationServer>
      <TriggerPoint><ConditionTypeCNF>true</ConditionTypeCNF>
        <SPT><Group>0</Group><Method>REGISTER</Method><RegistrationType>0</RegistrationType></SPT>
      </TriggerPoint>
      <Priority> 2 </Priority>
    </InitialFilterCriteria>
    <CoreNetworkServicesAuthorization><SubscribedMediaProfileId>1</SubscribedMediaProfileId></CoreNetworkServicesAuthorization>
    <Extension><Extension><PhoneContext xmlns="urn:other"><Prefix>+1</Prefix></PhoneContext></Extension></Extension>
  </ServiceProfile>
  <Extension><ESRN>112</ESRN></Extension>
</IMSSubscription>"#;

fn hss() -> (Gateway, Peer) {
    let gateway = Gateway::start(&format!("{ON_LOOPBACK}[[pool]]\nname = 'local'\nbuiltin = true"), "");
    assert_eq!(gateway.call("POST", "/api/v1/hss/import", document("aaa://ccf")).0, 200);
    let client = gateway.client("scscf");
    (gateway, client)
}

fn document(ccf: &str) -> String {
    let shared = "<InitialFilterCriteria><Priority>1</Priority>
        <ApplicationServer><ServerName>sip:shared</ServerName></ApplicationServer></InitialFilterCriteria>";
    let alice = serde_json::json!({
        "privates": [
            { "impi": format!("alice@{REALM}"), "k": sim::KEYS[..32], "opc": sim::KEYS[33..], "password": ccf,
              "lines": ["line"], "address": "192.0.2.1" },
            { "impi": "six@x", "address": "2001:db8::" },
        ],
        "sets": [
            { "impu": [ALICE, { "identity": "sip:a&b%5B@x", "display_name": "<A & \"B\">", "profile": "shared:4" },
                       { "identity": "tel:+1555![0-9]{4}!", "barred": true }] },
            { "impu": [{ "identity": "sip:conf-![0-9#]+!@x", "psi": true }] },
            { "impu": [{ "identity": "sip:bridge@x", "psi": true }] },
        ],
        "capabilities": { "mandatory": [1], "optional": [2], "servers": ["sip:liked"] },
        "charging": { "ecf": ["aaa://a", "aaa://b"], "ccf": [ccf, "aaa://d"] },
        "loose_route": true,
    });
    serde_json::json!({ "profiles": { "default": PROFILE, "shared:4": shared }, "subscriptions": [alice] })
        .to_string()
}

fn ask(client: &mut Peer, command: u32, avps: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let (mut request, number) = (Vec::new(), client.next_number());
    Query { command, number, from: &client.identity, realm: REALM, user: &User::default() }
        .write_bare(&mut request, avps);
    client.exchange(&request).unwrap()
}

fn assign(client: &mut Peer, public: &str, kind: u32, more: impl FnOnce(&mut Builder)) -> Vec<u8> {
    ask(client, command::SERVER_ASSIGNMENT, |sar| {
        sar.put(id::PUBLIC_IDENTITY, public)
            .put(id::SERVER_NAME, SERVER)
            .u32(id::SERVER_ASSIGNMENT_TYPE, kind);
        more(sar.u32(id::USER_DATA_ALREADY_AVAILABLE, 0));
    })
}

fn authenticate(client: &mut Peer, private: &str, scheme: &str, token: &[u8]) -> Vec<u8> {
    ask(client, command::MULTIMEDIA_AUTH, |mar| {
        mar.put(id::USER_NAME, private).put(id::PUBLIC_IDENTITY, ALICE).put(id::SERVER_NAME, SERVER);
        mar.u32(id::SIP_NUMBER_AUTH_ITEMS, 2).group(id::SIP_AUTH_DATA_ITEM, |item| {
            item.put(id::SIP_AUTHENTICATION_SCHEME, scheme).put(id::SIP_AUTHORIZATION, token);
        });
    })
}

#[test]
fn user_data_is_valid_and_keeps_what_vendors_have_added() {
    if !has_program("xmllint") || !has("Kamailio's schema", std::path::Path::new(SCHEMA).exists()) {
        return;
    }
    let (gateway, mut client) = hss();
    let mut query = |public, features, paths: &[&str]| {
        let answer = assign(&mut client, public, 3, |sar| feature::write(sar, features));
        gateway.files.write("data.xml", Message::known(&answer).find(id::USER_DATA).unwrap().data);
        let xmllint = |flags: [&str; 2]| {
            output_of(Command::new("xmllint").args(flags).arg(gateway.files.path("data.xml")))
        };
        xmllint(["--schema", SCHEMA]);
        paths
            .iter()
            .map(|path| xmllint(["--xpath", &format!("string({path})")]).trim().to_owned())
            .collect::<Vec<_>>()
    };
    let vendors = [
        "//*[namespace-uri()='urn:vendor']/@*",
        "//*[namespace-uri()='urn:other'][local-name()='Prefix']",
        "//PublicIdentity//MaxContacts",
        "/*/Extension/ESRN",
        "//ServiceInfo",
        "//DisplayName",
        "//ServiceProfile[2]//Identity",
        "//WildcardedIMPU",
    ];
    let kept = [
        "calls & chats",
        "+1",
        "5",
        "112",
        "<a> & b",
        "<A & \"B\">",
        "sip:a&b%5B@x",
        "tel:+1555!%5B0-9%5D{4}!",
    ];
    assert_eq!(query(ALICE, 0, &vendors), kept);
    let sets = ["//ServerName", "//SharedIFCSetID"];
    assert_eq!(
        [query(ALICE, 0, &sets), query(ALICE, feature::SHARED_IFC, &sets)],
        [["sip:shared", ""], ["sip:as", "4"]]
    );
    assert_eq!(
        [query("sip:bridge@x", 0, &["//IdentityType"]), query("sip:conf-1@x", 0, &["//IdentityType"])],
        [["1"], ["2"]]
    );
}

#[test]
fn osmocom_makes_the_same_vector_and_takes_the_same_auts() {
    if !has_program("osmo-auc-gen") {
        return;
    }
    let ((_gateway, mut client), alice) = (hss(), format!("alice@{REALM}"));
    let osmocom = |more: [&str; 4]| {
        let keys = ["-3", "-a", "MILENAGE", "-f", "8000", "-k", &sim::KEYS[..32], "-o", &sim::KEYS[33..]];
        output_of(Command::new("osmo-auc-gen").args(keys).args(more))
    };
    let (rand, auts) = ([7; 16], sim::milenage().auts(&[7; 16], 64_000));
    assert!(
        osmocom(["-r", &HEXLOWER.encode(&rand), "-A", &HEXLOWER.encode(&auts)]).contains("SQN.MS:\t64000")
    );
    let answer = authenticate(&mut client, &alice, "Digest-AKAv1-MD5", &[&rand[..], &auts].concat());
    let answer = Message::known(&answer);
    let (item, sqn) = (answer.find(id::SIP_AUTH_DATA_ITEM).unwrap(), sim::sqns(&answer)[0]);
    let hex = |id| HEXLOWER.encode(item.find(id).unwrap().data);
    let nonce = hex(id::SIP_AUTHENTICATE);
    let theirs = osmocom(["-r", &nonce[..32], "-s", &sqn.to_string()]);
    let ours = [
        ("AUTN", nonce[32..].into()),
        ("RES", hex(id::SIP_AUTHORIZATION)),
        ("CK", hex(id::CONFIDENTIALITY_KEY)),
        ("IK", hex(id::INTEGRITY_KEY)),
    ];
    assert!(
        sqn > 64_000 && ours.iter().all(|(name, value)| theirs.contains(&format!("{name}:\t{value}"))),
        "{theirs}"
    );
}

#[test]
fn wireshark_decodes_every_kind_of_message() {
    if !has_program("tshark") {
        return;
    }
    let ((gateway, mut client), alice) = (hss(), format!("alice@{REALM}"));
    let restoration = |sar: &mut Builder| {
        feature::write(sar.put(id::USER_NAME, &alice), feature::RESTORATION | feature::SHARED_IFC);
        sar.group(id::SCSCF_RESTORATION_INFO, |info| {
            info.put(id::USER_NAME, &alice);
            info.group(id::RESTORATION_INFO, |contact| {
                _ = contact.put(id::PATH, "<sip:p>").put(id::CONTACT, "<sip:c>")
            });
        });
    };
    let mut sent = vec![
        client.ask(command::USER_AUTHORIZATION, ALICE).unwrap(),
        client.ask(command::LOCATION_INFO, "sip:conf-1@x").unwrap(),
    ];
    sent.push(authenticate(&mut client, "six@x", "Unknown", b""));
    for scheme in ["other", "Digest-AKAv1-MD5", "NASS-Bundled", "Early-IMS-Security", "SIP Digest"] {
        sent.push(authenticate(&mut client, &alice, scheme, b""));
    }
    sent.push(assign(&mut client, ALICE, 1, |sar| _ = sar.put(id::USER_NAME, "six@x")));
    sent.extend([1, 0, 99].map(|kind| assign(&mut client, ALICE, kind, restoration)));
    sent.push(ask(&mut client, command::MULTIMEDIA_AUTH, |mar| {
        _ = mar.put(id::USER_NAME, &alice).put(id::PUBLIC_IDENTITY, ALICE)
    }));
    gateway.call("POST", "/api/v1/hss/import", document("aaa://new").replace("sip:as<", "sip:new<"));
    sent.extend([(); 3].map(|()| client.receive().unwrap()));
    gateway.call("POST", &format!("/api/v1/hss/subscriptions/{alice}/deregister?text=Goodbye"), "");
    sent.push(client.receive().unwrap());

    let dump: String = sent
        .iter()
        .map(|bytes| format!("0 {}\n", bytes.iter().map(|byte| format!("{byte:02x} ")).collect::<String>()))
        .collect();
    gateway.files.write("dump", dump);
    let run =
        |line: &str| output_of(Command::new("sh").args(["-c", line]).current_dir(gateway.files.folder()));
    let decoded = run("text2pcap -qT 3868,999 dump capture && tshark -nr capture -VO diameter");
    assert_eq!(decoded.matches("Diameter Protocol").count(), sent.len());
    assert!(
        !["Unknown(", "Malformed", "Expert Info (Warning", "Expert Info (Error"]
            .iter()
            .any(|mark| decoded.contains(mark)),
        "{decoded}"
    );
    for name in [
        "Line-Identifier",
        "Secondary-Digest-HA1",
        "Framed-IPv6-Prefix",
        "Restoration-Info",
        "Associated-Registered-Identities",
        "Reason-Info",
        "Push-Profile",
    ] {
        assert!(decoded.contains(name), "{name}");
    }
}
