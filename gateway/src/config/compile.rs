//! From the file as written to a [`Config`], with every reference checked.

use std::path::Path;
use std::sync::Arc;

use gateway_ebpf::number::NumberingPlan;
use gateway_ebpf::table::{MAX_POOLS, PoolId};
use toml::Spanned;

use super::avps::Dictionary;
use super::{
    Action, Admin, Conditions, Config, Hss, Listen, Locator, Mediation, Member, Node, Peer, Pool, Route,
    Screen, Store, Timers, Tls, Transport, file,
};
use crate::wire::{application, result};

pub const MAX_MEMBERS: usize = 64;
const DATABASE: &str = "dgw.db";
/// Offered to every peer. Some send nothing to an agent that offers only the relay application.
const ALWAYS_OFFERED: [u32; 6] = [
    application::CX,
    application::SH,
    application::S6A,
    application::SWX,
    application::GX,
    application::CREDIT_CONTROL,
];

pub struct Fault {
    /// An offset into the file.
    pub at: Option<usize>,
    pub message: String,
}

type Result<T> = std::result::Result<T, Fault>;

fn fault<T>(place: &Spanned<T>, message: impl Into<String>) -> Fault {
    Fault { at: Some(place.span().start), message: message.into() }
}

fn require<T>(holds: bool, place: &Spanned<T>, message: impl Into<String>) -> Result<()> {
    if holds { Ok(()) } else { Err(fault(place, message)) }
}

pub fn compile(text: &str, folder: &Path) -> Result<Config> {
    let file: file::File = toml::from_str(text).map_err(|error| Fault {
        at: error.span().map(|span| span.start),
        message: error.message().into(),
    })?;
    let node = file.node;
    let mut config = Config {
        node: Node {
            host: node.host,
            realm: node.realm,
            realms: node.realms.0,
            addresses: node.addresses.0,
            applications: node.applications.map(|application| application.0),
            workers: node.workers.map(|workers| workers.0 as usize),
            hiding_secret: node.hiding_secret,
        },
        listen: Vec::new(),
        admin: file.admin.map(|written| admin(written, folder)).transpose()?,
        store: file.store.map(|written| store(written, folder)).transpose()?,
        locator: locator(&file.locator, folder)?,
        hss: Hss {
            key_file: folder.join(&file.hss.key_file),
            files: file.hss.files.iter().map(|file| folder.join(file)).collect(),
            ..file.hss
        },
        fast_path: file.fast_path,
        tls: file.tls.map(|tls| Tls {
            certificate: folder.join(tls.certificate),
            key: folder.join(tls.key),
            ca: folder.join(tls.ca),
        }),
        timers: file.timers.map(timers).transpose()?.unwrap_or_default(),
        limits: file.limits,
        retries: file.retries,
        dns_servers: file.dns.servers.0,
        peers: Vec::new(),
        pools: Vec::new(),
        routes: Vec::new(),
        mediations: Vec::new(),
    };
    for listen in &file.listen {
        config.listen.push(self::listen(listen, &config)?);
    }
    for peer in file.peer {
        config.peers.push(Arc::new(self::peer(peer, &config)?));
    }
    for pool in file.pool {
        config.pools.push(self::pool(pool, &config)?);
    }
    if config.has_builtin() {
        config.store.get_or_insert_with(|| Store::Sqlite(folder.join(DATABASE)));
    } else if !config.hss.files.is_empty() {
        return Err(Fault {
            at: text.find("[hss]"),
            message: "[hss] files needs a [[pool]] with builtin = true".into(),
        });
    }
    config.locator.default_pool =
        file.locator.default_pool.map(|name| pool_id(&name, &config)).transpose()?;
    let mut avps = Dictionary::default();
    for avp in &file.avp {
        avps.define(avp).map_err(|message| fault(&avp.name, message))?;
    }
    for (index, route) in file.route.iter().enumerate() {
        config.routes.push(self::route(route, index, &avps, &config)?);
    }
    for (index, mediation) in file.mediation.iter().enumerate() {
        config.mediations.push(self::mediation(mediation, index, &avps)?);
    }
    if config.routes.is_empty() {
        let label = "the default route".into();
        config.routes.push(Route {
            label,
            when: Conditions::default(),
            action: Action::Proxy,
            check: false,
            pool: None,
        });
    }
    config.node.applications = offered_applications(&config);
    Ok(config)
}

fn offered_applications(config: &Config) -> Vec<u32> {
    let routed = config.routes.iter().flat_map(|route| &route.when.applications);
    let mut offered = ALWAYS_OFFERED.to_vec();
    for &application in config.node.applications.iter().chain(routed) {
        if !offered.contains(&application) && ![application::BASE, application::RELAY].contains(&application)
        {
            offered.push(application);
        }
    }
    offered
}

