//! Whole registrations with the built-in HSS, beside what one commit for each write would allow.

use std::fmt::Write as _;
use std::process::Command;
use std::time::{Duration, Instant};

use dgw::lab::load::{Generator, Pace, Plan, Progress};

use crate::MILLION;
use crate::report::{Bound, verdicts};
use crate::support::gateway::{Files, Gateway, ON_LOOPBACK};
use crate::support::postgres::Postgres;
use crate::support::sim;

/// Each is a user's first, so that its MAR and its SAR both write.
const REGISTRATIONS: u64 = 11_000;
const ROUNDS: u64 = 9;
const WRITES_EACH: f64 = 2.0;

struct Bed {
    server: Option<Postgres>,
    gateway: Gateway,
    users: u64,
    import: Duration,
}

impl Bed {
    fn new(is_postgres: bool, users: u64) -> Self {
        let server = is_postgres.then(|| Postgres::new("max_wal_size = 4GB\nshared_buffers = 1GB").unwrap());
        let url = server.as_ref().map(|server| format!("url = '{}'", server.local_url())).unwrap_or_default();
        let files =
            Files::new(&format!("[store]\n{url}\n{ON_LOOPBACK}[[pool]]\nname = 'local'\nbuiltin = true"), "");
        files.write("users.csv", sim::rows(users));
        let start = Instant::now();
        assert!(
            files.command(&["hss", "import"]).arg(files.path("users.csv")).output().unwrap().status.success()
        );
        let import = start.elapsed();
        server.iter().for_each(|server| assert!(server.psql("VACUUM ANALYZE").status().unwrap().success()));
        Self { server, gateway: Gateway::launch(files.into(), None, |_| ()), users, import }
    }

    /// Registrations a second.
    fn register(&self, round: u64) -> f64 {
        let plan = Plan {
            peers: 4,
            pace: Pace::Open(256),
            requests: REGISTRATIONS * 4,
            mix: Plan::REGISTRATION.into(),
            is_sequence: true,
            users: 0..self.users,
            seed: round * REGISTRATIONS,
            ..Plan::default()
        };
        let mut generator = Generator::connect(self.gateway.addresses[0], &plan).unwrap();
        let report = generator.run(&plan, &Progress::default()).unwrap();
        assert!(
            report.is_clean() && report.with_result(2001) + report.with_result(2002) == report.sent,
            "{report}"
        );
        report.per_second / 4.0
    }

    /// Durable commits a second, each of one row's state, by the database's own client and with nothing else to do.
    fn commit_singly(&self) -> f64 {
        const COMMITS: u32 = 2000;
        let update = |_| {
            let (id, blank) =
                (fastrand::u64(1..=self.users), "CASE WHEN state LIKE '% ' THEN '\t' ELSE ' ' END");
            format!(
                "UPDATE dgw_subscriptions SET state = substr(state, 1, length(state) - 1) || {blank} WHERE id = {id};\n"
            )
        };
        let (files, script) = (&self.gateway.files, self.gateway.files.path("updates.sql"));
        files.write("updates.sql", (0..COMMITS).map(update).collect::<String>());
        let mut sqlite = Command::new("sqlite3");
        sqlite.arg(files.path("dgw.db")).args([
            ".timeout 9000",
            "PRAGMA synchronous = FULL",
            &format!(".read {}", script.display()),
        ]);
        let mut client =
            self.server.as_ref().map_or(sqlite, |server| server.psql(&format!("\\i {}", script.display())));
        let start = Instant::now();
        assert!(client.status().unwrap().success());
        f64::from(COMMITS) / start.elapsed().as_secs_f64()
    }
}

pub fn tables() -> String {
    let mut table = String::from(
        "| Store | Subscribers | Import | Registrations/s | Single commits/s |\n|---|--:|--:|--:|--:|\n",
    );
    let mut figures = Vec::new();
    for (name, is_postgres) in [("SQLite", false), ("PostgreSQL", true)] {
        let beds = [MILLION / 10, MILLION].map(|users| Bed::new(is_postgres, users));
        nix::unistd::sync();
        let rounds: Vec<_> = (0..ROUNDS)
            .map(|round| beds.each_ref().map(|bed| [bed.register(round), bed.commit_singly()]))
            .collect();
        eprintln!("{name}: {rounds:.0?}");
        // Over all rounds, and no median: only some have a checkpoint, and its cost counts.
        let overall = |size: usize, figure: usize| {
            ROUNDS as f64 / rounds.iter().map(|round| round[size][figure].recip()).sum::<f64>()
        };
        let [small, large] = [0, 1].map(|size| [0, 1].map(|figure| overall(size, figure)));
        figures.push((
            format!("{name}: a registration's time with 1M subscribers over 100,000"),
            Some(small[0] / large[0]),
            Bound::AtMost(1.5),
            "x",
        ));
        for (Bed { users, import, .. }, [rate, commits]) in beds.iter().zip([small, large]) {
            writeln!(
                table,
                "| {name} | {users} | {:.1} s | {rate:.0} | {commits:.0} |",
                import.as_secs_f64()
            )
            .unwrap();
            let figure = format!("{name}, {users}: the rate over that of a commit for each write");
            figures.push((figure, Some(rate * WRITES_EACH / commits), Bound::AtLeast(5.0), "x"));
        }
    }
    format!("{}\n{table}", verdicts(figures))
}
