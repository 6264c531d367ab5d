//! `dgw bench`

use std::io::{self, IsTerminal, Write};
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};

use crate::agent::Loaded;
use crate::config::Name;
use crate::lab::load::{Generator, Judge, Pace, Plan, Progress};
use crate::lab::{REALM, User};
use crate::locate::{Identity, Spelling};
use crate::wire::command;
use crate::wire::dictionary::{self, COMMANDS};

#[derive(Args)]
pub struct Options {
    /// The node to load, over TCP
    #[arg(value_name = "HOST:PORT")]
    target: String,
    /// How many peers connect
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=60_000))]
    peers: u32,
    /// How many requests each peer keeps open
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1_000_000))]
    open: u32,
    /// Send this many requests a second in all instead, and count latency from when each was due
    #[arg(long, conflicts_with = "open", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to send [default: 10s, unless --requests is given]
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// How many requests to send
    #[arg(long)]
    requests: Option<u64>,
    /// Commands with their weights, like uar=2,mar,sar. `register` stands for that one
    #[arg(long, default_value = "lir")]
    mix: String,
    /// How many users to draw from
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    users: u32,
    /// The number of the first user
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(..1 << 60))]
    first_user: u64,
    /// Public-Identity, with {} for the user's number [default: sip:user{}@REALM]
    #[arg(long, value_name = "PATTERN")]
    identity: Option<String>,
    /// User-Name [default: the identity without its scheme]
    #[arg(long, value_name = "PATTERN")]
    user_name: Option<String>,
    /// Origin-Host, with {} for the peer's number [default: bench{}.REALM]
    #[arg(long, value_name = "PATTERN")]
    origin_host: Option<String>,
    /// Origin-Realm and Destination-Realm [default: that of --config, or ims.example.org]
    #[arg(long)]
    realm: Option<Name>,
    /// The gateway's configuration. With it, an answer from outside the user's pool counts as misrouted
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// After this a request counts as lost
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn mix(text: &str) -> Result<Vec<u32>> {
    let mut commands = Vec::new();
    for part in text.replace("register", "uar=2,mar,sar").split(',') {
        let (name, weight) = part.split_once(['=', ':']).unwrap_or((part, "1"));
        let from_call_servers = command::USER_AUTHORIZATION..=command::MULTIMEDIA_AUTH;
        let command =
            dictionary::by_name(COMMANDS, name.trim()).filter(|command| from_call_servers.contains(command));
        let command = command.with_context(|| format!("--mix takes uar, sar, lir and mar, not {name:?}"))?;
        let weight: u16 = weight.trim().parse().with_context(|| format!("{weight:?} is not a weight"))?;
        commands.extend(std::iter::repeat_n(command, weight.into()));
    }
    ensure!(!commands.is_empty(), "--mix has no weight above zero");
    Ok(commands)
}

/// A server is right if it is in the pool that the files give the user. Others cannot be judged.
fn judge(Loaded { config, locations, .. }: Loaded) -> Judge {
    let table = locations.table().clone();
    Arc::new(move |_, user: &User, server| {
        let pool = [Spelling::Public(user.public.as_bytes()), Spelling::Private(user.private.as_bytes())]
            .into_iter()
            .find_map(|spelling| table.find(&Identity::new(spelling, &table.shape)?))
            .map(|found| &config.pools[usize::from(found.pool)]);
        pool.filter(|pool| !pool.agents && pool.discover.is_none())
            .is_none_or(|pool| pool.members.iter().any(|member| member.peer.is(server)))
    })
}

pub fn run(options: Options, out: &mut impl Write) -> Result<ExitCode> {
    let loaded = options.config.as_deref().map(|path| super::load_all(path, None)).transpose()?;
    let realm = options
        .realm
        .as_ref()
        .or(loaded.as_ref().map(|loaded| &loaded.config.node.realm))
        .map_or(REALM, Name::as_str)
        .to_owned();
    let user = User::new(&options.identity.unwrap_or(format!("sip:user{{}}@{realm}")));
    let plan = Plan {
        is_sequence: false,
        peers: options.peers,
        pace: options.rate.map_or(Pace::Open(options.open), |rate| Pace::Rate(rate.into())),
        duration: options
            .duration
            .unwrap_or(options.requests.map_or(Duration::from_secs(10), |_| Duration::MAX)),
        requests: options.requests.unwrap_or(u64::MAX),
        mix: mix(&options.mix)?,
        users: options.first_user..options.first_user + u64::from(options.users),
        private: options.user_name.unwrap_or(user.private),
        public: user.public,
        host: options.origin_host.unwrap_or(format!("bench{{}}.{realm}")),
        realm,
        patience: options.timeout,
        judge: loaded.map(judge),
        seed: options.seed,
    };
    let connect = || {
        Generator::connect(options.target.to_socket_addrs()?.next().ok_or(io::ErrorKind::NotFound)?, &plan)
    };
    let mut generator = connect().with_context(|| format!("cannot connect to {}", options.target))?;

    let (progress, (running, has_ended)) = (Progress::default(), mpsc::channel());
    let report = std::thread::scope(|scope| {
        scope.spawn(|| show(&progress, has_ended));
        let _running = running;
        generator.run(&plan, &progress)
    })?;
    if options.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        writeln!(out, "{report}")?;
    }
    Ok(super::yes_if(report.is_clean()))
}

/// A line a second on standard error. On a terminal each replaces the last.
fn show(progress: &Progress, has_ended: mpsc::Receiver<()>) {
    let (start, end) = if io::stderr().is_terminal() { ("\x1b[K", "\r") } else { ("", "\n") };
    let mut before = 0;
    for second in (1..).take_while(|_| {
        has_ended.recv_timeout(Duration::from_secs(1)) == Err(mpsc::RecvTimeoutError::Timeout)
    }) {
        let answered = progress.answered.load(Relaxed);
        eprint!("{start}{second:>4} s  {answered:>10} answered  {:>8} a second{end}", answered - before);
        before = answered;
    }
    eprint!("{start}");
}
