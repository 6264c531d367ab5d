//! The sections that need no compiling, with their defaults.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use gateway_ebpf::conn::MAX_CONNS;
use serde::{Deserialize, Deserializer, de};

use super::value::{many, period, some_period, within};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Tcp,
    Tls,
    Sctp,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Sctp => "sctp",
        })
    }
}

/// Text that must not reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The usual error would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| de::Error::custom("this needs quotes round it"))
    }
}

impl Secret {
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("(secret)")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// The authorities that peers' certificates must come from.
    pub ca: PathBuf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Attach {
    /// In the driver if it can, else generic.
    #[default]
    Auto,
    Native,
    Generic,
}

/// What sends when one received frame calls for several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FanOut {
    /// A TC program if the kernel can detach it when the process dies (Linux 6.6), else userspace.
    #[default]
    Auto,
    Userspace,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FastPath {
    #[serde(deserialize_with = "many")]
    pub interfaces: Vec<String>,
    pub required: bool,
    pub mode: Attach,
    pub fan_out: FanOut,
    #[serde(deserialize_with = "within::<1, MAX_CONNS, _>")]
    pub connections: u32,
    /// Keeps even the connections that a socket would serve more cheaply.
    pub keep_all: bool,
    /// Hands each connection back and forth this often, to test handovers.
    #[serde(deserialize_with = "some_period")]
    pub handover_every: Option<Duration>,
}

impl Default for FastPath {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            required: false,
            mode: Attach::Auto,
            fan_out: FanOut::Auto,
            connections: 256,
            keep_all: false,
            handover_every: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Hss {
    /// Subscribers' keys are encrypted under what this holds.
    pub key_file: PathBuf,
    /// Imported at each start and reload.
    #[serde(deserialize_with = "many")]
    pub files: Vec<PathBuf>,
    /// How often an RTR or a PPR is sent, and the first wait between two. Each further one is twice as long.
    #[serde(deserialize_with = "within::<1, 20, _>")]
    pub attempts: u32,
    #[serde(deserialize_with = "period")]
    pub retry: Duration,
}

impl Default for Hss {
    fn default() -> Self {
        Self { key_file: "dgw.key".into(), files: Vec::new(), attempts: 6, retry: Duration::from_secs(2) }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timers {
    /// For connecting, TLS, and the CER or CEA.
    #[serde(deserialize_with = "period")]
    pub handshake: Duration,
    /// Tw of RFC 3539.
    #[serde(deserialize_with = "period")]
    pub watchdog: Duration,
    #[serde(deserialize_with = "period")]
    pub reconnect_min: Duration,
    #[serde(deserialize_with = "period")]
    pub reconnect_max: Duration,
    /// After this a request goes to the next member, if there is one.
    #[serde(deserialize_with = "period")]
    pub attempt: Duration,
    /// After this a request is answered with 3002.
    #[serde(deserialize_with = "period")]
    pub request: Duration,
    /// How long a failing member is left out at first, and how long its return takes.
    #[serde(deserialize_with = "period")]
    pub ejection: Duration,
    /// How long an idle credit-control session is remembered at least.
    #[serde(deserialize_with = "period")]
    pub session: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            handshake: Duration::from_secs(4),
            watchdog: Duration::from_secs(30),
            reconnect_min: Duration::from_millis(250),
            reconnect_max: Duration::from_secs(10),
            attempt: Duration::from_secs(2),
            request: Duration::from_millis(4200),
            ejection: Duration::from_secs(10),
            session: Duration::from_secs(48 * 3600),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// XDP takes messages up to the least value here, so the two agree on what is too long.
    #[serde(deserialize_with = "within::<4096, { 4 << 20 }, _>")]
    pub message_bytes: u32,
    #[serde(deserialize_with = "within::<1, 1_000_000, _>")]
    pub connections: u32,
    /// The default of each peer's `max_open`.
    #[serde(deserialize_with = "within::<1, 1_000_000, _>")]
    pub open_requests: u32,
    /// For each link: what waits to be written to it, and the requests that it has not answered.
    #[serde(deserialize_with = "within::<{ 64 << 10 }, { 1 << 30 }, _>")]
    pub queue_bytes: u32,
    #[serde(deserialize_with = "within::<2, 1_000_000_000, _>")]
    pub sessions: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_bytes: 1 << 20,
            connections: 4096,
            open_requests: 32_768,
            queue_bytes: 32 << 20,
            sessions: 4_000_000,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retries {
    /// How many peers one request may be sent to.
    #[serde(deserialize_with = "within::<1, { Retries::MOST_ATTEMPTS }, _>")]
    pub attempts: u32,
    /// Retries after a timeout or an error answer, in percent of all requests sent.
    #[serde(deserialize_with = "within::<0, 1000, _>")]
    pub budget_percent: u32,
}

impl Retries {
    pub const MOST_ATTEMPTS: u32 = 8;
}

impl Default for Retries {
    fn default() -> Self {
        Self { attempts: 4, budget_percent: 20 }
    }
}
