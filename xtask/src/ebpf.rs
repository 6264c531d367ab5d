//! Compiling the kernel program.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::apt;
use crate::shell::{cargo, output, probe, root, run};

#[path = "../../gateway-ebpf/fingerprint.rs"]
mod fingerprint;

const TARGET: &str = "bpfel-unknown-none";
const LINKER: &str = "bpf-linker@0.13.0";

/// Builds the object that `dgw` embeds, and notes which source it came from.
pub fn build() -> Result<()> {
    run(&mut toolchain("build")?)?;
    let built = root().join("target/bpf").join(TARGET).join("ebpf/program");
    let home = root().join("gateway-ebpf");
    // The kernel needs the BTF sections. DWARF would only add bulk.
    run(Command::new(llvm_bin()?.join("llvm-objcopy"))
        .args(["--strip-debug", "--remove-section=.comment"])
        .arg(built)
        .arg(home.join("program.o")))?;
    fs::write(home.join("program.fingerprint"), fingerprint::of(&home)?)?;
    Ok(())
}

/// Runs clippy on the program, which only compiles for its own target.
pub fn lint() -> Result<()> {
    run(toolchain("clippy")?.args(["--", "--deny", "warnings"]))
}

/// A cargo that can build `core` for BPF: rustup's nightly if it has the library source, else Debian's.
fn toolchain(subcommand: &str) -> Result<Command> {
    install_linker()?;
    let has_nightly = probe("rustup", &["component", "list", "--installed", "--toolchain", "nightly"])
        .is_some_and(|components| components.contains("rust-src"));
    let mut command;
    if has_nightly {
        command = Command::new("rustup");
        command.args(["run", "nightly", "cargo", subcommand]).env_remove("RUSTC");
    } else {
        apt::install(&["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"])?;
        command =
            Command::new(if subcommand == "clippy" { "/usr/bin/cargo-clippy" } else { "/usr/bin/cargo" });
        command.arg(subcommand).env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
        command.env("CARGO", "/usr/bin/cargo").env_remove("LD_LIBRARY_PATH");
    }
    let cargo_home = env::var("CARGO_HOME").unwrap_or_else(|_| "/nonexistent".into());
    let flags = [
        "--cfg=bpf_target_arch=\"x86_64\"".into(),
        "-Clink-arg=--btf".into(),
        "-Ctarget-cpu=v3".into(),
        format!("--remap-path-prefix={}=.", root().display()),
        format!("--remap-path-prefix={cargo_home}=cargo"),
    ];
    command
        .current_dir(root())
        .env_remove("RUSTUP_TOOLCHAIN")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .args(["--package", "gateway-ebpf", "--bin", "program", "--features", "program"])
        .args(["--profile", "ebpf", "--target", TARGET, "--target-dir", "target/bpf", "-Zbuild-std=core"]);
    Ok(command)
}

fn install_linker() -> Result<()> {
    if probe("bpf-linker", &["--version"]).is_some() {
        return Ok(());
    }
    apt::install(&["llvm-22-dev", "libpolly-22-dev"])?;
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([llvm_bin()?].into_iter().chain(env::split_paths(&inherited)))?;
    run(cargo()
        .args(["install", LINKER, "--locked", "--no-default-features", "--features", "llvm-22"])
        .env("PATH", path)
        .env("LLVM_PREFIX", output(Command::new("llvm-config-22").arg("--prefix"))?))
    .context("cannot install bpf-linker")
}

fn llvm_bin() -> Result<PathBuf> {
    if probe("llvm-config-22", &["--version"]).is_none() {
        apt::install(&["llvm-22"])?;
    }
    Ok(output(Command::new("llvm-config-22").arg("--bindir"))?.into())
}
