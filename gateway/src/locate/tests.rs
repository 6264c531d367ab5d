use std::fmt::Write;
use std::sync::Arc;

use super::*;
use crate::config::Config;

const CONFIG: &str = "
    node = { host = 'dra', realm = 'example.org' }
    locator = { files = 'locations.csv', country_code = 1, national_prefix = '0', international_prefix = '011' }
    pool = [{ name = 'east', builtin = true }, { name = 'west', builtin = true }, { name = 'services', builtin = true }]";

fn table(content: impl AsRef<[u8]>) -> Result<Arc<Table>, String> {
    locations(content, CONFIG).map(|locations| locations.table().clone())
}

fn locations(content: impl AsRef<[u8]>, config: &str) -> Result<Locations, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("locations.csv"), content).unwrap();
    let config = Config::parse(config, &folder.path().join("dgw.toml")).unwrap();
    let folder = format!("{}/", folder.path().display());
    Locations::load(&config, [1, 2], crate::sys::allocate_table)
        .map_err(|error| error.to_string().replace(&folder, ""))
}

fn pool(table: &Table, spelling: Spelling) -> &'static str {
    let found = table.find(&Identity::new(spelling, &table.shape).unwrap());
    found.map_or("unknown", |found| ["east", "west", "services"][usize::from(found.pool)])
}

#[test]
fn every_form_finds_its_row() {
    let table = table(
        "identity,pool
        sip:alice@ims.example.org,east
        sip:caf%C3%A9@ims.example.org,west
        bob@ims.example.org,west
        tel:+1-555-011-0001,east
        sip:+15550110002@ims.example.org,services
        tel:+1555011*,west
        tel:+15550115000-15550115999,east
        tel:+155501159*,services
        imsi:001010000000001,east
        imsi:00102*,west
        imsi:001020000000000-001020000499999,east
        sip:!.*!@conf.example.org,east
        sip:conf-![0-9]+!@Conf.example.org,services
        sip:conf-7@conf.example.org,west
        tel:+44![0-9]{4}!,services",
    )
    .unwrap();
    let long_parameter = format!("sip:alice@ims.example.org;x={}", "y".repeat(400));
    for (public, expected) in [
        ("SIP:alice@IMS.example.org;transport=tcp", "east"),
        ("sip:%61lice@ims.example.org", "east"),
        (&long_parameter, "east"),
        ("sip:Alice@ims.example.org", "unknown"),
        ("sip:alice%40ims.example.org", "unknown"),
        ("sip:café@ims.example.org", "west"),
        ("sip:bob@ims.example.org", "unknown"),
        ("tel:15550110001", "east"),
        ("tel:05550110001", "east"),
        ("tel:01115550110001", "east"),
        ("sip:%2B15550110001@elsewhere;user=phone", "east"),
        ("sip:+15550110002@ims.example.org", "services"),
        ("tel:+15550110002", "west"),
        ("tel:+1555011", "west"),
        ("tel:+155501", "unknown"),
        ("tel:+15550115000", "east"),
        ("tel:+155501150001", "west"),
        ("tel:+15550115900", "services"),
        ("sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org", "east"),
        ("tel:+001010000000001", "unknown"),
        ("sip:conf-12@CONF.example.org;lr", "services"),
        ("sip:conf-x@conf.example.org", "east"),
        ("sip:conf-7@conf.example.org", "west"),
        ("sip:conf-12@conf.example.org.evil", "unknown"),
        ("sip:+44-1234@anywhere", "services"),
    ] {
        assert_eq!(pool(&table, Spelling::Public(public.as_bytes())), expected, "{public}");
    }
    for (spelling, expected) in [
        (Spelling::Private(b"bob@IMS.example.org"), "west"),
        (Spelling::Private(b"001010000000001"), "east"),
        (Spelling::Private(b"1010000000001"), "unknown"),
        (Spelling::Private(b"001020000499999@ims.mnc002.mcc001.3gppnetwork.org"), "east"),
        (Spelling::Private(b"001020000500000"), "west"),
        (Spelling::Wildcarded(b"sip:conf-![0-9]+!@conf.example.org"), "services"),
        (Spelling::Tbcd(&[0x51, 0x55, 0x10, 0x01, 0x00, 0xf1]), "east"),
        (Spelling::E164(b"15550119999"), "west"),
    ] {
        assert_eq!(pool(&table, spelling), expected, "{spelling:?}");
    }
}

