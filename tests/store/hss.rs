//! The built-in HSS's data: provisioning it, and what it promises of its state and its keys.

use std::collections::HashSet;
use std::process::Stdio;

use dgw::lab::{Peer, REALM};
use dgw::wire::{Message, command, id};
use nix::sys::signal::Signal;

use crate::support::gateway::{Gateway, ON_LOOPBACK};
use crate::support::postgres::Postgres;
use crate::support::sim::{self, KEYS, row};
use crate::support::{ALICE, BOB, host, result_of, text_of, wait_until};
use crate::{Bed, on_both_stores, path_of, printed, put, refusal, routed};

on_both_stores!(
    subscribers_are_located_without_a_row_and_an_import_is_all_or_none,
    no_sequence_number_comes_twice_from_two_gateways_that_are_killed,
    keys_are_in_no_table_log_or_read_and_need_their_file,
    a_store_of_version_2_opens_whole,
    a_sim_is_in_one_domain_at_a_time,
);

fn result(client: &mut Peer, command: u32, user: &str) -> u32 {
    result_of(&client.ask(command, user).unwrap())
}

fn a_sim_is_in_one_domain_at_a_time(bed: Bed) {
    let bed = bed.with_hss("");
    let batch = |sqn: u64| format!("imsi,ki,opc,sqn\n001010000000001,{KEYS},{sqn}");
    let domains = ["ims.mnc001.mcc001.3gppnetwork.org", "a.example", "b.example"];
    printed(bed.subscribe(batch(77), &["--domain", domains[0]]));
    for [from, to] in [[0, 1], [1, 2], [2, 0]].map(|pair| pair.map(|index| domains[index])) {
        let (old, import) =
            (format!("001010000000001@{from}"), || bed.subscribe(batch(0), &["--domain", to]));
        assert!(refusal(import()).contains(&format!("is the same SIM as {old}")));
        printed(bed.files.output(&["hss", "delete", &old]));
        printed(import());
        assert!(
            printed(bed.files.output(&["hss", "show", &format!("001010000000001@{to}")])).contains("sqn 77")
        );
    }
}

#[test]
fn a_reload_that_is_refused_imports_nothing() {
    let bed = Bed::new(None).with_hss("");
    let gateway = bed.start();
    put(&gateway, BOB, "west");
    bed.files.write("users.csv", row("alice"));
    let without_west = bed.config().replace("name = 'west'", "name = 'other'");
    bed.files.set_config(&format!(
        "[hss]\nfiles = ['users.csv']\n{without_west}[[pool]]\nname = 'local'\nbuiltin = true"
    ));
    assert!(!gateway.reload());
    gateway.wait_for_log("move them before it is removed");
    assert_eq!(bed.sql("SELECT count(*) FROM dgw_subscriptions"), "0\n");
}

#[test]
fn the_first_builtin_pool_of_a_gateway_without_a_store_needs_a_restart() {
    let gateway = Gateway::start(ON_LOOPBACK, "");
    gateway.files.set_config(&format!("{ON_LOOPBACK}[[pool]]\nname = 'local'\nbuiltin = true"));
    assert!(!gateway.reload());
    gateway.wait_for_log("a built-in pool needs a store");
}

#[test]
fn a_gateway_that_freezes_with_the_lock_holds_the_others_up_only_briefly() {
    let Some(server) = Postgres::new("") else { return };
    let bed = Bed::new(Some(server)).with_hss("");
    printed(bed.subscribe(row("alice"), &[]));
    let (frozen, other) = (bed.start(), bed.start());
    let count =
        |condition: &str| bed.sql(&format!("SELECT count(*) FROM pg_stat_activity WHERE {condition}"));
    let hold = "BEGIN; SELECT id FROM dgw_subscriptions FOR UPDATE; SELECT pg_sleep(600)";
    let mut holder = bed
        .postgres
        .as_ref()
        .unwrap()
        .psql(hold)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("the row is locked", || count("wait_event = 'PgSleep'").trim() == "1");
    let mut client = frozen.client("scscf");
    let request = client.request(command::MULTIMEDIA_AUTH, ALICE, |_| ());
    client.send(&request).unwrap();
    wait_until("the gateway waits for the row", || count("wait_event_type = 'Lock'").trim() == "1");
    frozen.signal(Signal::SIGSTOP);
    bed.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    holder.wait().unwrap();
    let mut client = other.client("scscf");
    wait_until("the other serves", || result(&mut client, command::MULTIMEDIA_AUTH, ALICE) == 2001);
    frozen.signal(Signal::SIGCONT);
}

