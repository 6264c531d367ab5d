//! Crashes, full disks, outages and other versions.

use std::fs;
use std::process::Command;

use dgw::lab::Namespace;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;

use crate::support::gateway::{Files, Gateway};
use crate::support::postgres::Postgres;
use crate::support::{ALICE, BOB, has_root, locations, wait_until};
use crate::{Bed, printed, put, refusal, routed, try_put};

crate::on_both_stores!(an_acknowledged_write_survives_kill_9, the_first_schema_opens_and_a_newer_is_refused);

fn user(number: u32) -> String {
    format!("sip:user{number}@ims.example.org")
}

fn an_acknowledged_write_survives_kill_9(mut bed: Bed) {
    for round in 0..3 {
        let mut gateway = bed.start();
        assert_eq!(gateway.metric("dgw_locations"), u64::from(round * 5));
        (0..5).for_each(|number| put(&gateway, &user(round * 5 + number), "west"));
        gateway.signal(Signal::SIGKILL);
        gateway.wait_for_exit();
        if let Some(server) = &mut bed.postgres {
            server.kill();
            server.start();
        }
    }
    assert_eq!(bed.export().matches(",west").count(), 15);
}

fn the_first_schema_opens_and_a_newer_is_refused(bed: Bed) {
    bed.restore(include_str!("version-1.sql"));
    assert_eq!(
        bed.export(),
        format!("identity,pool\nimsi:001010000000001,east\n{ALICE},east\ntel:+1555*,west\n")
    );
    assert!(printed(bed.files.output(&["locate", ALICE])).starts_with("east\n"));
    assert!(refusal(bed.files.output(&["hss", "show", ALICE])).contains("no subscription has"));
    printed(bed.files.output(&["check"]));
    assert_eq!(bed.sql("SELECT version FROM dgw_schema").trim(), "1");
    let gateway = bed.start();
    let mut client = gateway.client("icscf");
    put(&gateway, BOB, "west");
    assert_eq!(
        [ALICE, BOB, "tel:+15550001"].map(|public| routed(&mut client, public)),
        ["east", "west", "west"]
    );

    bed.sql("UPDATE dgw_schema SET version = 99");
    let (status, body) = try_put(&gateway, BOB, "east");
    for said in
        [body.to_string(), refusal(bed.files.output(&["run"])), refusal(bed.files.output(&["export"]))]
    {
        assert!(
            status == 503 && said.contains("schema version 99") && said.contains("upgrade dgw"),
            "{said}"
        );
    }
    assert_eq!(routed(&mut client, BOB), "west");
}

#[test]
fn a_full_disk_refuses_writes_and_loses_nothing() {
    if !has_root() {
        return;
    }
    let bed = Bed::new(None);
    let disk = bed.files.path("disk");
    fs::create_dir(&disk).unwrap();
    bed.files.set_config(&bed.config().replace("[store]", "[store]\nurl = 'sqlite:disk/dgw.db'"));
    let on_a_small_disk = || {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>).unwrap();
        mount(Some("tmpfs"), &disk, Some("tmpfs"), MsFlags::empty(), Some("size=1m")).unwrap();
        fs::write(disk.join("ballast"), vec![0; 600 << 10]).unwrap();
        let gateway = bed.start();
        let written =
            (0..1000).take_while(|&number| try_put(&gateway, &user(number), "west").0 == 200).count();
        let (status, body) = try_put(&gateway, ALICE, "east");
        assert!(
            written > 0 && status == 503 && body.to_string().contains("disk is full"),
            "{written} {body}"
        );
        assert!(refusal(bed.import(locations(50_000), &[])).contains("disk is full"));
        assert_eq!(routed(&mut gateway.client("icscf"), &user(0)), "west");

        fs::remove_file(disk.join("ballast")).unwrap();
        put(&gateway, ALICE, "east");
        drop(gateway);
        assert_eq!(bed.start().metric("dgw_locations"), written as u64 + 1);
    };
    std::thread::scope(|scope| scope.spawn(on_a_small_disk).join()).unwrap();
}

