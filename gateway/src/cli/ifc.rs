//! `dgw hss ifc`: an S-CSCF's walk through a user's filter criteria (TS 23.218 5.2.3).

use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::{Value, json};

use super::hss::Subscriber;
use crate::hss::profile::{Criterion, RegistrationType, SessionCase, SipRequest, Situation};
use crate::store::Common;
use crate::text;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    subscriber: Subscriber,
    /// A file with the SIP request [default: standard input]
    request: Option<PathBuf>,
    /// The direction, seen from the user
    #[arg(long, value_enum)]
    case: SessionCase,
    /// Of a REGISTER [default: from its expiry and the user's state]
    #[arg(long, value_enum)]
    registration: Option<RegistrationType>,
    /// A server that does not answer, to see the default handling
    #[arg(long, value_name = "URI")]
    down: Vec<String>,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let (path, mut bytes) = (options.request.clone().unwrap_or("/dev/stdin".into()), Vec::new());
    let read = text::open(&path, None, None).and_then(|file| file.take(1 << 20).read_to_end(&mut bytes));
    read.with_context(|| path.display().to_string())?;
    let request: SipRequest = String::from_utf8_lossy(&bytes).parse().map_err(anyhow::Error::msg)?;

    let mut common = Common::default();
    let Some((record, key)) = options.subscriber.find(&mut common)? else { return Ok(ExitCode::FAILURE) };
    let (set, public) =
        record.subscription.public(&key).context("filter criteria belong to a public identity")?;
    let registration = options.registration.unwrap_or(match record.state.sets[set].is_registered() {
        _ if request.expires_now() => RegistrationType::Removal,
        true => RegistrationType::Renewal,
        false => RegistrationType::Initial,
    });
    let situation = Situation { case: options.case, registration, request: Some(&request) };

    let mut end =
        (public.barred && request.method != "REGISTER").then(|| format!("{} is barred", public.impu));
    let (mut steps, mut visited, mut text) = (Vec::new(), Vec::new(), String::new());
    for criterion in common.catalog.criteria(public) {
        let verdict = match (criterion.applies(situation), options.down.contains(&criterion.server)) {
            _ if end.is_some() => "not reached",
            (None, _) => "undecided",
            (Some(false), _) => "skipped",
            (Some(true), true) => "down",
            (Some(true), false) => "visited",
        };
        let handling = if criterion.is_essential { "the session ends" } else { "the session continues" };
        let why = if end.is_some() { Vec::new() } else { why(criterion, situation) };
        visited.extend((verdict == "visited").then_some(criterion.server.as_str()));
        end = end
            .or((verdict == "down" && criterion.is_essential)
                .then(|| format!("{} is down", criterion.server)));
        text += &format!("{:<5}{}  {verdict}; without it {handling}\n", criterion.priority, criterion.server);
        text.extend(why.iter().map(|line| format!("       {line}\n")));
        steps.push(json!({
            "priority": criterion.priority, "server": criterion.server, "verdict": verdict, "without_it": handling, "why": why,
        }));
    }
    let path = if visited.is_empty() { "no application server".into() } else { visited.join(", then ") };
    let ending =
        end.as_ref().map(|cause| format!("\nThe session ends, because {cause}.")).unwrap_or_default();
    let value: Value = json!({ "visited": visited, "ended_because": end, "criteria": steps });
    options.subscriber.print(Some((value, format!("Visits {path}.{ending}\n\n{text}"))), out)
}

fn why(criterion: &Criterion, situation: Situation) -> Vec<String> {
    if !criterion.is_for(situation.case) {
        let part = if criterion.is_for_unregistered == Some(true) { "unregistered" } else { "registered" };
        return vec![format!("it is only for {part} users")];
    } else if criterion.triggers.is_empty() {
        return vec!["it has no trigger point, and so always applies".into()];
    }
    let form =
        if criterion.is_conjunctive { "each group needs one yes" } else { "one group must be all yes" };
    let mut lines = vec![form.into()];
    for group in criterion.groups() {
        for trigger in criterion.triggers.iter().filter(|trigger| trigger.groups.contains(&group)) {
            let (whole, part) = (trigger.holds(situation, true), trigger.holds(situation, false));
            let (answer, remark) = match whole {
                None => ("?", " (this kind of expression cannot be evaluated here)"),
                Some(holds) if whole != part => {
                    (yes(holds), " (a part of the value matches, which some S-CSCFs count)")
                }
                Some(holds) => (yes(holds), ""),
            };
            lines.push(format!("group {group}: {answer:<4}{trigger}{remark}"));
        }
    }
    lines
}

fn yes(holds: bool) -> &'static str {
    if holds { "yes" } else { "no" }
}