#[test]
fn an_empty_or_broken_identity_is_none() {
    let shape = table("").unwrap().shape;
    for spelling in [Spelling::Public(b""), Spelling::Private(b"a\xff@b"), Spelling::Tbcd(&[0xab])] {
        assert!(Identity::new(spelling, &shape).is_none(), "{spelling:?}");
    }
}

#[test]
fn a_bad_row_is_named_with_its_line_and_its_cure() {
    for (row, cause) in [
        ("sip:bob@x,north", "no pool \"north\""),
        ("sip:bob@x", "has no pool"),
        (",east", "identity is missing"),
        ("sip:bob@x,east,west", "more than 2 cells"),
        ("sip:alice@X;lr,west", "the one at locations.csv:2"),
        ("tel:+15*,west", "the one at locations.csv:3"),
        ("imsi:1.0101E+12,east", "a spreadsheet has rounded"),
        ("001010000000001,east", "write tel:+001010000000001 or imsi:"),
        ("imsi:0010100000000012,east", "1 to 15 digits"),
        ("imsi:00109-00101,east", "the lower one first"),
        ("tel:+1555x,east", "not a number"),
        ("mailto:bob@x,east", "scheme"),
        ("sip:bob@,east", "host is missing"),
        ("sip:bob*@x,east", "!.*!"),
        ("sip:b ob@x,east", "a space"),
        ("sip:!(!@x,east", "not a regular expression"),
        ("sip:bob@x,\"east\nsip:carol@x,east", "never closed"),
    ] {
        for newline in ["\n", "\r\n"] {
            let error = table(["identity,pool", "sip:alice@x,east", "tel:+15*,east", "", row].join(newline));
            let error = error.err().unwrap_or_else(|| panic!("{row} was taken"));
            assert!(error.starts_with("locations.csv:5: ") && error.contains(cause), "{row}: {error}");
        }
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "identity,pool\nsip:é@x,east\nimsi:001010000000001,west\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let variants = [
        format!("\u{feff}{clean}").into(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        clean.replace('\n', "\r").into(),
        clean.replace(',', " ; ").replace('\n', "\r\n;\r\n").into(),
        clean.replace(',', "\t").into(),
        encoding_rs::WINDOWS_1252.encode(clean).0.into(),
        "{\"IMPU\": \"sip:é@x\", \"pool\": \"east\", \"n\": [1]}\r\n\n{\"pool\": \"west\", \"imsi\": \"001010000000001\", \"impi\": null}".into(),
        "impu;imsi;pool\nsip:é@x;;east\n;=\"001010000000001\";west".into(),
        clean.replace("identity,pool\n", "").into(),
        format!("Locations, by pool\n\n{clean}# again\n{clean}").into(),
        "Note,POOL,IMSI,IMPU\n\"two\nlines\",east,,sip:é@x\n,\"west\",001010000000001".into(),
    ];
    for content in variants {
        let table = table(&content).unwrap();
        let pools = [Spelling::Public("sip:é@x".as_bytes()), Spelling::Private(b"001010000000001")];
        assert_eq!(pools.map(|spelling| pool(&table, spelling)), ["east", "west"], "{content:?}");
    }
    assert!(
        table(b"identity,pool\nsip:\xe8\xe2\xe0\xed@x,east")
            .is_err_and(|error| error.contains(":2: ") && error.contains("UTF-8"))
    );
    assert!(table("imsi,pool\n1010000000001,east").is_err_and(|error| error.contains("leading zeros")));
}

#[test]
fn the_narrowest_of_random_ranges_wins() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..20 {
        // Widths differ, so there is no tie.
        let ranges: Vec<_> = (0..30).map(|width| (random.u32(..800), width * 5, random.bool())).collect();
        let mut file = String::new();
        for &(first, width, is_east) in &ranges {
            writeln!(file, "imsi:{first:06}-{:06},{}", first + width, if is_east { "east" } else { "west" })
                .unwrap();
        }
        let table = table(file).unwrap();
        for number in 0..1000 {
            let narrowest =
                ranges.iter().find(|&&(first, width, _)| (first..=first + width).contains(&number));
            let expected =
                narrowest.map_or("unknown", |&(.., is_east)| if is_east { "east" } else { "west" });
            assert_eq!(pool(&table, Spelling::Private(format!("{number:06}").as_bytes())), expected);
        }
    }
}

