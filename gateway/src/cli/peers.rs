//! `dgw peers` and `dgw pools`

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::client::{Target, escape};
use crate::agent::{PeerAction, PeerStatus, PoolStatus};

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    target: Target,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Peers {
    /// What to do before listing
    #[arg(requires = "host")]
    action: Option<PeerAction>,
    /// The peer to do it to
    host: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Common {
    /// Prints `answer`, or the table that `rows` makes of it.
    fn print<const N: usize>(
        &self,
        out: &mut impl Write,
        answer: &Value,
        titles: [&str; N],
        rows: Vec<[String; N]>,
    ) -> Result<ExitCode> {
        if self.json {
            writeln!(out, "{answer:#}")?;
            return Ok(ExitCode::SUCCESS);
        }
        let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0) + 2;
        let widths: [_; N] = std::array::from_fn(width);
        for row in &rows {
            let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

pub fn peers(Peers { action, host, common }: &Peers, out: &mut impl Write) -> Result<ExitCode> {
    if let (Some(action), Some(host)) = (action, host) {
        let (host, action) = (escape(host), json!(action));
        common.target.call(&format!("POST /api/v1/peers/{host}/{}", action.as_str().unwrap_or_default()))?;
    }
    let answer = common.target.call("GET /api/v1/peers")?;
    let row = |peer: PeerStatus| {
        let path = peer.address.map(|_| if peer.xdp { "xdp" } else { "user" }.into());
        let cells = [
            Some(peer.host),
            Some(peer.state),
            peer.address.map(|address| address.to_string()),
            peer.transport,
            path,
            Some(peer.open_requests.to_string()),
        ];
        cells.map(|cell| cell.unwrap_or("-".into()))
    };
    let rows = serde_json::from_value::<Vec<_>>(answer["peers"].clone())?.into_iter().map(row).collect();
    common.print(out, &answer, ["PEER", "STATE", "ADDRESS", "TRANSPORT", "PATH", "OPEN"], rows)
}

pub fn pools(common: &Common, out: &mut impl Write) -> Result<ExitCode> {
    let (answer, mut rows) = (common.target.call("GET /api/v1/pools")?, Vec::new());
    for PoolStatus { name, builtin, members } in serde_json::from_value::<Vec<_>>(answer["pools"].clone())? {
        rows.extend(members.is_empty().then(|| {
            [name.as_str(), if builtin { "(built in)" } else { "-" }, "", "", "", ""].map(String::from)
        }));
        rows.extend(members.into_iter().map(|member| {
            [
                name.clone(),
                member.peer,
                member.state,
                member.priority.to_string(),
                member.weight.to_string(),
                format!("{}%", member.share),
            ]
        }));
    }
    common.print(out, &answer, ["POOL", "MEMBER", "STATE", "PRIORITY", "WEIGHT", "USERS"], rows)
}
