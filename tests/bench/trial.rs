//! One subject under one shape of load.

use std::fmt;
use std::time::{Duration, Instant};

use aya::programs::loaded_programs;
use aya::sys::{Stats, enable_stats};
use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::wire::result;

use crate::rivals::{self, Rival};
use crate::stand::{Bench, Stand, cpu_time, peak_memory};
use crate::support::rig::wait_for_xdp;
use crate::support::{host, judge, pools};
use crate::{MILLION, floor};

const WARM_UP: Duration = Duration::from_millis(600);

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Proxy,
    Redirect,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub action: Action,
    pub peers: u32,
    pub pace: Pace,
    pub users: u64,
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", if self.action == Action::Proxy { "proxy" } else { "redirect" }, self.peers)?;
        match self.pace {
            Pace::Open(open) => write!(f, "x{open}")?,
            Pace::Rate(rate) => write!(f, " at {rate}/s")?,
        }
        if self.users == MILLION { Ok(()) } else { write!(f, " ({}M identities)", self.users / MILLION) }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Sockets,
    Xdp,
    XdpWithoutTc,
    /// It keeps connections that a socket would serve more cheaply.
    XdpAlways,
    /// With the kernel timing each run of the program, which itself takes time.
    TimedXdp,
    Rival(Rival),
    Reflector,
    TimedReflector,
}

impl Subject {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sockets => "dgw, sockets",
            Self::Xdp => "dgw, XDP",
            Self::XdpWithoutTc => "dgw, XDP without TC",
            Self::XdpAlways => "dgw, XDP with keep_all",
            Self::TimedXdp => "dgw, XDP timed",
            Self::Rival(Rival::FreeDiameter) => "freeDiameter",
            Self::Rival(Rival::Otp) => "Erlang/OTP",
            Self::Reflector => "reflector",
            Self::TimedReflector => "reflector timed",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Trial {
    pub subject: Subject,
    pub shape: Shape,
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.shape, self.subject.name())
    }
}

/// Times are in microseconds.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// For each request: all the gateway's, the XDP program's, and the TC program's.
    pub cpu: f64,
    pub program: f64,
    pub tc: f64,
    pub per_second: f64,
    pub p50: f64,
    pub p99: f64,
    pub percent_in_xdp: f64,
    pub start_seconds: f64,
    /// The process's peak, with the memory that it shares with XDP.
    pub resident_bytes: f64,
    /// From the last CEA until XDP has every connection and routes.
    pub adoption: f64,
}

impl Sample {
    pub fn median(samples: &[Self]) -> Self {
        let of = |field: fn(&Self) -> f64| crate::median(samples.iter().map(field));
        Self {
            cpu: of(|sample| sample.cpu),
            program: of(|sample| sample.program),
            tc: of(|sample| sample.tc),
            per_second: of(|sample| sample.per_second),
            p50: of(|sample| sample.p50),
            p99: of(|sample| sample.p99),
            percent_in_xdp: of(|sample| sample.percent_in_xdp),
            start_seconds: of(|sample| sample.start_seconds),
            resident_bytes: of(|sample| sample.resident_bytes),
            adoption: of(|sample| sample.adoption),
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { cpu, per_second, p99, percent_in_xdp, program, tc, .. } = self;
        write!(f, "{cpu:7.2} µs {per_second:8.0}/s  p99 {p99:6.0} µs {percent_in_xdp:5.1}% in XDP")?;
        if *program == 0.0 { Ok(()) } else { write!(f, "  program {program:.3} µs, TC {tc:.3} µs") }
    }
}

/// Measures `load`, which returns its sample and its number of requests. `program` is the XDP program's name.
pub fn measure(processes: &[u32], program: Option<&str>, load: impl FnOnce() -> (Sample, u64)) -> Sample {
    let _timing = program.map(|_| enable_stats(Stats::RunTime).unwrap());
    let run_time = |name: &str| {
        let newest = loaded_programs().flatten().filter(|info| info.name_as_str() == Some(name)).last();
        newest.map_or(0, |info| info.run_time().as_nanos() as u64)
    };
    let read =
        || [cpu_time(processes), program.map_or(0, run_time), program.map_or(0, |_| run_time("dgw_kick"))];
    let (before, (sample, requests), after) = (read(), load(), read());
    let [cpu, program, tc] =
        [0, 1, 2].map(|index| after[index].saturating_sub(before[index]) as f64 / 1000.0 / requests as f64);
    Sample { cpu, program, tc, ..sample }
}

fn run_load(generator: &mut Generator, plan: &Plan) -> (Sample, u64) {
    let report = generator.run(plan, &Progress::default()).unwrap();
    let served = report.with_result(result::SUCCESS) + report.with_result(result::REDIRECT_INDICATION);
    assert!(report.is_clean() && served == report.sent, "{report}");
    let (per_second, p50, p99) = (report.per_second, report.latency_us.p50, report.latency_us.p99);
    (Sample { per_second, p50, p99, ..Sample::default() }, report.sent)
}

impl Trial {
    pub fn run(&self, stand: &Stand, time: Duration) -> Sample {
        let (bench, Shape { peers, pace, users, .. }) = (stand.bench(), self.shape);
        let plan = Plan { peers, pace, users: 0..users, duration: time, judge: judge(), ..Plan::default() };
        match self.subject {
            Subject::Reflector | Subject::TimedReflector => {
                floor::run(stand, &bench, &plan, self.subject == Subject::TimedReflector)
            }
            Subject::Rival(rival) => Self::run_rival(rival, stand, &bench, Plan { judge: None, ..plan }),
            _ => self.run_dgw(stand, &bench, plan),
        }
    }

