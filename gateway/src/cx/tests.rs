use super::check;
use crate::lab::{Query, REALM, User};
use crate::peer::Identity;
use crate::wire::command::{LOCATION_INFO, MULTIMEDIA_AUTH, SERVER_ASSIGNMENT, USER_AUTHORIZATION};
use crate::wire::{Avps, Builder, Message, avp_flag, id};

type More = fn(&mut Builder);

/// A sound request, less the AVP `without`, and with what `more` adds.
fn request(command: u32, without: id::Id, more: More) -> Vec<u8> {
    let from = &Identity { host: "cscf".parse().unwrap(), realm: REALM.parse().unwrap() };
    let mut sound = Vec::new();
    Query { command, number: 1, from, realm: REALM, user: &User::new("sip:a@b") }.write(&mut sound, |_| ());
    let sound = Message::known(&sound);
    Builder::message(sound.header, |request| {
        // In reverse, since no order is required.
        let avps: Vec<_> = sound.avps().flatten().filter(|avp| avp.id != without).collect();
        avps.iter().rev().for_each(|avp| _ = request.raw(avp.raw));
        more(request);
    })
}

/// The result, and the path of AVPs in Failed-AVP.
fn fault_of(bytes: &[u8], depth: usize) -> Option<(u32, Vec<id::Id>)> {
    let fault = check(&Message::known(bytes)).err()?;
    let first = Avps::new(&fault.failed, 0).flatten().next();
    let path = std::iter::successors(first, |avp| avp.avps().flatten().next());
    Some((fault.result, path.take(depth).map(|avp| avp.id).collect()))
}

#[test]
fn each_avp_of_a_least_request_is_required_and_may_not_be_repeated() {
    for command in [USER_AUTHORIZATION, SERVER_ASSIGNMENT, LOCATION_INFO, MULTIMEDIA_AUTH] {
        let sound = request(command, 0, |_| ());
        assert_eq!(fault_of(&sound, 1), None);
        for avp in Message::known(&sound).avps().flatten() {
            let is_optional =
                command == SERVER_ASSIGNMENT && matches!(avp.id, id::USER_NAME | id::PUBLIC_IDENTITY);
            let missing = fault_of(&request(command, avp.id, |_| ()), 1);
            assert_eq!(missing, (!is_optional).then(|| (5005, vec![avp.id])), "{command} without {avp:?}");
            let header = Message::known(&sound).header;
            let twice = Builder::message(header, |twice| _ = twice.raw(&sound[20..]).raw(avp.raw));
            let may_repeat = command == SERVER_ASSIGNMENT && avp.id == id::PUBLIC_IDENTITY;
            assert_eq!(
                fault_of(&twice, 1),
                (!may_repeat).then(|| (5009, vec![avp.id])),
                "{command}, {avp:?}"
            );
        }
    }
}

#[test]
fn a_bad_value_is_named_with_the_groups_that_hold_it() {
    const UNKNOWN: id::Id = id::id(50, 494);
    const FEATURES: id::Id = id::SUPPORTED_FEATURES;
    let rows: [(More, u32, &[id::Id]); 10] = [
        (|more| _ = more.put(UNKNOWN, "call"), 0, &[]),
        (|more| _ = more.flagged(UNKNOWN, avp_flag::MANDATORY, b"call"), 5001, &[UNKNOWN]),
        (|more| _ = more.u32(id::USER_AUTHORIZATION_TYPE, 3), 5004, &[id::USER_AUTHORIZATION_TYPE]),
        (|more| _ = more.put(id::UAR_FLAGS, [0; 3]), 5014, &[id::UAR_FLAGS]),
        (|more| _ = more.put(id::SERVER_NAME, [0xff]), 5004, &[id::SERVER_NAME]),
        (|more| _ = more.put(id::SERVER_NAME, ""), 5004, &[id::SERVER_NAME]),
        (|more| _ = more.for_3gpp(FEATURES, id::FEATURE_LIST_ID, 1), 5005, &[FEATURES, id::FEATURE_LIST]),
        (|more| _ = more.for_3gpp(FEATURES, id::VENDOR_ID, 1), 5009, &[FEATURES, id::VENDOR_ID]),
        (|more| _ = more.put(FEATURES, [0, 0, 1, 10, 0x40, 0, 0, 99]), 5014, &[FEATURES, id::VENDOR_ID]),
        (
            |more| _ = more.group(id::ACTIVITY_INFORMATION, |group| _ = group.put(id::FEATURE_TAG, "video")),
            5005,
            &[id::ACTIVITY_INFORMATION, id::EVENT_TIMESTAMP],
        ),
    ];
    for (more, result, path) in rows {
        let fault = fault_of(&request(USER_AUTHORIZATION, 0, more), path.len());
        assert_eq!(fault, (result != 0).then(|| (result, path.to_vec())));
    }
}

#[test]
fn nesting_is_refused_at_a_fixed_depth() {
    let nest = |more: &mut Builder| {
        let header = |level: u32| [id::OC_OLR as u32, level * 8].map(u32::to_be_bytes);
        more.raw((1..=100_000).rev().map(header).collect::<Vec<_>>().as_flattened().as_flattened());
    };
    assert_eq!(fault_of(&request(LOCATION_INFO, 0, nest), 0), Some((5004, vec![])));
}

#[test]
fn the_hsss_own_requests_need_a_destination_and_answers_a_result() {
    let terminate: More = |more| _ = more.put(id::DESTINATION_HOST, "scscf");
    assert_eq!(fault_of(&request(304, 0, terminate), 1), Some((5005, vec![id::DEREGISTRATION_REASON])));
    assert_eq!(fault_of(&request(305, 0, |_| ()), 1), Some((5005, vec![id::DESTINATION_HOST])));
    assert_eq!(fault_of(&request(306, 0, |_| ()), 1), Some((3001, vec![])));
    let mut answer = request(305, 0, |_| ());
    answer[4] = 0x40;
    assert_eq!(fault_of(&answer, 1), Some((5005, vec![id::RESULT_CODE])));
}