fn subscribers_are_located_without_a_row_and_an_import_is_all_or_none(bed: Bed) {
    let bed = bed.with_hss("");
    assert!(printed(bed.subscribe(row("alice"), &["--dry-run"])).contains("1 would be added"));
    assert!(!bed.files.path("dgw.key").exists());
    assert_eq!(
        printed(bed.subscribe(row("alice"), &[])),
        "1 subscriptions: 1 added, 0 changed, 0 unchanged\n"
    );
    assert!(printed(bed.files.output(&["locate", ALICE])).starts_with("local\n"));

    let gateway = bed.start();
    let mut client = gateway.client("cscf");
    let registration = dgw::lab::load::Plan::REGISTRATION.map(|command| result(&mut client, command, ALICE));
    assert_eq!(registration, [2001, 2001, 2002, 2001]);
    assert_eq!(text_of(&client.ask(command::LOCATION_INFO, ALICE).unwrap(), id::ORIGIN_HOST), host("dra"));

    for (faulty, cause) in [
        (
            row("bob").replace("sip:bob", "sip:other"),
            "subscribers:2502: bob@ims.example.org is on line 1 too",
        ),
        (format!("new@x,sip:user1@{REALM} sip:new@x,{KEYS}"), "subscribers:2502: this impu is partly"),
    ] {
        let said = refusal(bed.subscribe(row("bob") + &sim::rows(2500) + &faulty, &[]));
        assert!(said.contains(cause) && said.contains("Nothing was imported"), "{said}");
    }
    assert!(refusal(bed.files.output(&["hss", "show", BOB])).contains("no subscription has"));
    let shown = printed(bed.files.output(&["hss", "show", ALICE]));
    assert!(
        printed(bed.subscribe(row("alice") + &row("bob"), &[])).contains("1 added, 0 changed, 1 unchanged")
    );
    assert!(
        shown == printed(bed.files.output(&["hss", "show", ALICE]))
            && shown.contains("sqn 33")
            && shown.contains("registered"),
        "{shown}"
    );
    wait_until("bob is served", || result(&mut client, command::USER_AUTHORIZATION, BOB) == 2001);

    // A row of its own sends a subscriber elsewhere, until it is deleted.
    put(&gateway, BOB, "east");
    assert_eq!(
        (routed(&mut client, BOB).as_str(), bed.export()),
        ("east", format!("identity,pool\n{BOB},east\n"))
    );
    assert_eq!(gateway.call("DELETE", &path_of(BOB), "").0, 200);
    assert_eq!(result(&mut client, command::LOCATION_INFO, BOB), 5003);
    assert_eq!(printed(bed.files.output(&["hss", "delete", BOB])), "Deleted.\n");
    wait_until("bob is not located", || {
        gateway.call("GET", &format!("/api/v1/locate?identity={BOB}"), "").0 == 404
    });
    assert_eq!(gateway.call("DELETE", &format!("/api/v1/hss/subscriptions/{BOB}"), "").0, 404);
}

