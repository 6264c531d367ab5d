//! libFuzzer on the target that `DGW_FUZZ` names. `cargo xtask fuzz` builds and runs it.

#![no_main]

mod targets;

use std::sync::LazyLock;

use targets::Target;

static TARGET: LazyLock<&Target> =
    LazyLock::new(|| targets::named(&std::env::var("DGW_FUZZ").unwrap_or_default()));

/// The working directory is the corpus.
fn sow() {
    for (index, seed) in (TARGET.seeds)().iter().enumerate() {
        std::fs::write(format!("seed-{index}"), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |bytes: &[u8]| (TARGET.run)(bytes));
