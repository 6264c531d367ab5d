//! Coverage-guided fuzzing of the targets in `tests/fuzz`.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt;
use crate::shell::{cargo, root, run};

pub const TARGETS: [&str; 7] =
    ["messages", "peers", "identities", "imports", "profiles", "captures", "snapshots"];

/// Each target keeps its corpus in `target/fuzz`, and goes on from there.
pub fn each(targets: &[String], seconds: u32) -> Result<()> {
    apt::install(&["g++"])?;
    run(cargo()
        .args(["build", "--example", "fuzzer", "--features", "fuzzer,libfuzzer-sys/link_libfuzzer"])
        .args(["--target-dir", "target"])
        .env("RUSTC_WORKSPACE_WRAPPER", root().join("tests/fuzz/instrument")))?;
    for target in targets {
        let corpus = root().join("target/fuzz").join(target);
        fs::create_dir_all(&corpus)?;
        run(Command::new(root().join("target/debug/examples/fuzzer"))
            .args([".", "-max_len=4096", "-timeout=10", "-rss_limit_mb=1024", "-print_final_stats=1"])
            .args([format!("-max_total_time={seconds}"), format!("-artifact_prefix=../{target}-")])
            .env("DGW_FUZZ", target)
            .current_dir(corpus))
        .with_context(|| {
            format!("add the input in target/fuzz/{target}-* to tests/fuzz/main.rs, and mend it")
        })?;
    }
    Ok(())
}
