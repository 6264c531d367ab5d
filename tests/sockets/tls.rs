//! TLS between two gateways. The interoperation tests have freeDiameter at the other end.

use std::fs;
use std::sync::Arc;

use dgw::lab::Peer;
use dgw::wire::{command, id, result};

use crate::support::certificates::{Authority, TLS};
use crate::support::gateway::{Files, Gateway, ON_LOOPBACK};
use crate::support::{ALICE, host, pools, result_of};
use crate::{hss, server_of};

const SECURE: &str = "[[listen]]\naddress = '127.0.0.1:0'\ntransport = 'tls'\n";

/// `dra`, which takes TLS on its second address, from any name that must use it.
fn inner(authority: &Authority, config: &str) -> Gateway {
    let listen = ON_LOOPBACK.replace("[[peer]]", &format!("{SECURE}[[peer]]"));
    let files = Files::new(&format!("{listen}transport = 'tls'\n{TLS}{config}"), "");
    authority.issue(files.folder(), "dra");
    Gateway::launch(Arc::new(files), None, |_| ())
}

/// `edge`, which has a certificate for `certified`, and sends everything over TLS to whom it calls `expected`.
fn edge(authority: &Authority, certified: &str, expected: &str, inner: &Gateway) -> Gateway {
    let (tls, peer) = (TLS.replace("dra", certified), host(expected));
    let config = format!(
        "{ON_LOOPBACK}{tls}[timers]\nreconnect_max = '250ms'\n[[peer]]\nhost = '{peer}'\nconnect = '{}'\ntransport = 'tls'
        [[pool]]\nname = 'inner'\nagents = true\nmembers = [{{ peer = '{peer}' }}]\n[[route]]\npool = 'inner'",
        inner.addresses[1]
    );
    let files = Files::new(&config, "");
    let text = fs::read_to_string(files.path("dgw.toml")).unwrap();
    files.write("dgw.toml", text.replacen(&host("dra"), &host("edge"), 1));
    authority.issue(files.folder(), certified);
    Gateway::launch(Arc::new(files), None, |_| ())
}

#[test]
fn requests_of_any_length_pass_over_tls() {
    let (authority, east) = (Authority::new(), hss("east"));
    let inner = inner(&authority, &(pools(&[("east", "east", east.address)]) + "[[route]]\npool = 'east'"));
    let edge = edge(&authority, "edge", "dra", &inner);
    inner.wait_for("dgw_links", 2);
    edge.wait_for("dgw_peer_up", 1);
    let mut client = edge.client("icscf");
    assert_eq!(server_of(&mut client, ALICE), host("east"));
    let long: Vec<_> = (0..20)
        .flat_map(|_| {
            client.request(command::SERVER_ASSIGNMENT, ALICE, |sar| {
                _ = sar.put(id::USER_DATA, vec![7; 900_000])
            })
        })
        .collect();
    client.send(&long).unwrap();
    assert_eq!([(); 20].map(|()| result_of(&client.receive().unwrap())), [result::SUCCESS; 20]);
}

#[test]
fn a_certificate_must_be_trusted_and_for_the_diameter_identity() {
    let authority = Authority::new();
    let inner = inner(&authority, "");
    edge(&authority, "other", "dra", &inner).wait_for_log("refused our CER with result 3010");
    inner.wait_for_log("the certificate is not for this name");
    edge(&authority, "edge", "other", &inner).wait_for_log("not valid for name");
    edge(&Authority::new(), "edge", "dra", &inner).wait_for_log("invalid peer certificate");
    assert!(
        Peer::connect(inner.addresses[0], &host("edge"))
            .is_err_and(|error| error.to_string().contains("3010"))
    );
    assert!(Peer::connect(inner.addresses[1], &host("edge")).is_err());
    assert_eq!(inner.metric("dgw_links"), 0);
}

#[test]
fn a_reload_takes_new_certificates_and_keeps_the_links() {
    let (old, new) = (Authority::new(), Authority::new());
    let inner = inner(&old, "");
    let first = edge(&old, "edge", "dra", &inner);
    first.wait_for("dgw_peer_up", 1);
    inner.files.write("dra.key", "-----BEGIN PRIVATE KEY-----\nhunter2");
    assert!(!inner.reload());
    new.issue(inner.files.folder(), "dra");
    assert!(inner.reload());
    assert_eq!(server_of(&mut first.client("icscf"), ALICE), host("dra"));
    drop(first);
    edge(&new, "edge", "dra", &inner).wait_for("dgw_peer_up", 1);
    assert!(inner.log().contains("dra.key") && !inner.log().contains("hunter2"));
}
