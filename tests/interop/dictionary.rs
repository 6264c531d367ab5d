//! The gateway's dictionary against Wireshark's.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use dgw::wire::dictionary::{AVPS, Kind};
use dgw::wire::{VENDOR_3GPP, avp_flag, id};
use regex::Regex;

use crate::support::has;

const FOLDER: &str = "/usr/share/wireshark/diameter";

/// Wireshark gives these later additions to Cx the M bit. The gateway leaves it off, so that a peer of an
/// earlier release may ignore them. Wildcarded-PSI is an earlier name. Framed-IP-Address has no address family
/// (RFC 7155), and Ericsson's own description makes Activity-Information a group.
const KNOWN_DIFFERENCES: [&str; 15] = [
    "Framed-IP-Address has the type Some(Address)",
    "3GPP-SGSN-MCC-MNC has the other M bit",
    "Supported-Features has the other M bit",
    "Feature-List-ID has the other M bit",
    "Feature-List has the other M bit",
    "Associated-Identities has the other M bit",
    "Wildcarded-Public-Identity is called Wildcarded-PSI",
    "Wildcarded-Public-Identity has the other M bit",
    "SAR-Flags has the other M bit",
    "SSO-Status has the other M bit",
    "Activity-Information has the type Some(Octets)",
    "Activity-Information has the other M bit",
    "Feature-Tag has the other M bit",
    "GPRS-Roaming-Status has the other M bit",
    "Secondary-Digest-HA1 has the other M bit",
];

struct Entry {
    name: String,
    kind: Option<Kind>,
    /// `None` if the M bit may be set or not.
    is_mandatory: Option<bool>,
}

fn attribute<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    xml.split_once(&format!(" {name}=\""))?.1.split('"').next()
}

fn kind_of(body: &str) -> Option<Kind> {
    match attribute(body, "type-name").unwrap_or("Grouped") {
        "UTF8String" | "DiameterIdentity" | "DiameterURI" => Some(Kind::Text),
        "OctetString" | "OctetStringOrUTF8" => Some(Kind::Octets),
        "Unsigned32" | "Integer32" | "Enumerated" | "Time" | "AppId" | "VendorId" => Some(Kind::U32),
        "Unsigned64" => Some(Kind::U64),
        "IPAddress" => Some(Kind::Address),
        "Grouped" => Some(Kind::Grouped),
        _ => None,
    }
}

/// The AVPs of the IETF, 3GPP, ETSI and Ericsson.
fn wiresharks() -> HashMap<id::Id, Entry> {
    let mut paths: Vec<_> = fs::read_dir(FOLDER).unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    let xml: String = paths.iter().map(|path| fs::read_to_string(path).unwrap().replace('\t', " ")).collect();
    let comment_or_avp = Regex::new("(?s)<!--.*?-->|<avp( [^>]*)>(.*?)</avp>").unwrap();
    let entries = comment_or_avp.captures_iter(&xml).filter_map(|avp| {
        let (tag, body) = (avp.get(1)?.as_str(), &avp[2]);
        let vendor = match attribute(tag, "vendor-id") {
            None | Some("None") => 0,
            Some("TGPP") => VENDOR_3GPP,
            Some("ETSI") => id::VENDOR_ETSI,
            Some("Ericsson") => id::VENDOR_ERICSSON,
            Some(_) => return None,
        };
        let is_mandatory = match attribute(tag, "mandatory") {
            Some("must") => Some(true),
            Some("mustnot") => Some(false),
            _ => None,
        };
        let entry = Entry { name: attribute(tag, "name")?.into(), kind: kind_of(body), is_mandatory };
        (!entry.name.contains("OBSOLETE")).then_some(())?;
        Some((id::id(vendor, attribute(tag, "code")?.parse().ok()?), entry))
    });
    entries.collect()
}

#[test]
fn every_avp_has_the_name_type_and_m_bit_that_wireshark_gives_its_code() {
    if !has("Wireshark's dictionary", Path::new(FOLDER).exists()) {
        return;
    }
    let (known, mut differences) = (wiresharks(), Vec::new());
    for (name, ours) in AVPS {
        let theirs = known.get(&ours.id).unwrap_or_else(|| panic!("Wireshark lacks the code of {name}"));
        // Wireshark tells AVPs of one name apart by a prefix.
        if !["", "3GPP-", "Cx-"]
            .iter()
            .any(|start| theirs.name.eq_ignore_ascii_case(&format!("{start}{name}")))
        {
            differences.push(format!("{name} is called {}", theirs.name));
        }
        if theirs.kind != Some(ours.kind) {
            differences.push(format!("{name} has the type {:?}", theirs.kind));
        }
        if theirs.is_mandatory == Some(ours.flags & avp_flag::MANDATORY == 0) {
            differences.push(format!("{name} has the other M bit"));
        }
    }
    assert_eq!(differences, KNOWN_DIFFERENCES);
}
