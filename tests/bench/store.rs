//! Imports: their time and memory beside the databases' own loaders, and what they do to routing.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use dgw::lab::REALM;
use dgw::lab::load::{Pace, Plan, Progress};

use crate::MILLION;
use crate::report::{Bound, verdicts};
use crate::stand::{Stand, peak_memory};
use crate::support::gateway::Files;
use crate::support::postgres::Postgres;
use crate::support::rig::wait_for_xdp;
use crate::support::{judge, locations, pool_of, pools};

const POOLS: &str = "[[pool]]\nname = 'east'\nbuiltin = true\n[[pool]]\nname = 'west'\nbuiltin = true\n";

/// Seconds and peak bytes.
fn timed(command: &mut Command) -> (f64, f64) {
    let (start, mut child, mut peak) = (Instant::now(), command.stdout(Stdio::null()).spawn().unwrap(), 0.0);
    while child.try_wait().unwrap().is_none() {
        peak = peak_memory(child.id()).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(child.wait().unwrap().success(), "{command:?}");
    (start.elapsed().as_secs_f64(), peak)
}

/// Its columns are the table's, so that every loader takes it as it is.
fn write_rows(path: &Path, rows: u64) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    writeln!(file, "identity,pool,is_pattern").unwrap();
    (0..rows).for_each(|user| writeln!(file, "sip:user{user}@{REALM},{},0", pool_of(user)).unwrap());
    file.into_inner().unwrap().sync_all().unwrap();
}

/// Loads `file` into a new store, with `dgw import` or with the database's own loader.
fn load(is_postgres: bool, file: &Path, by_dgw: bool) -> (f64, f64) {
    let server = is_postgres.then(|| Postgres::new("max_wal_size = 4GB").unwrap());
    let url = server.as_ref().map(|server| format!("url = '{}'", server.local_url())).unwrap_or_default();
    let files = Files::new(&format!("[store]\n{url}\n{POOLS}"), "");
    // An empty file makes the schema.
    timed(files.command(&["import"]).arg(files.path("locations.csv")));
    let name = file.display();
    match &server {
        _ if by_dgw => timed(files.command(&["import"]).arg(file)),
        Some(server) => timed(&mut server.psql(&format!("\\copy dgw_locations FROM '{name}' CSV HEADER"))),
        None => {
            let import = format!(".import --csv --skip 1 '{name}' dgw_locations");
            timed(
                Command::new("sqlite3")
                    .arg(files.path("dgw.db"))
                    .args(["PRAGMA cache_size = -32768", &import]),
            )
        }
    }
}

/// Routing's p99 while `file` is imported on the gateway's own core and followed, over its p99 when idle.
fn disturbance(stand: &Stand, file: &Path, in_xdp: bool) -> f64 {
    let bench = stand.bench();
    let (rig, east, west) = (&bench.rig, bench.rig.hss("east"), bench.rig.hss("west"));
    let servers = pools(&[("east", "east", east.address), ("west", "west", west.address)]);
    let fast_path = if in_xdp { rig.fast_path() } else { String::new() };
    let gateway =
        stand.on_gateway_core(|| rig.start(&format!("[store]\n{servers}{fast_path}"), &locations(1000)));
    // A softirq would not wait for the import, so neither may the threads that stand in for one.
    for receiver in stand.pin_receivers(&bench) {
        timed(Command::new("chrt").args(["--fifo", "--pid", "1", &receiver.to_string()]));
    }
    gateway.wait_for("dgw_peer_up", 2);
    let plan = Plan { peers: 32, pace: Pace::Rate(5000.0), judge: judge(), ..Plan::default() };
    let mut generator = rig.generator(&plan);
    if in_xdp {
        wait_for_xdp(&gateway, 34);
    }
    let mut p99_during = |work: &dyn Fn()| {
        let progress = Progress::default();
        let report = std::thread::scope(|scope| {
            let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
            work();
            progress.stop.store(true, Relaxed);
            load.join().unwrap()
        });
        assert!(report.is_clean(), "{report}");
        report.latency_us.p99
    };
    let idle = p99_during(&|| std::thread::sleep(Duration::from_secs(3)));
    let busy = p99_during(&|| {
        stand.on_gateway_core(|| timed(gateway.files.command(&["import"]).arg(file)));
        while gateway.metric("dgw_store_version") == 0 {
            std::thread::sleep(Duration::from_millis(500));
        }
    });
    eprintln!("p99: {idle} µs idle, {busy} µs during an import");
    busy / idle
}

pub fn tables(stand: &Stand) -> String {
    let folder = tempfile::tempdir().unwrap();
    let [small, large] = [MILLION, 10 * MILLION].map(|rows| {
        let path = folder.path().join(format!("{rows}.csv"));
        write_rows(&path, rows);
        path
    });
    let mut times = String::from(
        "| Store | 1M rows | 10M rows | Peak memory, 1M and 10M | Its own loader, 10M |\n|---|--:|--:|--:|--:|\n",
    );
    let mut figures = Vec::new();
    for (name, in_xdp) in [("sockets", false), ("XDP", true)] {
        let mut ratios = [(); 3].map(|()| disturbance(stand, &small, in_xdp));
        ratios.sort_by(f64::total_cmp);
        figures.push((
            format!("p99 during an import over idle, {name}"),
            Some(ratios[1]),
            Bound::AtMost(2.0),
            "x",
        ));
    }
    for (name, is_postgres) in [("SQLite", false), ("PostgreSQL", true)] {
        let [(one, one_peak), (ten, ten_peak), (native, _)] =
            [(&small, true), (&large, true), (&large, false)]
                .map(|(file, by_dgw)| load(is_postgres, file, by_dgw));
        let [one_peak, ten_peak] = [one_peak, ten_peak].map(|bytes| bytes / 1e6);
        writeln!(
            times,
            "| {name} | {one:.1} s | {ten:.1} s | {one_peak:.0} and {ten_peak:.0} MB | {native:.1} s |"
        )
        .unwrap();
        figures.push((format!("{name}: 10M rows over 1M"), Some(ten / one), Bound::AtMost(12.0), "x"));
        figures.push((
            format!("{name}: 10M rows over its own loader"),
            Some(ten / native),
            Bound::AtMost(3.0),
            "x",
        ));
    }
    format!("{}\n{times}", verdicts(figures))
}
