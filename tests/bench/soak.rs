//! Mixed traffic through XDP and the built-in HSS, with reloads, provisioning, traces, and
//! peers that come and go.

use std::fmt::Write as _;
use std::net::Shutdown;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use dgw::lab::load::{Pace, Plan, Progress, Report};
use dgw::lab::{Cable, Hss, REALM};
use dgw::wire::command;

use crate::report::{Bound, verdicts};
use crate::support::gateway::{Files, Gateway};
use crate::support::rig::Rig;
use crate::support::trace::Trace;
use crate::support::{ALICE, judge, locations, pools, sim};

const USERS: u64 = 100_000;
const LOCAL_USERS: u64 = 10_000;
/// The run is told in so many parts. The first warms up.
const PARTS: u32 = 6;

/// One second's trouble.
fn disturb(second: u64, rig: &Rig, gateway: &Gateway, flapping: &Hss) {
    let mut passer_by = rig.client(&format!("visitor{second}"));
    let request = passer_by.request(command::LOCATION_INFO, ALICE, |_| ());
    passer_by.send(&[&request, &request[..second as usize % request.len()]].concat()).unwrap();
    let row = format!("/api/v1/locations/sip:guest{}@{REALM}", second / 2);
    assert_eq!(
        gateway.call(if second.is_multiple_of(2) { "PUT" } else { "DELETE" }, &row, r#"{"pool": "west"}"#).0,
        200
    );
    match second % 10 {
        0 => assert!(gateway.reload()),
        3 | 7 => flapping.each_connection(|stream| _ = stream.shutdown(Shutdown::Both)),
        5 => {
            drop(rig.home.run(|| Ok(Trace::start(gateway, &["--brief", "--count", "50"]))).unwrap().finish())
        }
        _ => assert_eq!(gateway.get("/status.json").0, 200),
    }
}

pub fn tables(duration: Duration) -> String {
    let rig = Rig::new(Cable::default());
    let servers = ["east1", "east2", "west"].map(|name| rig.hss(name));
    let members = pools(&[
        ("east", "east1", servers[0].address),
        ("east", "east2", servers[1].address),
        ("west", "west", servers[2].address),
    ]);
    let more = "[[pool]]\nname = 'local'\nbuiltin = true\n[[route]]\nfrom = 'slf*'\naction = 'redirect'\n[[route]]\n";
    let files = Files::new(&(rig.fast_path() + &members + more + &rig.access()), &locations(USERS));
    files.write(
        "users.csv",
        (0..LOCAL_USERS).map(|user| sim::row(&format!("local{user}"))).collect::<String>(),
    );
    assert!(
        files.command(&["hss", "import"]).arg(files.path("users.csv")).output().unwrap().status.success()
    );
    let gateway = Gateway::launch(files.into(), Some(&rig.home), |_| ());
    gateway.wait_for("dgw_peer_up", 3);

    // One user in a hundred is unknown.
    let base = Plan {
        peers: 8,
        users: 0..USERS + USERS / 100,
        mix: (300..=303).collect(),
        judge: judge(),
        ..Plan::default()
    };
    let local = Plan {
        pace: Pace::Rate(400.0),
        users: 0..LOCAL_USERS,
        mix: Plan::REGISTRATION.into(),
        is_sequence: true,
        public: format!("sip:local{{}}@{REALM}"),
        private: format!("local{{}}@{REALM}"),
        host: "scscf{}".into(),
        judge: None,
        ..base.clone()
    };
    let plans = [
        Plan { pace: Pace::Rate(3000.0), ..base.clone() },
        Plan { pace: Pace::Rate(1000.0), host: "slf{}".into(), ..base },
        local,
    ];
    let (progress, mut readings) = (Progress::default(), vec![Vec::new(); PARTS as usize]);
    let reports: [Report; 3] = thread::scope(|scope| {
        let loads = plans.each_ref().map(|plan| {
            let (mut generator, progress, plan) = (
                rig.generator(plan),
                &progress,
                Plan { duration: duration + Duration::from_secs(60), ..plan.clone() },
            );
            scope.spawn(move || generator.run(&plan, progress).unwrap())
        });
        let start = Instant::now();
        for second in 0..duration.as_secs() {
            thread::sleep((start + Duration::from_secs(second)).saturating_duration_since(Instant::now()));
            disturb(second, &rig, &gateway, &servers[0]);
            let reading = ["resident_memory_bytes", "open_fds"]
                .map(|name| gateway.metric(&format!("dgw_process_{name}")));
            readings[(second * u64::from(PARTS) / duration.as_secs()) as usize].push(reading);
        }
        progress.stop.store(true, Relaxed);
        loads.map(|load| load.join().unwrap())
    });
    reports.iter().for_each(|report| eprintln!("{report}"));

    let mut table = String::from("| Until minute | Memory | Descriptors |\n|--:|--:|--:|\n");
    let medians = readings
        .iter()
        .map(|part| [0, 1].map(|index| crate::median(part.iter().map(|reading| reading[index] as f64))));
    let medians: Vec<_> = medians.collect();
    for ([bytes, descriptors], part) in medians.iter().zip(1..) {
        writeln!(
            table,
            "| {} | {:.1} MB | {descriptors} |",
            (duration * part / PARTS).as_secs() / 60,
            bytes / 1e6
        )
        .unwrap();
    }
    let total = |count: fn(&Report) -> u64| reports.iter().map(count).sum::<u64>();
    let faults = total(|report| report.lost + report.doubled + report.misrouted + report.broken_links);
    let failed = total(|report| {
        report.answered
            - [2001, 2002, 3006, 5001].map(|result| report.with_result(result)).iter().sum::<u64>()
    });
    let figures = vec![
        (
            "Requests lost, doubled or misrouted, and links broken",
            Some(faults as f64),
            Bound::AtMost(0.0),
            "",
        ),
        ("Requests answered with a failure", Some(failed as f64), Bound::AtMost(0.0), ""),
        (
            "Memory in the last sixth over the second",
            Some(medians[PARTS as usize - 1][0] / medians[1][0]),
            Bound::AtMost(1.05),
            "x",
        ),
    ];
    let [xdp, all, reloads, moved] = [
        "dgw_requests_total xdp",
        "dgw_requests_total",
        "dgw_reloads_total applied",
        "dgw_retries_total link",
    ]
    .map(|name| gateway.metric(name));
    let share = 100.0 * xdp as f64 / all as f64;
    format!(
        "{all} requests, {share:.0}% of them in XDP; {reloads} reloads; {moved} requests moved off a broken link.\n\n{}\n{table}",
        verdicts(figures)
    )
}
