//! Formatting, lints and types, for every language in the tree.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{cargo, output, probe, root, run};
use crate::{apt, ebpf};

const SHELL: [&str; 6] = [
    ".ci/run",
    "tests/fuzz/instrument",
    "tests/package/boot",
    "xtask/package/postinst",
    "xtask/package/postrm",
    "xtask/package/prerm",
];
const JAVASCRIPT: &str = "gateway/src/admin/page/status.js";
const ERLANG: &str = "tests/rivals/relay.erl";

pub fn all() -> Result<()> {
    if ["fmt", "clippy"].iter().any(|tool| probe("cargo", &[tool, "--version"]).is_none()) {
        run(Command::new("rustup").args(["component", "add", "rustfmt", "clippy"]))?;
    }
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo()
        .args([
            "clippy",
            "--workspace",
            "--all-targets",
            "--test",
            "sctp",
            "--test",
            "package",
            "--features",
            "dgw/fuzzer",
        ])
        .args(["--", "--deny", "warnings"]))?;
    ebpf::lint()?;

    apt::install(&[
        "erlang-diameter",
        "erlang-dev",
        "erlang-dialyzer",
        "shellcheck",
        "eslint",
        "node-typescript",
    ])?;
    let tool = |program| {
        let mut command = Command::new(program);
        command.current_dir(root());
        command
    };
    run(tool("shellcheck").args(SHELL))?;
    // Debian's own Node.js would find Debian's modules by itself. Another may be first in the path.
    let node = |program| {
        let mut command = tool(program);
        command.env("NODE_PATH", "/usr/share/nodejs:/usr/lib/nodejs");
        command
    };
    run(node("/usr/bin/eslint").args([
        "--no-eslintrc",
        "--format",
        "unix",
        "--config",
        "xtask/eslint.json",
        JAVASCRIPT,
    ]))?;
    run(node("/usr/bin/tsc").args([
        "--allowJs",
        "--checkJs",
        "--strict",
        "--noEmit",
        "--target",
        "es2020",
        JAVASCRIPT,
    ]))?;
    run(tool("erlc").args(["-Werror", "+warn_missing_spec_all", "+strong_validation", ERLANG]))?;
    // Dialyzer needs the types of only the modules that the relay calls.
    let locate = "[io:format(\"~s/ebin/~s.beam~n\", [code:lib_dir(A), M]) || \
        {A, M} <- [{erts, erlang}, {stdlib, lists}, {kernel, inet}, {diameter, diameter}]], halt().";
    let (modules, types): (_, PathBuf) =
        (output(tool("erl").args(["-noshell", "-eval", locate]))?, root().join("target/otp.plt"));
    run(tool("dialyzer").args(["--quiet", "--build_plt", "--output_plt"]).arg(&types).args(modules.lines()))?;
    run(tool("dialyzer")
        .args(["--quiet", "-Wunmatched_returns", "-Werror_handling", "--src", ERLANG, "--plt"])
        .arg(&types))
}
