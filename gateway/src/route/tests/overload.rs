use std::collections::VecDeque;

use super::*;
use crate::route::world::TICK;

type Mark = fn(&mut Builder);
const LOW: Mark = |request| _ = request.u32(id::DRMP, 15);
const NORMAL: Mark = |_| ();
const HIGH: Mark = |request| _ = request.u32(id::DRMP, 2);
const EMERGENCY: Mark = |request| _ = request.u32(id::UAR_FLAGS, 1);
const PRIORITY: Mark = |request| _ = request.u32(id::SESSION_PRIORITY, 0);

/// How many of `count` requests reach `server`. The others must be refused with `refusal`.
fn admitted(world: &mut World, user: &str, server: &str, count: usize, mark: Mark, refusal: u32) -> usize {
    (0..count).for_each(|_| _ = world.ask(user, mark));
    let (relayed, refused) = (world.take(server).len(), world.take("c"));
    assert!(refused.iter().all(|answer| result_of(answer) == refusal));
    assert_eq!(relayed + refused.len(), count);
    relayed
}

#[test]
fn a_peers_rate_is_limited_and_urgent_requests_are_shed_last() {
    let mut world = world("[[peer]]\nhost = 'c'\nrate = 100\nburst = 160");
    let mut burst = |mark| admitted(&mut world, BOB, "w1", 200, mark, result::TOO_BUSY);
    assert_eq!([LOW, NORMAL, HIGH, EMERGENCY, PRIORITY].map(&mut burst), [100, 40, 10, 10, 0]);
    world.pass(SECOND);
    assert_eq!(admitted(&mut world, BOB, "w1", 200, PRIORITY, result::TOO_BUSY), 100);
}

#[test]
fn a_full_member_spills_to_the_next_and_a_full_pool_affects_no_other() {
    let mut world = world_with("max_open = 16", "[limits]\nopen_requests = 32");
    (0..14).for_each(|_| _ = world.ask(ALICE, NORMAL));
    assert_eq!(world.take("e1").len(), 14);
    assert_eq!(admitted(&mut world, ALICE, "e2", 100, NORMAL, result::TOO_BUSY), 28);
    assert_eq!(admitted(&mut world, ALICE, "e1", 2, EMERGENCY, result::TOO_BUSY), 2);
    assert_eq!(admitted(&mut world, BOB, "w1", 10, NORMAL, result::TOO_BUSY), 10);
}

#[test]
fn at_ten_times_its_capacity_a_server_still_does_useful_work_and_the_backlog_is_flat() {
    for capacity in [2, 50] {
        let (mut world, mut queue) = (world(""), VecDeque::new());
        let (mut good, mut backlogs) = (0, Vec::new());
        for tick in 0..600 {
            (0..capacity * 10).for_each(|_| _ = world.ask(BOB, NORMAL));
            queue.extend(world.take("w1"));
            queue
                .drain(..capacity.min(queue.len()))
                .for_each(|request| world.succeed("w1", &request, |_| ()));
            good += world.take("c").iter().filter(|answer| result_of(answer) == result::SUCCESS).count();
            backlogs.extend((tick >= 200).then_some(queue.len()));
            world.pass(TICK);
        }
        assert!(good * 100 >= capacity * 600 * 90, "{good} of {}", capacity * 600);
        assert!(backlogs.iter().all(|&backlog| backlog <= capacity * 45), "{backlogs:?}");
    }
}

#[test]
fn a_burst_or_a_pause_is_not_taken_for_overload() {
    let mut world = world("");
    for _ in 0..3 {
        for _ in 0..20 {
            (0..500).for_each(|_| _ = world.ask(BOB, NORMAL));
            world.pass(TICK);
        }
        world.take("w1").iter().for_each(|request| world.succeed("w1", request, |_| ()));
        assert!(world.take("c").iter().all(|answer| result_of(answer) == result::SUCCESS));
    }
}

