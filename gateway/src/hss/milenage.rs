//! Milenage (TS 35.206), and the tokens of AKA that are made with it (TS 33.102 6.3).

use aes::Aes128;
use aes::cipher::{BlockEncrypt, KeyInit};
use subtle::ConstantTimeEq;

pub type Block = [u8; 16];

/// Sequence numbers have 48 bits.
pub const MAX_SQN: u64 = (1 << 48) - 1;

pub struct Milenage {
    cipher: Aes128,
    opc: u128,
}

/// What an S-CSCF needs for one challenge.
pub struct Vector {
    pub autn: Block,
    pub res: [u8; 8],
    pub ck: Block,
    pub ik: Block,
}

impl Milenage {
    pub fn new(k: &Block, opc: &Block) -> Self {
        Self { cipher: Aes128::new(k.into()), opc: u128::from_be_bytes(*opc) }
    }

    pub fn opc_of(k: &Block, op: &Block) -> Block {
        let with_op = Self::new(k, op);
        (with_op.encrypt(with_op.opc) ^ with_op.opc).to_be_bytes()
    }

    fn encrypt(&self, input: u128) -> u128 {
        let mut block = input.to_be_bytes().into();
        self.cipher.encrypt_block(&mut block);
        u128::from_be_bytes(block.into())
    }

    fn temp(&self, rand: &Block) -> u128 {
        self.encrypt(u128::from_be_bytes(*rand) ^ self.opc)
    }

    /// OUT1: f1 in its high half, and f1* in its low one.
    fn macs(&self, temp: u128, sqn: u64, amf: u16) -> u128 {
        let half = u128::from(sqn << 16 | u64::from(amf));
        self.encrypt(temp ^ ((half << 64 | half) ^ self.opc).rotate_left(64)) ^ self.opc
    }

    /// OUT2 to OUT5.
    fn out(&self, number: u32, temp: u128) -> u128 {
        let step = number - 2;
        self.encrypt((temp ^ self.opc).rotate_left(32 * step) ^ 1 << step) ^ self.opc
    }

    pub fn vector(&self, rand: &Block, sqn: u64, amf: u16) -> Vector {
        let temp = self.temp(rand);
        let second = self.out(2, temp);
        let hidden = u128::from(sqn) ^ second >> 80;
        Vector {
            autn: (hidden << 80 | u128::from(amf) << 64 | self.macs(temp, sqn, amf) >> 64).to_be_bytes(),
            res: (second as u64).to_be_bytes(),
            ck: self.out(3, temp).to_be_bytes(),
            ik: self.out(4, temp).to_be_bytes(),
        }
    }

    /// The token by which a SIM tells its own sequence number.
    pub fn auts(&self, rand: &Block, sqn: u64) -> [u8; 14] {
        let temp = self.temp(rand);
        let hidden = u128::from(sqn) ^ self.out(5, temp) >> 80;
        let [_, _, auts @ ..] = (hidden << 64 | u128::from(self.macs(temp, sqn, 0) as u64)).to_be_bytes();
        auts
    }

    /// The SIM's sequence number, if MAC-S is right.
    pub fn sqn_of_auts(&self, rand: &Block, auts: &[u8; 14]) -> Option<u64> {
        let sqn = sqn_at_start(auts) ^ (self.out(5, self.temp(rand)) >> 80) as u64;
        bool::from(self.auts(rand, sqn).ct_eq(auts)).then_some(sqn)
    }

    /// The network's sequence number, if MAC-A is right. This is the SIM's side.
    pub fn sqn_of_autn(&self, rand: &Block, autn: &Block) -> Option<u64> {
        let sqn = sqn_at_start(autn) ^ (self.out(2, self.temp(rand)) >> 80) as u64;
        (self.vector(rand, sqn, u16::from_be_bytes([autn[6], autn[7]])).autn == *autn).then_some(sqn)
    }
}

fn sqn_at_start(token: &[u8]) -> u64 {
    token[..6].iter().fold(0, |sqn, &byte| sqn << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Each set is its number, K, RAND, SQN, AMF, OP, OPc, f1, f1*, f2, f3, f4, f5 and f5*.
    fn assert_conforms(set: &str) {
        let cells: Vec<_> =
            set.split_whitespace().map(|cell| u128::from_str_radix(cell, 16).unwrap()).collect();
        let [_, k, rand, sqn, amf, op, opc, f1, f1_star, f2, f3, f4, f5, f5_star] = cells[..] else {
            panic!()
        };
        let [k, rand, op, opc, f3, f4] = [k, rand, op, opc, f3, f4].map(u128::to_be_bytes);
        let (milenage, sqn, amf) = (Milenage::new(&k, &opc), sqn as u64, amf as u16);
        let (vector, temp) = (milenage.vector(&rand, sqn, amf), milenage.temp(&rand));
        assert_eq!(Milenage::opc_of(&k, &op), opc);
        assert_eq!(
            u128::from_be_bytes(vector.autn),
            (u128::from(sqn) ^ f5) << 80 | u128::from(amf) << 64 | f1
        );
        assert_eq!((vector.res, vector.ck, vector.ik), ((f2 as u64).to_be_bytes(), f3, f4));
        assert_eq!(
            (milenage.macs(temp, sqn, amf) as u64, milenage.out(5, temp) >> 80),
            (f1_star as u64, f5_star)
        );
        assert_eq!(milenage.sqn_of_autn(&rand, &vector.autn), Some(sqn));
        let auts = milenage.auts(&rand, sqn);
        assert_eq!(milenage.sqn_of_auts(&rand, &auts), Some(sqn));
        for bit in 0..auts.len() * 8 {
            let mut forged = auts;
            forged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(milenage.sqn_of_auts(&rand, &forged), None);
        }
    }

    #[test]
    fn the_first_set_of_ts_35_208_comes_out() {
        assert_conforms(
            "1 465b5ce8b199b49faa5f0a2ee238a6bc 23553cbe9637a89d218ae64dae47bf35 ff9bb4d0b607 b9b9
            cdc202d5123e20f62b6d676ac72cb318 cd63cb71954a9f4e48a5994e37a02baf 4a9ffac354dfafb3 01cfaf9ec4e871e9
            a54211d5e3ba50bf b40ba9a3c58b2a05bbf0d987b21bf8cb f769bcd751044604127672711c6d3441
            aa689c648370 451e8beca43b",
        );
    }

    #[test]
    fn all_twenty_sets_come_out() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/milenage.tsv");
        let Ok(sets) = std::fs::read_to_string(path) else {
            return writeln!(std::io::stderr(), "SKIPPED, for want of ../shared/data: Milenage's sets")
                .unwrap();
        };
        assert_eq!(sets.lines().skip(1).map(assert_conforms).count(), 20);
    }
}
