//! A request's AVPs, given as flags.

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::wire::dictionary::{self, AVPS, Kind};
use crate::wire::{Avps, Builder, id};

#[derive(Args)]
pub struct Fields {
    /// Public-Identity
    #[arg(long, value_name = "URI")]
    pub identity: Option<String>,
    /// User-Name
    #[arg(long, value_name = "NAME")]
    pub user_name: Option<String>,
    /// Destination-Realm [default: the node's own]
    #[arg(long)]
    pub realm: Option<String>,
    /// Destination-Host
    #[arg(long)]
    pub host: Option<String>,
    /// Another AVP. Outer/Inner is one in a group, and 0x starts octets
    #[arg(long, value_name = "NAME=VALUE")]
    avp: Vec<String>,
}

impl Fields {
    /// Appends those of `defaults` that no flag replaces, and then the flags' AVPs.
    pub fn write(&self, defaults: Avps, request: &mut Builder) -> Result<()> {
        let mut given = Vec::new();
        for (id, value) in [
            (id::DESTINATION_REALM, &self.realm),
            (id::DESTINATION_HOST, &self.host),
            (id::USER_NAME, &self.user_name),
            (id::PUBLIC_IDENTITY, &self.identity),
        ] {
            value.iter().for_each(|value| _ = Builder::avps(&mut given).put(id, value));
        }
        let pairs = self.avp.iter().map(|text| text.split_once('=').context("--avp takes NAME=VALUE"));
        write_avps(&pairs.collect::<Result<Vec<_>>>()?, &mut Builder::avps(&mut given))?;
        let is_given = |id| Avps::new(&given, 0).with(id).next().is_some();
        // Session-Id must come first.
        let (sessions, others): (Vec<_>, _) = (defaults.flatten().filter(|avp| !is_given(avp.id)))
            .chain(Avps::new(&given, 0).flatten())
            .partition(|avp| avp.id == id::SESSION_ID);
        sessions.iter().chain(&others).for_each(|avp| _ = request.raw(avp.raw));
        Ok(())
    }
}

/// Neighbours in the same group share it.
fn write_avps(pairs: &[(&str, &str)], out: &mut Builder) -> Result<()> {
    let group_of = |path: &str| path.split_once('/').map(|(group, _)| group.to_ascii_lowercase());
    for run in pairs.chunk_by(|a, b| group_of(a.0).is_some() && group_of(a.0) == group_of(b.0)) {
        let (path, value) = run[0];
        let name = path.split('/').next().unwrap_or_default();
        let avp =
            dictionary::by_name(AVPS, name).with_context(|| format!("the AVP {name:?} is not known"))?;
        let mut data = Vec::new();
        if name == path {
            let named =
                dictionary::values_of(avp.id).iter().position(|known| known.eq_ignore_ascii_case(value));
            let encoded = avp.kind.encode(&named.map_or(value.into(), |number| number.to_string()));
            data = encoded.with_context(|| format!("{value:?} is no value for {name}"))?;
        } else {
            ensure!(avp.kind == Kind::Grouped, "{name} is not a group");
            let members: Vec<_> = run.iter().map(|&(path, value)| (&path[name.len() + 1..], value)).collect();
            write_avps(&members, &mut Builder::avps(&mut data))?;
        }
        out.put(avp.id, data);
    }
    Ok(())
}
