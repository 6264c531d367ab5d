//! AVPs, read in place.

use std::ops::Range;

use super::{Fault, avp_flag, id};

#[derive(Clone, Copy, Debug)]
pub struct Avp<'a> {
    pub id: id::Id,
    pub data: &'a [u8],
    /// All of it, with header and padding.
    pub raw: &'a [u8],
    /// Where it starts in its message or group.
    pub offset: usize,
}

impl<'a> Avp<'a> {
    pub fn flags(&self) -> u8 {
        self.raw[4]
    }

    pub fn header_len(&self) -> usize {
        if self.flags() & avp_flag::VENDOR != 0 { 12 } else { 8 }
    }

    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.raw.len()
    }

    pub fn u32(&self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn u64(&self) -> Option<u64> {
        self.data.try_into().ok().map(u64::from_be_bytes)
    }

    pub fn text(&self) -> Option<&'a str> {
        str::from_utf8(self.data).ok()
    }

    /// The members of a grouped AVP.
    pub fn avps(&self) -> Avps<'a> {
        Avps::new(self.data, 0)
    }

    pub fn is_mandatory(&self) -> bool {
        self.flags() & avp_flag::MANDATORY != 0
    }

    pub fn find(&self, id: id::Id) -> Option<Self> {
        self.avps().with(id).next()
    }
}

/// The AVPs of a message or a group. It ends after the first fault.
#[derive(Clone)]
pub struct Avps<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Avps<'a> {
    pub fn new(bytes: &'a [u8], offset: usize) -> Self {
        Self { bytes, offset }
    }

    /// Those with this id, as far as they can be read.
    pub fn with(self, id: id::Id) -> impl Iterator<Item = Avp<'a>> {
        self.flatten().filter(move |avp| avp.id == id)
    }

    pub fn check(mut self) -> Result<(), Fault> {
        self.try_for_each(|avp| avp.map(drop))
    }

    #[inline]
    fn read(rest: &'a [u8], offset: usize) -> Option<Avp<'a>> {
        let word = |at: usize| Some(u32::from_be_bytes(*rest.get(at..)?.first_chunk()?));
        let (code, second) = (word(0)?, word(4)?);
        let has_vendor = (second >> 24) as u8 & avp_flag::VENDOR != 0;
        let (vendor, header_len) = if has_vendor { (word(8)?, 12) } else { (0, 8) };
        let len = (second & 0xff_ffff) as usize;
        let data = rest.get(header_len..len)?;
        // Some stacks leave the padding of a group's last member out of the group's length.
        let raw = &rest[..len.next_multiple_of(4).min(rest.len())];
        Some(Avp { id: id::id(vendor, code), data, raw, offset })
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Result<Avp<'a>, Fault>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rest = self.bytes.get(self.offset..).filter(|rest| !rest.is_empty())?;
        let avp = Self::read(rest, self.offset);
        self.offset += avp.map_or(rest.len(), |avp| avp.raw.len());
        Some(avp.ok_or_else(|| Fault::bad_length(rest)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::result;

    #[test]
    fn a_length_below_the_header_or_past_the_end_is_a_fault() {
        for bytes in [
            &[0, 0, 0, 1, 0x40, 0, 0, 0][..],
            &[0, 0, 0, 1, 0x40, 0, 0, 7],
            &[0, 0, 0, 1, 0x40, 0, 0, 9],
            &[0, 0, 0, 1, 0xc0, 0, 0, 8, 0, 0, 0, 1],
            &[0, 0, 0, 1],
        ] {
            let read: Vec<_> = Avps::new(bytes, 0).collect();
            let [Err(fault)] = &read[..] else { panic!("{bytes:?} gave {read:?}") };
            assert_eq!(fault.result, result::INVALID_AVP_LENGTH);
            let failed = Avps::new(&fault.failed, 0).next().unwrap().unwrap();
            assert_eq!(failed.id as u32, 1, "Failed-AVP names it, and can itself be read");
        }
    }

    #[test]
    fn random_bytes_are_walked_in_bounded_time_and_without_gaps() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let bytes: Vec<u8> =
                (0..random.usize(..64)).map(|_| [0, 0, 0, 0, 8, 12, 13, 0x80][random.usize(..8)]).collect();
            let mut end = 0;
            for avp in Avps::new(&bytes, 0).flatten() {
                assert_eq!(avp.offset, end);
                assert!(avp.raw.len() >= 8);
                end = avp.range().end;
            }
            assert_eq!(Avps::new(&bytes, 0).check().is_ok(), end == bytes.len());
        }
    }
}
