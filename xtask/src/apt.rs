//! Debian packages.

use anyhow::{Context, Result};

use crate::shell::{as_root, probe, run};

/// Installs those of `packages` that are missing.
pub fn install(packages: &[&str]) -> Result<()> {
    let missing: Vec<_> = packages.iter().copied().filter(|package| !installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let by_hand = || format!("install these Debian 12 packages, or their equals: {}", missing.join(" "));
    update().with_context(by_hand)?;
    run(as_root("apt-get")
        .env("DEBIAN_FRONTEND", "noninteractive")
        .args(["install", "--yes", "--quiet", "--no-install-recommends"])
        // Slim images leave documentation out, and Kamailio's has the schema of User-Data.
        .args(["--option", "Dpkg::Options::=--path-include=/usr/share/doc/kamailio/*"])
        .args(&missing))
    .with_context(by_hand)
}

/// Refreshes the package lists. One unreachable source is no reason to stop: what is missing shows next.
pub fn update() -> Result<()> {
    as_root("apt-get").args(["update", "--quiet"]).status().context("cannot start apt-get")?;
    Ok(())
}

fn installed(package: &str) -> bool {
    probe("dpkg-query", &["--show", "--showformat=${db:Status-Status}", package])
        .is_some_and(|status| status == "installed")
}
