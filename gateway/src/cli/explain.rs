//! `dgw explain`: the router's own decision, made as if every peer were connected.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use gateway_ebpf::plan::share_of;

use super::ConfigPath;
use super::fields::Fields;
use crate::agent::Loaded;
use crate::config::{self, Config, Name};
use crate::locate::Locations;
use crate::peer::Identity;
use crate::route::{self, Decision, Destination, Detached, Link, Reasons, Request, Router, Tried, View};
use crate::wire::dictionary::{self, APPLICATIONS, COMMANDS};
use crate::wire::{Avps, Builder, Fault, Header, Message, command, flag, id};
use crate::{capture, fastpath};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    path: ConfigPath,
    /// The peer that sends it [default: the request's Origin-Host, or a client]
    #[arg(long, value_name = "HOST")]
    from: Option<Name>,
    /// The request, in hexadecimal
    #[arg(long, conflicts_with_all = ["capture", "application", "command", "Fields"])]
    hex: Option<String>,
    /// A pcap or pcapng file. Each request in it is explained
    #[arg(long, value_name = "FILE", conflicts_with_all = ["application", "command", "Fields"])]
    capture: Option<PathBuf>,
    /// By name or number
    #[arg(long, default_value = "cx")]
    application: String,
    /// By name or number
    #[arg(long, default_value = "LIR")]
    command: String,
    #[command(flatten)]
    fields: Fields,
}

/// An application or a command.
fn number_of(table: &[(&str, u32)], name: &str) -> Result<u32> {
    dictionary::number_of(table, name).with_context(|| format!("{name:?} is not known: give its number"))
}

impl Options {
    fn request(&self, config: &Config) -> Result<Vec<u8>> {
        let header = Header {
            flags: flag::REQUEST | flag::PROXIABLE,
            application: number_of(APPLICATIONS, &self.application)?,
            command: number_of(COMMANDS, &self.command)?,
            ..Header::default()
        };
        let (realm, mut realms, mut avps) = (&config.node.realm, Vec::new(), Vec::new());
        Builder::avps(&mut realms).put(id::DESTINATION_REALM, realm).put(id::ORIGIN_REALM, realm);
        self.fields.write(Avps::new(&realms, 0), &mut Builder::avps(&mut avps))?;
        Ok(Builder::message(header, |request| _ = request.raw(&avps)))
    }
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let Loaded { config, locations, .. } = super::load_all(&options.path.config, None)?;
    let messages = if let Some(hex) = &options.hex {
        vec![capture::from_hex(hex).map_err(anyhow::Error::msg).context("--hex is not hexadecimal")?]
    } else if let Some(path) = &options.capture {
        let read =
            || capture::from_capture(&std::fs::read(path)?).context("this is not a pcap or pcapng file");
        read().with_context(|| path.display().to_string())?
    } else {
        vec![options.request(&config)?]
    };
    let is_routed =
        |message: &Message| message.header.is_request() && !command::is_link_local(message.header.command);
    let requests: Vec<_> =
        messages.iter().filter_map(|bytes| Message::whole(bytes)).filter(is_routed).collect();
    ensure!(
        !requests.is_empty(),
        "there is no whole Diameter request to route (CER, DWR and DPR are not routed)"
    );

