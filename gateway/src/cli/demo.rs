//! `dgw demo`: a gateway, two built-in HSSs and a call server, all in this process.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use tokio::sync::oneshot;

use crate::agent::{Agent, Gateway};
use crate::lab::load::{Generator, Plan, Progress};
use crate::lab::{Cable, KEYS, Namespace, Peer, REALM, Site, pool_of};
use crate::wire::dictionary::{COMMANDS, name_of};
use crate::wire::{Message, command, id};

const LOCATIONS: &str = "identity,pool
sip:alice@ims.example.org,east
tel:+1555010*,east
sip:bob@ims.example.org,west
sip:conf-!.*!@ims.example.org,west
";
const CONFERENCES: &str = r#"{"privates": [{"impi": "conferences@ims.example.org"}], "sets": [{"impu": [
    {"identity": "sip:conf-!.*!@ims.example.org", "psi": true, "server": "sip:mrf.ims.example.org"}
]}]}"#;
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
            route = [{{ from = 'slf-client.{REALM}', action = 'redirect' }}, {{ action = 'proxy' }}]",
            east.ip(),
        );
        let users = (0..USERS).map(|user| format!("sip:user{user}@{REALM},{}\n", pool_of(user)));
        fs::write(folder.join("locations.csv"), LOCATIONS.to_owned() + &users.collect::<String>())?;
        fs::write(folder.join("dgw.toml"), config)
    }
}

/// A gateway of its own whose only pool is built in. It stops when this is dropped.
struct Hss {
    address: SocketAddr,
    running: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
}

impl Hss {
    /// Its threads are in the caller's namespace.
    fn start(folder: &Path, pool: &str, address: IpAddr) -> io::Result<Self> {
        let (folder, own) = (folder.join(pool), if pool == "east" { "alice" } else { "bob" });
        let row = |user: &str, more: &str| format!("{user}@{REALM},sip:{user}@{REALM}{more},{KEYS}\n");
        let numbered =
            (0..USERS).filter(|&user| pool_of(user) == pool).map(|user| row(&format!("user{user}"), ""));
        let config = format!(
            "node = {{ host = 'hss-{pool}.{REALM}', realm = '{REALM}', workers = 1 }}
            listen = [{{ address = '{address}:0' }}]
            peer = [{{ host = 'dra.{REALM}', allow = '{address}/24' }}]
            pool = [{{ name = '{pool}', builtin = true }}]
            hss = {{ files = ['users.csv', 'services.json'] }}"
        );
        fs::create_dir(&folder)?;
        fs::write(folder.join("users.csv"), row(own, " tel:+15550100001") + &numbered.collect::<String>())?;
        fs::write(folder.join("services.json"), CONFERENCES)?;
        fs::write(folder.join("dgw.toml"), config)?;
        let ((started, outcome), (stop, stopped), runtime) =
            (mpsc::channel(), oneshot::channel(), super::runtime()?);
        let serve = async move || match Gateway::start(&folder.join("dgw.toml")) {
            Ok(gateway) => {
                gateway.addresses().for_each(|address| _ = started.send(Ok(address)));
                let _ = stopped.await;
                gateway.stop().await;
            }
            Err(error) => _ = started.send(Err(io::Error::other(error))),
        };
        let thread = thread::Builder::new().spawn(move || runtime.block_on(serve()))?;
        Ok(Self { address: outcome.recv().map_err(io::Error::other)??, running: Some((stop, thread)) })
    }
}

impl Drop for Hss {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

pub fn run(out: &mut impl Write) -> Result<ExitCode> {
    let (network, folder) = (Network::new(out)?, tempfile::tempdir()?);
    let address = network.0.as_ref().map_or(Ipv4Addr::LOCALHOST.into(), |site| site.address(false));
    let start = |pool| network.among_peers(|| Hss::start(folder.path(), pool, address));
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
        mix: Plan::REGISTRATION.into(),
        is_sequence: true,
        judge: Some(std::sync::Arc::new(judge)),
        ..Plan::default()
    };
    let (mut clients, mut generator) = network.among_peers(|| {
        let client = |name| Peer::connect(gateway, &format!("{name}.{REALM}"));
        Ok(([client("cscf")?, client("slf-client")?], Generator::connect(gateway, &plan)?))
    })?;
    let links = i64::from(plan.peers) + 4;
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
    writeln!(out, "\n{:<8}{:<30}{:<11}Answer", "Request", "User", "Path")?;
    for (client, command, user) in [
        (0, command::USER_AUTHORIZATION, "sip:alice@ims.example.org"),
        (0, command::MULTIMEDIA_AUTH, "sip:alice@ims.example.org"),
        (0, command::USER_AUTHORIZATION, "sip:alice@ims.example.org"),
        (0, command::SERVER_ASSIGNMENT, "sip:alice@ims.example.org"),
        (0, command::LOCATION_INFO, "tel:+1-555-010-0001"),
        (0, command::LOCATION_INFO, "sip:bob@ims.example.org"),
        (0, command::LOCATION_INFO, "sip:conf-42@ims.example.org"),
        (0, command::LOCATION_INFO, "sip:nobody@ims.example.org"),
        (1, command::LOCATION_INFO, "sip:bob@ims.example.org"),
    ] {
        let (before, bytes) = (in_xdp(), clients[client].ask(command, user)?);
        let path = if in_xdp() > before { "XDP" } else { "userspace" };
        writeln!(
            out,
            "{:<8}{user:<30}{path:<11}{}",
            name_of(COMMANDS, command),
            gist(&Message::known(&bytes))
        )?;
    }
    let (registrations, peers) = (REQUESTS / plan.mix.len() as u64, plan.peers);
    writeln!(
        out,
        "\nNow {registrations} registrations with AKA from {peers} call servers, of {USERS} users in both pools:"
    )?;
    let (before, report) = (in_xdp(), generator.run(&plan, &Progress::default())?);
    writeln!(
        out,
        "{report}\nXDP carried {:.1}% of them.",
        (in_xdp() - before) as f64 * 100.0 / REQUESTS as f64
    )?;
    clients.iter_mut().for_each(Peer::take_leave);
    Ok(super::yes_if(report.is_clean() && report.results.keys().all(|result| result / 1000 == 2)))
}

fn gist(answer: &Message) -> String {
    let (outcome, origin) =
        (answer.outcome().unwrap_or_default(), answer.text(id::ORIGIN_HOST).unwrap_or_default());
    let named = answer.text(id::SERVER_NAME).or(answer.text(id::REDIRECT_HOST));
    let carried = [(id::SIP_AUTH_DATA_ITEM, "a challenge"), (id::USER_DATA, "the profile")];
    let detail = named.or(carried.into_iter().find_map(|(id, name)| answer.find(id).map(|_| name)));
    let what = detail.or(outcome.name()).unwrap_or_default();
    format!("{} from {}: {what}", outcome.code, origin.split('.').next().unwrap_or_default())
}
