use super::*;

#[test]
fn mediation_edits_a_request_before_routing_and_its_answer_after() {
    let mut world = world(
        r#"[[avp]]
        name = "Site"
        code = 7
        vendor = 99
        type = "text"
        [[mediation]]
        command = "MAR"
        request = [
            { rewrite = "Public-Identity", regex = '^sip:old-(\w+)@', value = 'sip:$1@' },
            { set = "SIP-Auth-Data-Item/SIP-Authentication-Scheme", value = "Unknown" },
            { remove = "Server-Name" },
            { add = "Site", value = "north" },
            { set = "Proxy-Info/Proxy-Host", value = "made" },
        ]
        [[mediation]]
        avps = [{ name = "Public-Identity", prefix = "sip:old-" }]
        answer = [{ set = "Result-Code", value = 2002 }, { add = "Site", value = "south" }]"#,
    );
    let (site, request) = (
        id::id(99, 7),
        world.request("c", command::MULTIMEDIA_AUTH, "sip:old-alice@ims.example.org", |_| ()),
    );
    world.send("c", &request);
    world.take_one("e1");
    world.disconnect("e1");
    let bytes = world.take_one("e2");
    let inner = |group, id| Message::known(&bytes).find(group).unwrap().find(id).unwrap().text().unwrap();
    assert_eq!(
        [id::PUBLIC_IDENTITY, id::SERVER_NAME, site].map(|id| texts(&bytes, id)),
        [vec![ALICE], vec![], vec!["north"]]
    );
    assert_eq!(
        [inner(id::SIP_AUTH_DATA_ITEM, id::SIP_AUTHENTICATION_SCHEME), inner(id::PROXY_INFO, id::PROXY_HOST)],
        ["Unknown", "made"]
    );
    world.succeed("e2", &bytes, |_| ());
    let answer = world.take_one("c");
    assert_eq!((result_of(&answer), texts(&answer, site)), (2002, vec!["south"]));

    world.ask(BOB, |_| ());
    assert_eq!(texts(&world.take_one("w1"), site), [""; 0], "other requests are left alone");
}

const HIDING: &str = "hiding_secret = 's'\n[[peer]]\nhost = 'c'\nhide = 'inner*'
    [[peer]]\nhost = 'inner-hss'\n[[pool]]\nname = 'inner'\nmembers = [{ peer = 'inner-hss' }]\n[[route]]\npool = 'inner'";

fn is_hidden(message: &[u8]) -> bool {
    !message.windows(5).any(|window| window == b"inner")
}

#[test]
fn an_inner_name_is_masked_on_the_way_out_and_restored_on_the_way_in() {
    let mut world = world(HIDING).linked(&["inner-hss"]);
    // Guessing the name in a Session-Id does not bring it out.
    let request = world.request("c", command::LOCATION_INFO, ALICE, |_| ());
    world.send("c", &changed(&request, id::SESSION_ID, Some(b"inner-hss")));
    world.succeed("inner-hss", &world.take_one("inner-hss"), |answer| {
        _ = answer.put(id::ROUTE_RECORD, "inner-agent").put(id::ERROR_MESSAGE, "ask inner-hss").group(
            id::id(10415, 618),
            |charging| {
                _ = charging
                    .put(id::id(10415, 621), "aaa://inner-cdf:3868")
                    .put(id::id(10415, 622), "inner-cdf")
            },
        )
    });
    let answer = changed(&world.take_one("c"), id::SESSION_ID, None);
    let mask = texts(&answer, id::ORIGIN_HOST)[0];
    assert!(
        is_hidden(&answer)
            && mask.ends_with(".ims.example.org")
            && mask.split('.').all(|label| label.len() < 64)
    );

    // Another gateway with the same secret understands the mask, in any case.
    let mut world =
        super::world(&HIDING.replace("pool = 'inner'", "action = 'reject'")).linked(&["inner-hss"]);
    world.ask(ALICE, |lir| _ = lir.put(id::DESTINATION_HOST, mask.to_uppercase()));
    assert_eq!(texts(&world.take_one("inner-hss"), id::DESTINATION_HOST), ["inner-hss"]);
}

#[test]
fn an_inner_hosts_request_is_masked_and_its_answer_comes_back_whole() {
    let mut world = world(HIDING).linked(&["inner-hss"]);
    let request = world.request("inner-hss", command::REGISTRATION_TERMINATION, ALICE, |rtr| {
        rtr.put(id::DESTINATION_HOST, "c")
            .group(id::PROXY_INFO, |info| _ = info.put(id::PROXY_HOST, "inner-proxy"));
    });
    world.send("inner-hss", &request);
    let masked = world.take_one("c");
    assert!(is_hidden(&masked));
    world.succeed("c", &masked, |answer| {
        _ = answer.raw(Message::known(&masked).find(id::PROXY_INFO).unwrap().raw)
    });
    let answer = world.take_one("inner-hss");
    for id in [id::SESSION_ID, id::PROXY_INFO] {
        assert_eq!(
            Message::known(&answer).find(id).unwrap().raw,
            Message::known(&request).find(id).unwrap().raw
        );
    }
}

#[test]
fn redirects_are_masked_and_a_peers_own_session_is_echoed_as_it_came() {
    let mut world = world(&HIDING.replace("pool = 'inner'", "pool = 'inner'\naction = 'redirect'"));
    let request = changed(
        &world.request("c", command::LOCATION_INFO, ALICE, |_| ()),
        id::SESSION_ID,
        Some(b"inner-guess;1"),
    );
    world.send("c", &request);
    let answer = world.take_one("c");
    assert_eq!(texts(&answer, id::SESSION_ID), ["inner-guess;1"]);
    assert!(texts(&answer, id::REDIRECT_HOST)[0].starts_with("aaa://h-"));
}