#[test]
fn many_rows_are_all_found_in_little_memory() {
    let name = |index: u32| format!("sip:user{index}@x");
    let table = table((0..50_000).map(|index| name(index * 2) + ",west\n").collect::<String>()).unwrap();
    for index in 0..100_000 {
        let expected = if index % 2 == 0 { "west" } else { "unknown" };
        assert_eq!(pool(&table, Spelling::Public(name(index).as_bytes())), expected);
    }
    assert!(table.bytes() < 50_000 * 25);
}

fn change(identity: &str, pool: Option<&str>) -> Change {
    Change { identity: identity.into(), pool: pool.map(Into::into) }
}

#[test]
fn the_store_comes_first_and_a_deleted_row_uncovers_the_files() {
    let mut locations = locations("sip:a@x,east\ntel:+1*,east\nsip:!.*!@y,east", CONFIG).unwrap();
    let pools = |locations: &Locations| {
        ["sip:a@x", "tel:+15", "sip:b@y"]
            .map(|text| pool(locations.table(), Spelling::Public(text.as_bytes())))
    };
    let rows = ["sip:a@x", "tel:+1*", "sip:!.*!@y"];
    locations.apply(&rows.map(|row| change(row, Some("west")))).unwrap();
    assert_eq!((pools(&locations), locations.rows()), (["west"; 3], 3));
    assert_eq!(pools(&locations.without_store().unwrap()), ["east"; 3]);

    let mut reloaded = self::locations("sip:a@x,services", &CONFIG.replace("'east'", "'north'")).unwrap();
    reloaded.inherit(&locations).unwrap();
    assert_eq!(pools(&reloaded), ["west"; 3]);
    let mut without_west = self::locations("", &CONFIG.replace("'west'", "'north'")).unwrap();
    assert!(without_west.inherit(&locations).unwrap_err().to_string().contains("\"west\""));

    locations
        .apply(&[change(rows[0], None), change(rows[1], None), change(rows[2], Some("nowhere"))])
        .unwrap();
    assert_eq!((pools(&locations), locations.orphans()), (["east"; 3], 1));
}

#[test]
fn no_reader_misses_a_user_while_rows_change_and_the_table_grows() {
    let mut locations = locations("", CONFIG).unwrap();
    locations.apply(&[change("tel:+15", Some("east"))]).unwrap();
    let current = arc_swap::ArcSwap::new(locations.table().clone());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..2000 {
                let mut changes: Vec<_> =
                    (0..10).map(|row| change(&format!("sip:{round}.{row}@x"), Some("west"))).collect();
                // The user is found now by an exact row, now by a prefix.
                let (old, new) = if round % 2 == 0 { ("tel:+15", "tel:+1*") } else { ("tel:+1*", "tel:+15") };
                changes.extend(
                    [change(old, None), change(new, Some("east"))].into_iter().filter(|_| round < 400),
                );
                locations.apply(&changes).unwrap();
                current.store(locations.table().clone());
            }
        });
        while !writer.is_finished() {
            assert_eq!(pool(&current.load(), Spelling::Public(b"tel:+15")), "east");
        }
    });
    assert_eq!(locations.rows(), 20_001);
    assert!(
        (0..2000)
            .all(|round| pool(locations.table(), Spelling::Public(format!("sip:{round}.9@x").as_bytes()))
                == "west")
    );
    assert!(locations.table().bytes() < 20_000 * 32);
}

#[test]
fn each_row_has_one_spelling_which_reads_as_itself() {
    let shape = table("").unwrap().shape;
    for (written, expected) in [
        ("SIP:%61l%40i%20ce@Example.ORG;x", "sip:al%40i%20ce@example.org"),
        ("sip:caf%C3%A9%ff@x", "sip:café%FF@x"),
        ("A%41@Example.org", "A%41@example.org"),
        ("tel:0555-0100", "tel:+15550100"),
        ("+1 555*", "tel:+1555*"),
        ("tel:*", "tel:+*"),
        ("imsi:001010000000001*", "imsi:001010000000001*"),
        ("TEL:+1550100 - +1550199", "tel:+1550100-+1550199"),
        ("imsi:001-009", "imsi:001-009"),
        ("SIP:c%2d!.*!@X;y", "sip:c-!.*!@x"),
    ] {
        for text in [written, expected] {
            assert_eq!(Row::canonical(text, &shape).unwrap().1, expected);
        }
    }
}