/// Has `e1` report overload in an answer, and returns what the client gets.
fn report(world: &mut World, kind: u32, sequence: u64, percent: u32, seconds: u32) -> Vec<u8> {
    world.ask(ALICE, EMERGENCY);
    let request = world.take_one("e1");
    let offer = Message::known(&request).find(id::OC_SUPPORTED_FEATURES).unwrap();
    assert_eq!(offer.find(id::OC_FEATURE_VECTOR).unwrap().u64(), Some(1));
    world.succeed("e1", &request, |answer| {
        answer.raw(offer.raw).group(id::OC_OLR, |report| {
            report.put(id::OC_SEQUENCE_NUMBER, sequence.to_be_bytes()).u32(id::OC_REPORT_TYPE, kind);
            report.u32(id::OC_REDUCTION_PERCENTAGE, percent).u32(id::OC_VALIDITY_DURATION, seconds);
        });
    });
    world.take_one("c")
}

fn near(actual: usize, expected: usize) -> bool {
    actual.abs_diff(expected) <= 8
}

#[test]
fn a_hosts_report_diverts_its_share_until_it_expires_or_is_withdrawn() {
    let mut world = world_with("overload_control = true", "");
    let diverted = |world: &mut World| {
        (0..1000).for_each(|_| _ = world.ask(ALICE, NORMAL));
        let all = ["e1", "e2"].map(|server| {
            world.take(server).iter().inspect(|request| world.succeed(server, request, |_| ())).count()
        });
        assert_eq!(world.take("c").len(), 1000);
        all[1]
    };
    let answer = report(&mut world, 0, 5, 30, 10);
    assert!(
        [id::OC_OLR, id::OC_SUPPORTED_FEATURES].iter().all(|&id| Message::known(&answer).find(id).is_none())
    );
    assert!(near(diverted(&mut world), 300));
    report(&mut world, 0, 5, 90, 10);
    assert!(near(diverted(&mut world), 300), "a report that is not newer is ignored");
    world.pass(10 * SECOND);
    assert_eq!(diverted(&mut world), 0);
    report(&mut world, 0, 6, 50, 10);
    report(&mut world, 0, 7, 50, 0);
    assert_eq!(diverted(&mut world), 0);
}

#[test]
fn a_realms_report_throttles_and_spares_urgent_requests() {
    let mut world = world_with("overload_control = true", "");
    report(&mut world, 1, 1, 40, 10);
    let mut counts = [0; 3];
    for _ in 0..500 {
        for (count, mark) in counts.iter_mut().zip([LOW, NORMAL, EMERGENCY]) {
            *count += admitted(&mut world, ALICE, "e1", 1, mark, result::UNABLE_TO_COMPLY);
        }
    }
    assert!(near(counts[0], 0) && near(counts[1], 400) && counts[2] == 500, "{counts:?}");
    let alone = admitted(&mut world, ALICE, "e1", 1000, EMERGENCY, result::UNABLE_TO_COMPLY);
    assert!(near(alone, 660), "with nothing else to shed, they are shed too: {alone}");
}

#[test]
fn a_client_with_its_own_overload_control_is_left_to_it() {
    let mut world = world_with("overload_control = true", "");
    report(&mut world, 1, 1, 100, 10);
    world.ask(ALICE, |lir| _ = lir.put(id::OC_SUPPORTED_FEATURES, [0; 0]));
    let relayed = world.take_one("e1");
    assert_eq!(Message::known(&relayed).avps().with(id::OC_SUPPORTED_FEATURES).count(), 1);
    world.succeed("e1", &relayed, |answer| _ = answer.put(id::OC_OLR, [0; 0]));
    assert!(Message::known(&world.take_one("c")).find(id::OC_OLR).is_some());
}

#[test]
fn a_client_that_never_reads_holds_a_bounded_queue() {
    let mut world = world("[limits]\nqueue_bytes = 65536\nmessage_bytes = 4096");
    (0..5000).for_each(|_| _ = world.ask(NOBODY, NORMAL));
    assert_eq!(world.link("c").answer_backlog(), None, "its connection is told to close");
    assert!(world.take("c").concat().len() < 65536 + 2 * 4096 + 512);
}
