//! Writing User-Data.

use super::{Additions, Catalog, schema, xml};
use crate::hss::Identifier;
use crate::hss::subscription::{Public, Set};

const MAX_USER_DATA: usize = 512 << 10;

impl Catalog {
    /// `None` if it is too long. Unless the S-CSCF `shares` sets, their criteria are written out.
    pub fn user_data(&self, impi: &Identifier, set: &Set, shares: bool) -> Option<String> {
        let mut out = String::with_capacity(1024);
        out += r#"<?xml version="1.0" encoding="UTF-8"?><IMSSubscription>"#;
        leaf("PrivateID", &schema::as_any_uri(impi.text()), &mut out);
        // Neighbours only, because the order says which identity is the default one.
        for publics in set.publics.chunk_by(|a, b| Self::name_of(a) == Self::name_of(b)) {
            let profile = self.profile(&publics[0]);
            out += "<ServiceProfile>";
            publics.iter().for_each(|public| write_identity(public, &profile.identity, &mut out));
            out += &profile.authorization;
            let criteria = if shares { profile.criteria.iter().collect() } else { self.criteria_of(profile) };
            criteria.iter().for_each(|criterion| out += &criterion.xml);
            extension(&mut out, |out| {
                profile
                    .shared
                    .iter()
                    .filter(|_| shares)
                    .for_each(|id| leaf("SharedIFCSetID", &id.to_string(), out));
                *out += &profile.own.extension;
            });
            out.extend([&profile.own.foreign, "</ServiceProfile>"]);
            if out.len() > MAX_USER_DATA {
                return None;
            }
        }
        let additions = &self.profile(set.publics.first()?).subscription;
        out.extend([&additions.extension, &additions.foreign, "</IMSSubscription>"]);
        Some(out)
    }
}

fn leaf(name: &str, text: &str, out: &mut String) {
    out.extend(["<", name, ">"]);
    xml::escape(text, out);
    out.extend(["</", name, ">"]);
}

/// Appends an `Extension`, unless it would be empty.
fn extension(out: &mut String, content: impl FnOnce(&mut String)) {
    const START: &str = "<Extension>";
    let before = out.len();
    *out += START;
    content(out);
    if out.len() == before + START.len() { out.truncate(before) } else { *out += "</Extension>" }
}

fn write_identity(public: &Public, additions: &Additions, out: &mut String) {
    let (uri, is_wildcard) = (schema::as_any_uri(public.impu.text()), public.impu.is_wildcard());
    *out += "<PublicIdentity>";
    leaf("BarringIndication", if public.barred { "1" } else { "0" }, out);
    leaf("Identity", &uri, out);
    extension(out, |out| {
        match (public.psi, is_wildcard) {
            (false, false) => {}
            (true, false) => leaf("IdentityType", "1", out),
            (true, true) => [("IdentityType", "2"), ("WildcardedPSI", &uri)]
                .iter()
                .for_each(|(name, text)| leaf(name, text, out)),
            (false, true) => leaf("IdentityType", "3", out),
        }
        extension(out, |out| {
            public.display_name.iter().for_each(|name| leaf("DisplayName", name, out));
            extension(out, |out| {
                if is_wildcard && !public.psi {
                    leaf("WildcardedIMPU", &uri, out);
                }
                *out += &additions.extension;
            });
        });
    });
    out.extend([&additions.foreign, "</PublicIdentity>"]);
}
