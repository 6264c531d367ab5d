//! The subcommands.

mod bench;
mod check;
mod client;
mod decode;
mod demo;
mod doctor;
mod explain;
mod fields;
mod hss;
mod ifc;
mod locate;
mod manual;
mod peers;
mod run;
mod send;
mod trace;
mod transfer;

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand, ValueEnum};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

use crate::agent::Loaded;
use crate::store;

/// A Diameter gateway, routing agent and subscriber locator, with an XDP fast path
#[derive(Parser)]
#[command(name = "dgw", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// How logs are written, to standard error. DGW_LOG=debug shows more
    #[arg(long, global = true, value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Serve. SIGHUP reloads; SIGTERM drains and takes leave of the peers
    Run(ConfigPath),
    /// Check the configuration and the files that it names
    Check(ConfigPath),
    /// Print the pool of an identity, and why
    Locate(locate::Options),
    /// Put the locations of a CSV, TSV or JSON Lines file in the store: all of them, or none
    Import(transfer::Import),
    /// Write out the store's locations
    Export(transfer::Export),
    /// Provision and inspect the built-in HSS
    #[command(subcommand)]
    Hss(hss::Command),
    /// List the running gateway's peers, or drain, disable, enable or reconnect one
    Peers(peers::Peers),
    /// List the running gateway's pools
    Pools(peers::Common),
    /// Show what would be done with a request
    Explain(explain::Options),
    /// Show the running gateway's requests and answers as they pass, or write them to a capture
    Trace(trace::Options),
    /// Send one Cx request to any Diameter node, and print the answer
    Send(send::Options),
    /// Print the Diameter messages in hexadecimal or in a capture
    Decode(decode::Options),
    /// Say what keeps the XDP fast path from working on this machine
    Doctor(doctor::Options),
    /// Run a small network, and show where its requests go
    Demo,
    /// Send Cx load to a Diameter node, and check every answer
    Bench(bench::Options),
    /// Print the man page
    Manual,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigPath {
    /// The configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    start_logging(
        arguments.log_format,
        if matches!(arguments.command, Command::Run(_)) { "info" } else { "warn" },
    );
    // Each connection is a descriptor, and the usual soft limit is 1024.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let out = &mut io::stdout();
    let outcome = match arguments.command {
        Command::Run(path) => run::run(&path.config),
        Command::Check(path) => check::run(&path.config, out),
        Command::Locate(options) => locate::run(&options, out),
        Command::Explain(options) => explain::run(&options, out),
        Command::Import(options) => transfer::import(&options, out),
        Command::Export(options) => transfer::export(&options, out),
        Command::Hss(command) => hss::run(&command, out),
        Command::Peers(options) => peers::peers(&options, out),
        Command::Pools(options) => peers::pools(&options, out),
        Command::Trace(options) => trace::run(&options, out),
        Command::Send(options) => send::run(&options, out),
        Command::Decode(options) => decode::run(&options, out),
        Command::Doctor(options) => doctor::run(&options, out),
        Command::Manual => manual::manual(out),
        Command::Completions { shell } => manual::completions(shell, out),
        Command::Demo => demo::run(out),
        Command::Bench(options) => bench::run(options, out),
    };
    outcome.unwrap_or_else(|error| {
        let is_broken = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
        if error.downcast_ref().is_some_and(is_broken) && has_reader_left() {
            return ExitCode::SUCCESS;
        }
        eprintln!("error: {error:#}");
        // 1 is for a question whose answer is no.
        ExitCode::from(2)
    })
}

/// Whether standard output is a pipe whose reader has had enough. Any other broken pipe is a failure.
fn has_reader_left() -> bool {
    let out = io::stdout();
    poll(&mut [PollFd::new(out.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

fn start_logging(format: LogFormat, level: &str) {
    let directives = std::env::var("DGW_LOG").or_else(|_| std::env::var("RUST_LOG"));
    let filter = EnvFilter::new(directives.unwrap_or_else(|_| format!("error,dgw={level}")));
    // A log that cannot be written is no reason to stop routing.
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
    match format {
        LogFormat::Text => logs.with_target(false).with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

/// The configuration with its files' locations and the store's, or of those only what `identity` needs.
fn load_all(path: &Path, identity: Option<&str>) -> anyhow::Result<Loaded> {
    let mut loaded = Loaded::read(path)?;
    if let Some(settings) = &loaded.config.store {
        store::read_into(settings, &mut loaded.locations, identity)?;
    }
    Ok(loaded)
}

fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

fn yes_if(is_yes: bool) -> ExitCode {
    if is_yes { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_arguments_clash() {
        super::Arguments::command().debug_assert();
    }
}
