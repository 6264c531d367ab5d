//! The results as tables, with each target beside what was measured.

use std::fmt::{Display, Write};
use std::fs;
use std::path::PathBuf;

use crate::rivals::Rival;
use crate::stand::Stand;
use crate::trial::Subject::{self, Sockets, TimedReflector, TimedXdp, Xdp};
use crate::trial::{Sample, Shape, Trial};
use crate::{CROWD, DEEP, LARGE_TABLE, Results, SHALLOW, SHALLOW_REDIRECT, SHAPES};

/// The benchmark's LIR and its redirect on the wire, with Ethernet's preamble, checksum and gap.
const LONGER_FRAME_BITS: f64 = (252 + 66 + 24) as f64 * 8.0;

pub fn sample(results: &Results, subject: Subject, shape: Shape) -> Option<Sample> {
    results.get(&Trial { subject, shape }.to_string()).copied()
}

pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    None,
}

fn targets(results: &Results) -> String {
    use Bound::{AtLeast, AtMost};
    let get = |subject, shape| sample(results, subject, shape);
    let cpu = |subject, shape| Some(get(subject, shape)?.cpu);
    let rival = |shape| {
        Some(cpu(Subject::Rival(Rival::FreeDiameter), shape)?.min(cpu(Subject::Rival(Rival::Otp), shape)?))
    };
    let ratio = |a: Option<f64>, b: Option<f64>| Some(a? / b?);
    let in_xdp = |shape| Some(get(Xdp, shape)?.percent_in_xdp);
    let program = |shape| Some(get(TimedXdp, shape)?.program);
    let worst = |field: fn(Sample) -> f64| {
        let ratios = SHAPES
            .into_iter()
            .filter_map(|shape| ratio(get(Xdp, shape).map(field), get(Sockets, shape).map(field)));
        ratios.max_by(f64::total_cmp)
    };
    let growth = |field: fn(Sample) -> f64| {
        Some((get(Xdp, LARGE_TABLE).map(field)?, get(Xdp, SHALLOW_REDIRECT).map(field)?))
    };
    let start = |shape| Some(get(Sockets, shape)?.start_seconds);
    let added_users = (LARGE_TABLE.users - SHALLOW.users) as f64;
    let line_rate = LONGER_FRAME_BITS / 10_000.0;

    let rows = [
        (
            "Proxy 4x64: the better rival's CPU over sockets'",
            ratio(rival(DEEP), cpu(Sockets, DEEP)),
            AtLeast(25.0),
            "x",
        ),
        (
            "Proxy 32x1: the better rival's CPU over sockets'",
            ratio(rival(SHALLOW), cpu(Sockets, SHALLOW)),
            AtLeast(8.0),
            "x",
        ),
        (
            "Redirect 32x1: sockets' CPU over XDP's",
            ratio(cpu(Sockets, SHALLOW_REDIRECT), cpu(Xdp, SHALLOW_REDIRECT)),
            AtLeast(2.5),
            "x",
        ),
        ("Redirect 32x1: requests in XDP", in_xdp(SHALLOW_REDIRECT), AtLeast(99.0), "%"),
        (
            "Proxy 32x1: sockets' CPU over XDP's",
            ratio(cpu(Sockets, SHALLOW), cpu(Xdp, SHALLOW)),
            AtLeast(2.0),
            "x",
        ),
        (
            "Proxy 32x1: the better rival's CPU over XDP's",
            ratio(rival(SHALLOW), cpu(Xdp, SHALLOW)),
            AtLeast(25.0),
            "x",
        ),
        ("Proxy 32x1: requests in XDP", in_xdp(SHALLOW), AtLeast(95.0), "%"),
        ("The worst shape: XDP's CPU over sockets'", worst(|sample| sample.cpu), AtMost(1.1), "x"),
        ("The worst shape: XDP's p99 over sockets'", worst(|sample| sample.p99), AtMost(1.1), "x"),
        (
            "Redirect 32x1: sockets' CPU over the XDP program's",
            ratio(cpu(Sockets, SHALLOW_REDIRECT), program(SHALLOW_REDIRECT)),
            AtLeast(10.0),
            "x",
        ),
        (
            "Proxy 32x1: sockets' CPU over the XDP program's",
            ratio(cpu(Sockets, SHALLOW), program(SHALLOW)),
            AtLeast(10.0),
            "x",
        ),
        (
            "Redirect: the XDP program's time over the reflector's",
            ratio(program(SHALLOW_REDIRECT), get(TimedReflector, SHALLOW).map(|sample| sample.program)),
            Bound::None,
            "x",
        ),
        (
            "Redirect: cores that the program needs for 10 GbE",
            program(SHALLOW_REDIRECT).map(|time| time / line_rate),
            Bound::None,
            "",
        ),
        (
            "10M identities over 1M: XDP's CPU",
            ratio(cpu(Xdp, LARGE_TABLE), cpu(Xdp, SHALLOW_REDIRECT)),
            AtMost(1.3),
            "x",
        ),
        (
            "10M identities over 1M: sockets' CPU",
            ratio(cpu(Sockets, LARGE_TABLE), cpu(Sockets, SHALLOW_REDIRECT)),
            AtMost(1.3),
            "x",
        ),
        (
            "Peak memory for each further identity, with XDP",
            growth(|sample| sample.resident_bytes).map(|(large, small)| (large - small) / added_users),
            AtMost(32.0),
            " bytes",
        ),
        (
            "10M identities over 1M: start-up time (10x is linear)",
            ratio(start(LARGE_TABLE), start(SHALLOW_REDIRECT)),
            AtMost(12.0),
            "x",
        ),
        ("1,000 peers over 32: XDP's CPU", ratio(cpu(Xdp, CROWD), cpu(Xdp, SHALLOW)), AtMost(1.5), "x"),
        (
            "1,000 peers over 32: sockets' CPU",
            ratio(cpu(Sockets, CROWD), cpu(Sockets, SHALLOW)),
            AtMost(1.5),
            "x",
        ),
        (
            "From CEA to adoption",
            get(Xdp, SHALLOW).map(|sample| sample.adoption / 1000.0),
            AtMost(100.0),
            " ms",
        ),
    ];
    verdicts(rows)
}

