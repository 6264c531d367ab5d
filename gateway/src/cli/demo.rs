//! `dgw demo`: a gateway, two simulated HSSs and a call server, all in this process.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::agent::{Agent, Gateway};
use crate::lab::load::{Generator, Plan, Progress};
use crate::lab::{Cable, Hss, Namespace, Peer, REALM, Site};
use crate::wire::dictionary::{COMMANDS, name_of};
use crate::wire::{Message, command, id, result};

const LOCATIONS: &str = "identity,pool
sip:alice@ims.example.org,east
sip:bob@ims.example.org,west
tel:+1555011*,west
imsi:001010000000000-001010000499999,east
sip:conf-!.*!@ims.example.org,west
";
const USERS: u64 = 1000;
const REQUESTS: u64 = 20_000;

/// Where the peers are: in a namespace of their own, or beside the gateway on loopback.
struct Network(Option<Site>);

impl Network {
    /// With a site, this thread moves to the gateway's namespace.
    fn new(out: &mut impl Write) -> Result<Self> {
        let build = || {
            let gateway = Namespace::new()?;
            Site::cabled(&gateway, 1, Cable::default()).and_then(|site| gateway.enter().map(|()| site))
        };
        let site = build();
        match &site {
            Ok(_) => writeln!(out, "Two network namespaces, joined by veth, with XDP on the gateway's end.")?,
            Err(error) => {
                writeln!(out, "On loopback, with sockets. XDP needs namespaces, and so root: {error}.")?
            }
        }
        Ok(Self(site.ok()))
    }

    fn among_peers<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        match &self.0 {
            Some(site) => site.namespace.run(work),
            None => work(),
        }
    }

    fn write_files(&self, folder: &Path, east: SocketAddr, west: SocketAddr) -> io::Result<()> {
        let own = self.0.as_ref().map_or(Ipv4Addr::LOCALHOST.into(), |site| site.gateway_address(false));
        let interfaces = Vec::from_iter(self.0.as_ref().map(Site::gateway_interface));
        let config = format!(
            "node = {{ host = 'dra.{REALM}', realm = '{REALM}' }}
            listen = [{{ address = '{own}:0' }}]
            locator = {{ files = ['locations.csv'] }}
            fast_path = {{ interfaces = {interfaces:?}, connections = 16 }}
            peer = [
                {{ host = '*.{REALM}', allow = '{}' }},
                {{ host = 'hss-east.{REALM}', connect = '{east}' }},
                {{ host = 'hss-west.{REALM}', connect = '{west}' }},
            ]
            pool = [
                {{ name = 'east', members = [{{ peer = 'hss-east.{REALM}' }}] }},
                {{ name = 'west', members = [{{ peer = 'hss-west.{REALM}' }}] }},
            ]
            route = [{{ command = 'SAR', action = 'redirect' }}, {{ action = 'proxy' }}]",
            east.ip(),
        );
        let users = (0..USERS).map(|user| format!("sip:user{user}@{REALM},{}\n", pool_of(user)));
        fs::write(folder.join("locations.csv"), LOCATIONS.to_owned() + &users.collect::<String>())?;
        fs::write(folder.join("dgw.toml"), config)
    }
}

fn pool_of(user: u64) -> &'static str {
    if user.is_multiple_of(2) { "east" } else { "west" }
}

pub fn run(out: &mut impl Write) -> Result<ExitCode> {
    let (network, folder) = (Network::new(out)?, tempfile::tempdir()?);
    let address = network.0.as_ref().map_or(Ipv4Addr::LOCALHOST.into(), |site| site.address(false));
    let start =
        |pool| network.among_peers(|| Hss::start((address, 0).into(), &format!("hss-{pool}.{REALM}")));
    let (east, west) = (start("east")?, start("west")?);
    network.write_files(folder.path(), east.address, west.address)?;
    super::runtime()?.block_on(async {
        let gateway = Gateway::start(&folder.path().join("dgw.toml"))?;
        let (address, agent) =
            (gateway.addresses().next().context("the gateway listens")?, gateway.agent.clone());
        let mut report = Vec::new();
        let client = tokio::task::spawn_blocking(move || {
            (call_server(&network, address, &agent, &mut report), report)
        });
        let (outcome, report) = client.await?;
        out.write_all(&report)?;
        gateway.stop().await;
        outcome
    })
}

fn wait_for(mut is_so: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_so() && start.elapsed() < Duration::from_secs(5) {
        thread::sleep(Duration::from_millis(10));
    }
    is_so()
}

fn call_server(network: &Network, gateway: SocketAddr, agent: &Agent, out: &mut Vec<u8>) -> Result<ExitCode> {
    let judge = |user, _: &_, server: &[u8]| server.starts_with(format!("hss-{}", pool_of(user)).as_bytes());
    let plan = Plan {
        peers: 8,
        requests: REQUESTS,
        users: 0..USERS,
        judge: Some(std::sync::Arc::new(judge)),
        ..Plan::default()
    };
    let (mut client, mut generator) = network.among_peers(|| {
        Ok((Peer::connect(gateway, &format!("icscf.{REALM}"))?, Generator::connect(gateway, &plan)?))
    })?;
    let links = i64::from(plan.peers) + 3;
    ensure!(
        wait_for(|| agent.current_metrics().links.get() == links),
        "the gateway did not connect to the HSSs"
    );
    if agent.current_metrics().attached.get() != 0 {
        wait_for(|| {
            agent.current_metrics().adopted.get() == links
                && agent.current_metrics().plan_is_current.get() == 1
        });
    }

    let in_xdp = || agent.current_metrics().requests.xdp.get();
    writeln!(out, "\n{:<8}{:<56}{:<11}Answer", "Request", "User", "Path")?;
    for (command, user) in [
        (command::USER_AUTHORIZATION, "sip:alice@ims.example.org"),
        (command::LOCATION_INFO, "sip:bob@ims.example.org"),
        (command::LOCATION_INFO, "tel:+1-555-011-0042"),
        (command::MULTIMEDIA_AUTH, "sip:001010000000007@ims.mnc001.mcc001.3gppnetwork.org"),
        (command::SERVER_ASSIGNMENT, "sip:alice@ims.example.org"),
        (command::LOCATION_INFO, "sip:conf-42@ims.example.org"),
        (command::LOCATION_INFO, "sip:nobody@ims.example.org"),
    ] {
        let (before, bytes) = (in_xdp(), client.ask(command, user)?);
        let answer = Message::known(&bytes);
        let text = match answer.result().unwrap_or(0) {
            result::SUCCESS => format!("2001 from {}", answer.text(id::ORIGIN_HOST).unwrap_or_default()),
            result::REDIRECT_INDICATION => {
                format!("3006, ask {}", answer.text(id::REDIRECT_HOST).unwrap_or_default())
            }
            result::ERROR_USER_UNKNOWN => "5001, user unknown".into(),
            other => other.to_string(),
        };
        let path = if in_xdp() > before { "XDP" } else { "userspace" };
        writeln!(out, "{:<8}{user:<56}{path:<11}{text}", name_of(COMMANDS, command))?;
    }

    writeln!(
        out,
        "\nNow {REQUESTS} LIRs from {} call servers, about {USERS} users in both pools:",
        plan.peers
    )?;
    let (before, report) = (in_xdp(), generator.run(&plan, &Progress::default())?);
    writeln!(
        out,
        "{report}\nXDP carried {:.1}% of them.",
        (in_xdp() - before) as f64 * 100.0 / REQUESTS as f64
    )?;
    client.take_leave();
    Ok(super::yes_if(report.is_clean() && report.with_result(result::SUCCESS) == REQUESTS))
}