    let config = Arc::new(config);
    let router = Router::new(config.clone(), locations.table().clone(), Arc::default(), Box::new(|_| ()));
    for name in config.peers.iter().filter_map(|peer| peer.host.name()) {
        router.add_link(&link(&config, name), true);
    }
    for (index, request) in requests.into_iter().enumerate() {
        let origin = request.find(id::ORIGIN_HOST).and_then(|avp| Name::new(avp.data));
        let from = options
            .from
            .clone()
            .or(origin)
            .map_or_else(|| "a-client".parse(), Ok)
            .map_err(anyhow::Error::msg)?;
        let lines = explain(&router.view(), &locations, &link(&config, &from), request);
        writeln!(out, "{}{}", if index == 0 { "" } else { "\n" }, lines.0.trim_end())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A link with the settings of the first entry that names `host`, from whatever address.
fn link(config: &Config, host: &Name) -> Arc<Link> {
    let by_pattern = || config.peers.iter().find(|peer| peer.host.matches(host.as_bytes()));
    let settings = config.named_peer(host).or_else(by_pattern).cloned();
    let settings =
        settings.unwrap_or_else(|| config::Peer::plain(host.clone(), config.limits.open_requests).into());
    Link::new(
        Identity { host: host.clone(), realm: config.node.realm.clone() },
        settings,
        Arc::new(Detached::default()),
    )
}

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, label: &str, text: impl std::fmt::Display) {
        self.0 += &format!("{label:<10}{text}\n");
    }
}

fn explain(view: &View, locations: &Locations, asker: &Link, message: Message) -> Lines {
    let (mut lines, header) = (Lines::default(), message.header);
    let (command, application) = (
        dictionary::name_of(COMMANDS, header.command),
        dictionary::name_of(APPLICATIONS, header.application),
    );
    lines
        .add("request", format_args!("{command} of application {application}, from {}", asker.identity.host));
    let foresight = trace(view, locations, asker, message, &mut lines).unwrap_or_else(|fault| {
        lines.add("answer", format_args!("{}: {}", fault.result, fault.reason));
        Err("userspace makes the refusals")
    });
    match foresight {
        Ok(()) if view.config.fast_path.interfaces.is_empty() => {
            lines.add("path", "userspace (XDP could, but there is no [fast_path])")
        }
        Ok(()) => lines.add("path", "XDP"),
        Err(reason) => lines.add("path", format_args!("userspace: {reason}")),
    }
    lines
}

/// Adds the steps of the decision, and returns whether XDP would take them.
fn trace(
    view: &View,
    locations: &Locations,
    asker: &Link,
    message: Message,
    lines: &mut Lines,
) -> Result<Result<(), &'static str>, Fault> {
    let (config, from) = (&view.config, &asker.identity.host);
    let original = Request::survey(message, &config.node.host)?;
    route::screen(&asker.settings().screen, &original)?;
    route::mediations_of(config, &message, from).for_each(|mediation| lines.add("edits", &mediation.label));
    let edited = route::edit_request(config, &message, from);
    let request = Request::survey(edited.as_deref().map_or(message, Message::known), &config.node.host)?;

    let mut reasons = Reasons::default();
    let decision = route::decide(view, &request, from, None, &Tried::default(), &mut reasons);
    reasons.route.inspect(|route| lines.add("rule", &route.label));
    if let Some((avp, found)) = reasons.location {
        lines.add("identity", avp.data.escape_ascii());
        lines.add(
            "location",
            super::locate::why(config, locations, &locations.origin(found, avp.text().unwrap_or_default())),
        );
    }
    let decision = decision?;
    match decision {
        Decision::UserUnknown => lines.add("answer", "user unknown: no row matches"),
        Decision::Redirect(pool) => {
            let pool = view.pool(pool).0;
            lines.add("pool", &pool.name);
            pool.members.iter().for_each(|member| lines.add("redirect", &member.uri));
        }
        Decision::Relay(Destination::Peer(link) | Destination::Agent(link)) => {
            lines.add("member", format_args!("{}, which Destination-Host names", link.identity.host));
        }
        Decision::Relay(Destination::Pool(pool, affinity)) => {
            let (settings, pool) = view.pool(pool);
            let order = route::preference(&settings.members, &pool.strengths, share_of(affinity));
            let names: Vec<_> = order.iter().map(|&member| settings.members[member].peer.as_str()).collect();
            lines.add("pool", &settings.name);
            let nobody = if settings.builtin { "the built-in HSS" } else { "none in the file" };
            lines.add("member", if names.is_empty() { nobody.into() } else { names.join(", then ") });
        }
    }
    Ok(fastpath::foresee(view, asker, &original, &decision))
}
