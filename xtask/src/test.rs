//! Tests and the benchmark. They are built as the user and run as root.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::shell::{as_root, cargo, output, root, run};
use crate::{apt, install, package, vm};

const RIVALS: [&str; 4] = ["freediameterd", "freediameter-extensions", "erlang-diameter", "erlang-dev"];
const OTHER_PEERS: [&str; 6] = [
    "kamailio",
    "kamailio-ims-modules",
    "kamailio-presence-modules",
    "tshark",
    "libxml2-utils",
    "libosmocore-utils",
];
const MONITORS: [&str; 4] = ["prometheus", "chromium", "chromium-driver", "fonts-dejavu-core"];
const DATABASES: [&str; 3] = ["postgresql", "sqlite3", "curl"];
const FREE_DIAMETER: [&str; 3] =
    ["/usr/bin/freeDiameterd", "/usr/lib/freeDiameter/acl_wl.fdx", "/usr/lib/freeDiameter/rt_default.fdx"];
/// The tests that run on the older kernel too.
const CORE: &str = "proof::redirects proof::xdp_and proof::a_connection coverage::ipv coverage::vlan coverage::generic \
    coverage::jumbo observed::xdp impaired::one_percent impaired::handovers_under failover::a_request safety::after_kill safety::forged";

/// What cargo has built.
struct Built(Vec<serde_json::Value>);

impl Built {
    fn by(arguments: &[&str]) -> Result<Self> {
        let messages =
            output(cargo().args(arguments).args(["--no-run", "--message-format=json-render-diagnostics"]))?;
        let messages =
            messages.lines().map(serde_json::from_str).collect::<Result<Vec<serde_json::Value>, _>>()?;
        Ok(Self(messages.into_iter().filter(|message| message["executable"].is_string()).collect()))
    }

    fn all(&self, is_test: bool) -> impl Iterator<Item = (&serde_json::Value, PathBuf)> {
        let chosen = self.0.iter().filter(move |message| message["profile"]["test"] == is_test);
        chosen.filter_map(|message| Some((&message["target"], message["executable"].as_str()?.into())))
    }

    fn find(&self, kind: &str, name: &str) -> Result<PathBuf> {
        let mut all = self.all(kind != "bin");
        let found = all.find(|(target, _)| target["kind"][0] == kind && target["name"] == name);
        found.map(|(_, path)| path).with_context(|| format!("cargo built no {kind} named {name}"))
    }
}

pub fn all() -> Result<()> {
    apt::install(&[&RIVALS[..], &OTHER_PEERS, &MONITORS, &DATABASES, &["ethtool", "iproute2"]].concat())?;
    let mut failures = Vec::new();
    for (target, program) in
        Built::by(&["test", "--workspace"])?.all(true).filter(|(target, _)| target["kind"][0] != "bin")
    {
        // Most of these tests wait more than they work.
        if run(as_root(program).arg("--test-threads=4").current_dir(root())).is_err() {
            failures.push(target["name"].to_string());
        }
    }
    ensure!(failures.is_empty(), "tests have failed in {}", failures.join(", "));
    installs()?;
    in_vm()
}

pub fn installs() -> Result<()> {
    apt::install(&["systemd", "lintian", "procps", "adduser", "curl", "git"])?;
    let installed = install::from_git()?;
    let built = Built::by(&["test", "--workspace", "--test", "package"])?;
    let package = package::build(&built.find("bin", "dgw")?, &root().join("target/test-package"), "gzip")?;
    run(as_root(built.find("test", "package")?).env("DGW_PACKAGE", package).env("DGW_INSTALLED", installed))
}

pub fn long() -> Result<()> {
    let program = Built::by(&["test", "--test", "xdp"])?.find("test", "xdp")?;
    run(as_root(program).args(["impaired::", "--test-threads=4"]).env("DGW_LONG", "1"))
}

pub fn in_vm() -> Result<()> {
    apt::install(&RIVALS)?;
    let built = Built::by(&["test", "--workspace", "--lib", "--test", "xdp", "--test", "sctp"])?;
    let programs = [
        built.find("lib", "dgw")?,
        built.find("test", "xdp")?,
        built.find("test", "sctp")?,
        built.find("bin", "dgw")?,
    ];
    let files: Vec<_> = programs.iter().map(PathBuf::as_path).chain(FREE_DIAMETER.map(Path::new)).collect();
    let [library, xdp, sctp, _] = programs.each_ref().map(|program| program.display());
    let script =
        format!("export CI=true; '{library}' xdp_either && '{xdp}' --include-ignored {CORE} && '{sctp}'");
    vm::run(&files, &["sh", "-c", &script])
}

pub fn bench(arguments: &[String]) -> Result<()> {
    apt::install(&[&RIVALS[..], &DATABASES, &["ethtool", "iproute2"]].concat())?;
    run(as_root(Built::by(&["bench", "--bench", "compare"])?.find("bench", "compare")?).args(arguments))
}
