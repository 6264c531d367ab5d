//! The forms of `dgw hss import`.

use super::{Hss, K, OPC, SUBSCRIBERS};
use crate::hss::{Effect, Record};

const OP: &str = "cdc202d5123e20f62b6d676ac72cb318";

fn filled(text: &str) -> String {
    text.replace("<K>", K).replace("<OPC>", OPC).replace("<OP>", OP)
}

fn only(content: impl AsRef<[u8]>) -> Record {
    let mut hss = Hss::empty();
    assert_eq!(hss.import(&content), Ok(vec![Effect::Added]), "{}", content.as_ref().escape_ascii());
    hss.shelf.records[&1].clone()
}

fn sets(record: &Record) -> String {
    let sets = record.subscription.sets.iter().map(|set| {
        let publics = set
            .publics
            .iter()
            .map(|public| format!("{}{} ", if public.barred { "-" } else { "" }, public.impu));
        format!("{}{:?}", publics.collect::<String>(), set.privates)
    });
    sets.collect::<Vec<_>>().join("; ")
}

#[test]
fn every_form_of_one_subscriber_means_the_same() {
    let plain = filled("impi,impu,k,opc,amf,sqn\nu@x,sip:u@x tel:+15550001,<K>,<OPC>,8000,32\n");
    let expected = only(&plain);
    let utf16 = plain.encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(only([0xff, 0xfe].into_iter().chain(utf16).collect::<Vec<_>>()), expected);
    for form in [
        "u@x,sip:u@x tel:+15550001,<K>,<OPC>,8000,32",
        "\u{feff}SIMs of May\r\n\r\nSQN; IMPI ;Ki;OP;impu;note\r\n0x20;u@x;0x<K>;<OP>;\"sip:u@x  +1-555-0001\";é\r\n;;;;;\r\n",
        "impi\timpu\tmsisdn\tk\topc\tsqn\nu@x\tsip:u@x\t15550001\t<K>\t<OPC>\t000000000020",
        r#"{"impi": "u@x", "impu": ["sip:u@x", "tel:+15550001"], "k": "<K>", "opc": "<OPC>", "sqn": 32}"#,
        r#"[{"privates": [{"impi": "u@x", "k": "<K>", "op": "<OP>", "sqn": "32"}],
            "sets": [{"impu": ["sip:u@x", {"identity": "tel:+15550001"}]}]}]"#,
        r#"{"subscriptions": [{"privates": [{"impi": "u@x", "k": "<K>", "opc": "<OPC>", "amf": 8000, "sqn": 32}],
            "sets": [{"impu": ["sip:u@x", "tel:+15550001"], "impi": "u@X"}]}]}"#,
        "# May\n[[subscription]]\n[[subscription.private]]\nimpi = 'u@x'\nk = '<K>'\nopc = '<OPC>'\nsqn = 0x20
        [[subscription.set]]\nimpu = ['sip:u@x', 'tel:+15550001']",
    ] {
        assert_eq!(only(filled(form)), expected, "{form}");
    }
}

#[test]
fn a_file_is_read_in_the_encoding_that_it_declares_and_never_in_two() {
    let read = |bytes: &[u8]| crate::text::decode_file("v.xml".as_ref(), bytes).map(String::from);
    for (label, name) in [("windows-1251", "Почта"), ("Shift_JIS", "留守番"), ("ISO-8859-2", "Łódź")]
    {
        let xml = format!("<?xml version='1.0' encoding='{label}'?><ServiceInfo>{name}</ServiceInfo>");
        let encoding = encoding_rs::Encoding::for_label(label.as_bytes()).unwrap();
        assert_eq!(read(&encoding.encode(&xml).0).as_ref(), Some(&xml));
        assert_eq!(read(xml.as_bytes()).as_ref(), Some(&xml));
    }
    assert_eq!(read(b"<a>Zo\xeb</a>").as_deref(), Some("<a>Zoë</a>"));
    assert_eq!(read(b"<a>Zo\xeb M\xc3\xbcller</a>"), None);
}

