use super::*;
use crate::lab::REALM;
use crate::wire::application::{CX, GX, S6A, SH, SWX};

#[test]
fn a_relayed_request_only_gains_its_destination_and_route_record_and_its_answer_nothing() {
    let mut world = world("");
    let request = world.ask(ALICE, |lir| _ = lir.put(id::id(50, 494), "unknown"));
    let relayed = world.take_one("e1");
    let mut added = Vec::new();
    Builder::avps(&mut added).put(id::DESTINATION_HOST, "e1").put(id::ROUTE_RECORD, "c");
    assert_eq!(relayed[16..], [&request[16..], &added].concat());

    let header = Message::known(&relayed).header.answer(result::SUCCESS);
    let answer =
        Builder::message(header, |answer| _ = answer.put(id::ROUTE_RECORD, "x").u32(id::RESULT_CODE, 2001));
    world.send("e1", &answer);
    assert_eq!(world.take_one("c"), [&answer[..12], &request[12..16], &answer[16..]].concat());
}

#[test]
fn two_clients_may_use_the_same_hop_by_hop() {
    let mut world = world("").linked(&["d"]);
    let request = world.ask(ALICE, |_| ());
    world.send("d", &changed(&request, id::SESSION_ID, Some(b"d;1")));
    world.take("e1").iter().rev().for_each(|relayed| world.succeed("e1", relayed, |_| ()));
    assert_eq!(texts(&world.take_one("c"), id::SESSION_ID), texts(&request, id::SESSION_ID));
    assert_eq!(texts(&world.take_one("d"), id::SESSION_ID), ["d;1"]);
}

#[test]
fn a_member_in_another_realm_is_addressed_by_its_own_names() {
    let mut world = world("");
    world.disconnect("w1");
    world.connect("w1", "hss.example.net");
    world.ask(BOB, |lir| _ = lir.put(id::DESTINATION_HOST, "DRA"));
    let relayed = world.take_one("w1");
    assert_eq!(
        [id::DESTINATION_HOST, id::DESTINATION_REALM].map(|id| texts(&relayed, id)),
        [["w1"], ["hss.example.net"]]
    );
}

#[test]
fn a_redirect_has_the_shape_of_dx_and_lists_usable_members_by_priority() {
    let mut world = world("[[route]]\naction = 'redirect'\n[locator]\nredirect_cache = '1m'");
    let request = world.ask(ALICE, |lir| _ = lir.put(id::PROXY_INFO, [0; 0]).put(id::PROXY_INFO, [0; 0]));
    let answer = world.take_one("c");
    let ids: Vec<_> = Message::known(&answer).avps().flatten().map(|avp| avp.id).collect();
    assert_eq!(ids, [263, 260, 268, 277, 264, 296, 292, 292, 261, 262, 284, 284]);
    assert_eq!(Message::known(&answer).header, Header { flags: 0x60, ..Message::known(&request).header });
    assert_eq!(
        texts(&answer, id::REDIRECT_HOST),
        ["aaa://e1:3868;transport=tcp", "aaa://e2:3868;transport=tcp"]
    );

    world.disconnect("e1");
    world.send("c", &request);
    assert_eq!(texts(&world.take_one("c"), id::REDIRECT_HOST), ["aaa://e2:3868;transport=tcp"]);
    world.disconnect("e2");
    assert_eq!(world.fate(&request), "3002");
}

#[test]
fn a_pure_slf_lists_members_that_it_does_not_dial() {
    let config = "[[route]]\naction = 'redirect'\n[[peer]]\nhost = 'h'\n[[pool]]\nname = 'east'\nmembers = [{ peer = 'h' }]";
    let mut world = World::new(config, &format!("{ALICE},east")).linked(&["c"]);
    world.ask(ALICE, |_| ());
    let answer = world.take_one("c");
    assert_eq!(texts(&answer, id::REDIRECT_HOST), ["aaa://h"]);
    assert!(Message::known(&answer).find(id::REDIRECT_HOST_USAGE).is_none());
}

#[test]
fn an_unknown_user_gets_an_experimental_result_or_the_default_pool() {
    let mut world = world("");
    let request = world.request("c", command::MULTIMEDIA_AUTH, NOBODY, |_| ());
    world.send("c", &request);
    let answer = world.take_one("c");
    let message = Message::known(&answer);
    assert_eq!(
        (message.header.flags, message.u32(id::RESULT_CODE), message.result()),
        (0x40, None, Some(5001))
    );
    assert_eq!([id::USER_NAME, id::PUBLIC_IDENTITY].map(|id| texts(&answer, id)), [[&NOBODY[4..]], [NOBODY]]);
    assert_eq!(super::world("[locator]\ndefault_pool = 'west'").fate(&request), "w1");
}

