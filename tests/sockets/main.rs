//! The `dgw` program on loopback. Only the manual's commands need root, for a namespace to have their ports in.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod dns;
mod faults;
mod limits;
mod manual;
mod peers;
mod running;
mod tls;

use std::io::{ErrorKind, Read};
use std::process::Output;

use dgw::lab::{Hss, Peer};
use dgw::wire::{command, id};
use support::gateway::{Gateway, ON_LOOPBACK};
use support::{any_port, host, locations, pools, text_of};

/// The exit code, and all that was printed.
fn outcome(output: Output) -> (i32, String) {
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn assert_says(output: Output, code: i32, parts: &[&str]) {
    let (actual, text) = outcome(output);
    assert!(actual == code && parts.iter().all(|part| text.contains(part)), "{actual}: {text}");
}

fn hss(name: &str) -> Hss {
    Hss::start(any_port(), &host(name)).unwrap()
}

/// A gateway that is linked to an HSS in each pool. `config` comes first.
fn east_and_west(config: &str) -> (Gateway, [Hss; 2]) {
    let (east, west) = (hss("east"), hss("west"));
    let servers = pools(&[("east", "east", east.address), ("west", "west", west.address)]);
    let gateway = Gateway::start(&format!("{config}\n{ON_LOOPBACK}{servers}"), &locations(100));
    gateway.wait_for("dgw_peer_up", 2);
    (gateway, [east, west])
}

/// The host that answers an LIR about `user`.
fn server_of<S: Read + std::io::Write>(client: &mut Peer<S>, user: &str) -> String {
    text_of(&client.ask(command::LOCATION_INFO, user).unwrap(), id::ORIGIN_HOST).into()
}

#[track_caller]
fn assert_closed(peer: &mut Peer) {
    let outcome = peer.receive_any().map_err(|error| error.kind());
    assert!(matches!(outcome, Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)), "{outcome:?}");
}
