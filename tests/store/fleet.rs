//! Two gateways with XDP on one PostgreSQL.

use std::sync::atomic::Ordering::Relaxed;

use dgw::lab::Cable;
use dgw::lab::load::{Pace, Plan, Progress};
use dgw::wire::result;
use nix::sys::signal::Signal;

use crate::support::postgres::Postgres;
use crate::support::rig::{Rig, wait_for_xdp};
use crate::support::{ALICE, has_root, judge, locations, pools, wait_until};
use crate::{put, routed, try_put};

#[test]
fn a_move_at_one_gateway_reaches_xdp_at_the_other_which_outlives_it_and_the_database() {
    let Some(mut database) = has_root().then(|| Postgres::new("")).flatten() else { return };
    let [(_, _servers, first), (rig, _others, second)] = [(); 2].map(|()| {
        let rig = Rig::new(Cable::default());
        let (east, west) = (rig.hss("east"), rig.hss("west"));
        let config = format!(
            "[store]\nurl = '{}'\n{}keep_all = true\n{}[[route]]\ncommand = 'LIR'\naction = 'redirect'\n[[route]]\naction = 'proxy'\n",
            database.local_url(),
            rig.fast_path(),
            pools(&[("east", "east", east.address), ("west", "west", west.address)]),
        );
        let gateway = rig.start(&config, "");
        (rig, [east, west], gateway)
    });
    assert_eq!(first.call("POST", "/api/v1/import", locations(100)).0, 200);
    second.wait_for("dgw_locations", 102);
    let mut client = rig.client("icscf");
    wait_for_xdp(&second, 3);
    assert_eq!(routed(&mut client, ALICE), "east");
    put(&first, ALICE, "west");
    wait_until("the other gateway has the move", || routed(&mut client, ALICE) == "west");
    assert_eq!(second.metric("dgw_requests_total user"), 0, "XDP answered before, during and after it");

    let plan = Plan {
        peers: 4,
        pace: Pace::Rate(5000.0),
        mix: (300..=303).collect(),
        users: 0..100,
        judge: judge(),
        ..Plan::default()
    };
    let (mut generator, progress) = (rig.generator(&plan), Progress::default());
    let xdp_goes_on = || {
        let before = second.metric("dgw_requests_total xdp");
        wait_until("XDP routes", || second.metric("dgw_requests_total xdp") > before + 2000);
    };
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
        // The table grows in place of the old one, and is then read anew.
        for users in [20_000, 130_000] {
            first.call("POST", "/api/v1/import", locations(users));
            second.wait_for("dgw_locations", users + 2);
            xdp_goes_on();
        }
        first.signal(Signal::SIGKILL);
        xdp_goes_on();
        database.kill();
        second.wait_for("dgw_store_up", 0);
        xdp_goes_on();
        progress.stop.store(true, Relaxed);
        load.join().unwrap()
    });
    let served = report.with_result(result::SUCCESS) + report.with_result(result::REDIRECT_INDICATION);
    assert!(report.is_clean() && served == report.sent, "{report}");
    assert_eq!(try_put(&second, ALICE, "west").0, 503);
    let in_userspace = second.metric("dgw_requests_total user");
    assert_eq!(routed(&mut client, "sip:user129999@ims.example.org"), "west");
    assert_eq!(second.metric("dgw_requests_total user"), in_userspace, "XDP has the new table");
}
