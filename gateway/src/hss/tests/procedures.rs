//! Each row is a clause, what came before, a request, its answer, and the state afterwards. Numbers are
//! TS 29.228's; "later" marks what its releases after the sixth added or changed.

use super::Hss;

type Row = (&'static str, &'static [&'static str], &'static str, &'static str, &'static str);

const MAR: &str = "MAR a@x sip:a@x";
const A: &str = "SAR a@x sip:a@x type=1";
const A_HOME: &str = "SAR a@x sip:home@x type=1";
const B_HOME: &str = "SAR b@x sip:home@x type=1";
const KEPT: &str = "SAR sip:home@x type=3";
const FLOW: &str = "SAR a@x sip:a@x type=1 features=4 flow=1";
const SECOND_FLOW: &str = "SAR a@x sip:a@x type=2 features=4 flow=2";
const UNREACHABLE: &str = "LIR sip:a@x type=2 features=4";

fn assert_rows(rows: &[Row]) {
    let wrong = rows.iter().filter_map(|&(clause, before, request, answer, state)| {
        let mut hss = Hss::after(before);
        let actual = (hss.ask(request), hss.state());
        (actual != (answer.into(), state.into())).then(|| format!("{clause}: {request} gave {actual:?}\n"))
    });
    assert_eq!(wrong.collect::<String>(), "");
}

#[test]
#[rustfmt::skip]
fn user_authorization() {
    assert_rows(&[
        ("6.1.1.1 step 1", &[], "UAR a@x sip:nobody@x", "x5001", ""),
        ("6.1.1.1 step 1", &[], "UAR nobody@x sip:a@x", "x5001", ""),
        ("6.1.1: no PSI registers", &[], "UAR service@x sip:direct@x", "x5001", ""),
        ("later: nor a wildcard", &[], "UAR b@x sip:pbx-1@x", "x5001", ""),
        ("6.1.1.1 step 2", &[], "UAR off@x sip:a@x", "x5002", ""),
        ("6.1.1.1 step 2, within a subscription", &[], "UAR b@x sip:a@x", "x5002", ""),
        ("6.1.1.1 step 2 before 3", &[], "UAR b@x sip:barred@x", "x5002", ""),
        ("6.1.1.1 step 3 before 4", &[], "UAR a@x sip:barred@x visited=far", "5003", ""),
        ("6.1.1.1 step 3, with another in the set", &[], "UAR a@x sip:temporary@x", "x2001 capabilities", ""),
        ("6.1.1.1 step 4, roaming", &[], "UAR a@x sip:a@x visited=far", "x5004", ""),
        ("6.1.1.1 step 4, roaming", &[], "UAR a@x sip:a@x visited=\"IMS.Partner\" type=0", "x2001 capabilities", ""),
        ("6.1.1.1 step 4, not authorized", &[], "UAR off@x sip:off@x", "5003", ""),
        ("6.1.1.1 step 4, leaving from anywhere", &[A], "UAR a@x sip:a@x visited=far type=1", "2001 sip:one", "one: a=a"),
        ("6.1.1.1 step 4, capabilities", &[A], "UAR a@x sip:a@x type=2", "2001 capabilities", "one: a=a"),
        ("6.1.1.1 step 4, capabilities", &[], "UAR a@x sip:a@x type=2 visited=far", "x5004", ""),
        ("later: emergency", &[], "UAR a@x sip:barred@x visited=far UAR-Flags=1", "x2001 capabilities", ""),
        ("later: emergency", &[], "UAR off@x sip:off@x UAR-Flags=1", "x2001", ""),
        ("later: other flags", &[], "UAR off@x sip:off@x UAR-Flags=2", "5003", ""),
        ("6.1.1.1 step 5, registered", &[A], "UAR a@X tel:1-555", "x2002 sip:one", "one: a=a"),
        ("6.1.1.1 step 5, unregistered", &[KEPT], "UAR a@x sip:home@x", "x2002 sip:one", "one: home=kept"),
        ("6.1.1.1 step 5, unregistered", &[KEPT], "UAR a@x sip:home@x type=1", "2001 sip:one", "one: home=kept"),
        ("6.1.1.1 step 5, not registered", &[A_HOME], "UAR a@x sip:a@x type=1", "x5003", "one: home=a"),
        ("6.1.1.1 step 5, another is registered", &[A_HOME], "UAR a@x sip:a@x", "x2002 sip:one", "one: home=a"),
        ("6.1.1.1 step 5, another is unregistered", &[KEPT], "UAR a@x sip:a@x", "x2002 sip:one", "one: home=kept"),
        ("6.1.1.1 step 5, being authenticated", &[MAR], "UAR a@x sip:a@x", "x2002 sip:one", "one: a=?a"),
        ("29.229 7.2.1", &[], "UAR a@x sip:a@x features=2", "x2001 capabilities", ""),
        ("29.229 7.2.1", &[], "UAR a@x sip:a@x Features=2", "x5011", ""),
    ]);
}

#[test]
#[rustfmt::skip]
fn location_information() {
    assert_rows(&[
        ("6.1.4.1 step 1", &[], "LIR sip:nobody@x", "x5001", ""),
        ("6.1.4.1 step 1", &[], "LIR sip:conf-x@x", "x5001", ""),
        ("6.1.4.1 step 2, registered", &[A], "LIR sip:a@x", "2001 sip:one", "one: a=a"),
        ("6.5.1.1, implicitly", &[A], "LIR sip:+1555@elsewhere", "2001 sip:one", "one: a=a"),
        ("6.1.4.1 step 2, unregistered", &[KEPT], "LIR sip:home@x", "2001 sip:one", "one: home=kept"),
        ("later: unregistered, no services", &["SAR sip:a@x type=3"], "LIR sip:a@x", "2001 sip:one", "one: a=kept"),
        ("6.1.4.1 step 2, services", &[], "LIR sip:home@x", "x2003 capabilities", ""),
        ("6.1.4.1 step 2, services, another is assigned", &[A], "LIR sip:home@x", "2001 sip:one", "one: a=a"),
        ("6.1.4.1 step 2, no services", &[A_HOME], "LIR sip:a@x", "x5003", "one: home=a"),
        ("later: barred", &[], "LIR sip:barred@x", "x5003", ""),
        ("later: barred from registering", &[], "LIR sip:off@x", "x5003", ""),
        ("later: originating", &[], "LIR sip:a@x Originating-Request=0", "x2003 capabilities", ""),
        ("later: capabilities", &[A], "LIR sip:a@x type=2", "2001 capabilities", "one: a=a"),
        ("6.1.4.1 step 2, direct routing", &[], "LIR sip:direct@x", "2001 sip:as", ""),
        ("later: not back to the server", &[], "LIR sip:direct@x Originating-Request=0", "x2003", ""),
        ("6.1.4.1 step 2, a wildcarded PSI", &[], "LIR sip:conf-12@x", "x2003 sip:conf-![0-9]+!@x", ""),
        ("later: a wildcarded user", &["SAR b@x sip:pbx@x type=1"], "LIR sip:pbx-7@x", "2001 sip:pbx-!.*!@x sip:one", "one: pbx=b"),
    ]);
}

#[test]
#[rustfmt::skip]
fn server_assignment() {
    assert_rows(&[
        ("6.1.2.1 step 1", &[], "SAR a@x sip:nobody@x type=1", "x5001", ""),
        ("6.1.2.1 step 1", &[], "SAR nobody@x type=5", "x5001", ""),
        ("6.1.2.1 step 1, a PSI", &[], "SAR service@x sip:direct@x type=1", "x5001", ""),
        ("6.1.2.1 step 1, a private service identity", &[], "SAR service@x sip:a@x type=1", "x5001", ""),
        ("6.1.2.1 step 1, nobody", &[], "SAR type=5", "5005 failed=Public-Identity", ""),
        ("6.1.2.1 step 2", &[], "SAR off@x sip:a@x type=1", "x5002", ""),
        ("6.1.2.1 step 2", &[A], "SAR sip:a@x sip:off@x type=5", "x5002", "one: a=a"),
        ("6.1.2.1 step 3, registration", &[MAR], A, "2001 profile charging", "one: a=a"),
        ("6.1.2.1 step 3, two identities", &[], "SAR a@x sip:a@x tel:+1555 type=1", "5009 failed=Public-Identity", ""),
        ("6.1.2.1 step 3, no identity", &[], "SAR a@x type=2", "5005 failed=Public-Identity", ""),
        ("table 6.1.2.1, whose?", &[], "SAR sip:home@x type=1", "5005 failed=User-Name", ""),
        ("6.6, already available", &[A], "SAR a@x sip:a@x type=2 has=1", "2001 charging", "one: a=a"),
        ("6.6, shared sets", &[], "SAR a@x sip:home@x type=1 features=1", "2001 shared-profile charging", "one: home=a"),
        ("6.1.2.1 step 3, a shared identity", &[A_HOME], B_HOME, "2001 profile charging", "one: home=a,b"),
        ("6.1.2.1 step 3, unregistered user", &[], KEPT, "2001 profile charging", "one: home=kept"),
        ("6.1.2.1 step 3, then it registers", &[KEPT], A_HOME, "2001 profile charging", "one: home=a"),
        ("6.1.2.1 step 3, a wildcarded PSI", &[], "SAR sip:conf-1@x type=3", "2001 profile", "one: conf-![0-9]+!=kept"),
        ("later: by its wildcard", &["SAR sip:conf-1@x type=3"], "SAR Wildcarded-Public-Identity=sip:conf-![0-9]+!@x type=4", "2001", ""),
        ("6.1.2.1 step 3, by its private identity", &["SAR sip:conf-1@x type=3"], "SAR service@x type=8", "2001", ""),
        ("6.5.1.2, timeout", &[A], "SAR a@x tel:+1555 type=4", "2001", ""),
        ("6.1.2.1 step 3, several", &[A, A_HOME], "SAR sip:a@x sip:home@x type=5", "2001", ""),
        ("6.1.2.1 step 3, all of one", &[A, A_HOME, B_HOME], "SAR a@x type=8", "2001", "one: home=b"),
        ("6.1.2.1 step 3, too much data", &[A, A_HOME], "SAR a@x sip:a@x type=11", "2001", "one: home=a"),
        ("6.1.2.1 step 3, an unregistered one", &[KEPT], "SAR sip:home@x type=4", "2001", ""),
        ("6.1.2.1 step 3, name stored", &[A], "SAR a@x sip:a@x type=6", "2001", "one: a=kept"),
        ("6.1.2.1 step 3, name stored", &[A, A_HOME, B_HOME], "SAR a@x type=7", "2001", "one: a=kept home=b"),
        ("6.1.2.1 step 3, name not stored", &["SAR off@x sip:off@x type=1"], "SAR off@x type=7", "x2004", ""),
        ("6.1.2.1 step 3, no assignment", &[MAR], "SAR a@x sip:a@x type=0", "2001 profile charging", "one: a=?a"),
        ("6.1.2.1 step 3, no assignment", &[A], "SAR a@x sip:a@x type=0 at=two", "5012", "one: a=a"),
        ("6.1.2.1 step 3, no assignment", &[], "SAR a@x sip:a@x type=0", "5012", ""),
        ("6.1.2.1 step 3, authentication failure", &[MAR], "SAR a@x sip:a@x type=9", "2001", ""),
        ("6.1.2.1 step 3, authentication timeout", &[A_HOME, B_HOME], "SAR b@x sip:home@x type=10", "2001", "one: home=a"),
        ("29.229 6.3.15, SWx's", &[], "SAR a@x sip:a@x type=13", "5004 failed=Server-Assignment-Type", ""),
        ("8.1.2, another name", &[A], "SAR a@x sip:a@x type=1 at=two", "x5005 sip:one", "one: a=a"),
        ("8.1.2, another name", &[A], "SAR a@x sip:a@x type=4 at=two", "x5005 sip:one", "one: a=a"),
        ("8.1.2, the same name", &[A], "SAR a@x sip:a@x type=2 at=ONE", "2001 profile charging", "ONE: a=a"),
        ("8.1.2, the wrong type", &[A], "SAR sip:a@x type=3", "x5007", "one: a=a"),
    ]);
}

#[test]
#[rustfmt::skip]
fn restoration() {
    const FETCH: &str = "SAR a@x sip:a@x type=0 features=4";
    assert_rows(&[
        ("23.380 4.6, stored", &[FLOW], FETCH, "2001 profile charging restore=*1", "one: a=a"),
        ("23.380 4.6, not without the feature", &[FLOW], "SAR a@x sip:a@x type=0", "2001 profile charging", "one: a=a"),
        ("23.380 4.6, a second flow", &[FLOW, SECOND_FLOW, SECOND_FLOW], FETCH, "2001 profile charging restore=*1*2", "one: a=a"),
        ("23.380 4.6, a plain contact replaces", &[FLOW, "SAR a@x sip:a@x type=2 features=4 flow=plain"], FETCH, "2001 profile charging restore=*", "one: a=a"),
        ("23.380 4.6, a refresh keeps", &[FLOW, "SAR a@x sip:a@x type=2"], FETCH, "2001 profile charging restore=*1", "one: a=a"),
        ("23.380 4.6, one flow ends", &[FLOW, SECOND_FLOW, "SAR a@x sip:a@x type=5 features=4 flow=1"], FETCH, "2001 profile charging restore=*2", "one: a=a"),
        ("23.380 4.6, the last flow ends", &[FLOW], "SAR a@x sip:a@x type=5 features=4 flow=1", "2001", ""),
        ("23.380 4.2, multiple registration", &[FLOW], "SAR a@x sip:a@x type=1 has=1 features=4 flow=2 Multiple-Registration-Indication=1", "x5007 profile charging restore=*1", "one: a=a"),
        ("23.380 4.2, a single one", &[FLOW, "SAR a@x sip:a@x type=1 features=4 flow=2"], FETCH, "2001 profile charging restore=*2", "one: a=a"),
        ("23.380 4.2, others are registered", &[A_HOME], "SAR b@x sip:home@x type=1 features=4", "2001 profile charging with=a@x,b@x", "one: home=a,b"),
        ("23.380 4.3, after a restart", &[FLOW], "SAR sip:a@x type=3 features=4", "x5007 profile charging restore=*1", "one: a=a"),
        ("23.380 4.3, after a failure", &[FLOW, UNREACHABLE], "SAR sip:a@x type=3 features=4 at=two", "x5007 profile charging restore=*1", "two: a=a"),
        ("23.380 4.3, only once", &[FLOW, UNREACHABLE, "SAR a@x sip:a@x type=2 at=two"], "SAR sip:a@x type=3 at=three", "x5005 sip:two", "two: a=a"),
        ("23.380 4.3, not without the feature", &[FLOW, "LIR sip:a@x type=2"], "SAR sip:a@x type=3 features=4 at=two", "x5005 sip:one", "one: a=a"),
        ("23.380 5.4, no serving node", &[A], "SAR sip:a@x type=3 Features=8 SAR-Flags=1", "x5012", "one: a=a"),
        ("23.380 5.4, no serving node", &[A_HOME, B_HOME], "SAR a@x sip:home@x type=8 Features=8 SAR-Flags=1", "x5012", "one: home=a,b"),
    ]);
    let flows: String = (0..400).map(|flow| format!(" flow={flow}")).collect();
    assert_eq!(Hss::after(&[]).ask(&(FLOW.to_owned() + &flows)), "x5008");
}

#[test]
#[rustfmt::skip]
fn multimedia_authentication() {
    const AKA: &str = "2001 Digest-AKAv1-MD5";
    assert_rows(&[
        ("6.3.1 step 1", &[], "MAR a@x sip:nobody@x", "x5001", ""),
        ("6.3.1 step 2", &[], "MAR b@x sip:a@x scheme=other", "x5002", ""),
        ("6.3.1 step 3", &[], "MAR a@x sip:a@x scheme=Digest-AKAv2-MD5", "x5006", ""),
        ("6.3.1 step 3", &[], "MAR a@x sip:a@x scheme=SIP_Digest", "x5006", ""),
        ("6.3.1 step 3", &[], "MAR b@x sip:home@x scheme=NASS-Bundled", "x5006", ""),
        ("6.3.1 step 3", &[], "MAR b@x sip:home@x scheme=Early-IMS-Security", "x5006", ""),
        ("later: unknown", &[], "MAR b@x sip:home@x scheme=Unknown", "2001 SIP Digest", "one: home=?b"),
        ("later: unknown", &[], "MAR n@x sip:home@x scheme=UNKNOWN", "2001 NASS-Bundled", "one: home=?n"),
        ("later: digest", &[], "MAR n@x sip:home@x scheme=SIP_Digest count=5", "2001 SIP Digest", "one: home=?n"),
        ("later: GIBA", &[], "MAR g@x sip:home@x scheme=Early-IMS-Security", "2001 Early-IMS-Security", "one: home=?g"),
        ("6.3.1 step 4, malformed", &[MAR], "MAR a@x sip:a@x auts=0102", "5004 failed=SIP-Auth-Data-Item", "one: a=?a"),
        ("6.3.1 step 5, not registered", &[], "MAR a@x sip:a@x scheme=Digest-AKAv1-MD5", AKA, "one: a=?a"),
        ("6.3.1 step 5, registered here", &[A], MAR, AKA, "one: a=a"),
        ("6.3.1 step 5, registered elsewhere", &[A], "MAR a@x sip:a@x at=two", AKA, "two: a=a,?a"),
        ("6.3.1 step 5, unregistered", &[KEPT], "MAR a@x sip:home@x", AKA, "one: home=kept,?a"),
        ("6.3.1 step 5, unregistered elsewhere", &[KEPT], "MAR a@x sip:home@x at=two", AKA, "two: home=kept,?a"),
        ("8.1.1, the other sets", &[A, B_HOME], "MAR a@x sip:a@x at=two", AKA, "two: a=a,?a"),
        ("8.1.1, the set's other users", &[A_HOME, B_HOME], "MAR a@x sip:home@x at=two", AKA, "two: home=a,?a"),
        ("23.380 4.2, what can be restored", &[FLOW, A_HOME, UNREACHABLE], "MAR a@x sip:home@x at=two", AKA, "two: a=a home=a,?a"),
        ("23.380 4.2, what cannot", &[A, B_HOME, UNREACHABLE], "MAR a@x sip:a@x at=two", AKA, "two: a=a,?a"),
        ("29.229 6.3.8, no items", &[], "MAR a@x sip:a@x count=0", AKA, "one: a=?a"),
    ]);
}
