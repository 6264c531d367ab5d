//! `cargo xtask bench`: dgw with XDP, dgw on sockets and two other relays, in one run.
//! `docs/performance.md` has the method.

#[path = "../rivals/mod.rs"]
mod rivals;
#[path = "../support/mod.rs"]
mod support;

mod floor;
mod hss;
mod plot;
mod report;
mod soak;
mod stand;
mod store;
mod trial;

use std::collections::BTreeMap;
use std::time::Duration;

use clap::Parser;
use dgw::lab::load::Pace::{Open, Rate};

use self::rivals::Rival;
use self::stand::Stand;
use self::trial::{Action, Sample, Shape, Subject, Trial};

#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Run only the trials whose names hold one of these, like "proxy 32x1"
    only: Vec<String>,
    /// Each figure is the median of so many runs
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The length of a run
    #[arg(long, default_value = "1500ms", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Measure imports into the stores, and not routing
    #[arg(long, conflicts_with = "only")]
    store: bool,
    /// Measure registrations with the built-in HSS, and not routing
    #[arg(long, conflicts_with_all = ["only", "store"])]
    hss: bool,
    /// Run mixed traffic with reloads and flapping peers for so long, and watch memory
    #[arg(long, conflicts_with_all = ["only", "store", "hss"], value_parser = humantime::parse_duration, value_name = "TIME")]
    soak: Option<Duration>,
    /// Put the results in docs/
    #[arg(long, conflicts_with = "only")]
    publish: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

const MILLION: u64 = 1_000_000;
const SHALLOW: Shape = Shape { action: Action::Proxy, peers: 32, pace: Open(1), users: MILLION };
const DEEP: Shape = Shape { peers: 4, pace: Open(64), ..SHALLOW };
const SHALLOW_REDIRECT: Shape = Shape { action: Action::Redirect, ..SHALLOW };
const DEEP_REDIRECT: Shape = Shape { action: Action::Redirect, ..DEEP };
const CROWD: Shape = Shape { peers: 1000, ..SHALLOW };
const LARGE_TABLE: Shape = Shape { users: 10 * MILLION, ..SHALLOW_REDIRECT };
const SHAPES: [Shape; 11] = [
    SHALLOW,
    DEEP,
    SHALLOW_REDIRECT,
    DEEP_REDIRECT,
    Shape { peers: 1, ..SHALLOW },
    Shape { pace: Open(8), ..SHALLOW },
    Shape { pace: Open(1024), ..DEEP },
    Shape { pace: Open(1024), ..DEEP_REDIRECT },
    Shape { pace: Rate(5000.0), ..SHALLOW },
    CROWD,
    LARGE_TABLE,
];

/// The results, by the trial's name.
type Results = BTreeMap<String, Sample>;

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn trials() -> Vec<Trial> {
    let mut trials = Vec::new();
    for shape in SHAPES {
        trials.extend([Subject::Sockets, Subject::Xdp].map(|subject| Trial { subject, shape }));
    }
    trials.push(Trial { subject: Subject::XdpWithoutTc, shape: SHALLOW });
    trials.extend([DEEP, DEEP_REDIRECT].map(|shape| Trial { subject: Subject::XdpAlways, shape }));
    for shape in [SHALLOW, SHALLOW_REDIRECT] {
        trials.push(Trial { subject: Subject::TimedXdp, shape });
    }
    for shape in [SHALLOW, DEEP] {
        trials.extend(
            [Rival::FreeDiameter, Rival::Otp].map(|rival| Trial { subject: Subject::Rival(rival), shape }),
        );
    }
    trials.extend(
        [Subject::Reflector, Subject::TimedReflector].map(|subject| Trial { subject, shape: SHALLOW }),
    );
    trials
}

fn main() {
    let options = Options::parse();
    assert!(nix::unistd::geteuid().is_root(), "the benchmark needs root");
    let mut trials = trials();
    trials.retain(|trial| {
        options.only.is_empty() || options.only.iter().any(|part| trial.to_string().contains(part))
    });
    let show = |flags, tables: String| {
        println!("\n{tables}");
        if options.publish {
            report::publish(flags, &tables);
        }
    };
    if options.hss {
        return show("--hss --publish", hss::tables());
    }
    if let Some(duration) = options.soak {
        return show("--soak 30m --publish", soak::tables(duration));
    }
    let stand = Stand::new();
    if options.store {
        return show("--store --publish", store::tables(&stand));
    }
    let mut samples = vec![Vec::new(); trials.len()];
    // Each round has every trial once, so that a slow minute of the machine's falls on all alike.
    for round in 1..=options.rounds {
        for (trial, samples) in trials.iter().zip(&mut samples) {
            let sample = trial.run(&stand, options.time);
            eprintln!("{round}/{} {:<52}{sample}", options.rounds, trial.to_string());
            samples.push(sample);
        }
    }
    let results: Results = trials
        .iter()
        .zip(samples)
        .map(|(trial, samples)| (trial.to_string(), Sample::median(&samples)))
        .collect();
    show("--publish", report::tables(&results, &trials, &stand));
    if options.publish {
        std::fs::write(report::in_docs("performance.svg"), plot::svg(&results)).unwrap();
    }
}