#[test]
fn each_fault_of_a_request_gets_its_result_and_its_failed_avp() {
    let mut world = world("");
    let good = world.request("c", command::LOCATION_INFO, ALICE, |_| ());
    let with = |avps: &[u8]| {
        Builder::message(Message::known(&good).header, |out| _ = out.raw(&good[20..]).raw(avps))
    };
    let with_avp = |id, value: &str| {
        Builder::message(Message::known(&good).header, |out| _ = out.raw(&good[20..]).put(id, value))
    };
    let with_header = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    let odd = [&with_header(3, good[3] + 1)[..], &[0]].concat();
    for (request, expected, failed) in [
        (changed(&good, id::DESTINATION_REALM, Some(b"example.com")), 3003, None),
        (with_avp(id::ROUTE_RECORD, "DRA"), 3005, None),
        (with_avp(id::DESTINATION_HOST, "ghost"), 3002, None),
        (with_avp(id::DESTINATION_HOST, "c"), 3002, None),
        (with_header(4, 0x80), 3002, None),
        (with_header(4, 0xe0), 3008, None),
        (odd, 5015, None),
        (changed(&good, id::PUBLIC_IDENTITY, Some(b"")), 5004, Some(id::PUBLIC_IDENTITY)),
        (changed(&good, id::PUBLIC_IDENTITY, Some(b"sip:\xc3@x")), 5004, Some(id::PUBLIC_IDENTITY)),
        (changed(&good, id::PUBLIC_IDENTITY, None), 5005, Some(id::PUBLIC_IDENTITY)),
        (changed(&good, id::DESTINATION_REALM, None), 5005, Some(id::DESTINATION_REALM)),
        (with_header(7, 0x30), 5005, Some(id::DESTINATION_HOST)),
        (with_avp(id::DESTINATION_REALM, REALM), 5009, Some(id::DESTINATION_REALM)),
        (with(&[0, 0, 0, 1, 0x40, 0, 0, 0]), 5014, Some(id::USER_NAME)),
        (with(&[0, 0, 0, 1, 0x40, 0xff, 0xff, 0xff]), 5014, Some(id::USER_NAME)),
    ] {
        world.send("c", &request);
        let bytes = world.take_one("c");
        let answer = Message::known(&bytes);
        let named = answer.find(id::FAILED_AVP).map(|group| group.avps().next().unwrap().unwrap().id);
        assert_eq!(
            (answer.result(), named, answer.header.has(flag::ERROR)),
            (Some(expected), failed, expected < 4000)
        );
        assert_eq!(texts(&bytes, id::SESSION_ID), texts(&good, id::SESSION_ID));
    }
}

#[test]
fn identities_are_tried_in_order_in_every_application() {
    let world = world("");
    let subscription = |kind: u32, data: &'static str| {
        move |request: &mut Builder| {
            request.group(id::SUBSCRIPTION_ID, |group| {
                _ = group.u32(id::SUBSCRIPTION_ID_TYPE, kind).put(id::SUBSCRIPTION_ID_DATA, data)
            });
        }
    };
    let user_identity = |id, data: &'static [u8]| {
        move |request: &mut Builder| _ = request.group(id::USER_IDENTITY, |group| _ = group.put(id, data))
    };
    const CAROL: &str = "carol@ims.example.org";
    for (request, expected) in [
        (bare(CX, 300, "s", |uar| _ = uar.put(id::USER_NAME, CAROL).put(id::PUBLIC_IDENTITY, ALICE)), "e1"),
        (bare(CX, 300, "s", |uar| _ = uar.put(id::USER_NAME, CAROL).put(id::PUBLIC_IDENTITY, NOBODY)), "w1"),
        (
            bare(CX, 301, "s", |sar| _ = sar.put(id::PUBLIC_IDENTITY, NOBODY).put(id::PUBLIC_IDENTITY, BOB)),
            "w1",
        ),
        (
            bare(CX, 301, "s", |sar| {
                _ = sar.put(id::USER_NAME, CAROL).put(id::WILDCARDED_PUBLIC_IDENTITY, ALICE)
            }),
            "e1",
        ),
        (bare(SH, 306, "s", user_identity(id::PUBLIC_IDENTITY, ALICE.as_bytes())), "e1"),
        (bare(SH, 306, "s", user_identity(id::MSISDN, &[0x51, 0x55, 0xf7])), "w1"),
        (bare(SH, 306, "s", user_identity(id::MSISDN, &[0x94])), "5001"),
        (bare(S6A, 316, "s", |ulr| _ = ulr.put(id::USER_NAME, "001010000000001")), "e1"),
        (bare(SWX, 303, "s", |mar| _ = mar.put(id::USER_NAME, "001010000000001")), "e1"),
        (bare(GX, 272, "s", subscription(0, "15557")), "w1"),
        (bare(GX, 272, "s", subscription(1, "001010000000001")), "e1"),
        (bare(4, 272, "s", subscription(2, BOB)), "w1"),
        (bare(4, 272, "s", subscription(1, "999990000000001")), "5030"),
    ] {
        assert_eq!(world.fate(&request), expected, "{request:x?}");
    }
}