#[test]
fn without_its_database_a_gateway_routes_restarts_and_then_catches_up() {
    let Some(server) = Postgres::new("") else { return };
    let mut bed = Bed::new(Some(server));
    printed(bed.import(locations(0), &[]));
    let mut gateway = bed.start();
    put(&gateway, ALICE, "west");
    bed.postgres.as_mut().unwrap().kill();
    for _ in 0..2 {
        gateway.wait_for("dgw_store_up", 0);
        wait_until("it is stale", || gateway.metric("dgw_store_staleness_seconds") >= 1);
        let (status, body) = try_put(&gateway, ALICE, "east");
        assert!(status == 503 && body.to_string().contains("the store cannot be used"), "{body}");
        assert_eq!(routed(&mut gateway.client("icscf"), ALICE), "west");
        assert!(!gateway.log().contains("hush"), "the password is in the log");
        drop(gateway);
        gateway = bed.start();
    }
    let said = refusal(Files::new(&bed.config(), "").output(&["run"]));
    assert!(
        said.contains("nor can its snapshot"),
        "one with nothing to go by must not call users unknown: {said}"
    );

    // It misses these while it is stopped.
    gateway.signal(Signal::SIGSTOP);
    bed.postgres.as_mut().unwrap().start();
    for pool in ["west", "east"] {
        printed(bed.import(format!("{BOB},{pool}\n{},{pool}", user(1)), &[]));
    }
    gateway.signal(Signal::SIGCONT);
    gateway.wait_for("dgw_store_version", 4);
    let mut client = gateway.client("icscf");
    assert_eq!([ALICE, BOB, &user(1)].map(|public| routed(&mut client, public)), ["west", "east", "east"]);
}

#[test]
fn a_snapshot_that_cannot_be_written_is_logged_and_costs_no_reading_of_everything() {
    let Some(server) = Postgres::new("") else { return };
    let mut bed = Bed::new(Some(server));
    printed(bed.import(locations(0), &[]));
    drop(bed.start());
    // No history tells of this, so only a reading of everything would find it.
    bed.sql(&format!("INSERT INTO dgw_locations VALUES ('{}', 'east', 0)", user(1)));
    bed.postgres.as_mut().unwrap().kill();
    fs::create_dir(bed.files.path("dgw.snapshot.new")).unwrap();
    let gateway = bed.start();
    bed.postgres.as_mut().unwrap().start();
    gateway.wait_for_log("cannot write the store's snapshot");
    put(&gateway, &user(2), "west");
    let mut client = gateway.client("icscf");
    assert_eq!([1, 2].map(|number| routed(&mut client, &user(number))), ["unknown", "west"]);
    assert_eq!(gateway.log().matches("cannot write the store's snapshot").count(), 1);
}

#[test]
fn a_database_whose_host_vanishes_is_given_up_and_found_again() {
    if !has_root() {
        return;
    }
    let alone = || {
        let Some(server) = Postgres::new("") else { return Ok(()) };
        let address = server.address.ip().to_string();
        let black_hole = |verb| {
            let route = ["route", verb, "blackhole", &address, "table", "local"];
            printed(Command::new("ip").args(route).output().unwrap())
        };
        let bed = Bed::new(Some(server));
        let gateway = bed.start();
        put(&gateway, ALICE, "west");
        black_hole("add");
        // Left to itself, TCP would go on trying for a quarter of an hour.
        gateway.wait_for("dgw_store_up", 0);
        assert_eq!(routed(&mut gateway.client("icscf"), ALICE), "west");
        black_hole("delete");
        gateway.wait_for("dgw_store_up", 1);
        Ok(())
    };
    Namespace::new().unwrap().run(alone).unwrap();
}

#[test]
fn a_database_with_another_certificate_is_refused() {
    let Some(server) = Postgres::new("") else { return };
    let bed = Bed::new(Some(server));
    bed.files.set_config(&bed.config().replace("@db.", "@other."));
    let said = refusal(bed.files.output(&["export"]));
    assert!(said.contains("certificate") && !said.contains("hush"), "{said}");
}

#[test]
fn writers_on_two_gateways_leave_both_with_what_the_store_has() {
    let Some(server) = Postgres::new("") else { return };
    let bed = Bed::new(Some(server));
    let gateways = [bed.start(), Gateway::start(&bed.config(), "")];
    std::thread::scope(|scope| {
        for (gateway, pool) in gateways.iter().zip(["east", "west"]) {
            scope.spawn(move || (0..60).for_each(|number| put(gateway, &user(number % 20), pool)));
        }
    });
    let (version, stored) =
        (bed.sql("SELECT max(version) FROM dgw_history").trim().parse().unwrap(), bed.export());
    for gateway in &gateways {
        gateway.wait_for("dgw_store_version", version);
        gateway.wait_for("dgw_peer_up", 2);
        let mut client = gateway.client("icscf");
        for (identity, pool) in stored.lines().skip(1).filter_map(|line| line.split_once(',')) {
            assert_eq!(routed(&mut client, identity), pool);
        }
    }
}

#[test]
fn rows_of_a_pool_that_only_others_have_are_counted_until_they_are_mended() {
    let bed = Bed::new(None);
    let gateway = bed.start();
    bed.files.set_config(&bed.config().replace("name = 'west'", "name = 'new'"));
    printed(bed.import(format!("{ALICE},new\n{BOB},new"), &[]));
    gateway.wait_for("dgw_store_orphans", 2);
    put(&gateway, ALICE, "east");
    gateway.wait_for("dgw_store_orphans", 1);
    assert!(gateway.reload());
    gateway.wait_for("dgw_store_orphans", 0);
    gateway.wait_for("dgw_locations", 2);
}
