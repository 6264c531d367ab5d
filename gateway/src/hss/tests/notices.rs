//! When RTR and PPR are sent, and what their answers do.

use super::{Hss, SUBSCRIBERS};
use crate::cx::outcome;
use crate::hss::{Reason, Sequel};
use crate::wire::{Builder, Message, Outcome, id};

const A: &str = "SAR a@x sip:a@x type=1";
const B_HOME: &str = "SAR b@x sip:home@x type=1 features=1";
const ALL: &[&str] = &[A, "MAR b@x sip:home@x", "SAR a@x sip:home@x type=1", "SAR b@x sip:home@x type=1"];
const UNCHANGED: &str = "one: a=a home=a,b";
const SET: &str = "sip:a@x tel:+1555 sip:temporary@x";

fn ends(reason: &str) -> String {
    format!("RTR one a@x {SET} {reason}; RTR one a@x sip:home@x {reason}; RTR one b@x sip:home@x {reason}")
}

#[test]
#[rustfmt::skip]
fn provisioning_tells_the_scscf_and_keeps_what_it_can() {
    for (clause, old, new, notices, state) in [
        ("nothing", "sqn = 32", "sqn = 0", String::new(), UNCHANGED),
        ("6.7, a preference", "optional = [2]", "optional = [3]", String::new(), UNCHANGED),
        ("6.6.1, an identity more", "\"tel:+1555\"", "\"tel:+1555\", \"tel:+1556\"", "PPR one a@x profile".into(), UNCHANGED),
        ("6.6.1, an identity less", "\"tel:+1555\",", "", "PPR one a@x profile".into(), UNCHANGED),
        ("6.6.1, one request for a shared identity", "home@x\", profile = \"voicemail\"", "home@x\"", "PPR one a@x profile".into(), UNCHANGED),
        ("6.5.2.1, a set is divided", "\"tel:+1555\",", "] }, { impi = \"a@x\", impu = [\"tel:+1555\",", "PPR one a@x profile; PPR one a@x profile".into(), "one: a=a +1555=a home=a,b"),
        ("6.2.2, charging", "aaa://ccf", "aaa://new", "PPR one a@x charging; PPR one a@x charging".into(), UNCHANGED),
        ("6.2.2, no charging", "charging = { ccf = [\"aaa://ccf\"] }", "", String::new(), UNCHANGED),
        ("later: a password", "b@x\", password = \"secret", "b@x\", password = \"new", "PPR one b@x SIP Digest".into(), UNCHANGED),
        ("6.1.3.1, a set is gone", "sip:home@x", "sip:new@x", ends("PERMANENT_TERMINATION").split_once("; ").unwrap().1.into(), "one: a=a"),
        ("6.1.3.1, a user leaves a set", "{ impu = \"sip:home@x\"", "{ impi = \"b@x\", impu = \"sip:home@x\"", "RTR one a@x sip:home@x PERMANENT_TERMINATION".into(), "one: a=a home=b"),
        ("later: barred", "roaming =", "disabled = true\nroaming =", ends("REMOVE_S-CSCF"), ""),
        ("6.1.3.1, capabilities", "mandatory = [1]", "mandatory = [1, 9]", ends("SERVER_CHANGE"), ""),
    ] {
        let mut hss = Hss::after(ALL);
        assert!(SUBSCRIBERS.contains(old), "{clause}");
        hss.import(SUBSCRIBERS.replace(old, new)).unwrap();
        assert_eq!((hss.notices().join("; "), hss.state().as_str()), (notices, state), "{clause}");
        assert_eq!(hss.record("a@x").state.privates[0].sqn, 32, "{clause}");
    }
}

#[test]
fn a_changed_shared_set_is_pushed_only_where_it_was_written_out() {
    for (registration, name, count) in
        [(B_HOME, "voicemail", 1), (B_HOME, "shared:7", 0), (ALL[3], "shared:7", 1), (A, "voicemail", 0)]
    {
        let hss = Hss::after(&[registration]);
        assert_eq!(
            hss.record("a@x").updates_for(&[name.into()], &hss.catalog).count(),
            count,
            "{registration}, {name}"
        );
    }
}