/// Each row is a figure's name, its value, its target and its unit.
pub fn verdicts(rows: impl IntoIterator<Item = (impl Display, Option<f64>, Bound, &'static str)>) -> String {
    use Bound::{AtLeast, AtMost};
    let mut table = String::from("| Figure | Measured | Target | |\n|---|--:|--:|---|\n");
    for (figure, value, bound, unit) in rows {
        let Some(value) = value else { continue };
        let (target, is_met) = match bound {
            AtLeast(least) => (format!("≥ {least}{unit}"), Some(value >= least)),
            AtMost(most) => (format!("≤ {most}{unit}"), Some(value <= most)),
            Bound::None => (String::new(), None),
        };
        let verdict = is_met.map_or("", |is_met| if is_met { "met" } else { "**missed**" });
        let digits = if value == 0.0 {
            0
        } else if value < 10.0 {
            2
        } else {
            1
        };
        writeln!(table, "| {figure} | {value:.digits$}{unit} | {target} | {verdict} |").unwrap();
    }
    table
}

fn trials(results: &Results, trials: &[Trial]) -> String {
    let mut table = String::from(
        "| Load | Subject | CPU, µs | Requests/s | p50, µs | p99, µs | In XDP | Programs, µs |\n|---|---|--:|--:|--:|--:|--:|--:|\n",
    );
    for shape in SHAPES.map(|shape| shape.to_string()) {
        for trial in trials.iter().filter(|trial| trial.shape.to_string() == shape) {
            let Sample { cpu, per_second, p50, p99, percent_in_xdp, program, tc, .. } =
                results[&trial.to_string()];
            let unless_zero = |value: f64, text: String| if value == 0.0 { String::new() } else { text };
            let (p50, p99) = (unless_zero(p50, format!("{p50:.0}")), unless_zero(p99, format!("{p99:.0}")));
            let share = unless_zero(percent_in_xdp, format!("{percent_in_xdp:.1}%"));
            let programs =
                unless_zero(program, format!("XDP {program:.2}")) + &unless_zero(tc, format!(", TC {tc:.2}"));
            writeln!(
                table,
                "| {shape} | {} | {cpu:.2} | {per_second:.0} | {p50} | {p99} | {share} | {programs} |",
                trial.subject.name()
            )
            .unwrap();
        }
    }
    table
}

pub fn tables(results: &Results, all: &[Trial], stand: &Stand) -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1))
        .unwrap_or("an unnamed CPU");
    let kernel = aya::util::KernelVersion::current().unwrap();
    let kind = if cpus.contains(" hypervisor") { "virtual " } else { "" };
    format!(
        "Measured on {} {kind}cores of {model}, Linux {kernel}.\n\n{}\n{}",
        stand.cores,
        targets(results),
        trials(results, all)
    )
}

pub fn in_docs(name: &str) -> PathBuf {
    crate::support::top().join("docs").join(name)
}

/// Replaces what is between the two marks that name `flags`.
pub fn publish(flags: &str, tables: &str) {
    let (mark, path) =
        (format!("<!-- written by `cargo xtask bench {flags}` -->\n"), in_docs("performance.md"));
    let page = fs::read_to_string(&path).unwrap();
    let [before, _, after] = page.split(&mark).collect::<Vec<_>>()[..] else {
        panic!("the page has two marks")
    };
    fs::write(path, [before, tables, after].join(&mark)).unwrap();
}
