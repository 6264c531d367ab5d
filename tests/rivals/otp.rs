//! A relay made of Erlang/OTP's `diameter` application.

use std::net::SocketAddr;
use std::process::Command;

use dgw::lab::REALM;

use super::process::{Process, folder_with, output_of};

pub const PROGRAM: &str = "erl";

/// A scheduler that spins while it waits would count as busy. Their number follows the CPU affinity.
const NO_SPINNING: [&str; 6] = ["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"];

/// It is `host`, and sends every request to one of `servers`.
pub fn start(host: &str, listen: SocketAddr, servers: &[(&str, SocketAddr)]) -> Process {
    let folder = folder_with(&[("relay.erl", include_str!("relay.erl"))]);
    output_of(Command::new("erlc").arg("relay.erl").current_dir(&folder));
    let mut command = Command::new(PROGRAM);
    command.args(NO_SPINNING).args(["-noinput", "-run", "relay", "main", REALM]);
    for (host, address) in [(host, listen)].iter().chain(servers) {
        command.args([host.to_string(), address.ip().to_string(), address.port().to_string()]);
    }
    Process::start("OTP", &mut command, folder)
}
