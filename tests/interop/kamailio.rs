//! Kamailio's I-CSCF as the gateway's client.

use std::net::UdpSocket;
use std::process::Command;
use std::sync::Arc;

use dgw::lab::{Hss, REALM, success};
use dgw::wire::{Message, command, id};

use crate::network::{HOMES, proxy_to, rig_for};
use crate::rivals::process::{Process, folder_with};
use crate::support::gateway::Gateway;
use crate::support::rig::{PORT, Rig, wait_for_xdp};
use crate::support::{NOBODY, PATIENCE, host, locations, wait_until};

const PROGRAM: &str = "kamailio";
/// As in `kamailio.cfg`.
const ICSCF: &str = "127.0.0.1:5060";

fn start_icscf(rig: &Rig) -> Process {
    let (own, dra) = (host("icscf"), host("dra"));
    let cdp = format!(
        r#"<DiameterPeer FQDN="{own}" Realm="{REALM}" Vendor_Id="10415" Product_Name="Kamailio" Tc="1"
            Workers="1" QueueLength="8" TransactionTimeout="5" SessionsHashSize="8">
          <Peer FQDN="{dra}" Realm="{REALM}" port="{PORT}"/>
          <Auth id="16777216" vendor="10415"/>
          <DefaultRoute FQDN="{dra}" metric="1"/>
        </DiameterPeer>"#
    );
    let folder = folder_with(&[
        ("kamailio.cfg", include_str!("kamailio.cfg")),
        ("cdp.xml", &cdp),
        ("hosts", &format!("{} {dra}\n", rig.address().ip())),
        // It insists on these tables, though an answer with a Server-Name needs nothing from them.
        ("nds_trusted_domains", "trusted_domain(string)\n"),
        ("s_cscf", "id(int) s_cscf_uri(string)\n"),
        ("s_cscf_capabilities", "id_s_cscf(int) capability(int)\n"),
    ]);
    // It dials its peer by name, so it gets a hosts file of its own. Its many processes end with their
    // PID namespace.
    let mut command = Command::new("unshare");
    command.args(["--mount", "--pid", "--kill-child", "sh", "-c"]);
    command.args([r#"mount --bind hosts /etc/hosts && exec "$@""#, "sh", PROGRAM]);
    command.args(["-DD", "-E", "-f", "kamailio.cfg", "-w", ".", "-Y", ".", "-A"]);
    command.arg(format!(r#"DATABASE="text://{}""#, folder.path().display()));
    Process::start("Kamailio", &mut command, folder)
}

/// A SIP endpoint: a phone, or an S-CSCF.
struct Sip(UdpSocket);

impl Sip {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn uri(&self) -> String {
        format!("sip:{}", self.0.local_addr().unwrap())
    }

    /// Sends a request about `user` from a new phone.
    fn call(method: &str, user: &str) -> Self {
        let (phone, call) = (Self::new(), fastrand::u64(..));
        let (own, contact) = (phone.0.local_addr().unwrap(), phone.uri());
        let target = if method == "REGISTER" { &format!("sip:{REALM}") } else { user };
        let request = format!(
            "{method} {target} SIP/2.0\r\n\
             Via: SIP/2.0/UDP {own};branch=z9hG4bK{call}\r\n\
             From: <{user}>;tag=1\r\n\
             To: <{user}>\r\n\
             Call-ID: {call}\r\n\
             CSeq: 1 {method}\r\n\
             Contact: <{contact}>;expires=600\r\n\
             P-Visited-Network-ID: {REALM}\r\n\
             Content-Length: 0\r\n\r\n"
        );
        phone.0.send_to(request.as_bytes(), ICSCF).unwrap();
        phone
    }

    /// The next message, but for provisional responses.
    fn receive(&self) -> String {
        let mut buffer = [0; 4096];
        let len = self.0.recv(&mut buffer).expect("a SIP message comes");
        let message = String::from_utf8_lossy(&buffer[..len]);
        if message.starts_with("SIP/2.0 1") { self.receive() } else { message.into() }
    }
}

/// An HSS that names one S-CSCF in its UAAs, and another in its LIAs.
fn hss_naming(rig: &Rig, name: &str, scscfs: &[Sip; 2]) -> Hss {
    let [for_uar, for_lir] = scscfs.each_ref().map(Sip::uri);
    let answer = move |own: &_, request: Message, out: &mut Vec<u8>| {
        let scscf = if request.header.command == command::LOCATION_INFO { &for_lir } else { &for_uar };
        success(own, request, out, |answer| _ = answer.put(id::SERVER_NAME, scscf));
    };
    Hss::with(rig.listener(), &host(name), Arc::new(answer)).unwrap()
}

/// Registers and calls both users and a stranger. `path` is what must carry their Diameter requests.
fn assert_calls_are_routed(rig: &Rig, config: &str, path: &str, wait_for_links: fn(&Gateway, u64)) {
    let scscfs = HOMES.map(|_| [Sip::new(), Sip::new()]);
    let servers = [0, 1].map(|index| hss_naming(rig, HOMES[index].1, &scscfs[index]));
    let gateway = rig.start(&(proxy_to(&servers) + config), &locations(0));
    let _icscf = start_icscf(rig);
    wait_for_links(&gateway, 3);
    wait_until("Kamailio has the link", || Sip::call("OPTIONS", NOBODY).receive().starts_with("SIP/2.0 200"));

    for ((user, _), scscfs) in HOMES.iter().zip(&scscfs) {
        for (method, scscf) in ["REGISTER", "INVITE"].iter().zip(scscfs) {
            let _phone = Sip::call(method, user);
            let forwarded = scscf.receive();
            assert!(
                forwarded.starts_with(method) && forwarded.contains(&format!("To: <{user}>")),
                "{forwarded}"
            );
        }
    }
    for (method, status) in [("REGISTER", "403 Forbidden - HSS User Unknown"), ("INVITE", "604 ")] {
        let response = Sip::call(method, NOBODY).receive();
        assert!(response.starts_with(&format!("SIP/2.0 {status}")), "{response}");
    }
    assert_eq!(servers.each_ref().map(Hss::requests), [2, 2]);
    gateway.wait_for(&format!("dgw_requests_total {path}"), 6);
    assert_eq!(gateway.metric("dgw_requests_total"), 6);
}

#[test]
fn an_icscf_finds_each_users_scscf_through_sockets() {
    let Some(rig) = rig_for(PROGRAM) else { return };
    assert_calls_are_routed(&rig, "", "user", |gateway, links| gateway.wait_for("dgw_links", links));
}

#[test]
fn an_icscf_finds_each_users_scscf_through_xdp() {
    let Some(rig) = rig_for(PROGRAM) else { return };
    assert_calls_are_routed(&rig, &rig.fast_path(), "xdp", wait_for_xdp);
}