#[test]
fn an_operator_ends_a_set_a_private_identity_or_all() {
    for (key, reason, notices, state) in [
        (
            "tel:+1555",
            Reason::PermanentTermination,
            format!("RTR one a@x {SET} PERMANENT_TERMINATION"),
            "one: home=a,b",
        ),
        ("b@x", Reason::RemoveScscf, "RTR one b@x sip:home@x REMOVE_S-CSCF".into(), "one: a=a home=a"),
        ("b@x", Reason::ServerChange, ends("SERVER_CHANGE"), ""),
        ("sip:pbx@x", Reason::PermanentTermination, String::new(), UNCHANGED),
    ] {
        let mut hss = Hss::after(ALL);
        hss.shelf.deregister(1, key, reason, Some("Goodbye"));
        assert_eq!((hss.notices().join("; "), hss.state().as_str()), (notices, state));
    }
    let mut hss = Hss::after(&[ALL, &["SAR sip:conf-1@x type=3"]].concat());
    [1, 3].into_iter().for_each(|id| hss.shelf.delete(id));
    assert_eq!(
        hss.notices().join("; "),
        ends("PERMANENT_TERMINATION") + "; RTR one service@x sip:conf-![0-9]+!@x PERMANENT_TERMINATION"
    );
}

#[test]
fn a_new_scscf_cancels_the_old_one_in_the_order_of_8_1_1() {
    let mut hss = Hss::after(&[A, B_HOME, "MAR b@x sip:home@x at=two"]);
    assert_eq!(
        hss.notices(),
        ["RTR one b@x sip:home@x NEW_SERVER_ASSIGNED".into(), format!("RTR one a@x {SET} SERVER_CHANGE")]
    );
}

#[test]
fn the_other_users_of_a_set_that_moves_must_register_again() {
    let mut hss = Hss::after(&[B_HOME, ALL[2], "MAR a@x sip:home@x at=two"]);
    assert_eq!(
        hss.notices(),
        ["RTR one a@x sip:home@x NEW_SERVER_ASSIGNED", "RTR one b@x sip:home@x SERVER_CHANGE"]
    );
}

#[test]
fn an_unregistered_set_is_ended_under_the_name_that_its_scscf_has() {
    let mut hss = Hss::after(&[B_HOME, "SAR b@x type=7"]);
    hss.shelf.deregister(1, "sip:home@x", Reason::RemoveScscf, None);
    assert_eq!(hss.notices(), ["RTR one b@x sip:home@x REMOVE_S-CSCF"]);
}

#[test]
fn only_a_profile_makes_up_for_a_profile_that_was_refused() {
    let (mut hss, longer) =
        (Hss::after(&[A]), SUBSCRIBERS.replace("\"tel:+1555\"", "\"tel:+1555\", \"tel:+1556\""));
    for (text, outcome) in
        [(&longer, Outcome::base(5012)), (&longer.replace("aaa://ccf", "aaa://new"), Outcome::SUCCESS)]
    {
        hss.import(text).unwrap();
        settle(&mut hss, outcome, true, |_| ());
    }
    assert!(hss.ask("SAR a@x sip:a@x type=2 has=1").contains("profile"));
}

#[test]
fn dividing_a_subscription_keeps_both_registrations() {
    let of = |users: &[&str]| {
        let each = |form: &str| users.iter().map(|user| form.replace('#', user)).collect::<String>();
        format!(
            "[[subscription]]\nprivates = [{}]\nsets = [{}]\n",
            each("{ impi = '#@x' },"),
            each("{ impi = '#@x', impu = 'sip:#@x' },")
        )
    };
    let mut hss = Hss::empty();
    hss.import(of(&["a", "b"])).unwrap();
    for request in [A, "SAR b@x sip:b@x type=1"] {
        hss.ask(request);
    }
    hss.import(of(&["a"]) + &of(&["b"])).unwrap();
    assert_eq!((hss.notices().len(), hss.state().as_str()), (0, "one: a=a; one: b=b"));
}

