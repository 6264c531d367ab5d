//! RTR and PPR, from the change that calls for them to their answer.

use dgw::lab::{Peer, success};
use dgw::wire::{Builder, Message, Outcome, command, id};

use crate::support::gateway::Gateway;
use crate::support::sim::{row, rows};
use crate::support::{ALICE, host, result_of, text_of, wait_until};
use crate::{Bed, on_both_stores, printed};

on_both_stores!(
    a_notice_is_sent_by_whichever_gateway_has_the_scscf,
    silence_is_retried_and_then_given_up,
    no_rtr_waits_behind_pprs,
    a_ppr_that_cannot_be_made_is_retried_and_then_given_up_aloud
);

fn registered(bed: &Bed) -> (Gateway, Peer) {
    printed(bed.subscribe(row("alice"), &[]));
    let gateway = bed.start();
    let mut scscf = gateway.client("scscf");
    assert_eq!(result_of(&scscf.ask(command::SERVER_ASSIGNMENT, ALICE).unwrap()), 2001);
    (gateway, scscf)
}

fn change_profile(bed: &Bed, media: u32) {
    let xml = format!(
        "<CoreNetworkServicesAuthorization><SubscribedMediaProfileId>{media}</SubscribedMediaProfileId></CoreNetworkServicesAuthorization>"
    );
    assert!(
        printed(bed.subscribe(xml, &["--name", "default"])).contains("1 profiles new or changed; 1 updates")
    );
}

fn answer(scscf: &mut Peer, request: &[u8], outcome: Outcome) {
    let header = Message::known(request).header.answer(outcome.code);
    scscf.send(&Builder::message(header, |answer| outcome.write(answer))).unwrap();
}

fn wait_until_none_is_left(bed: &Bed) {
    wait_until("no notice is left", || bed.sql("SELECT count(*) FROM dgw_notices") == "0\n");
}

fn a_notice_is_sent_by_whichever_gateway_has_the_scscf(bed: Bed) {
    let bed = bed.with_hss("[hss]\nretry = '50ms'\nattempts = 20");
    drop(registered(&bed));
    change_profile(&bed, 7);
    let [_bystander, gateway] = [bed.start(), bed.start()];
    let mut scscf = gateway.client("scscf");
    let ppr = scscf.receive().unwrap();
    assert!(
        text_of(&ppr, id::USER_DATA).contains("ProfileId>7<")
            && text_of(&ppr, id::DESTINATION_HOST) == host("scscf")
    );
    answer(&mut scscf, &ppr, Outcome::base(3004));
    let again = scscf.receive().unwrap();
    assert_ne!(text_of(&ppr, id::SESSION_ID), text_of(&again, id::SESSION_ID));
    answer(&mut scscf, &again, dgw::cx::outcome::TOO_MUCH_DATA);

    let (rtr, mut rta) = (scscf.receive().unwrap(), Vec::new());
    let rtr = Message::known(&rtr);
    assert_eq!(rtr.find(id::DEREGISTRATION_REASON).unwrap().find(id::REASON_CODE).unwrap().u32(), Some(2));
    assert!(rtr.find(id::ROUTE_RECORD).is_none());
    success(&scscf.identity, rtr, &mut rta, |_| ());
    scscf.send(&rta).unwrap();
    wait_until_none_is_left(&bed);
    assert_eq!(result_of(&scscf.ask(command::LOCATION_INFO, ALICE).unwrap()), 5003);
}

fn silence_is_retried_and_then_given_up(bed: Bed) {
    let bed = bed.with_hss("[hss]\nretry = '10ms'\nattempts = 2\n[timers]\nrequest = '1500ms'");
    let (gateway, mut scscf) = registered(&bed);
    change_profile(&bed, 1);
    assert_eq!(
        [(); 2].map(|()| Message::known(&scscf.receive().unwrap()).header.command),
        [command::PUSH_PROFILE; 2]
    );
    gateway.wait_for_log("the S-CSCF has not taken a PPR");
    wait_until_none_is_left(&bed);
    assert!(printed(bed.files.output(&["hss", "show", ALICE])).contains("stale"));
    assert_eq!(
        result_of(&scscf.ask(command::LOCATION_INFO, ALICE).unwrap()),
        2001,
        "the link and the registration stay"
    );
}

fn a_ppr_that_cannot_be_made_is_retried_and_then_given_up_aloud(bed: Bed) {
    let bed = bed.with_hss("[hss]\nretry = '10ms'\nattempts = 3");
    let (gateway, _scscf) = registered(&bed);
    // Escaped, this is longer than User-Data may be.
    let identity =
        format!("<PublicIdentity><v:a xmlns:v='v'>{}</v:a></PublicIdentity>", "\"".repeat(100_000));
    printed(bed.subscribe(format!("<ServiceProfile>{identity}</ServiceProfile>"), &["--name", "default"]));
    gateway.wait_for_log("the user's profile is too long");
    wait_until_none_is_left(&bed);
    assert_eq!(gateway.metric("dgw_hss_notices_total"), 3);
    assert!(printed(bed.files.output(&["hss", "show", ALICE])).contains("stale"));
}

fn no_rtr_waits_behind_pprs(bed: Bed) {
    let bed = bed.with_hss("[timers]\nrequest = '100s'");
    printed(bed.subscribe(rows(300), &[]));
    let (_gateway, mut scscf) = registered(&bed);
    for user in 0..300 {
        scscf.ask(command::SERVER_ASSIGNMENT, &format!("sip:user{user}@ims.example.org")).unwrap();
    }
    let profile = "<ServiceProfile><CoreNetworkServicesAuthorization/></ServiceProfile>";
    assert!(printed(bed.subscribe(profile, &["--name", "default"])).contains("301 updates"));
    let mut next = || Message::known(&scscf.receive().unwrap()).header.command;
    assert!((0..256).all(|_| next() == command::PUSH_PROFILE));
    printed(bed.files.output(&["hss", "deregister", ALICE]));
    assert_eq!(next(), command::REGISTRATION_TERMINATION);
}
