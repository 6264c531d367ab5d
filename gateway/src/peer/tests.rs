//! Two sessions joined in memory, on a clock that jumps.

use std::time::Duration;

use super::*;
use crate::config::{Name, Timers};
use crate::time::Time;
use crate::wire::{Builder, Header, Message, application, command, flag, id, result};

const START: Time = Time(1_000_000_000);

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn local(host: &str) -> Local {
    let identity = Identity { host: name(host), realm: name("example.org") };
    Local { identity, addresses: vec![[10, 0, 0, 1].into()], applications: vec![application::CX], state: 1 }
}

fn events(session: &mut Session) -> Vec<Event> {
    std::iter::from_fn(|| session.next_event()).collect()
}

/// Carries what `from` has to say, and returns the commands.
fn deliver(from: &mut Session, to: &mut Session, now: Time) -> Vec<u32> {
    let output = from.take_output();
    let (mut rest, mut commands) = (&output[..], Vec::new());
    while let Some(message) = Message::first(rest, usize::MAX).unwrap() {
        to.on_traffic(now);
        to.on_message(&message, now);
        commands.push(message.header.command);
        rest = &rest[message.bytes().len()..];
    }
    commands
}

fn pair(expected: &str, has_failed: bool) -> (Session, Session) {
    let mut a = Session::dial(local("a"), name(expected), &Timers::default(), START, 1);
    let mut b = Session::accept(local("b"), &Timers::default(), START, 2);
    deliver(&mut a, &mut b, START);
    assert_eq!(events(&mut b), [Event::Introduced(local("a").identity)]);
    b.open(false, START);
    deliver(&mut b, &mut a, START);
    a.open(has_failed, START);
    assert_eq!(events(&mut b), [Event::Usable]);
    (a, b)
}

fn linked() -> (Session, Session) {
    let (mut a, b) = pair("B", false);
    assert_eq!(events(&mut a), [Event::Introduced(local("b").identity), Event::Usable]);
    (a, b)
}

fn expire(session: &mut Session) -> Time {
    let now = session.deadline();
    session.on_time(now);
    now
}

#[test]
fn a_peer_that_answers_under_another_name_is_dropped() {
    assert_eq!(events(&mut pair("c", false).0), [Event::Ended(End::Impostor(name("b")))]);
}

#[test]
fn a_peer_that_sends_no_cer_is_dropped_in_seconds() {
    let mut session = Session::accept(local("b"), &Timers::default(), START, 1);
    assert!(expire(&mut session) - START < Duration::from_secs(5));
    assert_eq!(events(&mut session), [Event::Ended(End::Silent)]);
}

#[test]
fn a_faulty_cer_is_answered_with_its_fault() {
    type Body = fn(&mut Builder);
    let cases: [(Body, u32); 4] = [
        (|cer| _ = cer.put(id::ORIGIN_REALM, "r"), result::MISSING_AVP),
        (|cer| _ = cer.put(id::ORIGIN_HOST, "a\nb").put(id::ORIGIN_REALM, "r"), result::INVALID_AVP_VALUE),
        (|cer| _ = cer.raw(&[0, 0, 1, 8, 0x40, 0, 0, 4]), result::INVALID_AVP_LENGTH),
        (
            |cer| _ = cer.put(id::ORIGIN_HOST, "a").put(id::ORIGIN_REALM, "r").u32(id::INBAND_SECURITY_ID, 1),
            result::NO_COMMON_SECURITY,
        ),
    ];
    for (body, expected) in cases {
        let header =
            Header { flags: flag::REQUEST, command: command::CAPABILITIES_EXCHANGE, ..Header::default() };
        let mut session = Session::accept(local("b"), &Timers::default(), START, 1);
        session.on_message(&Message::known(&Builder::message(header, body)), START);
        assert_eq!(Message::known(&session.take_output()).result(), Some(expected));
        assert!(matches!(events(&mut session)[..], [Event::Ended(End::Refused(_))]));
    }
}

#[test]
fn an_idle_link_is_kept_by_watchdogs() {
    let (mut a, mut b) = linked();
    let mut last = START;
    for _ in 0..5 {
        let now = expire(&mut a);
        assert!((28..=32).contains(&(now - last).as_secs()));
        assert_eq!(deliver(&mut a, &mut b, now), [command::DEVICE_WATCHDOG]);
        assert_eq!(deliver(&mut b, &mut a, now), [command::DEVICE_WATCHDOG]);
        last = now;
    }
    assert_eq!(events(&mut a), []);
}

#[test]
fn a_silent_peer_is_suspect_and_then_dropped() {
    let (mut a, _) = linked();
    let outcomes = [(); 3].map(|()| (expire(&mut a), events(&mut a)).1);
    assert_eq!(outcomes, [vec![], vec![Event::Suspect], vec![Event::Ended(End::Watchdog)]]);
}

#[test]
fn a_suspect_peer_that_speaks_is_used_again() {
    let (mut a, _) = linked();
    expire(&mut a);
    let now = expire(&mut a);
    a.on_traffic(now);
    assert_eq!(events(&mut a), [Event::Suspect, Event::Usable]);
}

#[test]
fn a_peer_that_failed_answers_three_watchdogs_first() {
    let (mut a, mut b) = pair("b", true);
    events(&mut a);
    for _ in 0..3 {
        assert_eq!(events(&mut a), []);
        assert_eq!(deliver(&mut a, &mut b, START), [command::DEVICE_WATCHDOG]);
        deliver(&mut b, &mut a, START);
    }
    assert_eq!(events(&mut a), [Event::Usable]);
}

#[test]
fn a_goodbye_is_clean_with_or_without_its_answer() {
    let (mut a, mut b) = linked();
    a.disconnect(Cause::DoNotWantToTalk, START);
    assert_eq!(a.end_of_stream(End::Silent), End::Left);
    deliver(&mut a, &mut b, START);
    deliver(&mut b, &mut a, START);
    assert_eq!(events(&mut a), [Event::Leaving, Event::Ended(End::Left)]);
    expire(&mut b);
    assert_eq!(events(&mut b), [Event::Leaving, Event::Ended(End::PeerLeft { cause: 2 })]);
}

#[test]
fn when_both_dial_both_keep_the_same_connection() {
    let (low, high) = (name("Alpha"), name("beta"));
    let (mut at_low, mut at_high) = (Roster::default(), Roster::default());
    assert!(at_low.attempt(&high, "by low") && at_high.attempt(&low, "by high"));
    assert_eq!(at_low.admit(&low, &high, "by high"), Admission::AwaitAttempt);
    assert_eq!(at_high.admit(&high, &low, "by low"), Admission::Open { loser: Some("by high") });
    assert_eq!(at_low.admit(&low, &high, "by low"), Admission::Open { loser: None });
    assert_eq!(at_low.admit(&low, &high, "by high"), Admission::Occupied("by low"));
    at_high.remove(&low, &"by high");
    assert_eq!(at_high.link(&low), Some(&"by low"));
    assert!(!at_high.attempt(&low, "again"));
}

#[test]
fn the_loser_takes_the_winners_connection_if_its_own_fails() {
    let (low, high) = (name("alpha"), name("beta"));
    let mut roster = Roster::default();
    roster.attempt(&high, "ours");
    assert_eq!(roster.admit(&low, &high, "theirs"), Admission::AwaitAttempt);
    roster.remove(&high, &"ours");
    assert_eq!(roster.admit(&low, &high, "theirs"), Admission::Open { loser: None });
}
