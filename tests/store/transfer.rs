//! `dgw import` and `dgw export`.

use crate::support::{ALICE, BOB};
use crate::{Bed, printed, refusal};

crate::on_both_stores!(an_export_imports_as_it_was, files_as_people_save_them, a_bad_file_changes_nothing);

fn an_export_imports_as_it_was(bed: Bed) {
    let rows = "identity,pool\nimsi:001010000000001,east\n+15550001,west\ntel:+1555*,east\n=1+1@x,west\n\
        \"sip:a!(b,c;\"\"d)\\d!@x\",east\nsip:é@x,west\n";
    assert!(printed(bed.import(rows, &["--dry-run"])).contains("6 would be added"));
    assert_eq!(bed.export(), "identity,pool\n");
    assert_eq!(printed(bed.import(rows, &[])), "6 rows: 6 added, 0 moved, 0 unchanged\n");

    let csv = bed.export();
    let is_formula_or_number =
        |line: &str| line.trim_start_matches('"').starts_with(['=', '+', '-', '@', '0', '1']);
    assert!(csv.lines().count() == 7 && !csv.lines().any(is_formula_or_number), "{csv}");
    for export in [csv.clone(), printed(bed.files.output(&["export", "--json"]))] {
        bed.sql("DELETE FROM dgw_locations");
        printed(bed.import(export, &[]));
        assert_eq!(bed.export(), csv);
    }
    let outcome = printed(bed.import(format!("+15550001,east\nsip:é@x,west\n{ALICE},east"), &[]));
    assert_eq!(outcome, "3 rows: 1 added, 1 moved, 1 unchanged\n");
    assert!(printed(bed.files.output(&["locate", "tel:+15550001"])).starts_with("east\n"));
}

fn files_as_people_save_them(bed: Bed) {
    let clean = "identity,pool\nimsi:001010000000001,east\nsip:é@x,west\ntel:+15550001,east\n";
    let sheet = "Subscribers;;;;\r\n\r\nPool; IMSI ;Note;MSISDN;impu\r\neast;001010000000001;a, b;+15550001;\r\n;;;;\r\n west ;;;;sip:é@x\r\n";
    let lines = "{\"imsi\":\"001010000000001\",\"msisdn\":\"+15550001\",\"pool\":\"east\"}\n\n{\"Pool\":\"west\",\"identity\":\"sip:é@x\",\"note\":1}";
    for content in [
        format!("\u{feff}{sheet}").into_bytes(),
        format!("\u{feff}{}", sheet.replace(';', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(sheet).0.into(),
        lines.into(),
    ] {
        printed(bed.import(content, &[]));
        assert_eq!(bed.export(), clean);
        bed.sql("DELETE FROM dgw_locations");
    }
}

fn a_bad_file_changes_nothing(bed: Bed) {
    printed(bed.import(format!("{BOB},west"), &[]));
    let before = bed.export();
    for (row, cause) in [
        (",1.0101E+12,east".into(), "spreadsheet"),
        (",1010000000001,east".into(), "zeros"),
        (format!("{ALICE},,north"), "there is no pool"),
        (format!("{BOB},,west"), "line 2 puts it in east: remove one"),
    ] {
        let said = refusal(bed.import(format!("identity,imsi,pool\n{BOB},,east\n{row}\n"), &[]));
        assert!(said.contains("import.txt:3: ") && said.contains(cause), "{said}");
        assert_eq!(bed.export(), before);
    }
}
