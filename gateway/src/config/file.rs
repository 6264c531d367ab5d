//! The file as it is written.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::value::{Application, Charset, Command, Many, Network, Period, Prefix, Scalar, Within};
use super::{Endpoint, FastPath, Hss, Limits, Name, Pattern, Retries, Secret, Timers, Tls, Transport};
use crate::wire::dictionary::Kind;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub node: Node,
    #[serde(default)]
    pub listen: Vec<Spanned<Listen>>,
    pub admin: Option<Admin>,
    pub store: Option<Store>,
    #[serde(default)]
    pub locator: Locator,
    #[serde(default)]
    pub fast_path: FastPath,
    #[serde(default)]
    pub hss: Hss,
    pub tls: Option<Tls>,
    pub timers: Option<Spanned<Timers>>,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub retries: Retries,
    #[serde(default)]
    pub dns: Dns,
    #[serde(default)]
    pub avp: Vec<Avp>,
    #[serde(default)]
    pub peer: Vec<Peer>,
    #[serde(default)]
    pub pool: Vec<Pool>,
    #[serde(default)]
    pub route: Vec<Spanned<Rule>>,
    #[serde(default)]
    pub mediation: Vec<Spanned<Rule>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub host: Name,
    pub realm: Name,
    #[serde(default)]
    pub realms: Many<Name>,
    #[serde(default)]
    pub addresses: Many<IpAddr>,
    #[serde(default)]
    pub applications: Many<Application>,
    pub workers: Option<Within<1, 256>>,
    pub hiding_secret: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub address: SocketAddr,
    #[serde(default)]
    pub transport: Transport,
    #[serde(default)]
    pub also: Many<IpAddr>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    pub address: Spanned<SocketAddr>,
    pub token_file: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub import_bytes: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Store {
    pub url: Option<Spanned<Secret>>,
    pub snapshot: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Locator {
    pub files: Many<PathBuf>,
    pub encoding: Option<Charset>,
    pub default_pool: Option<Spanned<String>>,
    pub country_code: Prefix,
    pub national_prefix: Option<Spanned<Prefix>>,
    pub international_prefix: Option<Prefix>,
    pub redirect_cache: Option<Period>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dns {
    pub servers: Many<SocketAddr>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Avp {
    pub name: Spanned<String>,
    pub code: u32,
    #[serde(default)]
    pub vendor: u32,
    pub r#type: Kind,
    #[serde(default)]
    pub mandatory: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub host: Spanned<Pattern>,
    #[serde(default)]
    pub allow: Many<Network>,
    #[serde(default)]
    pub connect: Many<Endpoint>,
    pub transport: Option<Transport>,
    pub rate: Option<Within<1, 1_000_000_000>>,
    pub burst: Option<Within<1, 1_000_000_000>>,
    pub max_open: Option<Within<1, 1_000_000>>,
    #[serde(default)]
    pub overload_control: bool,
    #[serde(default)]
    pub applications: Many<Application>,
    #[serde(default)]
    pub commands: Many<Command>,
    #[serde(default)]
    pub origin_realms: Many<Pattern>,
    #[serde(default)]
    pub hide: Many<Pattern>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pool {
    pub name: Spanned<String>,
    #[serde(default)]
    pub members: Vec<Member>,
    #[serde(default)]
    pub builtin: bool,
    #[serde(default)]
    pub agents: bool,
    pub discover: Option<Name>,
    pub application: Option<Application>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub peer: Spanned<Name>,
    pub priority: Option<u32>,
    pub weight: Option<Within<1, 1_000_000>>,
    pub uri: Option<Spanned<String>>,
}

/// A route or a mediation. They share their conditions.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: Option<String>,
    #[serde(default)]
    pub application: Many<Application>,
    #[serde(default)]
    pub command: Many<Command>,
    #[serde(default)]
    pub realm: Many<Pattern>,
    #[serde(default)]
    pub from: Many<Pattern>,
    #[serde(default)]
    pub avps: Vec<Spanned<AvpCondition>>,

    pub action: Option<Action>,
    pub pool: Option<Spanned<String>>,
    pub result: Option<Within<3000, 5999>>,
    #[serde(default)]
    pub check: bool,

    #[serde(default)]
    pub request: Vec<Spanned<Edit>>,
    #[serde(default)]
    pub answer: Vec<Spanned<Edit>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Proxy,
    Redirect,
    Reject,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AvpCondition {
    pub name: String,
    pub equals: Option<Scalar>,
    pub prefix: Option<Scalar>,
    pub regex: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    pub add: Option<String>,
    pub set: Option<String>,
    pub remove: Option<String>,
    pub rewrite: Option<String>,
    pub regex: Option<String>,
    pub value: Option<Scalar>,
}
