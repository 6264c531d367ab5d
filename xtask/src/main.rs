//! `cargo xtask`: everything that a developer runs besides `cargo build`.

mod apt;
mod ebpf;
mod fuzz;
mod install;
mod lint;
mod package;
mod shell;
mod test;
mod vm;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install what the tests need, and run them all. Most need root, which sudo is asked for
    Test {
        /// Run only the matrix of bad networks, with over a million requests
        #[arg(long)]
        long: bool,
    },
    /// Run only the tests that boot Debian 12's kernel under QEMU: XDP on Linux 6.1, VLANs and SCTP
    Vm,
    /// Run only the tests of the Debian package and of `cargo install`
    Installs,
    /// Build the Debian package, in target/package
    Package,
    /// Run libFuzzer on the parsers, one after another
    Fuzz {
        #[arg(value_parser = fuzz::TARGETS, default_values = fuzz::TARGETS)]
        targets: Vec<String>,
        /// For each
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
    /// Run rustfmt, clippy and the other languages' checkers
    Lint,
    /// Rebuild gateway-ebpf/program.o from its source
    Ebpf,
    /// Compare dgw with XDP, dgw on sockets, freeDiameter and Erlang/OTP
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Test { long: false } => test::all(),
        Task::Test { long: true } => test::long(),
        Task::Vm => test::in_vm(),
        Task::Installs => test::installs(),
        Task::Package => package::release(),
        Task::Fuzz { targets, seconds } => fuzz::each(&targets, seconds),
        Task::Lint => lint::all(),
        Task::Ebpf => ebpf::build(),
        Task::Bench { arguments } => test::bench(&arguments),
    }
}
