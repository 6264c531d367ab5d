//! `dgw trace`

use std::fs::{File, Permissions};
use std::io::{self, BufRead, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Args;
use data_encoding::HEXLOWER;

use super::client::{Target, escape};
use crate::agent::{Record, Report};
use crate::capture;
use crate::metrics;
use crate::wire::describe::{printable, title};
use crate::wire::{Message, id};

#[derive(Args)]
pub struct Options {
    /// Only requests that name this user: a URI, a private identity, a number, or imsi:DIGITS
    #[arg(long)]
    identity: Option<String>,
    /// Only what this peer asks or is asked. A name, or a pattern with one *
    #[arg(long, value_name = "HOST")]
    peer: Option<String>,
    /// Only answers with this result: like 5001 or 3xxx, or `error` for all but success and redirects
    #[arg(long)]
    result: Option<String>,
    /// Stop after so many exchanges
    #[arg(long)]
    count: Option<u64>,
    /// Stop after so long
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Print one line for each exchange
    #[arg(long, group = "form")]
    brief: bool,
    /// Print JSON Lines
    #[arg(long, group = "form")]
    json: bool,
    /// Write a pcapng file, or with - to standard output
    #[arg(long, short, value_name = "FILE", group = "form")]
    write: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

enum Sink<'a> {
    Text(&'a mut dyn Write),
    Json(&'a mut dyn Write),
    Capture(capture::Writer<&'a mut dyn Write>),
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let conditions = [("identity", &options.identity), ("peer", &options.peer), ("result", &options.result)];
    let query =
        conditions.iter().filter_map(|(name, value)| Some(format!("{name}={}", escape(value.as_ref()?))));
    let lines =
        options.target.open(&format!("GET /api/v1/trace?{}", Vec::from_iter(query).join("&")))?.lines();
    let mut file = None;
    let out: &mut dyn Write = match &options.write {
        Some(path) if path != Path::new("-") => {
            file.insert(private_file(path).with_context(|| path.display().to_string())?)
        }
        _ => out,
    };
    let mut sink = match options.write {
        Some(_) => Sink::Capture(capture::Writer::new(out)?),
        None if options.json => Sink::Json(out),
        None => Sink::Text(out),
    };
    eprintln!("Tracing. Each exchange is shown when it has its answer; keys are masked.");
    let (start, mut left) = (Instant::now(), options.count.unwrap_or(u64::MAX));
    let mut lines = lines.map_while(Result::ok);
    while left != 0 && options.duration.is_none_or(|duration| start.elapsed() < duration) {
        let Some(line) = lines.next() else { bail!("the gateway has ended the trace") };
        match serde_json::from_str(&line)? {
            Report::Missed { missed: 0 } => {}
            Report::Missed { missed } => {
                eprintln!(
                    "warning: {missed} exchanges were missed: they came too fast, or their peer had gone"
                )
            }
            Report::Exchange(record) => {
                left -= 1;
                match &mut sink {
                    Sink::Text(out) => Decoded::of(&record, |exchange| exchange.print(options.brief, out)),
                    Sink::Json(out) => Ok(writeln!(out, "{line}")?),
                    Sink::Capture(capture) => Decoded::of(&record, |exchange| exchange.write(capture)),
                }?
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A capture says who has called whom.
fn private_file(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))?;
    }
    Ok(file)
}

struct Decoded<'a> {
    record: &'a Record,
    request: Message<'a>,
    answer: Option<Message<'a>>,
}

impl Decoded<'_> {
    fn of(record: &Record, show: impl FnOnce(Decoded) -> Result<()>) -> Result<()> {
        let bytes = |hex: Option<&str>| HEXLOWER.decode(hex.unwrap_or_default().as_bytes());
        let (request, answer) = (bytes(Some(&record.request))?, bytes(record.answer.as_deref())?);
        let request = Message::whole(&request).context("the gateway has sent no whole request")?;
        show(Decoded { record, request, answer: Message::whole(&answer) })
    }

    fn summary(&self) -> String {
        let Record { asker, server, pool, retried, duration_us, path, .. } = self.record;
        let user = [id::PUBLIC_IDENTITY, id::USER_NAME].into_iter().find_map(|id| self.request.find(id));
        let user = user.map(|avp| format!(" {}", printable(avp.data))).unwrap_or_default();
        let server = server.as_deref().unwrap_or("the gateway");
        let pool = pool.as_ref().map(|pool| format!(" ({pool})")).unwrap_or_default();
        let end = match self.answer {
            None => format!("sent elsewhere ({})", retried.as_deref().unwrap_or_default()),
            Some(answer) => {
                let why = answer.find(id::ERROR_MESSAGE).map(|avp| format!(" \"{}\"", printable(avp.data)));
                answer.outcome().map_or("no result".into(), |outcome| outcome.to_string())
                    + &why.unwrap_or_default()
            }
        };
        let (command, milliseconds) = (title(&self.request.header), *duration_us as f64 / 1000.0);
        let path = if *path == metrics::Path::Xdp { "XDP" } else { "userspace" };
        format!("{command}{user}  {asker} > {server}{pool}  {end}  {milliseconds:.2} ms, {path}")
    }

    fn print(&self, is_brief: bool, out: &mut dyn Write) -> Result<()> {
        let mut text = format!("{}  {}\n", self.record.time, self.summary());
        if !is_brief {
            text.extend([Some(self.request), self.answer].iter().flatten().map(Message::to_string));
            text.push('\n');
        }
        Ok(out.write_all(text.as_bytes())?)
    }

    fn write(&self, capture: &mut capture::Writer<&mut dyn Write>) -> Result<()> {
        let asked = humantime::parse_rfc3339(&self.record.time)?.duration_since(SystemTime::UNIX_EPOCH)?;
        let (answered, ends) =
            (asked + Duration::from_micros(self.record.duration_us), self.record.addresses);
        capture.write(&self.request, asked, ends, &self.summary())?;
        let back = ends.map(|[asker, gateway]| [gateway, asker]);
        Ok(self.answer.map_or(Ok(()), |answer| capture.write(&answer, answered, back, ""))?)
    }
}
