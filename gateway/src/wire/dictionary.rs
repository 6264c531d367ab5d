//! Names and types, for configuration and for people. Relaying needs none of this.

use std::net::IpAddr;

use serde::Deserialize;

use super::id::{VENDOR_ERICSSON, VENDOR_ETSI};
use super::{VENDOR_3GPP, application, avp_flag, id};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// UTF8String, DiameterIdentity and DiameterURI.
    Text,
    Octets,
    /// Also Enumerated, Integer32 and Time.
    U32,
    U64,
    Address,
    Grouped,
}

impl Kind {
    /// The length of the zeroes that stand for a missing value. Decoders balk at an empty text.
    pub fn example_len(self) -> usize {
        match self {
            Self::Grouped => 0,
            Self::Text | Self::Octets => 1,
            Self::U32 => 4,
            Self::Address => 6,
            Self::U64 => 8,
        }
    }

    /// The data of an AVP with this value. Octets are text, or hexadecimal after `0x`.
    pub fn encode(self, value: &str) -> Option<Vec<u8>> {
        match (self, value.strip_prefix("0x")) {
            (Self::Octets | Self::Grouped, Some(hex)) => {
                data_encoding::HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok()
            }
            (Self::Grouped, None) => None,
            (Self::Text | Self::Octets, _) => Some(value.into()),
            (Self::U32, _) => {
                let value = value.parse().or_else(|_| value.parse().map(i32::cast_unsigned));
                Some(value.ok()?.to_be_bytes().into())
            }
            (Self::U64, _) => Some(value.parse::<u64>().ok()?.to_be_bytes().into()),
            (Self::Address, _) => Some(address(value.parse().ok()?)),
        }
    }
}

