//! How single values are written in the file.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use gateway_ebpf::number::{self, Digits};
use gateway_ebpf::text::Span;
use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, SeqAccess, Visitor};

use super::{Name, Pattern};
use crate::wire::dictionary::{self, APPLICATIONS, COMMANDS};

/// A string or an integer, as a string.
#[derive(Clone, Debug)]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct AsText;

        impl Visitor<'_> for AsText {
            type Value = Scalar;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a string")
            }

            fn visit_str<E>(self, text: &str) -> Result<Scalar, E> {
                Ok(Scalar(text.into()))
            }

            fn visit_u64<E>(self, number: u64) -> Result<Scalar, E> {
                Ok(Scalar(number.to_string()))
            }

            fn visit_i64<E>(self, number: i64) -> Result<Scalar, E> {
                Ok(Scalar(number.to_string()))
            }
        }

        deserializer.deserialize_any(AsText)
    }
}

macro_rules! written_as_text {
    ($($type:ty),*) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Scalar::deserialize(deserializer)?.0.trim().parse().map_err(de::Error::custom)
            }
        }
    )*};
}

written_as_text!(Name, Pattern, Endpoint, Network, Application, Command, Prefix, Period, Charset);

/// A list, or one value without the brackets.
#[derive(Clone, Debug)]
pub struct Many<T>(pub Vec<T>);

impl<T> Default for Many<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Many<T> {
    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Vec<U> {
        self.0.into_iter().map(convert).collect()
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrMore<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMore<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a value or a list")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(number.into_deserializer())?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(items))
            }
        }

        deserializer.deserialize_any(OneOrMore(PhantomData)).map(Self)
    }
}

pub fn many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    Ok(Many::deserialize(deserializer)?.0)
}

/// An address or a host name, with a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// `None` for a host name.
    pub fn address(&self) -> Option<SocketAddr> {
        self.to_string().parse().ok()
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host_name = |host: &str| {
            host.bytes().any(|byte| byte.is_ascii_alphabetic())
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        text.rsplit_once(':')
            .and_then(|(host, port)| Some(Self { host: host.into(), port: port.parse().ok()? }))
            .filter(|endpoint| {
                endpoint.port != 0 && (endpoint.address().is_some() || is_host_name(&endpoint.host))
            })
            .ok_or_else(|| {
                format!(
                    "{text:?} is not an address with a port, like 10.0.1.1:3868, [fd00::1]:3868 or hss1:3868"
                )
            })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

pub struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("{text:?} is not an address or a network, like 10.0.0.0/24"))
    }
}

fn number_of(table: &[(&str, u32)], what: &str, text: &str) -> Result<u32, String> {
    dictionary::number_of(table, text).ok_or_else(|| {
        let names: Vec<_> = table.iter().map(|&(name, _)| name).collect();
        format!("unknown {what} {text:?}: use its number, or one of {}", names.join(", "))
    })
}

#[derive(Clone, Copy)]
pub struct Application(pub u32);

impl FromStr for Application {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        number_of(APPLICATIONS, "application", text).map(Self)
    }
}

#[derive(Clone, Copy)]
pub struct Command(pub u32);

impl FromStr for Command {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        number_of(COMMANDS, "command", text).map(Self)
    }
}

/// A country code or a dialling prefix.
#[derive(Default)]
pub struct Prefix(pub Digits);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = number::digits(text.as_bytes(), Span { at: 0, len: text.len() as u32 });
        (1..=4)
            .contains(&digits.count())
            .then_some(Self(digits))
            .ok_or_else(|| format!("{text:?} is not 1 to 4 digits"))
    }
}

#[derive(Clone, Copy)]
pub struct Charset(pub &'static encoding_rs::Encoding);

impl FromStr for Charset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let encoding = encoding_rs::Encoding::for_label_no_replacement(text.as_bytes());
        encoding
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an encoding, like windows-1251, gbk or shift_jis"))
    }
}

pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
        let period = humantime::parse_duration(text).ok().filter(|period| allowed.contains(period));
        period.map(Self).ok_or_else(|| {
            format!("{text:?} is not a time between 1 ms and a year, like \"500ms\" or \"30s\"")
        })
    }
}

pub fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Ok(Period::deserialize(deserializer)?.0)
}

pub fn some_period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    period(deserializer).map(Some)
}

/// An integer from `MIN` to `MAX`.
#[derive(Clone, Copy)]
pub struct Within<const MIN: u32, const MAX: u32>(pub u32);

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Within<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        within::<MIN, MAX, D>(deserializer).map(Self)
    }
}

pub fn within<'de, const MIN: u32, const MAX: u32, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<u32, D::Error> {
    let number = i64::deserialize(deserializer)?;
    let allowed = u32::try_from(number).ok().filter(|number| (MIN..=MAX).contains(number));
    allowed.ok_or_else(|| de::Error::custom(format!("{number} is not between {MIN} and {MAX}")))
}