#[test]
fn a_sim_batch_gets_the_identities_of_ts_23_003() {
    let batch = |row: &str| only(filled(&format!("iccid,imsi,msisdn,ki,opc\n89,{row},<K>,<OPC>")));
    let home = "ims.mnc001.mcc001.3gppnetwork.org";
    assert_eq!(
        sets(&batch("001010000000001,15550001")),
        format!("sip:+15550001@{home} tel:+15550001 -sip:001010000000001@{home} [0]")
    );
    assert_eq!(sets(&batch("310410000000001,")), "sip:310410000000001@ims.mnc410.mcc310.3gppnetwork.org [0]");
}

#[test]
fn a_sim_keeps_its_number_and_its_sequence_whatever_the_next_batch_lacks() {
    let (bare, numbered) = (
        "imsi,ki,opc\n001010000000001,<K>,<OPC>",
        "imsi,ki,opc,msisdn,sqn\n001010000000001,<K>,<OPC>,1555,99",
    );
    let mut hss = Hss::empty();
    let effects = [bare, numbered, bare].map(|batch| hss.import(filled(batch)).unwrap()[0]);
    assert_eq!(effects, [Effect::Added, Effect::Changed, Effect::Unchanged]);
    assert_eq!(hss.shelf.records[&1], only(filled(numbered)));
    hss.shelf.delete(1);
    hss.import(filled("001010000000001@elsewhere,sip:new@x,<K>,<OPC>")).unwrap();
    assert_eq!(hss.record("sip:new@x").state.privates[0].sqn, 99);
}

#[test]
fn a_sim_keeps_its_sequence_when_its_subscription_gives_it_another_domain() {
    let whole = |domain: &str, sqn: u64| {
        filled(&format!(
            "[[subscription]]\nsets = [{{ impu = ['sip:u@x'] }}]\nprivates = [{{ impi = 'b@x', password = 'p' }},
            {{ impi = '001010000000001@{domain}', k = '<K>', opc = '<OPC>', sqn = {sqn} }}]"
        ))
    };
    let mut hss = Hss::empty();
    assert_eq!(hss.import(whole("old", 99)), Ok(vec![Effect::Added]));
    assert_eq!(hss.import(whole("new", 0)), Ok(vec![Effect::Changed]));
    assert_eq!(hss.record("b@x").state.privates[1].sqn, 99);
}

#[test]
fn rows_share_a_set_and_leave_the_rest_of_a_subscription_alone() {
    let mut hss = Hss::after(&["MAR a@x sip:a@x", "SAR a@x sip:a@x type=1"]);
    let before = hss.record("a@x").clone();
    let rows =
        "impi,impu,k,opc,sqn\na@x,sip:a@x tel:+1555 sip:temporary@x,<K>,<OPC>,0\nb@x,sip:home@x,<K>,<OPC>,0";
    assert_eq!(hss.import(filled(rows)), Ok(vec![Effect::Unchanged, Effect::Changed]));
    let after = hss.record("a@x");
    assert_eq!((&after.state, &after.subscription.sets), (&before.state, &before.subscription.sets));
    assert!(after.subscription.privates[1].aka.is_some() && after.subscription.privates[1].digest.is_some());

    hss.import(
        "impi,impu,password\nc@x,sip:c@x tel:+1,p\nd@x,tel:+1 sip:c@x,p\ne@x,sip:old@x,p\ne@x,sip:new@x,p",
    )
    .unwrap();
    assert_eq!(
        [sets(hss.record("d@x")), sets(hss.record("e@x"))],
        ["tel:+1 sip:c@x [0, 1]", "sip:new@x [0]"]
    );
    assert!(!hss.shelf.has("sip:old@x"));
}

#[test]
fn a_sequence_number_outlives_its_subscription() {
    let mut hss = Hss::after(&["MAR a@x sip:a@x count=5"]);
    let sqn = hss.record("a@x").state.privates[0].sqn;
    hss.shelf.delete(1);
    hss.import(SUBSCRIBERS).unwrap();
    assert_eq!(hss.record("a@x").state.privates[0].sqn, sqn);
    hss.import(SUBSCRIBERS.replace("sqn = 32", "sqn = 9000")).unwrap();
    assert_eq!(hss.record("a@x").state.privates[0].sqn, 9000);
}