fn admin(admin: file::Admin, folder: &Path) -> Result<Admin> {
    require(
        admin.certificate.is_some() == admin.key.is_some(),
        &admin.address,
        "give both certificate and key, or neither",
    )?;
    Ok(Admin {
        address: admin.address.into_inner(),
        token_file: folder.join(admin.token_file.unwrap_or("dgw.token".into())),
        tls: admin
            .certificate
            .zip(admin.key)
            .map(|(certificate, key)| [folder.join(certificate), folder.join(key)]),
        import_bytes: admin.import_bytes.unwrap_or(2 << 30),
    })
}

fn store(store: file::Store, folder: &Path) -> Result<Store> {
    let Some(url) = store.url else { return Ok(Store::Sqlite(folder.join(DATABASE))) };
    match url.get_ref().reveal().split_once(':') {
        Some(("sqlite", path)) if !matches!(path, "" | "//" | ":memory:") => {
            Ok(Store::Sqlite(folder.join(path.strip_prefix("//").unwrap_or(path))))
        }
        Some(("postgres" | "postgresql", _)) => {
            let snapshot = folder.join(store.snapshot.unwrap_or("dgw.snapshot".into()));
            Ok(Store::Postgres { url: url.into_inner(), folder: folder.into(), snapshot })
        }
        _ => Err(fault(
            &url,
            "the store's url must start with sqlite: or postgres://, and name a file or a server",
        )),
    }
}

fn timers(written: Spanned<Timers>) -> Result<Timers> {
    let timers = *written.get_ref();
    require(
        timers.reconnect_min <= timers.reconnect_max,
        &written,
        "reconnect_min is longer than reconnect_max",
    )?;
    Ok(timers)
}

fn locator(locator: &file::Locator, folder: &Path) -> Result<Locator> {
    let country_code = locator.country_code.0;
    if let Some(prefix) = &locator.national_prefix {
        require(country_code.count() != 0, prefix, "national_prefix needs country_code")?;
    }
    // Where a country is named, the prefixes that most of the world uses are the default.
    let usual =
        |digits: &str| digits.parse::<super::value::Prefix>().ok().filter(|_| country_code.count() != 0);
    let national_prefix = locator.national_prefix.as_ref().map(|prefix| prefix.get_ref().0);
    let international_prefix = locator.international_prefix.as_ref().map(|prefix| prefix.0);
    Ok(Locator {
        files: locator.files.0.iter().map(|file| folder.join(file)).collect(),
        encoding: locator.encoding.map(|charset| charset.0),
        default_pool: None,
        numbering: NumberingPlan {
            country_code,
            national_prefix: national_prefix.unwrap_or(usual("0").unwrap_or_default().0),
            international_prefix: international_prefix.unwrap_or(usual("00").unwrap_or_default().0),
        },
        redirect_cache: locator.redirect_cache.as_ref().map(|period| period.0.as_secs().max(1) as u32),
    })
}

const NEEDS_TLS: &str = "transport = \"tls\" needs a [tls] section with certificate, key and ca";

fn listen(written: &Spanned<file::Listen>, config: &Config) -> Result<Listen> {
    let &file::Listen { address, transport, ref also } = written.get_ref();
    let is_sctp = |transport| transport == Transport::Sctp;
    let is_taken = config
        .listen
        .iter()
        .any(|other| other.address == address && is_sctp(other.transport) == is_sctp(transport));
    require(!is_taken || address.port() == 0, written, format!("{address} is listened on twice"))?;
    require(transport != Transport::Tls || config.tls.is_some(), written, NEEDS_TLS)?;
    require(is_sctp(transport) || also.0.is_empty(), written, "only SCTP takes further addresses in `also`")?;
    Ok(Listen { address, transport, also: also.0.clone() })
}

fn peer(peer: file::Peer, config: &Config) -> Result<Peer> {
    let (place, host) = (&peer.host, peer.host.get_ref());
    if let Some(name) = host.name() {
        require(config.named_peer(name).is_none(), place, format!("peer {name} is configured twice"))?;
        require(*name != config.node.host, place, format!("{name} is the gateway's own name"))?;
    } else {
        require(
            peer.connect.0.is_empty(),
            place,
            format!("the pattern {host} cannot be dialled: give the full name"),
        )?;
        require(
            !peer.allow.0.is_empty(),
            place,
            format!("the pattern {host} needs `allow`, the addresses it may come from"),
        )?;
    }
    require(peer.transport != Some(Transport::Tls) || config.tls.is_some(), place, NEEDS_TLS)?;
    require(peer.rate.is_some() || peer.burst.is_none(), place, "burst needs rate")?;
    Ok(Peer {
        host: host.clone(),
        allow: peer.allow.map(|network| network.0),
        connect: peer.connect.0,
        transport: peer.transport,
        rate: peer.rate.map(|rate| (rate.0, peer.burst.map_or(rate.0, |burst| burst.0))),
        max_open: peer.max_open.map_or(config.limits.open_requests, |most| most.0),
        overload_control: peer.overload_control,
        screen: Screen {
            applications: peer.applications.map(|application| application.0),
            commands: peer.commands.map(|command| command.0),
            origin_realms: peer.origin_realms.0,
        },
        hide: peer.hide.0,
    })
}

