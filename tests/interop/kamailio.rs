//! Kamailio's I-CSCF and S-CSCF as the gateway's clients.

use std::process::Command;
use std::sync::Arc;

use dgw::lab::{Hss, REALM, success};
use dgw::wire::{Message, command, id};

use crate::network::{HOMES, proxy_to, rig_for};
use crate::rivals::process::{Process, folder_with};
use crate::sip::{ICSCF, Phone, SCSCF, Secret, Sip};
use crate::support::gateway::{Files, Gateway};
use crate::support::rig::{PORT, Rig, wait_for_xdp};
use crate::support::{ALICE, BOB, NOBODY, host, locations, pools, sim, wait_until};

const PROGRAM: &str = "kamailio";

/// `role` is `icscf` or `scscf`.
fn start(role: &str, rig: &Rig) -> Process {
    let (own, dra) = (host(role), host("dra"));
    let cdp = format!(
        r#"<DiameterPeer FQDN="{own}" Realm="{REALM}" Vendor_Id="10415" Product_Name="Kamailio" Tc="1"
            Workers="1" QueueLength="8" TransactionTimeout="5" SessionsHashSize="8">
          <Peer FQDN="{dra}" Realm="{REALM}" port="{PORT}"/>
          <Auth id="16777216" vendor="10415"/>
          <DefaultRoute FQDN="{dra}" metric="1"/>
        </DiameterPeer>"#
    );
    let folder = folder_with(&[
        ("kamailio.cfg", if role == "icscf" { include_str!("icscf.cfg") } else { include_str!("scscf.cfg") }),
        ("cdp.xml", &cdp),
        ("hosts", &format!("{} {dra}\n", rig.address().ip())),
        ("nds_trusted_domains", "trusted_domain(string)\n"),
        (
            "s_cscf",
            &format!("id(int) s_cscf_uri(string)\n1:{}\n", format!("sip:{SCSCF}").replace(':', "\\:")),
        ),
        ("s_cscf_capabilities", "id_s_cscf(int) capability(int)\n"),
    ]);
    // It dials its peer by name, so it gets a hosts file of its own. Its many processes end with their
    // PID namespace, and name their pipes in /tmp by their ids there, so it gets its own /tmp too.
    let mut command = Command::new("unshare");
    command.args(["--mount", "--pid", "--kill-child", "sh", "-c"]);
    command.args([
        r#"mount --bind hosts /etc/hosts && mount --bind . /tmp && cd /tmp && exec "$@""#,
        "sh",
        PROGRAM,
    ]);
    command.args(["-DD", "-E", "-f", "kamailio.cfg", "-w", ".", "-Y", ".", "-A"]);
    command.arg(r#"DATABASE="text:///tmp""#);
    Process::start("Kamailio", &mut command, folder)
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
    let _icscf = start("icscf", rig);
    wait_for_links(&gateway, 3);
    wait_until("Kamailio has the link", || Sip::probe(ICSCF, NOBODY) == 200);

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

/// Alice has a SIM, and Bob a password and a voicemail whose profile has a vendor's extension.
fn subscribe(hss: &Gateway) {
    let profile = "<ServiceProfile><InitialFilterCriteria><Priority>1</Priority><ProfilePartIndicator>1</ProfilePartIndicator>
        <ApplicationServer><ServerName>sip:127.0.0.1:7060</ServerName></ApplicationServer></InitialFilterCriteria>
        <v:Calls xmlns:v='urn:vendor'>2</v:Calls></ServiceProfile>";
    let rows = format!(
        "impi,impu,k,opc,password,profile\nalice@{REALM},{ALICE} sip:+1555@{REALM} tel:+1555,{}\nbob@{REALM},{BOB},,,s3cret,voicemail",
        sim::KEYS
    );
    for (query, file) in [("?name=voicemail", profile), ("", &rows)] {
        assert_eq!(hss.call("POST", &format!("/api/v1/hss/import{query}"), file).0, 200);
    }
}

/// `front` is the gateway that Kamailio is linked to, and may be `hss` itself.
fn assert_users_are_served(rig: &Rig, front: &Gateway, hss: &Gateway, wait_for_links: impl FnOnce()) {
    subscribe(hss);
    let _servers = ["icscf", "scscf"].map(|role| start(role, rig));
    wait_for_links();
    wait_until("Kamailio has its links", || {
        [ICSCF, SCSCF].map(|server| Sip::probe(server, NOBODY)) == [200, 404]
    });
    let shown = |user| hss.call("GET", &format!("/api/v1/hss/subscriptions/{user}"), "").1;
    let state = |user| shown(user)["sets"][0]["state"].take();
    let wait_until_gone =
        |user| wait_until("the S-CSCF has forgotten the user", || Sip::probe(SCSCF, user) == 404);

    assert_eq!(Phone::new(BOB, Secret::Password("wrong")).register(600), 403);
    let (mut alice, mut bob) =
        (Phone::new(ALICE, Secret::Sim { sqn: 0 }), Phone::new(BOB, Secret::Password("s3cret")));
    assert_eq!((alice.register(600), bob.register(600), alice.resynchronisations), (200, 200, 0));
    assert_eq!([state(ALICE), state(BOB)], ["registered"; 2]);

    alice.secret = Secret::Sim { sqn: 1 << 30 };
    assert_eq!((alice.register(600), alice.resynchronisations), (200, 1));
    assert!(shown(ALICE)["privates"][0]["sqn"].as_u64().unwrap() > 1 << 30);

    for (user, phone) in [(ALICE, &alice), ("tel:+1555", &alice), (BOB, &bob)] {
        phone.assert_takes_call(user);
    }
    assert_eq!((alice.register(0), state(ALICE)), (200, "not registered".into()));
    assert!(Sip::call("INVITE", ALICE).receive().starts_with("SIP/2.0 480"));

    assert!(hss.files.output(&["hss", "deregister", BOB]).status.success());
    hss.wait_for("dgw_hss_notices_total done", 1);
    wait_until_gone(BOB);
    // He has a service for when he is away, so a call has the S-CSCF fetch his profile.
    assert!(Sip::call("INVITE", BOB).receive().starts_with("SIP/2.0 480"));
    assert_eq!(state(BOB), "unregistered");
    assert_eq!(front.metric("dgw_errors_total") + front.metric("dgw_late_answers_total"), 0);
}

const BUILTIN: &str = "[[pool]]\nname = 'local'\nbuiltin = true\n";

#[test]
fn users_register_and_call_with_the_builtin_hss() {
    let Some(rig) = rig_for(PROGRAM) else { return };
    let hss = rig.start(BUILTIN, "");
    assert_users_are_served(&rig, &hss, &hss, || hss.wait_for("dgw_links", 2));
}

#[test]
fn users_register_and_call_with_the_builtin_hss_behind_xdp() {
    let Some(rig) = rig_for(PROGRAM) else { return };
    let files = Files::new(&(rig.access() + BUILTIN), "");
    let config = std::fs::read_to_string(files.path("dgw.toml")).unwrap();
    files.write("dgw.toml", config.replace(&host("dra"), &host("hss")));
    let hss = Gateway::launch(files.into(), Some(&rig.servers.namespace), |_| ());
    let servers = pools(&[("home", "hss", (rig.servers.address(false), PORT).into())]);
    let front = rig.start(&format!("{servers}{}[locator]\ndefault_pool = 'home'\n", rig.fast_path()), "");
    assert_users_are_served(&rig, &front, &hss, || wait_for_xdp(&front, 3));
    let [in_xdp, all] = ["dgw_requests_total xdp", "dgw_requests_total"].map(|name| front.metric(name));
    assert!(in_xdp > 20 && in_xdp == all, "{}", front.metrics_like("dgw_"));
}
