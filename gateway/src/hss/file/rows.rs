//! The simple form, and SIM batches: one private identity a row.

use crate::config::{Scalar, Secret};
use crate::hss::subscription::{Public, Set};
use crate::hss::written::{self, WrittenPrivate};
use crate::hss::{Defaults, Draft, Form, Identifier, Subscription};
use crate::locate::Row;
use crate::locate::file::imsi_row;
use crate::table;

/// Countries whose networks have codes of three digits.
const LONG_MNC: [&str; 21] = [
    "302", "310", "311", "312", "313", "314", "315", "316", "334", "338", "342", "344", "346", "348", "356",
    "358", "365", "405", "708", "722", "732",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    Impi,
    Impu,
    Imsi,
    Msisdn,
    K,
    Opc,
    Op,
    Amf,
    Sqn,
    Password,
    Ha1,
    Profile,
    Pool,
}

impl table::Column for Column {
    const WITHOUT_HEADER: &[Self] = &[Self::Impi, Self::Impu, Self::K, Self::Opc, Self::Amf, Self::Sqn];

    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "impi" => Self::Impi,
            "impu" => Self::Impu,
            "imsi" => Self::Imsi,
            "msisdn" => Self::Msisdn,
            "k" | "ki" => Self::K,
            "opc" => Self::Opc,
            "op" => Self::Op,
            "amf" => Self::Amf,
            "sqn" => Self::Sqn,
            "password" => Self::Password,
            "ha1" => Self::Ha1,
            "profile" => Self::Profile,
            "pool" => Self::Pool,
            _ => return None,
        })
    }

    fn holds_identities(self) -> bool {
        matches!(self, Self::Impi | Self::Imsi)
    }

    fn completes_header(self) -> bool {
        !self.holds_identities()
    }
}

/// `None` for a blank row. `cell` gives those that are not empty.
pub fn draft<'a>(
    cell: impl Fn(Column) -> Option<&'a str>,
    defaults: &Defaults,
) -> Result<Option<Draft>, String> {
    let secret = |column| cell(column).map(Secret::new);
    let imsi = cell(Column::Imsi).filter(|_| cell(Column::Impi).and(cell(Column::Impu)).is_none());
    let imsi = imsi.map(|imsi| digits_of(&imsi_row(imsi)?, defaults)).transpose()?;
    let from_imsi = imsi.as_ref().map(|imsi| (imsi, domain_of(imsi, defaults)));
    let Some(impi) = cell(Column::Impi)
        .map(Into::into)
        .or(from_imsi.as_ref().map(|(imsi, domain)| format!("{imsi}@{domain}")))
    else {
        let is_blank = [Column::Impu, Column::Msisdn, Column::K, Column::Password]
            .into_iter()
            .all(|column| cell(column).is_none());
        return if is_blank { Ok(None) } else { Err("the row has neither impi nor imsi".into()) };
    };
    let private = WrittenPrivate {
        impi,
        k: secret(Column::K),
        opc: secret(Column::Opc),
        op: secret(Column::Op),
        amf: cell(Column::Amf).map(|amf| Scalar(amf.into())),
        sqn: cell(Column::Sqn).map(|sqn| Scalar(sqn.into())),
        password: secret(Column::Password),
        ha1: secret(Column::Ha1),
        ..WrittenPrivate::default()
    };
    let (private, sqn) = private.check(defaults)?;
    if private.aka.is_none() && private.digest.is_none() {
        return Err(format!("{} has no keys: give k with opc or op, or a password", private.impi));
    }

    let number = cell(Column::Msisdn)
        .map(|msisdn| digits_of(&format!("tel:{}", msisdn.trim_start_matches("tel:")), defaults))
        .transpose()?;
    let tel = number.as_ref().map(|number| (format!("tel:{number}"), false));
    let uris: Vec<_> = match (cell(Column::Impu), from_imsi) {
        (Some(list), _) => {
            let listed: Vec<_> = list.split_whitespace().map(|uri| (uri.to_owned(), false)).collect();
            listed.iter().cloned().chain(tel.filter(|tel| !listed.contains(tel))).collect()
        }
        // The identity that a phone derives from its IMSI is only for registering (TS 23.003 13.4B).
        (None, Some((imsi, domain))) => {
            let sip = number.as_ref().map(|number| (format!("sip:{number}@{domain}"), false));
            sip.into_iter().chain(tel).chain([(format!("sip:{imsi}@{domain}"), number.is_some())]).collect()
        }
        (None, None) => return Err(format!("{} has no impu", private.impi)),
    };
    written::check_counts(1, uris.len())?;
    let public = |(uri, barred): (String, bool)| {
        let plain = Public::plain(Identifier::public(&uri, defaults.shape)?);
        Ok(Public { barred, profile: cell(Column::Profile).map(Into::into), ..plain })
    };
    let set =
        Set { publics: uris.into_iter().map(public).collect::<Result<_, String>>()?, privates: vec![0] };
    let subscription = Subscription { privates: vec![private], sets: vec![set], ..Subscription::default() };
    written::check_whole(&subscription)?;
    let form = if cell(Column::Impu).is_none() && number.is_none() { Form::Keys } else { Form::Row };
    Ok(Some(Draft { pool: cell(Column::Pool).map(Into::into), subscription, sqns: vec![sqn], form }))
}

/// What follows the scheme in the canonical spelling of one number.
fn digits_of(row: &str, defaults: &Defaults) -> Result<String, String> {
    match Row::canonical(row, defaults.shape)? {
        (Row::Exact(entry), spelling) if entry.number().is_some() => {
            Ok(spelling.split_once(':').unwrap_or_default().1.into())
        }
        _ => Err(format!("{row} is not one number")),
    }
}

/// TS 23.003 13.2. A gateway whose own realm is of that form knows best how long its network's code is.
fn domain_of(imsi: &str, defaults: &Defaults) -> String {
    let (mcc, rest) = imsi.split_at(3.min(imsi.len()));
    let [short, long] =
        [2, 3].map(|len| format!("ims.mnc{:0>3}.mcc{mcc}.3gppnetwork.org", &rest[..len.min(rest.len())]));
    let is_realm = |domain: &str| defaults.realm.eq_ignore_ascii_case(domain);
    let is_long = is_realm(&long) || !is_realm(&short) && LONG_MNC.contains(&mcc);
    defaults.domain.map_or(if is_long { long } else { short }, Into::into)
}
