//! The process's own use of the machine.

use std::fs;
use std::sync::LazyLock;
use std::time::SystemTime;

use nix::sys::resource::{Resource, getrlimit};
use nix::time::{ClockId, clock_gettime};
use prometheus::proto::{Gauge, Metric, MetricFamily, MetricType};

use super::traffic::{counter, family};

pub(super) static STARTED: LazyLock<SystemTime> = LazyLock::new(SystemTime::now);

/// What cannot be read just now, for want of a descriptor, is left out.
pub(super) fn families() -> Vec<MetricFamily> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = |name| {
        status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
    };
    let gauges: [(_, _, Option<f64>); 5] = [
        (
            "resident_memory_bytes",
            "Memory in use, with the tables that XDP shares.",
            field("VmRSS:").map(|kib: f64| kib * 1024.0),
        ),
        ("threads", "Threads.", field("Threads:")),
        ("open_fds", "Open descriptors.", fs::read_dir("/proc/self/fd").ok().map(|all| all.count() as f64)),
        (
            "max_fds",
            "The limit on open descriptors.",
            getrlimit(Resource::RLIMIT_NOFILE).ok().map(|(soft, _)| soft as f64),
        ),
        (
            "start_time_seconds",
            "When it started.",
            STARTED.duration_since(SystemTime::UNIX_EPOCH).ok().map(|since| since.as_secs() as f64),
        ),
    ];
    let gauge = |value| {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        Metric::from_gauge(gauge)
    };
    let gauges = gauges.map(|(name, help, value)| {
        family(&format!("dgw_process_{name}"), help, MetricType::GAUGE, Vec::from_iter(value.map(gauge)))
    });
    let cpu = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).ok();
    let cpu = cpu.map(|time| counter(Vec::new(), std::time::Duration::from(time).as_secs_f64()));
    let help = "CPU time of the process. XDP's is the kernel's, and not in this.";
    gauges
        .into_iter()
        .chain([family("dgw_process_cpu_seconds_total", help, MetricType::COUNTER, Vec::from_iter(cpu))])
        .collect()
}
