//! Changing locations while requests are routed.

use dgw::lab::load::{Generator, Pace, Plan, Progress};
use dgw::wire::result;
use serde_json::json;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::{ALICE, BOB, judge, locations};
use crate::{Bed, path_of, put, routed, try_put};

crate::on_both_stores!(
    a_write_is_routed_by_once_it_is_acknowledged,
    pages_hold_each_row_once,
    ranges_and_pools_move,
    the_table_grows_under_load_and_never_misses,
);

fn a_write_is_routed_by_once_it_is_acknowledged(bed: Bed) {
    bed.files.write("locations.csv", format!("{BOB},west"));
    let gateway = bed.start();
    let mut client = gateway.client("icscf");
    assert_eq!(routed(&mut client, ALICE), "unknown");
    // Each row, and an identity that only it matches. Once it is deleted, a file's row shows again.
    for (row, public, afterwards) in [
        ("SIP:alice@IMS.example.org", ALICE, "unknown"),
        (BOB, BOB, "west"),
        ("tel:+1555*", "tel:+15550001", "unknown"),
        ("sip:room!.*!@ims.example.org", "sip:room7@ims.example.org", "unknown"),
        ("sip:o'hara\\--@ims.example.org", "sip:o'hara\\--@ims.example.org", "unknown"),
    ] {
        for pool in ["west", "east"] {
            put(&gateway, row, pool);
            assert_eq!(routed(&mut client, public), pool, "{row}");
            assert_eq!(gateway.call("GET", &path_of(row), "").1["pool"], pool);
        }
        assert_eq!([(); 2].map(|()| gateway.call("DELETE", &path_of(row), "").0), [200, 404]);
        assert_eq!(routed(&mut client, public), afterwards, "{row}");
    }
    for (row, pool, cause) in [(ALICE, "north", "there is no pool"), ("1.0101E+12", "east", "spreadsheet")] {
        let (status, body) = try_put(&gateway, row, pool);
        assert!(status == 422 && body["error"].as_str().unwrap().contains(cause), "{body}");
    }
    assert_eq!(gateway.metric("dgw_store_version"), 15);
    gateway.wait_for_log("the API of dra.ims.example.org, from 127.0.0.1");

    put(&gateway, ALICE, "east");
    assert!(gateway.reload());
    let (_, located) = gateway.call("GET", &format!("/api/v1/locate?identity={ALICE}"), "");
    assert_eq!([&located["pool"], &located["matched"]["source"]], ["east", "store"]);
    bed.files.set_config(&bed.config().replace("name = 'east'", "name = 'north'"));
    assert!(!gateway.reload(), "a pool that holds stored rows cannot be removed");
    assert_eq!(routed(&mut client, ALICE), "east");
}

fn pages_hold_each_row_once(bed: Bed) {
    let gateway = bed.start();
    assert_eq!(gateway.call("POST", "/api/v1/import", locations(38)).1["added"], 40);
    for (filter, count) in [("", 40), ("&pool=east", 20)] {
        let (mut rows, mut after) = (Vec::new(), Some(String::new()));
        while let Some(last) = after {
            let (_, page) =
                gateway.call("GET", &format!("/api/v1/locations?limit=10&after={last}{filter}"), "");
            rows.extend(
                page["locations"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|row| row["identity"].as_str().unwrap().to_owned()),
            );
            after = page["next"].as_str().map(Into::into);
        }
        assert!(rows.len() == count && rows.is_sorted_by(|a, b| a < b), "{rows:?}");
    }
}

fn ranges_and_pools_move(bed: Bed) {
    let gateway = bed.start();
    let mut client = gateway.client("icscf");
    for row in ["tel:+1555*", "tel:+15551234", "tel:+155519*", "tel:+15552000", ALICE] {
        put(&gateway, row, "east");
    }
    let probes = ["tel:+15551234", "tel:+15551900", "tel:+15551000", "tel:+15552000", "tel:+15553000", ALICE];
    for (order, pools) in [
        (json!({ "range": "tel:+15551*", "to": "west" }), ["west", "west", "west", "east", "east", "east"]),
        (json!({ "from": "east", "to": "west" }), ["west"; 6]),
    ] {
        assert_eq!(gateway.call("POST", "/api/v1/move", order.to_string()).1["rows"], 3);
        assert_eq!(probes.map(|public| routed(&mut client, public)), pools);
    }
}

fn the_table_grows_under_load_and_never_misses(bed: Bed) {
    let gateway = bed.start();
    assert_eq!(gateway.call("POST", "/api/v1/import", locations(100)).0, 200);
    let plan = Plan { peers: 2, pace: Pace::Rate(5000.0), users: 0..100, judge: judge(), ..Plan::default() };
    let (mut generator, progress) =
        (Generator::connect(gateway.addresses[0], &plan).unwrap(), Progress::default());
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| generator.run(&plan, &progress).unwrap());
        // The last is too large to be followed row by row.
        let statuses =
            [1000, 20_000, 130_000].map(|users| gateway.call("POST", "/api/v1/import", locations(users)).0);
        gateway.wait_for("dgw_locations", 130_002);
        progress.stop.store(true, Relaxed);
        assert_eq!(statuses, [200; 3]);
        load.join().unwrap()
    });
    assert!(report.is_clean() && report.with_result(result::REDIRECT_INDICATION) == report.sent, "{report}");
    assert_eq!(routed(&mut gateway.client("icscf"), "sip:user129999@ims.example.org"), "west");
}
