use super::*;
use crate::route::world::TICK;

#[test]
fn a_lost_links_requests_go_to_the_next_member_in_order_with_the_t_flag() {
    let mut world = world("");
    let requests = [(); 3].map(|()| (world.pass(TICK), world.ask(ALICE, |_| ())).1);
    assert!(!world.take("e1").iter().any(|request| is_retry(request)));
    world.disconnect("e1");
    let retries = world.take("e2");
    assert_eq!(retries.len(), 3);
    for (retry, request) in retries.iter().zip(&requests) {
        assert!(is_retry(retry));
        assert_eq!([id::DESTINATION_HOST, id::ROUTE_RECORD].map(|id| texts(retry, id)), [["e2"], ["c"]]);
        assert_eq!(retry[16..20], request[16..20], "End-to-End stays");
    }
    world.disconnect("e2");
    assert_eq!(world.take("c").iter().map(|answer| result_of(answer)).collect::<Vec<_>>(), [3002; 3]);
}

#[test]
fn a_silent_member_is_passed_over_and_its_late_answer_dropped() {
    let mut world = world("");
    world.ask(ALICE, |_| ());
    let first = world.take_one("e1");
    world.pass(2 * SECOND - TICK);
    assert!(world.take("e2").is_empty());
    world.pass(TICK);
    world.succeed("e1", &first, |_| ());
    world.succeed("e2", &world.take_one("e2"), |_| ());
    world.pass(10 * SECOND);
    assert_eq!(texts(&world.take_one("c"), id::ORIGIN_HOST), ["e2"]);
    assert_eq!(world.router.metrics.late_answers.get(), 1);
}

#[test]
fn a_lone_member_has_until_the_deadline_which_is_under_five_seconds() {
    let mut world = world("");
    world.ask(BOB, |_| ());
    world.ask(BOB, |_| ());
    world.pass(4 * SECOND);
    world.succeed("w1", &world.take("w1")[0], |_| ());
    assert_eq!(result_of(&world.take_one("c")), result::SUCCESS);
    world.pass(SECOND / 2);
    assert_eq!(result_of(&world.take_one("c")), result::UNABLE_TO_DELIVER);
    assert_eq!(world.link("w1").load().open(), 0);
}

#[test]
fn only_3002_and_3004_are_tried_again_and_the_last_error_is_passed_on() {
    for (error, is_retried) in [(3002, true), (3004, true), (3001, false), (5012, false)] {
        let mut world = world("");
        world.ask(ALICE, |_| ());
        world.fail("e1", &world.take_one("e1"), error, |_| ());
        if is_retried {
            world.fail("e2", &world.take_one("e2"), error, |_| ());
        }
        let answer = world.take_one("c");
        assert_eq!(
            (result_of(&answer), texts(&answer, id::ORIGIN_HOST)),
            (error, vec![if is_retried { "e2" } else { "e1" }])
        );
    }
}

#[test]
fn a_malformed_answer_counts_as_a_failure() {
    let mut world = world("");
    world.ask(BOB, |_| ());
    world.succeed("w1", &world.take_one("w1"), |answer| _ = answer.raw(&[0, 0, 0, 1, 0, 0, 0, 3]));
    assert_eq!(result_of(&world.take_one("c")), result::UNABLE_TO_DELIVER);
}

#[test]
fn an_answer_counts_only_from_the_peer_that_was_asked_and_only_once() {
    let mut world = world("");
    world.ask(ALICE, |_| ());
    let relayed = world.take_one("e1");
    world.succeed("w1", &relayed, |_| ());
    world.succeed("e1", &[&relayed[..19], &[!relayed[19]], &relayed[20..]].concat(), |_| ());
    assert!(world.take("c").is_empty());
    world.succeed("e1", &relayed, |_| ());
    world.succeed("e1", &relayed, |_| ());
    world.take_one("c");
    assert_eq!(world.router.metrics.late_answers.get(), 3);
}

#[test]
fn a_request_for_a_dead_member_goes_to_its_pool_but_one_for_a_busy_member_does_not() {
    let mut world = world("");
    let request = world.ask(ALICE, |lir| _ = lir.put(id::DESTINATION_HOST, "e1"));
    world.fail("e1", &world.take_one("e1"), result::TOO_BUSY, |_| ());
    assert_eq!(result_of(&world.take_one("c")), result::TOO_BUSY);
    world.disconnect("e1");
    world.send("c", &request);
    assert_eq!(texts(&world.take_one("e2"), id::DESTINATION_HOST), ["e2"]);
}

#[test]
fn retries_keep_to_their_budget() {
    let mut world = world("");
    let (mut asked, mut retried) = (0, 0);
    for _ in 0..200 {
        for index in 0..100 {
            world.ask(ALICE, |_| ());
            let relayed = world.take_one("e1");
            world.fail("e1", &relayed, if index == 0 { result::SUCCESS } else { result::TOO_BUSY }, |_| ());
            asked += 1;
        }
        for retry in world.take("e2") {
            world.succeed("e2", &retry, |_| ());
            retried += 1;
        }
        assert_eq!(world.take("c").len(), 100);
        world.pass(TICK);
    }
    assert!((asked / 5..asked / 3).contains(&retried), "{retried} of {asked}");
}

