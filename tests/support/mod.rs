//! What the end-to-end tests and the benchmark share.

#![allow(dead_code, reason = "each test program uses a part of this")]

pub mod certificates;
pub mod gateway;
pub mod postgres;
pub mod rig;
pub mod sim;
pub mod trace;

use std::fmt::Display;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

pub use dgw::lab::pool_of;
use dgw::lab::{Hss, REALM, success};
use dgw::wire::{Message, id};

/// Only a test that is failing waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits for a condition, and panics with `what` if it never holds.
#[track_caller]
pub fn wait_until(what: impl Display, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Whether a test has what it needs. If not, it says so, and in CI it fails.
#[track_caller]
pub fn has(what: &str, is_there: bool) -> bool {
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "this test needs {what}");
        announce(format_args!("SKIPPED, for want of {what}"));
    }
    is_there
}

#[track_caller]
pub fn has_root() -> bool {
    has("root", nix::unistd::geteuid().is_root())
}

/// Prints past the test harness's capture.
pub fn announce(text: impl Display) {
    use std::io::Write;
    let line = format!("{}: {text}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// The top of the checkout.
pub fn top() -> &'static std::path::Path {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// `name` in the lab's realm.
pub fn host(name: &str) -> String {
    format!("{name}.{REALM}")
}

pub fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub fn result_of(message: &[u8]) -> u32 {
    Message::known(message).result().expect("the answer has a result")
}

pub fn text_of(message: &[u8], id: id::Id) -> &str {
    Message::known(message).text(id).unwrap_or_else(|| panic!("the message has no AVP {id:#x}"))
}

/// An HSS that says yes to everything, and the requests that it gets.
pub fn recording_hss(listener: TcpListener, name: &str) -> (Hss, mpsc::Receiver<Vec<u8>>) {
    let (record, requests) = mpsc::channel();
    let answer = move |own: &_, request: Message, out: &mut Vec<u8>| {
        let _ = record.send(request.bytes().to_vec());
        success(own, request, out, |_| ());
    };
    (Hss::with(listener, &host(name), Arc::new(answer)).unwrap(), requests)
}

/// Configuration for HSSs that the gateway dials: `(pool, name, address)`, each pool's members in order of
/// priority.
pub fn pools(servers: &[(&str, &str, SocketAddr)]) -> String {
    let mut config = String::new();
    for (_, name, address) in servers {
        config += &format!("[[peer]]\nhost = '{}'\nconnect = '{address}'\n", host(name));
    }
    for members in servers.chunk_by(|a, b| a.0 == b.0) {
        let list = members
            .iter()
            .zip(1..)
            .map(|((_, name, _), priority)| format!("{{ peer = '{}', priority = {priority} }}", host(name)));
        config += &format!(
            "[[pool]]\nname = '{}'\nmembers = [{}]\n",
            members[0].0,
            list.collect::<Vec<_>>().join(", ")
        );
    }
    config
}

/// Locations for alice in the east, bob in the west, and numbered users, of whom the even ones are in the east.
pub fn locations(users: u64) -> String {
    let numbered = (0..users).map(|user| format!("sip:user{user}@{REALM},{}\n", pool_of(user)));
    format!("identity,pool\n{ALICE},east\n{BOB},west\n") + &numbered.collect::<String>()
}

pub const ALICE: &str = "sip:alice@ims.example.org";
pub const BOB: &str = "sip:bob@ims.example.org";
pub const NOBODY: &str = "sip:nobody@ims.example.org";

/// For [`locations`], with HSSs whose names start with their pool's.
pub fn judge() -> Option<dgw::lab::load::Judge> {
    Some(Arc::new(|user, _, server| server.starts_with(pool_of(user).as_bytes())))
}