    /// A rival looks no user up, and sends each request to either HSS.
    fn run_rival(rival: Rival, stand: &Stand, bench: &Bench, plan: Plan) -> Sample {
        let (rig, names) = (&bench.rig, ["east", "west"].map(host));
        let (east, west) = (rig.hss("east"), rig.hss("west"));
        let servers = [(names[0].as_str(), east.address), (&names[1], west.address)];
        let relay = stand.on_gateway_core(|| rival.start(Some(&rig.home), rig.address(), &servers));
        let (mut generator, mut processes) = (rig.generator(&plan), stand.pin_receivers(bench));
        processes.push(relay.pid());
        rivals::warm_up(&mut generator, &plan);
        run_load(&mut generator, &Plan { duration: WARM_UP, ..plan.clone() });
        measure(&processes, None, || run_load(&mut generator, &plan))
    }

    fn run_dgw(&self, stand: &Stand, bench: &Bench, plan: Plan) -> Sample {
        let (rig, connections) = (&bench.rig, u64::from(plan.peers) + 2);
        let (east, west) = (rig.hss("east"), rig.hss("west"));
        let mut config = format!(
            "[locator]\nfiles = {:?}\n[[route]]\naction = '{}'\n{}",
            stand.locations(self.shape.users),
            if self.shape.action == Action::Proxy { "proxy" } else { "redirect" },
            pools(&[("east", "east", east.address), ("west", "west", west.address)]),
        );
        if self.subject != Subject::Sockets {
            let fan_out = if self.subject == Subject::XdpWithoutTc { "userspace" } else { "auto" };
            config += &format!("{}connections = {connections}\nfan_out = '{fan_out}'\n", rig.fast_path());
            config += &format!("keep_all = {}\n", self.subject == Subject::XdpAlways);
        }
        let starting = Instant::now();
        let gateway = stand.on_gateway_core(|| rig.start(&config, ""));
        let start_seconds = starting.elapsed().as_secs_f64();
        let mut processes = stand.pin_receivers(bench);
        processes.push(gateway.pid());
        gateway.wait_for("dgw_peer_up", 2);
        let (mut generator, connected) = (rig.generator(&plan), Instant::now());
        if self.subject != Subject::Sockets {
            wait_for_xdp(&gateway, connections);
        }
        let adoption = connected.elapsed().as_secs_f64() * 1e6;

        run_load(&mut generator, &Plan { duration: WARM_UP, seed: 0, ..plan.clone() });
        let counts =
            || ["xdp", "user"].map(|path| gateway.metric(&format!("dgw_requests_total {path}")) as f64);
        let program = (self.subject == Subject::TimedXdp).then_some("dgw_xdp");
        let (before, sample, after) =
            (counts(), measure(&processes, program, || run_load(&mut generator, &plan)), counts());
        let [xdp, user] = [0, 1].map(|path| after[path] - before[path]);
        if std::env::var_os("DGW_BENCH_METRICS").is_some() {
            eprintln!("{}", gateway.metrics_like("dgw_"));
        }
        Sample {
            percent_in_xdp: 100.0 * xdp / (xdp + user),
            start_seconds,
            resident_bytes: peak_memory(gateway.pid()).unwrap(),
            adoption,
            ..sample
        }
    }
}