#[test]
fn a_notice_that_events_have_overtaken_is_not_sent() {
    let mut hss = Hss::after(&[A]);
    hss.shelf.deregister(1, "a@x", Reason::PermanentTermination, None);
    hss.ask(A);
    assert_eq!(hss.notices(), [""; 0]);
    hss.import(SUBSCRIBERS.replace("aaa://ccf", "aaa://new")).unwrap();
    hss.ask("SAR a@x type=5");
    assert_eq!(hss.notices(), [""; 0]);
}

fn settle(hss: &mut Hss, outcome: Outcome, may_retry: bool, more: impl FnOnce(&mut Builder)) -> Sequel {
    let (notice, request) = hss.take_notices().remove(0);
    let answer = Builder::message(Message::known(&request).header.answer(outcome.code), |answer| {
        outcome.write(answer);
        more(answer);
    });
    hss.with_context(|shelf, context| notice.settle(&Message::known(&answer), may_retry, shelf, context))
}

#[test]
#[rustfmt::skip]
fn each_answer_to_a_ppr_is_acted_on() {
    const BOTH: &str = "one: home=b,a";
    const CHANGE: &str = "RTR one b@x sip:home@x SERVER_CHANGE; RTR one a@x sip:home@x SERVER_CHANGE";
    for (outcome, may_retry, sequel, notices, state, is_stale) in [
        (Outcome::SUCCESS, true, Sequel::Done, "", BOTH, false),
        (outcome::TOO_MUCH_DATA, true, Sequel::Done, CHANGE, "", false),
        (outcome::NOT_SUPPORTED_USER_DATA, true, Sequel::Done, CHANGE, "", false),
        (outcome::USER_UNKNOWN, true, Sequel::Done, "PPR one a@x shared-profile", "one: home=a", false),
        (outcome::FEATURE_UNSUPPORTED, true, Sequel::Done, "PPR one b@x profile", BOTH, false),
        (Outcome::base(5012), true, Sequel::GivenUp, "", BOTH, true),
        (Outcome::base(3004), true, Sequel::Retry, "", BOTH, true),
        (Outcome::base(3002), false, Sequel::GivenUp, "", BOTH, true),
    ] {
        let mut hss = Hss::after(&[B_HOME, "SAR a@x sip:home@x type=1 features=1"]);
        hss.import(SUBSCRIBERS.replace("\"sip:home@x\"", "[\"sip:home@x\", \"sip:h-!.*!@x\"]")).unwrap();
        assert_eq!(settle(&mut hss, outcome, may_retry, |_| ()), sequel, "{outcome}");
        assert_eq!((hss.notices().join("; ").as_str(), hss.state().as_str()), (notices, state), "{outcome}");
        let refresh = [(); 2].map(|()| hss.ask("SAR a@x sip:home@x type=2 has=1").contains("profile"));
        assert_eq!(refresh, [is_stale, false], "{outcome}");
    }
}

#[test]
fn each_answer_to_an_rtr_is_acted_on() {
    for (outcome, has_emergency, sequel, state) in [
        (Outcome::SUCCESS, false, Sequel::Done, ""),
        (outcome::USER_UNKNOWN, false, Sequel::Done, ""),
        (Outcome::base(2002), true, Sequel::Done, "one: a=kept"),
        (Outcome::base(5012), true, Sequel::Done, "one: a=kept"),
        (Outcome::base(5012), false, Sequel::GivenUp, ""),
        (outcome::FEATURE_UNSUPPORTED, false, Sequel::GivenUp, ""),
        (Outcome::base(3004), false, Sequel::Retry, ""),
        (Outcome::base(3002), false, Sequel::Retry, ""),
    ] {
        let mut hss = Hss::after(&[A]);
        hss.shelf.deregister(1, "a@x", Reason::PermanentTermination, None);
        let emergencies = |answer: &mut Builder| {
            // It cannot claim a user that it was not told about.
            for impu in ["tel:+1555", "sip:home@x"].into_iter().filter(|_| has_emergency) {
                answer.group(id::IDENTITY_WITH_EMERGENCY_REGISTRATION, |pair| {
                    _ = pair.put(id::USER_NAME, "a@x").put(id::PUBLIC_IDENTITY, impu)
                });
            }
        };
        assert_eq!(
            (settle(&mut hss, outcome, true, emergencies), hss.state().as_str()),
            (sequel, state),
            "{outcome}"
        );
    }
}