#[test]
fn a_credit_control_session_stays_on_its_server_until_it_ends() {
    let mut world = world("");
    let ccr = |kind: u32| {
        bare(GX, command::CREDIT_CONTROL, "pcef;1", |ccr| {
            ccr.u32(id::CC_REQUEST_TYPE, kind).u32(id::CC_REQUEST_NUMBER, kind - 1);
            (kind == 1).then(|| ccr.put(id::USER_NAME, "001010000000001"));
        })
    };
    world.disconnect("e1");
    assert_eq!(world.fate(&ccr(1)), "e2");
    world.connect("e1", REALM);
    assert_eq!([2, 2, 3, 2].map(|kind| world.fate(&ccr(kind))), ["e2", "e2", "e2", "5002"]);

    assert_eq!(world.fate(&ccr(1)), "e1");
    world.disconnect("e1");
    assert_eq!(world.fate(&ccr(2)), "e2", "the rest of its pool stands in");
    for _ in 0..2 {
        world.now = world.now + Duration::from_secs(49 * 3600);
        world.pass(SECOND);
    }
    assert_eq!(world.fate(&ccr(2)), "5002", "an idle session is forgotten");
}

#[test]
fn the_first_rule_that_matches_wins() {
    let mut world = world(
        "[[avp]]\nname = 'Tier'\ncode = 9\nvendor = 99\ntype = 'u32'
        [[peer]]\nhost = 'dea'\n[[pool]]\nname = 'abroad'\nagents = true\nmembers = [{ peer = 'dea' }]
        [[route]]\nrealm = '*.example.net'\npool = 'abroad'
        [[route]]\nfrom = 'd*'\naction = 'reject'
        [[route]]\navps = [{ name = 'Tier', equals = 3 }, { name = 'Public-Identity', prefix = 'sip:a' }]\npool = 'west'
        [[route]]\navps = [{ name = 'SIP-Auth-Data-Item/SIP-Authentication-Scheme', regex = '(?i)^digest-aka' }]
        action = 'reject'\nresult = 5012
        [[route]]\napplication = 'cx'\ncommand = ['UAR', 301]\naction = 'redirect'
        [[route]]\napplication = 'cx'\ncommand = 'LIR'",
    )
    .linked(&["dea", "d"]);
    let tier = |tier: u32| move |lir: &mut Builder| _ = lir.u32(id::id(99, 9), tier);
    for (request, expected) in [
        (world.request("c", 302, ALICE, tier(3)), "w1"),
        (world.request("c", 302, ALICE, tier(4)), "e1"),
        (world.request("c", 302, NOBODY, tier(3)), "5001"),
        (world.request("c", 303, ALICE, |_| ()), "5012"),
        (world.request("c", 301, ALICE, |_| ()), "3006"),
        (world.request("c", 399, ALICE, |_| ()), "3002"),
        (world.request("c", 303, ALICE, |mar| _ = mar.put(id::DESTINATION_HOST, "E2")), "e2"),
    ] {
        assert_eq!(world.fate(&request), expected);
    }
    let request = world.request("d", 302, ALICE, |lir| _ = lir.put(id::DESTINATION_HOST, "far.example.net"));
    world.send("d", &request);
    assert_eq!(result_of(&world.take_one("d")), result::AUTHORIZATION_REJECTED);
    world.send("d", &changed(&request, id::DESTINATION_REALM, Some(b"ims.example.net")));
    let relayed = world.take_one("dea");
    assert_eq!(
        [id::DESTINATION_HOST, id::DESTINATION_REALM].map(|id| texts(&relayed, id)),
        [["far.example.net"], ["ims.example.net"]]
    );
    assert_eq!(super::world("[[route]]\napplication = 'cx'").fate(&bare(SH, 306, "s", |_| ())), "3007");
}

#[test]
fn a_user_always_gets_the_same_member_and_users_spread_by_weight() {
    let config = "[[peer]]\nhost = 'a'\n[[peer]]\nhost = 'b'\n[[route]]\npool = 'p'
        [[pool]]\nname = 'p'\nmembers = [{ peer = 'a' }, { peer = 'b', weight = 3 }]";
    let mut world = World::new(config, "").linked(&["c", "a", "b"]);
    let mut served_by_a = 0;
    for user in (0..1000).map(|user| format!("sip:user{user}@x")) {
        let by_both = world.request("c", command::SERVER_ASSIGNMENT, &user, |_| ());
        let server = world.fate(&by_both);
        assert_eq!(world.fate(&changed(&by_both, id::PUBLIC_IDENTITY, None)), server);
        served_by_a += u32::from(server == "a");
    }
    assert!((200..300).contains(&served_by_a), "{served_by_a}");
}

