use super::*;

fn criterion(is_conjunctive: bool, triggers: &[(bool, &[u32], &str)]) -> Criterion {
    let triggers = triggers.iter().map(|(is_negated, groups, test)| {
        let groups: String = groups.iter().map(|group| format!("<Group>{group}</Group>")).collect();
        format!("<SPT><ConditionNegated>{is_negated}</ConditionNegated>{groups}{test}</SPT>")
    });
    let xml = format!(
        "<InitialFilterCriteria><Priority>0</Priority><ApplicationServer><ServerName>sip:as</ServerName></ApplicationServer>
        <TriggerPoint><ConditionTypeCNF>{is_conjunctive}</ConditionTypeCNF>{}</TriggerPoint></InitialFilterCriteria>",
        triggers.collect::<String>()
    );
    Profile::parse(&xml).unwrap().criteria.remove(0)
}

fn applies(criterion: &Criterion, request: &str) -> Option<bool> {
    let request = Some(&request.parse().unwrap());
    criterion.applies(Situation {
        case: SessionCase::Originating,
        registration: RegistrationType::Renewal,
        request,
    })
}

#[test]
fn each_kind_of_trigger_looks_at_its_part_of_the_request() {
    let invite = "INVITE sip:conf-1@x SIP/2.0\r\nf: Joe\r\nAccept-Contact: *;\r\n +g.video\r\n\r\nv=0\r\nm=video 9 RTP/AVP 31";
    let header =
        |name, content| format!("<SIPHeader><Header>{name}</Header><Content>{content}</Content></SIPHeader>");
    let sdp = |content| {
        format!("<SessionDescription><Line>m</Line><Content>{content}</Content></SessionDescription>")
    };
    let register = |kind| format!("<Method>REGISTER</Method><RegistrationType>{kind}</RegistrationType>");
    for (test, request, expected) in [
        ("<Method>INVITE</Method>".into(), invite, Some(true)),
        ("<Method>MESSAGE</Method>".into(), invite, Some(false)),
        (register(1), "REGISTER sip:x", Some(true)),
        (register(2), "REGISTER sip:x", Some(false)),
        ("<RequestURI>sip:conf-.*</RequestURI>".into(), invite, Some(true)),
        ("<RequestURI>conf</RequestURI>".into(), invite, Some(false)),
        ("<RequestURI>tel:+1</RequestURI>".into(), "INVITE tel:+1", Some(true)),
        (header("FROM", "Joe"), invite, Some(true)),
        (header("From", "Jo"), invite, Some(false)),
        (header("a", r".*\+g\.video"), invite, Some(true)),
        (header("From", ""), invite, Some(true)),
        (header("Subject", ""), invite, Some(false)),
        (header("From", "(?!Joe)"), invite, None),
        ("<SessionCase>0</SessionCase>".into(), invite, Some(true)),
        ("<SessionCase>3</SessionCase>".into(), invite, Some(false)),
        (sdp("video.*"), invite, Some(true)),
        (sdp("audio.*"), invite, Some(false)),
    ] {
        for is_negated in [false, true] {
            let criterion = criterion(false, &[(is_negated, &[0], &test)]);
            assert_eq!(applies(&criterion, request), expected.map(|holds| holds != is_negated), "{test}");
        }
    }
}

/// Annex C's example: INVITE, or MESSAGE, or SUBSCRIBE and not from joe.
#[test]
fn both_normal_forms_of_one_trigger_agree() {
    let [invite, message, subscribe] =
        ["INVITE", "MESSAGE", "SUBSCRIBE"].map(|method| format!("<Method>{method}</Method>"));
    let joe = "<SIPHeader><Header>From</Header><Content>joe</Content></SIPHeader>";
    let cnf = criterion(
        true,
        &[
            (false, &[0, 1], &invite),
            (false, &[0, 1], &message),
            (false, &[0], &subscribe),
            (true, &[1], joe),
        ],
    );
    let dnf = criterion(
        false,
        &[(false, &[0], &invite), (false, &[1], &message), (false, &[2], &subscribe), (true, &[2], joe)],
    );
    for method in ["INVITE", "MESSAGE", "SUBSCRIBE", "OPTIONS"] {
        for from in ["joe", "other"] {
            let expected = Some(method != "OPTIONS" && (method, from) != ("SUBSCRIBE", "joe"));
            let request = format!("{method} sip:x\nFrom: {from}");
            assert_eq!([applies(&cnf, &request), applies(&dnf, &request)], [expected; 2], "{request}");
        }
    }
}

#[test]
fn services_for_an_unregistered_user_are_those_that_could_apply() {
    let situation = Situation {
        case: SessionCase::TerminatingUnregistered,
        registration: RegistrationType::Initial,
        request: None,
    };
    let (invite, originating) = ("<Method>INVITE</Method>", "<SessionCase>0</SessionCase>");
    assert_eq!(criterion(false, &[(false, &[0], invite)]).applies(situation), None);
    assert_eq!(
        criterion(false, &[(false, &[0], invite), (false, &[0], originating)]).applies(situation),
        Some(false)
    );
    assert_eq!(
        criterion(true, &[(false, &[0], "<Method>REGISTER</Method>")]).applies(situation),
        Some(false)
    );
    let for_registered =
        Criterion { is_for_unregistered: Some(false), ..criterion(false, &[(true, &[0], originating)]) };
    assert_eq!(for_registered.applies(situation), Some(false));
}

#[test]
fn a_faulty_profile_is_refused_with_its_line() {
    let server = "<ApplicationServer><ServerName>sip:as</ServerName></ApplicationServer>";
    let ifc = |inner: &str| format!("\n<InitialFilterCriteria>\n{inner}</InitialFilterCriteria>");
    let with = |inner: &str| ifc(&format!("<Priority>1</Priority>{server}\n{inner}"));
    let point = |trigger| {
        with(&format!("<TriggerPoint><ConditionTypeCNF/><SPT><Group>0</Group>{trigger}</SPT></TriggerPoint>"))
    };
    for (xml, expected) in [
        (ifc(server), "line 2: <InitialFilterCriteria> lacks <Priority>"),
        (with("<Priority>2</Priority>"), "line 4: <Priority> occurs too often"),
        (with("<TrigerPoint/>"), "line 4: <TrigerPoint> has no place in <InitialFilterCriteria>"),
        (with("").replace("sip:as", "as"), "line 3: <ServerName> is not a SIP URI"),
        (with("") + &with(""), "line 5: <InitialFilterCriteria> has priority 1, as another has"),
        (point(""), "line 4: <SPT> needs just one of"),
        (point("<SessionCase>4</SessionCase>"), "line 4: <SessionCase> is not a number from 0 to 3"),
        (with("<a>"), "line 4: "),
        ("<!DOCTYPE a [<!ENTITY e 'e'>]><a>&e;</a>".into(), "line 1: a profile has no DOCTYPE"),
        ("<a>".repeat(40_000), "line 1: it is nested too deeply"),
        (" ".repeat(xml::MAX_LEN + 1), "line 1: the XML is longer than 128 KiB"),
        (
            "<ServiceProfile/><ServiceProfile/>".into(),
            "line 1: <ServiceProfile> occurs too often: give each a file",
        ),
    ] {
        let problem = Profile::parse(&xml).unwrap_err().to_string();
        assert!(problem.starts_with(expected), "{problem}, and not {expected}");
    }
}
