//! A gateway with XDP that has something of everything to show, for the tests of monitoring.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dgw::lab::load::{Pace, Plan, Progress};
use dgw::lab::{Hss, REALM};
use serde_json::Value;

use crate::rivals::process::output_of;
use crate::support::gateway::{Files, Gateway};
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::{locations, pools, sim};

/// The name of a pool whose only member is down. It must stay text, in a label and in a page.
pub const ODD_POOL: &str = "<b>\"north\\\"</b>";

pub struct Busy {
    pub gateway: Gateway,
    _servers: [Hss; 3],
}

impl Busy {
    /// Runs `look` under load, in the gateway's namespace.
    pub fn watch(rig: &Rig, odd_pool: &str, look: impl FnOnce(&Self)) {
        let servers = ["east1", "east2", "west1"].map(|name| rig.hss(name));
        let config = pools(&[
            ("east", "east1", servers[0].address),
            ("east", "east2", servers[1].address),
            ("west", "west1", servers[2].address),
            (odd_pool, "north1", (rig.servers.address(false), 1).into()),
        ]);
        let builtin = "[[pool]]\nname = 'local'\nbuiltin = true\n[hss]\nfiles = 'users.csv'\n";
        let files = Files::new(&(rig.fast_path() + &config + builtin + &rig.access()), &locations(940));
        files.write("users.csv", (940..990).map(|user| sim::row(&format!("user{user}"))).collect::<String>());
        let busy =
            Self { gateway: Gateway::launch(Arc::new(files), Some(&rig.home), |_| ()), _servers: servers };
        let host = format!("cscf{{}}.{REALM}");
        let plan = Plan {
            peers: 3,
            pace: Pace::Rate(2000.0),
            mix: Plan::REGISTRATION.into(),
            is_sequence: true,
            host,
            ..Plan::default()
        };
        let (mut generator, progress) = (rig.generator(&plan), Progress::default());
        wait_for_xdp(&busy.gateway, 6);
        rig.home.enter().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| assert!(generator.run(&plan, &progress).unwrap().is_clean()));
            let _stop = Stop(&progress);
            look(&busy);
        });
    }
}

/// Ends the load, even if the test fails.
struct Stop<'a>(&'a Progress);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

/// The JSON that curl gets with these arguments. It waits for the server to listen.
pub fn curl(arguments: &[&str]) -> Value {
    let patience = ["--retry", "60", "--retry-delay", "1", "--retry-connrefused"];
    let body = output_of(Command::new("curl").args(["-s", "--noproxy", "*"]).args(patience).args(arguments));
    serde_json::from_str(&body).unwrap_or_else(|_| body.into())
}