fn no_sequence_number_comes_twice_from_two_gateways_that_are_killed(bed: Bed) {
    let bed = bed.with_hss("");
    printed(bed.subscribe(row("alice"), &[]));
    let challenges = |gateway: Gateway| {
        let mut client = gateway.client("scscf");
        let requests: Vec<_> =
            (0..100).flat_map(|_| client.request(command::MULTIMEDIA_AUTH, ALICE, |_| ())).collect();
        let mut sqns = Vec::new();
        (0..2).for_each(|_| client.send(&requests).unwrap());
        while let Ok(answer) = client.receive() {
            sqns.extend(sim::sqns(&Message::known(&answer)));
            match sqns.len() {
                450 => gateway.signal(Signal::SIGKILL),
                100 | 200 | 300 | 400 => client.send(&requests).unwrap(),
                _ => {}
            }
        }
        sqns
    };
    let (mut all, mut count) = (HashSet::new(), 0);
    for round in 0..3 {
        let gateways = [bed.start(), bed.start()];
        for sqns in std::thread::scope(|scope| {
            gateways.map(|gateway| scope.spawn(|| challenges(gateway))).map(|each| each.join().unwrap())
        }) {
            count += sqns.len();
            all.extend(sqns);
        }
        if round == 1 {
            printed(bed.files.output(&["hss", "delete", ALICE]));
        }
        printed(bed.subscribe(row("alice"), &[]));
    }
    assert!(count >= 6 * 450 && all.len() == count, "{} of {count}", all.len());
}

fn keys_are_in_no_table_log_or_read_and_need_their_file(bed: Bed) {
    let bed = bed.with_hss("");
    let (ha1, launch) = ("0123456789abcdef0123456789abcdef", || bed.files.output(&["run"]));
    let gateway = Gateway::launch(bed.files.clone(), None, |run| _ = run.env("DGW_LOG", "trace"));
    let rows = format!(
        "impi,impu,k,opc,ha1,password\nalice@{REALM},{ALICE},{KEYS},{ha1}\nbob@{REALM},{BOB},,,,open-sesame"
    );
    assert_eq!(gateway.call("POST", "/api/v1/hss/import", &rows).1["added"], 2);
    assert_eq!(result(&mut gateway.client("scscf"), command::MULTIMEDIA_AUTH, ALICE), 2001);
    let reads =
        [ALICE, BOB].map(|user| gateway.call("GET", &format!("/api/v1/hss/subscriptions/{user}"), "").1);
    assert_eq!(reads[0]["privates"][0]["schemes"], serde_json::json!(["digest", "aka"]));
    let tables = bed.sql("SELECT subscription, state, fingerprint FROM dgw_subscriptions, dgw_hss");
    let key = std::fs::read_to_string(bed.files.path("dgw.key")).unwrap();
    for secret in [&KEYS[..16], &KEYS[33..49], &ha1[..16], "sesame", key.trim()] {
        let bytes = data_encoding::HEXLOWER.decode(secret.as_bytes()).unwrap_or(secret.into());
        let forms = [secret.into(), data_encoding::BASE64.encode(&bytes[..6])];
        assert!(
            !forms.iter().any(|form| format!("{tables}{reads:?}{}", gateway.log()).contains(form)),
            "{secret}"
        );
    }

    bed.files.write("dgw.key", "another key of more than thirty-two".replace(' ', "-"));
    assert!(
        [launch(), bed.subscribe(&rows, &[])]
            .into_iter()
            .all(|output| refusal(output).contains("it is not the one"))
    );
    std::fs::remove_file(bed.files.path("dgw.key")).unwrap();
    assert!(
        [launch(), bed.subscribe(&rows, &[])]
            .into_iter()
            .all(|output| refusal(output).contains("dgw.key cannot be used"))
    );
}

fn a_store_of_version_2_opens_whole(bed: Bed) {
    let bed = bed.with_hss("[hss]\nretry = '50ms'\nattempts = 20");
    bed.restore(include_str!("version-1.sql"));
    bed.restore(include_str!("version-2.sql"));
    bed.files.write("dgw.key", "0".repeat(64));
    let (gateway, user) = (bed.start(), "sip:stored@ims.example.org");
    let shown = gateway.call("GET", "/api/v1/hss/subscriptions/tel:+15550100009", "").1;
    assert_eq!(shown, serde_json::from_str::<serde_json::Value>(include_str!("version-2.json")).unwrap());
    let mut client = gateway.client("scscf");
    assert_eq!(text_of(&client.receive().unwrap(), id::USER_NAME), "gone@ims.example.org");
    assert_eq!(sim::sqns(&Message::known(&client.ask(command::MULTIMEDIA_AUTH, user).unwrap())), [3233]);
    assert!(
        text_of(&client.ask(command::SERVER_ASSIGNMENT, user).unwrap(), id::USER_DATA)
            .contains("sip:voicemail")
    );
    printed(bed.subscribe(row("gone"), &[]));
    assert!(printed(bed.files.output(&["hss", "show", "gone@ims.example.org"])).contains("sqn 640"));
}

