//! The API's guards, and its calls for peers.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use dgw::lab::Peer;
use serde_json::Value;

use crate::support::certificates::Authority;
use crate::support::gateway::Gateway;
use crate::support::{ALICE, host, wait_until};
use crate::{Bed, path_of, printed, put, refusal, routed};

fn add_to_admin(bed: &Bed, keys: &str) {
    let text = fs::read_to_string(bed.files.path("dgw.toml")).unwrap();
    bed.files.write("dgw.toml", text.replace("[admin]\n", &format!("[admin]\n{keys}\n")));
}

#[test]
fn each_described_call_exists_and_all_but_status_need_the_token() {
    let bed = Bed::new(None);
    let gateway = bed.start();
    assert_eq!(bed.files.path("dgw.token").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let (_, description) = gateway.call("GET", "/api/v1/openapi.json", "");
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), include_str!("../../gateway/src/admin/mod.rs").matches("\"/api/v1/").count());
    for (path, methods) in paths {
        let filled =
            path.replace("{identity}", ALICE).replace("{host}", &host("east")).replace("{action}", "enable");
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let request = format!("{method} /api/v1{filled}");
            for token in ["", "0123456789abcdef"] {
                assert_eq!(
                    gateway.http(&request, token, b"").0,
                    if path == "/status" { 200 } else { 401 },
                    "{request}"
                );
            }
            // A trace that is not refused never ends.
            let query = if path == "/trace" { "?result=never" } else { "" };
            let (status, body) = gateway.call(&method, &format!("/api/v1{filled}{query}"), "");
            assert!(
                ![401, 405, 500].contains(&status) && body["error"] != "there is no such path",
                "{request}: {body}"
            );
        }
    }
    assert!(!gateway.log().contains(&gateway.token()));
}

#[test]
fn bad_bodies_are_refused_with_a_cause() {
    let bed = Bed::new(None);
    add_to_admin(&bed, "import_bytes = 100");
    let (gateway, alice) = (bed.start(), path_of(ALICE));
    for (method, path, body, status) in [
        ("PUT", &*alice, "{".into(), 400),
        ("PUT", &alice, "{\"pol\":\"east\"}".into(), 422),
        ("PUT", &alice, " ".repeat(17 << 10), 413),
        ("PUT", "/api/v1/locations/a%00b", "{\"pool\":\"east\"}".into(), 422),
        ("POST", "/api/v1/import", "\n".repeat(101), 413),
        ("POST", "/api/v1/import", format!("{ALICE},north"), 422),
        ("POST", "/api/v1/move", "{\"to\":\"east\"}".into(), 422),
        ("GET", "/api/v1/locations?limit=0", String::new(), 422),
        ("POST", "/api/v1/peers/stranger/drain", String::new(), 404),
    ] {
        let answer = gateway.call(method, path, body);
        assert!(answer.0 == status && answer.1["error"].is_string(), "{method} {path}: {answer:?}");
    }
    assert_eq!(bed.export(), "identity,pool\n");
}

#[test]
fn curl_and_the_subcommands_speak_tls() {
    let bed = Bed::new(None);
    Authority::new().issue(bed.files.folder(), "dra");
    add_to_admin(&bed, "certificate = 'dra.pem'\nkey = 'dra.key'");
    let gateway = Gateway::launch(bed.files.clone(), None, |_| ());
    let (name, address) = (host("dra"), gateway.admin.to_string());
    let mut curl = Command::new("curl");
    curl.current_dir(bed.files.folder()).args([
        "-sS",
        "--fail",
        "--noproxy",
        "*",
        "--cacert",
        "ca.pem",
        "-X",
        "PUT",
    ]);
    curl.args(["--connect-to", &format!("::{address}"), "--oauth2-bearer", &gateway.token()]);
    curl.args(["--json", "{\"pool\":\"east\"}", &format!("https://{name}/api/v1/locations/{ALICE}")]);
    assert_eq!(printed(curl.output().unwrap()), "{\"version\":1,\"rows\":1}");
    assert!(printed(bed.files.output(&["pools", "--admin", &address])).starts_with("POOL"));
    Authority::new().issue(bed.files.folder(), "dra");
    assert!(refusal(bed.files.output(&["pools", "--admin", &address])).contains("certificate"));
    bed.files.write("dra.key", "");
    assert!(refusal(bed.files.output(&["check"])).contains("dra.key"));
}

#[test]
fn peers_are_drained_disabled_and_reconnected() {
    let bed = Bed::new(None);
    let gateway = bed.start();
    let (admin, east, mut client) = (gateway.admin.to_string(), host("east"), gateway.client("icscf"));
    let dgw = |arguments: &[&str]| printed(bed.files.output(&[arguments, &["--admin", &admin]].concat()));
    let member = || {
        serde_json::from_str::<Value>(&dgw(&["pools", "--json"])).unwrap()["pools"][0]["members"][0].take()
    };
    put(&gateway, ALICE, "east");

    let table = dgw(&["peers", "drain", &east]);
    assert!(
        table.lines().any(|line| line.starts_with(&east) && line.contains("drained") && line.contains("tcp")),
        "{table}"
    );
    assert_eq!(member()["share"], 0);
    dgw(&["peers", "enable", &east]);
    assert_eq!((routed(&mut client, ALICE).as_str(), &member()["share"]), ("east", &100.into()));

    dgw(&["peers", "disable", &east]);
    gateway.wait_for(&format!("dgw_peer_up {east}"), 0);
    assert_eq!(member()["state"], "disabled");
    dgw(&["peers", "enable", &east]);
    wait_until("it is dialled again", || member()["state"] == "up");

    for (action, may_return) in [("reconnect", true), ("disable", false)] {
        dgw(&["peers", action, &host("icscf")]);
        while client.receive().is_ok() {}
        drop(client);
        gateway.wait_for("dgw_links", 2);
        let Ok(again) = Peer::connect(gateway.addresses[0], &host("icscf")) else {
            return assert!(!may_return);
        };
        assert!(may_return);
        client = again;
    }
}
