//! A message, for people to read. Whatever it holds, the text has no control characters but our line ends.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;

use data_encoding::HEXLOWER;

use super::dictionary::{self, APPLICATIONS, COMMANDS, Kind, name_of};
use super::{Avp, Avps, Header, MAX_DEPTH, Message, Outcome, flag, id, mask};

/// `UAR` or `UAA`.
pub fn title(header: &Header) -> String {
    match name_of(COMMANDS, header.command).strip_suffix('R') {
        Some(stem) => format!("{stem}{}", if header.is_request() { 'R' } else { 'A' }),
        None => format!("{} {}", if header.is_request() { "request" } else { "answer" }, header.command),
    }
}

/// A peer's bytes as text that cannot act on a terminal.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if matches!(c, '"' | '\'') { text.push(c) } else { text.extend(c.escape_debug()) }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// A line for the header, and one for each AVP.
impl Display for Message<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let header @ Header { hop_by_hop, end_to_end, .. } = self.header;
        let flags =
            [(flag::REQUEST, 'R'), (flag::PROXIABLE, 'P'), (flag::ERROR, 'E'), (flag::RETRANSMITTED, 'T')];
        let flags: String =
            flags.iter().map(|&(bit, letter)| if header.has(bit) { letter } else { '-' }).collect();
        let (title, application) = (title(&header), name_of(APPLICATIONS, header.application));
        write!(f, "{title}  application {application}  flags {flags}  ")?;
        writeln!(f, "hop-by-hop {hop_by_hop:#010x}  end-to-end {end_to_end:#010x}")?;
        write_avps(f, self.avps(), 1)
    }
}

fn write_avps(f: &mut Formatter, avps: Avps, depth: usize) -> fmt::Result {
    for avp in avps {
        write!(f, "{:1$}", "", depth * 2)?;
        let avp = match avp {
            Ok(avp) => avp,
            Err(fault) => return writeln!(f, "(the rest cannot be read: {})", fault.reason),
        };
        let known = dictionary::entry(avp.id);
        match (known, avp.id >> 32) {
            (Some((name, _)), _) => write!(f, "{name}:"),
            (None, 0) => write!(f, "AVP {}:", avp.id),
            (None, vendor) => write!(f, "AVP {} of vendor {vendor}:", avp.id as u32),
        }?;
        let kind = known.map_or(Kind::Octets, |(_, definition)| definition.kind);
        if kind == Kind::Grouped && depth <= MAX_DEPTH {
            writeln!(f)?;
            write_avps(f, avp.avps(), depth + 1)?;
        } else {
            writeln!(f, " {}", value(&avp, kind))?;
        }
    }
    Ok(())
}

fn value(avp: &Avp, kind: Kind) -> String {
    let is_text = |text: &str| !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace());
    let typed = match (kind, avp.data) {
        (_, data)
            if (mask::is_secret(avp.id) || data.len() >= 8)
                && data.iter().all(|&byte| byte == mask::FILLER) =>
        {
            Some(format!("({} bytes, masked)", data.len()))
        }
        (Kind::Text, data) => Some(printable(data)),
        (Kind::Octets, data) if avp.text().is_some_and(is_text) => Some(printable(data)),
        (Kind::U32, _) => avp.u32().map(|number| named(avp.id, number)),
        (Kind::U64, _) => avp.u64().map(|number| number.to_string()),
        (Kind::Address, [0, 1, v4 @ ..]) => {
            <[u8; 4]>::try_from(v4).ok().map(|v4| IpAddr::from(v4).to_string())
        }
        (Kind::Address, [0, 2, v6 @ ..]) => {
            <[u8; 16]>::try_from(v6).ok().map(|v6| IpAddr::from(v6).to_string())
        }
        _ => None,
    };
    typed.unwrap_or_else(|| format!("0x{}", HEXLOWER.encode(avp.data)))
}

fn named(avp: id::Id, number: u32) -> String {
    match (avp, dictionary::values_of(avp).get(number as usize)) {
        (id::RESULT_CODE, _) => Outcome::base(number).to_string(),
        (id::EXPERIMENTAL_RESULT_CODE, _) => Outcome::experimental(number).to_string(),
        (_, Some(name)) => format!("{number} {name}"),
        (_, None) => number.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Builder, application};

    #[test]
    fn values_are_named_and_a_peers_text_stays_text() {
        let header =
            Header { flags: 0x40, command: 301, application: application::CX, hop_by_hop: 1, end_to_end: 2 };
        let bytes = Builder::message(header, |answer| {
            Outcome::experimental(5001)
                .write(answer.put(id::USER_NAME, b"\x1b[2J\n\xff\xe2\x80\xae\xc3\xa9"));
            answer.u32(id::SERVER_ASSIGNMENT_TYPE, 1).put(id::id(9, 7), [0, 1]).put(id::VENDOR_ID, [1]);
            answer
                .put(id::INTEGRITY_KEY, [7; 16])
                .address(id::HOST_IP_ADDRESS, [10, 0, 0, 1].into())
                .raw(&[0; 8]);
        });
        let expected = r"SAA  application cx  flags -P--  hop-by-hop 0x00000001  end-to-end 0x00000002
  User-Name: \u{1b}[2J\n\xff\u{202e}é
  Experimental-Result:
    Vendor-Id: 10415
    Experimental-Result-Code: 5001 USER_UNKNOWN
  Server-Assignment-Type: 1 REGISTRATION
  AVP 7 of vendor 9: 0x0001
  Vendor-Id: 0x01
  Integrity-Key: (16 bytes, masked)
  Host-IP-Address: 10.0.0.1
  (the rest cannot be read: an AVP's length is wrong)
";
        assert_eq!(Message::known(&mask::masked(&Message::known(&bytes))).to_string(), expected);
    }
}