/// An Address's data (RFC 6733 4.3.1).
pub fn address(address: IpAddr) -> Vec<u8> {
    match address.to_canonical() {
        IpAddr::V4(v4) => [&[0, 1], &v4.octets()[..]].concat(),
        IpAddr::V6(v6) => [&[0, 2], &v6.octets()[..]].concat(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Definition {
    pub id: id::Id,
    pub kind: Kind,
    /// The M bit, or nothing.
    pub flags: u8,
}

macro_rules! avps {
    (@flags M) => { avp_flag::MANDATORY };
    (@flags -) => { 0 };
    ($($vendor:ident { $($code:literal $name:literal $kind:ident $flags:tt,)* })*) => {
        pub const AVPS: &[(&str, Definition)] = &[$($(
            ($name, Definition { id: id::id($vendor, $code), kind: Kind::$kind, flags: avps!(@flags $flags) }),
        )*)*];

        /// An AVP's name and definition.
        pub fn entry(id: id::Id) -> Option<(&'static str, Definition)> {
            let (name, kind) = match ((id >> 32) as u32, id as u32) {
                $($(($vendor, $code) => ($name, Kind::$kind),)*)*
                _ => return None,
            };
            Some((name, Definition { id, kind, flags: flags_of(id) }))
        }

        /// The flags that the AVP is sent with. For a constant this folds to a constant.
        #[inline(always)]
        pub fn flags_of(id: id::Id) -> u8 {
            match ((id >> 32) as u32, id as u32) {
                $($(($vendor, $code) => avps!(@flags $flags),)*)*
                _ => 0,
            }
        }
    };
}

const IETF: u32 = 0;

avps! {
    IETF {
        1 "User-Name" Text M,
        2 "User-Password" Octets M,
        8 "Framed-IP-Address" Octets M,
        25 "Class" Octets M,
        27 "Session-Timeout" U32 M,
        30 "Called-Station-Id" Text M,
        33 "Proxy-State" Octets M,
        55 "Event-Timestamp" U32 M,
        97 "Framed-IPv6-Prefix" Octets M,
        104 "Digest-Realm" Text M,
        110 "Digest-QoP" Text M,
        111 "Digest-Algorithm" Text M,
        121 "Digest-HA1" Text M,
        257 "Host-IP-Address" Address M,
        258 "Auth-Application-Id" U32 M,
        259 "Acct-Application-Id" U32 M,
        260 "Vendor-Specific-Application-Id" Grouped M,
        261 "Redirect-Host-Usage" U32 M,
        262 "Redirect-Max-Cache-Time" U32 M,
        263 "Session-Id" Text M,
        264 "Origin-Host" Text M,
        265 "Supported-Vendor-Id" U32 M,
        266 "Vendor-Id" U32 M,
        267 "Firmware-Revision" U32 -,
        268 "Result-Code" U32 M,
        269 "Product-Name" Text -,
        273 "Disconnect-Cause" U32 M,
        274 "Auth-Request-Type" U32 M,
        277 "Auth-Session-State" U32 M,
        278 "Origin-State-Id" U32 M,
        279 "Failed-AVP" Grouped M,
        280 "Proxy-Host" Text M,
        281 "Error-Message" Text -,
        282 "Route-Record" Text M,
        283 "Destination-Realm" Text M,
        284 "Proxy-Info" Grouped M,
        285 "Re-Auth-Request-Type" U32 M,
        292 "Redirect-Host" Text M,
        293 "Destination-Host" Text M,
        294 "Error-Reporting-Host" Text -,
        295 "Termination-Cause" U32 M,
        296 "Origin-Realm" Text M,
        297 "Experimental-Result" Grouped M,
        298 "Experimental-Result-Code" U32 M,
        299 "Inband-Security-Id" U32 M,
        301 "DRMP" U32 -,
        415 "CC-Request-Number" U32 M,
        416 "CC-Request-Type" U32 M,
        432 "Rating-Group" U32 M,
        443 "Subscription-Id" Grouped M,
        444 "Subscription-Id-Data" Text M,
        450 "Subscription-Id-Type" U32 M,
        456 "Multiple-Services-Credit-Control" Grouped M,
        461 "Service-Context-Id" Text M,
        493 "Service-Selection" Text M,
        621 "OC-Supported-Features" Grouped -,
        622 "OC-Feature-Vector" U64 -,
        623 "OC-OLR" Grouped -,
        624 "OC-Sequence-Number" U64 -,
        625 "OC-Validity-Duration" U32 -,
        626 "OC-Report-Type" U32 -,
        627 "OC-Reduction-Percentage" U32 -,
    }
    VENDOR_3GPP {
        18 "3GPP-SGSN-MCC-MNC" Text -,
        600 "Visited-Network-Identifier" Octets M,
        601 "Public-Identity" Text M,
        602 "Server-Name" Text M,
        603 "Server-Capabilities" Grouped M,
        604 "Mandatory-Capability" U32 M,
        605 "Optional-Capability" U32 M,
        606 "User-Data" Octets M,
        607 "SIP-Number-Auth-Items" U32 M,
        608 "SIP-Authentication-Scheme" Text M,
        609 "SIP-Authenticate" Octets M,
        610 "SIP-Authorization" Octets M,
        611 "SIP-Authentication-Context" Octets M,
        612 "SIP-Auth-Data-Item" Grouped M,
        613 "SIP-Item-Number" U32 M,
        614 "Server-Assignment-Type" U32 M,
        615 "Deregistration-Reason" Grouped M,
        616 "Reason-Code" U32 M,
        617 "Reason-Info" Text M,
        618 "Charging-Information" Grouped M,
        619 "Primary-Event-Charging-Function-Name" Text M,
        620 "Secondary-Event-Charging-Function-Name" Text M,
        621 "Primary-Charging-Collection-Function-Name" Text M,
        622 "Secondary-Charging-Collection-Function-Name" Text M,
        623 "User-Authorization-Type" U32 M,
        624 "User-Data-Already-Available" U32 M,
        625 "Confidentiality-Key" Octets M,
        626 "Integrity-Key" Octets M,
        628 "Supported-Features" Grouped -,
        629 "Feature-List-ID" U32 -,
        630 "Feature-List" U32 -,
        631 "Supported-Applications" Grouped M,
        632 "Associated-Identities" Grouped -,
        633 "Originating-Request" U32 M,
        634 "Wildcarded-Public-Identity" Text -,
        635 "SIP-Digest-Authenticate" Grouped -,
        636 "Wildcarded-IMPU" Text -,
        637 "UAR-Flags" U32 -,
        638 "Loose-Route-Indication" U32 -,
        639 "SCSCF-Restoration-Info" Grouped -,
        640 "Path" Octets -,
        641 "Contact" Octets -,
        642 "Subscription-Info" Grouped -,
        643 "Call-ID-SIP-Header" Octets -,
        644 "From-SIP-Header" Octets -,
        645 "To-SIP-Header" Octets -,
        646 "Record-Route" Octets -,
        647 "Associated-Registered-Identities" Grouped -,
        648 "Multiple-Registration-Indication" U32 -,
        649 "Restoration-Info" Grouped -,
        650 "Session-Priority" U32 -,
        651 "Identity-with-Emergency-Registration" Grouped -,
        655 "SAR-Flags" U32 -,
        700 "User-Identity" Grouped M,
        701 "MSISDN" Octets M,
        703 "Data-Reference" U32 M,
        704 "Service-Indication" Octets M,
        1032 "RAT-Type" U32 -,
        1263 "Access-Network-Information" Octets -,
        1405 "ULR-Flags" U32 M,
        1407 "Visited-PLMN-Id" Octets M,
        1408 "Requested-EUTRAN-Authentication-Info" Grouped M,
        1410 "Number-Of-Requested-Vectors" U32 M,
        1413 "Authentication-Info" Grouped M,
        1414 "E-UTRAN-Vector" Grouped M,
        1447 "RAND" Octets M,
        1448 "XRES" Octets M,
        1449 "AUTN" Octets M,
        1450 "KASME" Octets M,
        1453 "Kc" Octets M,
        1454 "SRES" Octets M,
    }
    VENDOR_ETSI {
        500 "Line-Identifier" Octets M,
    }
    VENDOR_ERICSSON {
        280 "SSO-Status" U32 -,
        288 "Activity-Information" Grouped -,
        289 "Feature-Tag" Text -,
        333 "GPRS-Roaming-Status" U32 -,
        1192 "Secondary-Digest-HA1" Text -,
    }
}

/// The names of an enumerated AVP's values, which start at zero. Empty for any other AVP.
pub fn values_of(id: id::Id) -> &'static [&'static str] {
    match id {
        id::AUTH_SESSION_STATE => &["STATE_MAINTAINED", "NO_STATE_MAINTAINED"],
        id::DISCONNECT_CAUSE => &["REBOOTING", "BUSY", "DO_NOT_WANT_TO_TALK_TO_YOU"],
        id::SERVER_ASSIGNMENT_TYPE => &[
            "NO_ASSIGNMENT",
            "REGISTRATION",
            "RE_REGISTRATION",
            "UNREGISTERED_USER",
            "TIMEOUT_DEREGISTRATION",
            "USER_DEREGISTRATION",
            "TIMEOUT_DEREGISTRATION_STORE_SERVER_NAME",
            "USER_DEREGISTRATION_STORE_SERVER_NAME",
            "ADMINISTRATIVE_DEREGISTRATION",
            "AUTHENTICATION_FAILURE",
            "AUTHENTICATION_TIMEOUT",
            "DEREGISTRATION_TOO_MUCH_DATA",
            "AAA_USER_DATA_REQUEST",
            "PGW_UPDATE",
            "RESTORATION",
        ],
        id::REASON_CODE => {
            &["PERMANENT_TERMINATION", "NEW_SERVER_ASSIGNED", "SERVER_CHANGE", "REMOVE_S-CSCF"]
        }
        id::USER_AUTHORIZATION_TYPE => &["REGISTRATION", "DE_REGISTRATION", "REGISTRATION_AND_CAPABILITIES"],
        id::USER_DATA_ALREADY_AVAILABLE => &["USER_DATA_NOT_AVAILABLE", "USER_DATA_ALREADY_AVAILABLE"],
        id::ORIGINATING_REQUEST => &["ORIGINATING"],
        id::LOOSE_ROUTE_INDICATION => &["LOOSE_ROUTE_NOT_REQUIRED", "LOOSE_ROUTE_REQUIRED"],
        id::MULTIPLE_REGISTRATION_INDICATION => &["NOT_MULTIPLE_REGISTRATION", "MULTIPLE_REGISTRATION"],
        id::SESSION_PRIORITY => &["PRIORITY-0", "PRIORITY-1", "PRIORITY-2", "PRIORITY-3", "PRIORITY-4"],
        id::GPRS_ROAMING_STATUS => &["HOME", "VISITED"],
        _ => &[],
    }
}

pub const APPLICATIONS: &[(&str, u32)] = &[
    ("base", application::BASE),
    ("cx", application::CX),
    ("dx", application::CX),
    ("sh", application::SH),
    ("dh", application::SH),
    ("s6a", application::S6A),
    ("s6d", application::S6A),
    ("swx", application::SWX),
    ("gx", application::GX),
    ("gy", application::CREDIT_CONTROL),
    ("ro", application::CREDIT_CONTROL),
    ("rf", 3),
    ("rx", 16_777_236),
    ("s13", 16_777_252),
    ("sy", 16_777_302),
];

/// By the short names of their requests. Sh's Profile-Update and S6a's Purge-UE are both `PUR`, so the
/// latter goes by its number.
pub const COMMANDS: &[(&str, u32)] = &[
    ("CER", 257),
    ("RAR", 258),
    ("AAR", 265),
    ("ACR", 271),
    ("CCR", 272),
    ("ASR", 274),
    ("STR", 275),
    ("DWR", 280),
    ("DPR", 282),
    ("UAR", 300),
    ("SAR", 301),
    ("LIR", 302),
    ("MAR", 303),
    ("RTR", 304),
    ("PPR", 305),
    ("UDR", 306),
    ("PUR", 307),
    ("SNR", 308),
    ("PNR", 309),
    ("ULR", 316),
    ("CLR", 317),
    ("AIR", 318),
    ("IDR", 319),
    ("DSR", 320),
    ("RSR", 322),
    ("NOR", 323),
];

/// Looks `name` up in one of the tables above, whatever its case.
pub fn by_name<T: Copy>(table: &[(impl AsRef<str>, T)], name: &str) -> Option<T> {
    table.iter().find(|(known, _)| known.as_ref().eq_ignore_ascii_case(name)).map(|&(_, value)| value)
}

/// An application or a command, by name or number.
pub fn number_of(table: &[(&str, u32)], name: &str) -> Option<u32> {
    by_name(table, name).or_else(|| name.parse().ok())
}

/// The name of an application or a command, or else its number.
pub fn name_of(table: &[(&str, u32)], number: u32) -> String {
    table
        .iter()
        .find(|&&(_, known)| known == number)
        .map_or_else(|| number.to_string(), |(name, _)| (*name).into())
}

pub fn by_id(id: id::Id) -> Option<Definition> {
    entry(id).map(|(_, definition)| definition)
}