#[test]
fn a_store_that_stalls_or_dies_holds_up_nothing_else() {
    let Some(server) = Postgres::new("") else { return };
    let mut bed = Bed::new(Some(server)).with_hss("[timers]\nrequest = '1s'");
    printed(bed.subscribe(row("alice"), &[]));
    let gateway = bed.start();
    put(&gateway, BOB, "east");
    let mut client = gateway.client("scscf");
    assert_eq!(result(&mut client, command::SERVER_ASSIGNMENT, ALICE), 2001);

    let stall = "BEGIN; SELECT pg_advisory_xact_lock(6845299); SELECT pg_sleep(600)";
    let mut holder = bed
        .postgres
        .as_ref()
        .unwrap()
        .psql(stall)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("the lock is held", || {
        bed.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1\n"
    });
    let write = client.request(command::MULTIMEDIA_AUTH, ALICE, |_| ());
    client.send(&write).unwrap();
    let mut other = gateway.client("icscf");
    assert_eq!(
        (routed(&mut other, BOB).as_str(), result(&mut other, command::LOCATION_INFO, ALICE)),
        ("east", 2001)
    );
    assert_eq!(result_of(&client.receive().unwrap()), 3002);

    bed.postgres.as_mut().unwrap().kill();
    holder.wait().unwrap();
    assert_eq!(result(&mut other, command::LOCATION_INFO, ALICE), 5012);
    bed.postgres.as_mut().unwrap().start();
    assert_eq!(result(&mut other, command::LOCATION_INFO, ALICE), 2001, "the registration was durable");
    assert_eq!(result(&mut client, command::MULTIMEDIA_AUTH, ALICE), 2001);
}

#[test]
fn ifc_says_which_servers_a_request_visits_and_why() {
    let bed = Bed::new(None).with_hss("");
    let criterion = |priority, name, handling, test| {
        format!(
            "<InitialFilterCriteria><Priority>{priority}</Priority><TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>
            <SPT><Group>0</Group>{test}</SPT></TriggerPoint><ApplicationServer><ServerName>sip:{name}</ServerName>
            <DefaultHandling>{handling}</DefaultHandling></ApplicationServer></InitialFilterCriteria>"
        )
    };
    let profile = criterion(30, "late", 0, "<SessionCase>0</SessionCase>")
        + &criterion(20, "smsc", 0, "<RequestURI>bob</RequestURI>")
        + &criterion(10, "tas", 1, "<Method>INVITE</Method>");
    printed(bed.subscribe(profile, &["--name", "default"]));
    printed(bed.subscribe(row("alice"), &[]));
    bed.files.write("invite", format!("INVITE {BOB} SIP/2.0\r\n\r\n"));
    let ifc = |flags: &[&str]| {
        let mut command = bed.files.command(&["hss", "ifc", ALICE]);
        printed(command.arg(bed.files.path("invite")).args(flags).output().unwrap())
    };
    let text = ifc(&["--case", "originating"]);
    for part in [
        "Visits sip:tas, then sip:late.",
        "20   sip:smsc  skipped",
        "yes the method is \"INVITE\"",
        "a part of the value matches",
    ] {
        assert!(text.contains(part), "{text}");
    }
    assert!(ifc(&["--case", "terminating"]).starts_with("Visits sip:tas.\n"));
    assert!(ifc(&["--case", "originating", "--down", "sip:late"]).starts_with("Visits sip:tas.\n\n"));
    assert!(
        ifc(&["--case", "originating", "--down", "sip:tas"])
            .contains("no application server.\nThe session ends, because sip:tas is down")
    );
}