fn pool(pool: file::Pool, config: &Config) -> Result<Pool> {
    let (place, name) = (&pool.name, pool.name.get_ref());
    let is_plain = !name.is_empty() && name.trim() == name && !name.contains(char::is_control);
    require(is_plain, place, format!("{name:?} is not a usable name for a pool"))?;
    require(config.pool_id(name).is_none(), place, format!("pool {name:?} is configured twice"))?;
    require(config.pools.len() < MAX_POOLS, place, format!("there are more than {MAX_POOLS} pools"))?;
    require(
        pool.members.len() <= MAX_MEMBERS,
        place,
        format!("pool {name:?} has more than {MAX_MEMBERS} members"),
    )?;
    let has_members = !pool.members.is_empty() || pool.discover.is_some();
    require(
        has_members != pool.builtin,
        place,
        format!("pool {name:?} needs either members or builtin = true"),
    )?;
    require(
        pool.application.is_none() || pool.discover.is_some(),
        place,
        "application is only for discover",
    )?;
    let mut members: Vec<Member> = Vec::new();
    for written in &pool.members {
        let (place, host) = (&written.peer, written.peer.get_ref());
        let unknown = || fault(place, format!("member {host} needs a [[peer]] with host = \"{host}\""));
        let peer = config.named_peer(host).ok_or_else(unknown)?;
        require(
            members.iter().all(|other| other.peer != *host),
            place,
            format!("{host} is in pool {name:?} twice"),
        )?;
        let weight = written.weight.map_or(1, |weight| weight.0);
        let mut member = Member::new(host.clone(), peer, written.priority.unwrap_or(1), weight);
        if let Some(uri) = &written.uri {
            member.uri.clone_from(uri.get_ref());
            let is_uri = member.uri.starts_with("aaa://") || member.uri.starts_with("aaas://");
            require(is_uri, uri, "uri must start with aaa:// or aaas://")?;
        }
        members.push(member);
    }
    members.sort_by_key(|member| member.priority);
    Ok(Pool {
        name: name.clone(),
        members,
        builtin: pool.builtin,
        agents: pool.agents,
        discover: pool.discover,
        application: pool.application.map(|application| application.0),
    })
}

fn pool_id(name: &Spanned<String>, config: &Config) -> Result<PoolId> {
    config
        .pool_id(name.get_ref())
        .ok_or_else(|| fault(name, format!("there is no pool {:?}", name.get_ref())))
}

fn label(kind: &str, index: usize, rule: &file::Rule) -> String {
    let name = rule.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    format!("{kind} {}{name}", index + 1)
}

fn route(written: &Spanned<file::Rule>, index: usize, avps: &Dictionary, config: &Config) -> Result<Route> {
    let rule = written.get_ref();
    require(rule.request.is_empty() && rule.answer.is_empty(), written, "edits belong in a [[mediation]]")?;
    let action = match rule.action.unwrap_or(file::Action::Proxy) {
        file::Action::Proxy => Action::Proxy,
        file::Action::Redirect => Action::Redirect,
        file::Action::Reject => {
            Action::Reject(rule.result.map_or(result::AUTHORIZATION_REJECTED, |code| code.0))
        }
    };
    let rejects = matches!(action, Action::Reject(_));
    require(rejects || rule.result.is_none(), written, "result is only for action = \"reject\"")?;
    let pool = rule.pool.as_ref().map(|name| pool_id(name, config)).transpose()?;
    Ok(Route {
        label: label("route", index, rule),
        when: conditions(rule, avps)?,
        action,
        check: rule.check,
        pool,
    })
}

fn mediation(written: &Spanned<file::Rule>, index: usize, avps: &Dictionary) -> Result<Mediation> {
    let rule = written.get_ref();
    let routes = rule.action.is_some() || rule.pool.is_some() || rule.result.is_some() || rule.check;
    require(!routes, written, "action, pool, check and result belong in a [[route]]")?;
    require(
        !rule.request.is_empty() || !rule.answer.is_empty(),
        written,
        "a mediation needs request or answer edits",
    )?;
    let edits = |edits: &[Spanned<file::Edit>]| {
        edits
            .iter()
            .map(|edit| avps.edit(edit.get_ref()).map_err(|message| fault(edit, message)))
            .collect::<Result<_>>()
    };
    Ok(Mediation {
        label: label("mediation", index, rule),
        when: conditions(rule, avps)?,
        request: edits(&rule.request)?,
        answer: edits(&rule.answer)?,
    })
}

fn conditions(rule: &file::Rule, avps: &Dictionary) -> Result<Conditions> {
    let on_avps = rule
        .avps
        .iter()
        .map(|written| avps.condition(written.get_ref()).map_err(|message| fault(written, message)));
    Ok(Conditions {
        applications: rule.application.clone().map(|application| application.0),
        commands: rule.command.clone().map(|command| command.0),
        realms: rule.realm.0.clone(),
        from: rule.from.0.clone(),
        avps: on_avps.collect::<Result<_>>()?,
    })
}
