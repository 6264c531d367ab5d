//! Formatting, lints and types, for every language in the tree.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::shell::{cargo, output, root, run};
use crate::{apt, ebpf};

const ERLANG: &str = "tests/rivals/relay.erl";

pub fn all() -> Result<()> {
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--test",
        "sctp",
        "--",
        "--deny",
        "warnings",
    ]))?;
    ebpf::lint()?;

    apt::install(&["erlang-diameter", "erlang-dev", "erlang-dialyzer", "shellcheck"])?;
    let tool = |program| {
        let mut command = Command::new(program);
        command.current_dir(root());
        command
    };
    run(tool("shellcheck").arg(".ci/run"))?;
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