#[test]
fn a_fault_has_its_line_and_its_cure_and_no_key() {
    let json = |private: &str, rest: &str| {
        format!("[\n{{\"privates\": [{{\"impi\": \"u@x\"{private}}}],\n{rest}}}]")
    };
    let set = r#""sets": [{"impu": "sip:u@x"}]"#;
    let many: Vec<_> = (0..257).map(|number| format!("sip:{number}@y")).collect();
    for (content, expected) in [
        ("impi,impu,k,opc\nu@x,sip:u@x,<K>0,<OPC>".into(), "2: k is not 32 hexadecimal digits"),
        ("impi,impu,k,opc\nu@x,sip:u@x,<K>,4.6E+31".into(), "2: opc is not 32"),
        ("impi,impu,k\n\nu@x,sip:u@x,<K>".into(), "3: k needs opc or op"),
        ("impi,impu,k,op,opc\nu@x,sip:u@x,<K>,<OP>,<K>".into(), "2: opc does not follow from op"),
        ("impi,impu,key\nu@x,sip:u@x,<K>".into(), "2: u@x has no keys"),
        ("impi,impu,k,opc\nu@x,,<K>,<OPC>".into(), "2: u@x has no impu"),
        ("impi,impu,k,opc\n,sip:u@x,<K>,<OPC>".into(), "2: the row has neither impi nor imsi"),
        ("impi,impu,k,opc\nu@x,<K>,<K>,<OPC>".into(), "2: \"(a key?)\" is not a public identity"),
        (format!("u@x,{},<K>,<OPC>", "46-5b ".repeat(8).replace(' ', "-")), "1: \"(a key?)-\" is not"),
        ("<K>,sip:u@x,<K>,<OPC>".into(), "1: the private identity looks like a key"),
        ("sip:u@x,sip:u@x,<K>,<OPC>".into(), "1: \"sip:u@x\" is not a private identity"),
        ("001010000000001;x,sip:u@x,<K>,<OPC>".into(), "1: \"001010000000001;x\" is not a private identity"),
        ("u@x,tel:+1*,<K>,<OPC>".into(), "1: \"tel:+1*\" is not a public identity"),
        ("u@x,sip:u@x,<K>,<OPC>,80000".into(), "1: amf is not"),
        ("u@x,sip:u@x,<K>,<OPC>,8000,281474976710656".into(), "1: sqn is not"),
        (
            "imsi,ki,opc\n1010000000001,<K>,<OPC>".into(),
            "2: the IMSI 1010000000001 may have lost its leading zeros",
        ),
        ("u@x,sip:u@x sip:u@X,<K>,<OPC>".into(), "1: sip:u@X is there twice"),
        (
            format!("u@x,{},<K>,<OPC>", many.join(" ")),
            "1: a subscription has 1 to 32 private identities, and 1 to 256",
        ),
        ("u@x,sip:a@x,<K>,<OPC>".into(), "1: this impu is partly the set of a@x"),
        ("off@x,sip:home@x,<K>,<OPC>".into(), "1: sip:home@x is in the subscription of a@x"),
        (json("", r#""sets": [{"impu": "sip:a@x"}]"#), "2: sip:a@x is in the subscription of a@x"),
        (json("", r#""sets": [], "colour": 1"#), "3: unknown field `colour`"),
        (json(r#", "k": 12345678901234567890123456789012"#, set), "2: this needs quotes"),
        (json(r#", "scheme": "aka""#, set), "2: scheme names one that has no keys"),
        (json("", r#""sets": [{"impu": "sip:u@x", "impi": "v@x"}]"#), "2: v@x is not among"),
        (json("", &format!(r#"{set}, "charging": {{"ccf": ["ccf"]}}"#)), "2: ecf and ccf take"),
        (json("", "\"sets\": [,]"), "3: expected value"),
        ("[[subscription]]\nprivates = [{ impi = 'u@x', k = <K> }]".into(), "2: "),
        ("[profiles]\n\nv = 'voice.xml'".into(), "3: profile \"v\" is not XML, and the API reads no files"),
        (
            "[profiles]\nv = '''<ServiceProfile>\n<Oops/></ServiceProfile>'''".into(),
            "2: profile \"v\", line 2: <Oops> has no place",
        ),
    ] {
        let error = Hss::after(&[]).import(filled(&content)).unwrap_err();
        assert!(error.starts_with(expected) && !error.contains(&K[..12]), "{content}\n{error}");
    }
}