#[test]
fn a_screened_peer_may_ask_only_what_is_listed() {
    let mut world = world(
        "[[peer]]\nhost = 'c'\napplications = 'cx'\ncommands = ['LIR']\norigin_realms = '*.example.org'",
    );
    let lir = world.request("c", command::LOCATION_INFO, ALICE, |_| ());
    for (request, expected) in [
        (bare(S6A, 302, "s", |_| ()), "3007"),
        (world.request("c", 300, ALICE, |uar| _ = uar.put(id::DESTINATION_HOST, "e1")), "3001"),
        (changed(&lir, id::ORIGIN_REALM, Some(b"example.com")), "5003"),
        (changed(&lir, id::ORIGIN_REALM, None), "5003"),
        (world.request("c", 302, ALICE, |lir| _ = lir.put(id::ORIGIN_REALM, "example.com")), "5003"),
        (lir, "e1"),
    ] {
        assert_eq!(world.fate(&request), expected);
    }
}

#[test]
fn no_damage_to_a_request_goes_unanswered_or_panics() {
    let mut world = world(
        "[[peer]]\nhost = 'c'\nhide = '*'\n[[mediation]]\nrequest = [{ set = 'Proxy-Info/Proxy-Host', value = 'x' }]",
    );
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut request = world.request("c", 303, ALICE, |mar| {
            _ = mar.group(id::PROXY_INFO, |info| _ = info.put(id::PROXY_HOST, "p"))
        });
        for _ in 0..3 {
            let at = random.usize(5..request.len());
            request[at] = if random.bool() { random.u8(..) } else { request[at] ^ 1 << random.u8(..8) };
        }
        assert!(!world.fate(&request).is_empty());
    }
}

const AGENTS: &str = "[[peer]]\nhost = 'a1'\n[[peer]]\nhost = 'a2'
    [[pool]]\nname = 'far'\nagents = true\nmembers = [{ peer = 'a1' }, { peer = 'a2', priority = 2 }]\n";

#[test]
fn agents_take_foreign_realms_and_hosts_but_never_the_gateways_own_name() {
    let mut world = World::new(
        &format!("{AGENTS}[[route]]\ncommand = 'LIR'\n[[route]]\npool = 'far'"),
        &format!("{ALICE},far"),
    )
    .linked(&["c", "a1"]);
    for (host, expected) in [("beyond", vec!["beyond"]), ("dra", vec![])] {
        world.ask(ALICE, |lir| _ = lir.put(id::DESTINATION_HOST, host));
        assert_eq!(texts(&world.take_one("a1"), id::DESTINATION_HOST), expected);
    }
    let request = world.request("c", command::LOCATION_INFO, NOBODY, |_| ());
    assert_eq!(world.fate(&changed(&request, id::DESTINATION_REALM, Some(b"example.com"))), "a1");
}

#[test]
fn a_session_stays_with_its_agent_and_outlives_a_protocol_error() {
    let mut world = World::new(AGENTS, "imsi:00101*,far").linked(&["c", "a2"]);
    let ccr = |kind: u32, id, value| {
        bare(GX, 272, "s", |ccr| _ = ccr.u32(id::CC_REQUEST_TYPE, kind).put(id, value))
    };
    assert_eq!(world.fate(&ccr(1, id::USER_NAME, "001010000000001")), "a2");
    world.connect("a1", REALM);
    let last = ccr(3, id::DESTINATION_HOST, "pcrf");
    world.send("c", &last);
    let relayed = world.take_one("a2");
    assert_eq!(texts(&relayed, id::DESTINATION_HOST), ["pcrf"]);
    world.fail("a2", &relayed, result::TOO_BUSY, |_| ());
    world.take_one("c");
    assert_eq!(world.fate(&last), "a2");
}

#[test]
fn rules_apply_to_a_request_for_a_dead_member_and_no_edit_hides_a_loop() {
    let mut world = world(
        "[[route]]\ncommand = 'UAR'\naction = 'reject'\n[[route]]\naction = 'redirect'
        [[mediation]]\nrequest = [{ remove = 'Route-Record' }]",
    );
    world.disconnect("e1");
    for (command, id, value, expected) in [
        (300, id::DESTINATION_HOST, "e1", "5003"),
        (302, id::DESTINATION_HOST, "e1", "3006"),
        (302, id::ROUTE_RECORD, "dra", "3005"),
    ] {
        let request = world.request("c", command, ALICE, |request| _ = request.put(id, value));
        assert_eq!(world.fate(&request), expected);
    }
}
