//! The `dgw` program with XDP, in network namespaces, with the kernel's own sockets as its peers.

#[path = "../support/mod.rs"]
mod support;

mod coverage;
mod failover;
mod impaired;
mod observed;
mod proof;
mod safety;
mod wire;

use std::net::SocketAddr;

use dgw::lab::load::{Generator, Plan, Progress, Report};
use dgw::wire::result;
use support::gateway::Gateway;

const USERS: u64 = 100;

/// Redirects UARs, and proxies the rest.
fn east_and_west(east: SocketAddr, west: SocketAddr) -> String {
    let routes = "[[route]]\ncommand = 'UAR'\naction = 'redirect'\n[[route]]\naction = 'proxy'\n";
    support::pools(&[("east", "east", east), ("west", "west", west)]) + routes
}

/// An emulated machine does a twentieth of the work.
fn scaled(count: u64) -> u64 {
    if std::env::var_os("DGW_VM").is_some() { count / 20 } else { count }
}

fn plan(peers: u32, requests: u64) -> Plan {
    let (users, judge, patience) = (0..USERS, support::judge(), support::PATIENCE);
    Plan {
        peers,
        requests: scaled(requests),
        mix: (300..=303).collect(),
        users,
        judge,
        patience,
        ..Plan::default()
    }
}

/// Runs a plan in which every request must be served, once, by the right HSS.
#[track_caller]
fn run_cleanly(generator: &mut Generator, plan: &Plan, gateway: &Gateway) -> Report {
    let report = generator.run(plan, &Progress::default()).unwrap();
    let served = report.with_result(result::SUCCESS) + report.with_result(result::REDIRECT_INDICATION);
    assert!(report.is_clean() && served == report.sent, "{report}\n{}", gateway.metrics_like("dgw_"));
    report
}
