//! Writing messages and AVPs straight into an output buffer.

use std::net::IpAddr;

use gateway_ebpf::diameter::VERSION;

use super::{Header, VENDOR_3GPP, avp_flag, dictionary, id};

pub struct Builder<'a>(&'a mut Vec<u8>);

impl<'a> Builder<'a> {
    /// Appends bare AVPs to `out`.
    pub fn avps(out: &'a mut Vec<u8>) -> Self {
        Self(out)
    }

    /// Appends a message to `out`.
    #[inline]
    pub fn append(out: &mut Vec<u8>, header: Header, body: impl FnOnce(&mut Builder)) {
        let start = out.len();
        let command = u32::from(header.flags) << 24 | header.command;
        let words =
            [u32::from(VERSION) << 24, command, header.application, header.hop_by_hop, header.end_to_end];
        out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
        let mut builder = Builder(out);
        body(&mut builder);
        builder.set_len(start + 1, start);
    }

    pub fn message(header: Header, body: impl FnOnce(&mut Builder)) -> Vec<u8> {
        let mut out = Vec::new();
        Self::append(&mut out, header, body);
        out
    }

    /// AVPs that are encoded already.
    #[inline]
    pub fn raw(&mut self, avps: &[u8]) -> &mut Self {
        self.0.extend_from_slice(avps);
        self.pad(avps.len())
    }

    /// An AVP with the flags that its standard gives it.
    #[inline]
    pub fn put(&mut self, id: id::Id, data: impl AsRef<[u8]>) -> &mut Self {
        self.flagged(id, dictionary::flags_of(id), data.as_ref())
    }

    #[inline]
    pub fn u32(&mut self, id: id::Id, value: u32) -> &mut Self {
        self.put(id, value.to_be_bytes())
    }

    pub fn address(&mut self, id: id::Id, address: IpAddr) -> &mut Self {
        self.put(id, dictionary::address(address))
    }

    #[inline]
    pub fn group(&mut self, id: id::Id, members: impl FnOnce(&mut Builder)) -> &mut Self {
        self.flagged_group(id, dictionary::flags_of(id), members)
    }

    /// A group of 3GPP's Vendor-Id and one integer.
    pub fn for_3gpp(&mut self, group: id::Id, inner: id::Id, value: u32) -> &mut Self {
        self.group(group, |group| _ = group.u32(id::VENDOR_ID, VENDOR_3GPP).u32(inner, value))
    }

    /// The V bit follows from `id`, whatever `flags` says.
    #[inline]
    pub fn flagged(&mut self, id: id::Id, flags: u8, data: &[u8]) -> &mut Self {
        self.flagged_group(id, flags, |avp| avp.0.extend_from_slice(data))
    }

    #[inline]
    pub fn flagged_group(&mut self, id: id::Id, flags: u8, members: impl FnOnce(&mut Builder)) -> &mut Self {
        let (start, vendor) = (self.0.len(), (id >> 32) as u32);
        let flags = if vendor == 0 { flags & !avp_flag::VENDOR } else { flags | avp_flag::VENDOR };
        self.0.extend_from_slice([(id as u32).to_be_bytes(), [flags, 0, 0, 0]].as_flattened());
        if vendor != 0 {
            self.0.extend_from_slice(&vendor.to_be_bytes());
        }
        members(self);
        self.set_len(start + 5, start);
        self.pad(self.0.len() - start)
    }

    #[inline]
    fn set_len(&mut self, field: usize, start: usize) {
        let len = (self.0.len() - start) as u32;
        self.0[field..field + 3].copy_from_slice(&len.to_be_bytes()[1..]);
    }

    #[inline]
    fn pad(&mut self, len: usize) -> &mut Self {
        self.0.resize(self.0.len() + len.wrapping_neg() % 4, 0);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_groups_length_includes_its_members_padding() {
        let mut out = vec![0xff];
        Builder::avps(&mut out).group(id::USER_IDENTITY, |group| _ = group.put(id::USER_NAME, "a"));
        let expected = [
            [0, 0, 2, 0xbc],
            [0xc0, 0, 0, 24],
            [0, 0, 0x28, 0xaf],
            [0, 0, 0, 1],
            [0x40, 0, 0, 9],
            [b'a', 0, 0, 0],
        ];
        assert_eq!(&out[1..], expected.as_flattened());
    }
}
