//! `cargo xtask`: everything that a developer runs besides `cargo build`.

mod apt;
mod ebpf;
mod shell;
mod vm;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Rebuild gateway-ebpf/program.o from its source
    Ebpf,
    /// Run rustfmt, clippy and the other languages' checkers
    Lint,
    Vm,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Ebpf => ebpf::build(),
        Task::Lint => ebpf::lint(),
        Task::Vm => vm::run(
            &["/tmp/probe/target/debug/p".as_ref(), "/work/main/gateway-ebpf/program.o".as_ref()],
            &["/tmp/probe/target/debug/p"],
        ),
    }
}