#[test]
fn a_member_that_keeps_failing_is_ejected_and_returns_gently() {
    let mut world = world("[[route]]\npool = 'east'");
    // The percentage of users who go to e1 first, which answers with `result`.
    let mut second = |result| {
        (0..100).for_each(|user| _ = world.ask(&format!("sip:{user}@x"), |_| ()));
        let first = world.take("e1");
        first.iter().for_each(|request| world.fail("e1", request, result, |_| ()));
        world.take("e2").iter().for_each(|request| world.succeed("e2", request, |_| ()));
        assert!(world.take("c").iter().all(|answer| result_of(answer) == result::SUCCESS));
        world.pass(SECOND);
        first.len()
    };
    assert_eq!([(); 3].map(|()| second(result::UNABLE_TO_DELIVER)), [100, 100, 0]);
    let shares = [(); 21].map(|()| second(result::SUCCESS));
    assert!(
        shares.is_sorted() && shares[6] == 0 && (1..40).contains(&shares[9]) && shares[20] == 100,
        "{shares:?}"
    );
}

fn redirect(world: &World, from: &str, to: &str, usage: Option<u32>) {
    world.fail(from, &world.take_one(from), result::REDIRECT_INDICATION, |answer| {
        answer
            .put(id::REDIRECT_HOST, "aaa://down")
            .put(id::REDIRECT_HOST, format!("aaa://{to}:3868;transport=tcp"));
        usage.map(|usage| answer.u32(id::REDIRECT_HOST_USAGE, usage).u32(id::REDIRECT_MAX_CACHE_TIME, 10));
    });
}

#[test]
fn a_redirect_is_followed_and_kept_as_its_usage_says() {
    // Where these go afterwards: the same session, the same user, another user, another application.
    for (usage, expected) in [
        (None, ["e1", "e1", "e1", "e1"]),
        (Some(0), ["e1", "e1", "e1", "e1"]),
        (Some(1), ["w1", "e1", "e1", "e1"]),
        (Some(6), ["w1", "w1", "e1", "e1"]),
        (Some(3), ["w1", "w1", "w1", "e1"]),
        (Some(4), ["w1", "w1", "w1", "e1"]),
        (Some(2), ["w1", "w1", "w1", "w1"]),
        (Some(5), ["w1", "w1", "w1", "w1"]),
    ] {
        let mut world = world("[[route]]\npool = 'east'");
        let first = world.ask(ALICE, |_| ());
        redirect(&world, "e1", "W1", usage);
        let followed = world.take_one("w1");
        assert_eq!((texts(&followed, id::DESTINATION_HOST), is_retry(&followed)), (vec!["w1"], false));
        world.succeed("w1", &followed, |_| ());
        world.take_one("c");
        let [again, other] =
            [ALICE, BOB].map(|user| world.request("c", command::LOCATION_INFO, user, |_| ()));
        assert_eq!(
            [&first, &again, &other, &bare(99, 1, "s", |_| ())].map(|request| world.fate(request)),
            expected,
            "{usage:?}"
        );
        world.pass(10 * SECOND);
        assert_eq!(world.fate(&first), "e1");
    }
}

#[test]
fn a_request_that_may_have_been_carried_out_keeps_its_t_flag_through_a_redirect() {
    let mut world = world("");
    world.ask(ALICE, |_| ());
    world.take_one("e1");
    world.disconnect("e1");
    redirect(&world, "e2", "w1", None);
    assert!(is_retry(&world.take_one("w1")));
}

#[test]
fn a_circle_of_redirects_ends_and_one_to_strangers_is_the_askers_to_follow() {
    let mut world = world("");
    world.ask(ALICE, |_| ());
    redirect(&world, "e1", "w1", None);
    redirect(&world, "w1", "e1", None);
    assert_eq!(result_of(&world.take_one("c")), result::UNABLE_TO_DELIVER);
    world.ask(ALICE, |_| ());
    redirect(&world, "e1", "stranger", None);
    assert_eq!(result_of(&world.take_one("c")), result::REDIRECT_INDICATION);
}

#[test]
fn whatever_servers_and_links_do_each_request_gets_exactly_one_answer() {
    for seed in 0..20 {
        let (mut world, mut random) = (world(""), fastrand::Rng::with_seed(seed));
        let (mut asked, mut held) = (Vec::new(), Vec::new());
        for _ in 0..2000 {
            let server = ["e1", "e2", "w1"][random.usize(..3)];
            held.extend(world.take(server).into_iter().map(|request| (server, request)));
            match random.u8(..20) {
                0 => {
                    world.disconnect(server);
                    world.connect(server, crate::lab::REALM);
                }
                1..4 => world.pass(TICK * random.u32(..10)),
                4..11 => asked.push(
                    Message::known(&world.ask([ALICE, BOB][random.usize(..2)], |_| ())).header.hop_by_hop,
                ),
                _ if held.is_empty() => {}
                kind => {
                    let index = random.usize(..held.len());
                    let (server, request) =
                        if kind == 11 { held[index].clone() } else { held.swap_remove(index) };
                    let result = [2001, 2001, 3002, 3004, 3006][random.usize(..5)];
                    world.fail(server, &request, result, |answer| {
                        _ = answer.put(id::REDIRECT_HOST, "aaa://e2")
                    });
                }
            }
        }
        world.pass(5 * SECOND);
        let mut answered: Vec<_> =
            world.take("c").iter().map(|answer| Message::known(answer).header.hop_by_hop).collect();
        answered.sort_unstable();
        assert_eq!(answered, asked, "seed {seed}");
        assert!(world.router.view().links.values().all(|link| link.load().open() == 0));
    }
}

#[test]
fn a_redirects_other_hosts_take_over_from_its_first() {
    let mut world = world("");
    world.ask(BOB, |_| ());
    world.fail("w1", &world.take_one("w1"), result::REDIRECT_INDICATION, |answer| {
        answer.put(id::REDIRECT_HOST, "aaa://e2").put(id::REDIRECT_HOST, "aaa://e1");
    });
    world.take_one("e2");
    world.disconnect("e2");
    assert!(is_retry(&world.take_one("e1")));
}
