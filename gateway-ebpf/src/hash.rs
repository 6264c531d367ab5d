//! Names as fixed-size keys.

use bytemuck::{Pod, Zeroable};

use crate::text::{Span, Text, lower, words};

/// The secret of a process's keys, so that nobody can craft two names with one key.
pub type Seed = [u64; 2];

/// What stands for a name in the tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Key {
    /// SipHash-1-3 with 128 bits of output.
    pub digest: [u64; 2],
    /// A hash that needs no secret, so that every gateway chooses the same member for a user. It leaves
    /// out the tag, so `sip:alice@example.org` and `alice@example.org` stay together.
    pub affinity: u64,
}

/// The key of `exact`, which keeps its case, followed by `caseless`. `tag` separates kinds of name.
#[inline(always)]
pub fn key(text: impl Text, seed: &Seed, tag: u32, exact: Span, caseless: Span) -> Key {
    let mut sip = Sip::new(seed);
    let mut affinity = 0;
    sip.absorb(u64::from(tag) << 32 | u64::from(exact.len) << 16 | u64::from(caseless.len));
    for (_, word) in words(text, exact) {
        sip.absorb(word);
        affinity = mix(affinity ^ word);
    }
    for (_, word) in words(text, caseless) {
        sip.absorb(lower(word));
        affinity = mix(affinity ^ lower(word));
    }
    Key { digest: sip.finish(), affinity }
}

/// The digest of a host or realm name, whatever its case.
#[inline(always)]
pub fn name(text: impl Text, seed: &Seed, name: Span) -> [u64; 2] {
    text.key(seed, u32::MAX, Span::default(), name).digest
}

/// Spreads every bit of `word` over the result (the finaliser of SplitMix64).
#[inline(always)]
pub fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

/// SipHash-1-3 over whole words. The usual crate buffers bytes in a way that the verifier cannot follow.
struct Sip {
    v: [u64; 4],
    len: u64,
}

impl Sip {
    #[inline(always)]
    fn new(&[k0, k1]: &Seed) -> Self {
        let v = [
            k0 ^ u64::from_be_bytes(*b"somepseu"),
            k1 ^ u64::from_be_bytes(*b"dorandom") ^ 0xee,
            k0 ^ u64::from_be_bytes(*b"lygenera"),
            k1 ^ u64::from_be_bytes(*b"tedbytes"),
        ];
        Self { v, len: 0 }
    }

    #[inline(always)]
    fn round(&mut self) {
        let [mut a, mut b, mut c, mut d] = self.v;
        a = a.wrapping_add(b);
        c = c.wrapping_add(d);
        b = b.rotate_left(13) ^ a;
        d = d.rotate_left(16) ^ c;
        a = a.rotate_left(32).wrapping_add(d);
        c = c.wrapping_add(b);
        self.v = [a, b.rotate_left(17) ^ c, c.rotate_left(32), d.rotate_left(21) ^ a];
    }

    #[inline(always)]
    fn absorb(&mut self, word: u64) {
        self.v[3] ^= word;
        self.round();
        self.v[0] ^= word;
        self.len = self.len.wrapping_add(8);
    }

    #[inline(always)]
    fn squeeze(&mut self) -> u64 {
        self.round();
        self.round();
        self.round();
        self.v[0] ^ self.v[1] ^ self.v[2] ^ self.v[3]
    }

    #[inline(always)]
    fn finish(mut self) -> [u64; 2] {
        self.absorb(self.len << 56);
        self.v[2] ^= 0xee;
        let first = self.squeeze();
        self.v[1] ^= 0xdd;
        [first, self.squeeze()]
    }
}

#[cfg(test)]
mod tests {
    use siphasher::sip128::SipHasher13;

    use super::*;
    use crate::text::whole;

    #[test]
    fn the_hash_is_siphash_1_3() {
        for count in 0..40 {
            let input: Vec<u64> = (0..count).map(mix).collect();
            let mut ours = Sip::new(&[7, count]);
            input.iter().for_each(|&word| ours.absorb(word));
            let theirs = SipHasher13::new_with_keys(7, count).hash(bytemuck::cast_slice(&input));
            assert_eq!(ours.finish(), [theirs.h1, theirs.h2]);
        }
    }

    #[test]
    fn a_name_ignores_case_but_not_trailing_zeroes() {
        let digest = |text| {
            let (bytes, span) = whole(text);
            name(bytes, &[1, 2], span)
        };
        assert_eq!(digest("HSS1.Example.org"), digest("hss1.example.org"));
        assert_ne!(digest("hss1"), digest("hss1\0"));
    }
}
