//! The user profile's schema of Release 8, and how a document is brought into line with it.
//!
//! Operators' files come from other releases and from editors. Elements are put in order, those that later
//! releases moved into `Extension` are moved there, and vendors' are kept wherever the schema allows.

use super::xml::{Element, Node, Problem};

#[derive(Clone, Copy)]
pub enum Kind {
    /// From zero to this.
    Number(u32),
    Flag,
    Uri,
    /// Text, without the spaces round it.
    Word,
    Text,
    /// An `Extension` that takes anything.
    Any,
    /// Members in their order, and then elements of other namespaces.
    Open(&'static [Member]),
    Closed(&'static [Member]),
}

use Kind::{Any, Closed, Flag, Number, Open, Text, Uri, Word};

/// A name, how often it must and may occur, and what it holds.
type Member = (&'static str, usize, usize, Kind);

const MANY: usize = usize::MAX;
const INTEGER: Kind = Number(i32::MAX as u32);
const EXTENSION: Member = ("Extension", 0, 1, Any);

const fn extension(members: &'static [Member]) -> Member {
    ("Extension", 0, 1, Closed(members))
}

const TRIGGER: Kind = Open(&[
    ("ConditionNegated", 0, 1, Flag),
    ("Group", 1, MANY, INTEGER),
    ("RequestURI", 0, 1, Word),
    ("Method", 0, 1, Word),
    ("SIPHeader", 0, 1, Open(&[("Header", 1, 1, Word), ("Content", 0, 1, Word), EXTENSION])),
    ("SessionCase", 0, 1, Number(3)),
    ("SessionDescription", 0, 1, Open(&[("Line", 1, 1, Word), ("Content", 0, 1, Word), EXTENSION])),
    extension(&[("RegistrationType", 0, 2, Number(2)), EXTENSION]),
]);

const INCLUDES: Kind = Open(&[
    ("IncludeRegisterRequest", 0, 1, Open(&[EXTENSION])),
    ("IncludeRegisterResponse", 0, 1, Open(&[EXTENSION])),
    EXTENSION,
]);

const SERVER: Kind = Open(&[
    ("ServerName", 1, 1, Uri),
    ("DefaultHandling", 0, 1, Number(1)),
    ("ServiceInfo", 0, 1, Text),
    ("Extension", 0, 1, INCLUDES),
]);

const CRITERION: Kind = Open(&[
    ("Priority", 1, 1, INTEGER),
    ("TriggerPoint", 0, 1, Open(&[("ConditionTypeCNF", 1, 1, Flag), ("SPT", 1, MANY, TRIGGER), EXTENSION])),
    ("ApplicationServer", 1, 1, SERVER),
    ("ProfilePartIndicator", 0, 1, Number(1)),
    EXTENSION,
]);

/// The identities in an operator's file are placeholders, so their values are not looked at.
const IDENTITY: Kind = Open(&[
    ("BarringIndication", 0, 1, Text),
    ("Identity", 0, 1, Text),
    extension(&[
        ("IdentityType", 0, 1, Text),
        ("WildcardedPSI", 0, 1, Text),
        extension(&[
            ("DisplayName", 0, 1, Text),
            ("AliasIdentityGroupID", 0, 1, Text),
            extension(&[
                ("WildcardedIMPU", 0, 1, Text),
                ("ServiceLevelTraceInfo", 0, 1, Text),
                ("SIPURIParameters", 0, 1, Text),
                EXTENSION,
            ]),
        ]),
    ]),
]);

const AUTHORIZATION: Kind = Open(&[
    ("SubscribedMediaProfileId", 0, 1, INTEGER),
    extension(&[("ListOfServiceIds", 0, 1, Closed(&[("ServiceId", 0, MANY, Word), EXTENSION])), EXTENSION]),
]);

const PROFILE: Kind = Open(&[
    ("PublicIdentity", 0, MANY, IDENTITY),
    ("CoreNetworkServicesAuthorization", 0, 1, AUTHORIZATION),
    ("InitialFilterCriteria", 0, MANY, CRITERION),
    extension(&[("SharedIFCSetID", 0, MANY, INTEGER), EXTENSION]),
]);

pub const SUBSCRIPTION: Kind =
    Open(&[("PrivateID", 0, 1, Text), ("ServiceProfile", 1, 1, PROFILE), EXTENSION]);

/// Whether `name` has a place in the `Extension` of these members, at any depth.
fn is_extension(members: &[Member], name: &str) -> bool {
    members.iter().any(|member| match *member {
        ("Extension", _, _, Open(inner) | Closed(inner)) => {
            inner.iter().any(|(known, ..)| *known == name) || is_extension(inner, name)
        }
        _ => false,
    })
}

pub fn conform(element: &Element, kind: Kind) -> Result<Element, Problem> {
    let bare =
        |content| Element { attributes: Vec::new(), content, name: element.name.clone(), line: element.line };
    let text = element.text();
    let value = match (kind, text.trim()) {
        (Open(_) | Closed(_) | Any, stray) if !stray.is_empty() => {
            return Err(element.problem("holds stray text"));
        }
        (Any, _) => return Ok(bare(element.children().cloned().map(Node::Element).collect())),
        (Open(members), _) => return conform_members(element, members, true).map(bare),
        (Closed(members), _) => return conform_members(element, members, false).map(bare),
        _ if element.children().next().is_some() => return Err(element.problem("may hold only text")),
        (Flag, flag) => match flag.to_lowercase().as_str() {
            "1" | "true" => "1".into(),
            "0" | "false" | "" => "0".into(),
            _ => return Err(element.problem("is not 0 or 1")),
        },
        (Number(most), number) => match number.parse::<u32>() {
            Ok(number) if number <= most => number.to_string(),
            _ => return Err(element.problem(format_args!("is not a number from 0 to {most}"))),
        },
        (Uri, uri) if is_sip_uri(uri) => as_any_uri(uri),
        (Uri, _) => return Err(element.problem("is not a SIP URI")),
        (Word, word) => word.into(),
        (Text, _) => text.clone(),
    };
    Ok(bare(vec![Node::Text(value)]))
}

fn conform_members(element: &Element, members: &[Member], is_open: bool) -> Result<Vec<Node>, Problem> {
    let (mut found, mut foreign) = (vec![Vec::new(); members.len()], Vec::new());
    let mut extension: Option<Element> = None;
    for child in element.children() {
        let known = members.iter().position(|(name, ..)| child.is(name));
        let mut extend = |content: Vec<Node>| {
            extension.get_or_insert_with(|| Element::new("Extension", [], child.line)).content.extend(content)
        };
        match known {
            _ if child.is("Extension") => extend(child.content.clone()),
            Some(index) => found[index].push(conform(child, members[index].3)?),
            None if child.is_foreign() && is_open => foreign.push(child.clone()),
            // Anywhere else an unknown name is more likely a slip, which must not silently lose a trigger.
            None if child.is_foreign()
                || element.is("Extension")
                || is_extension(members, &child.name.local_name) =>
            {
                extend(vec![Node::Element(child.clone())])
            }
            None => {
                return Err(child.problem(format_args!(
                    "has no place in <{}>: a vendor's own elements go in <Extension>, or in a namespace",
                    element.name.local_name
                )));
            }
        }
    }
    for (&(name, least, most, kind), found) in members.iter().zip(&mut found) {
        if let Some(extension) = extension.as_ref().filter(|_| name == "Extension") {
            found.push(conform(extension, kind)?);
        }
        if let Some(excess) = found.get(most) {
            let cure = if name == "ServiceProfile" { ": give each a file of its own" } else { "" };
            return Err(excess.problem(format_args!("occurs too often{cure}")));
        } else if found.len() < least {
            return Err(element.problem(format_args!("lacks <{name}>")));
        }
    }
    Ok(found.into_iter().flatten().chain(foreign).map(Node::Element).collect())
}

pub fn is_sip_uri(text: &str) -> bool {
    let is_sip = |scheme: &str| scheme.eq_ignore_ascii_case("sip") || scheme.eq_ignore_ascii_case("sips");
    text.split_once(':')
        .is_some_and(|(scheme, rest)| is_sip(scheme) && !rest.is_empty() && !rest.starts_with('/'))
        && !text.contains(|c: char| c.is_whitespace() || c.is_control())
}

/// With escapes for what libxml2, and so Kamailio, refuses in an `anyURI`.
pub fn as_any_uri(text: &str) -> String {
    let mut uri = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        let is_escape =
            || text.as_bytes().get(at + 1..at + 3).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
        match c {
            '%' if is_escape() => uri.push(c),
            '%' | '[' | ']' | '#' => uri += &format!("%{:02X}", c as u8),
            _ => uri.push(c),
        }
    }
    uri
}
