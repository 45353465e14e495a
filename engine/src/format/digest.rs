//! The checksum functions, and seals that are as strong as an array's own.
//!
//! A digest's first four bytes go wherever the default function has its CRC. The others are its
//! *rest*, which the default does not have, so its blocks are as if there were no choice.

use bytes::BufMut;
use sha2::{Digest as _, Sha256};
use twox_hash::XxHash3_64;
use zerocopy::{Immutable, IntoBytes};

use super::{BODY, Seal};
use crate::{BLOCK_SIZE, Block, Checksum};

/// The size of the longest digest, and of the longest rest.
pub const MOST_BYTES: usize = Checksum::Sha256.bytes();
pub const MOST_REST: usize = MOST_BYTES - 4;

/// The value of any of the functions, padded with zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub [u8; MOST_BYTES]);

/// The size of a function's rest.
pub const fn rest_bytes(checksum: Checksum) -> usize {
    checksum.bytes() - 4
}

impl Digest {
    pub fn new(first: u32, rest: &[u8]) -> Self {
        let mut bytes = [0; MOST_BYTES];
        bytes[..4].copy_from_slice(&first.to_le_bytes());
        if !rest.is_empty() {
            bytes[4..][..rest.len()].copy_from_slice(rest);
        }
        Self(bytes)
    }

    pub fn of(checksum: Checksum, bytes: &[u8]) -> Self {
        match checksum {
            Checksum::Crc32c => Self::new(crc32c::crc32c(bytes), &[]),
            Checksum::Xxh3 => {
                let hash = XxHash3_64::oneshot(bytes);
                Self::new(hash as u32, &hash.to_le_bytes()[4..])
            }
            Checksum::Sha256 => Self(Sha256::digest(bytes).into()),
        }
    }

    /// The one that a block says it is sealed with.
    pub fn stored_in(checksum: Checksum, block: &Block) -> Self {
        Self::new(super::stored_crc(block), &block[BLOCK_SIZE - rest_bytes(checksum)..])
    }

    pub fn first(&self) -> u32 {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }

    pub fn rest(&self, checksum: Checksum) -> &[u8] {
        &self.0[4..checksum.bytes()]
    }
}

/// The seal of a block that holds entries, or names one that does. The rest ends the block.
#[derive(Clone, Copy, Debug)]
pub struct StrongSeal {
    pub seal: Seal,
    pub checksum: Checksum,
}

impl StrongSeal {
    /// Where the body ends.
    fn end(self) -> usize {
        BLOCK_SIZE - rest_bytes(self.checksum)
    }

    fn digest(self, block: &Block) -> Digest {
        if self.checksum == Checksum::Crc32c {
            return Digest::new(self.seal.crc(block), &[]);
        }
        self.long_digest(block)
    }

    #[inline(never)]
    fn long_digest(self, block: &Block) -> Digest {
        let (seed, sealed) = (self.seal.seed(), &block[4..self.end()]);
        let mut message = [0; BLOCK_SIZE + 20];
        let message = &mut message[..seed.len() + sealed.len()];
        message[..seed.len()].copy_from_slice(&seed);
        message[seed.len()..].copy_from_slice(sealed);
        Digest::of(self.checksum, message)
    }

    /// Makes the digest in `block` right for what it holds.
    pub fn renew(self, block: &mut Block) -> Digest {
        let digest = self.digest(block);
        block[..4].copy_from_slice(&digest.0[..4]);
        block[self.end()..].copy_from_slice(digest.rest(self.checksum));
        digest
    }

    /// Makes `block` out of what `body` writes, padded with zeros.
    pub fn write(self, block: &mut Block, body: impl FnOnce(&mut &mut [u8])) -> Digest {
        let mut out = &mut block[4..self.end()];
        out.put_slice(self.seal.kind.magic());
        body(&mut out);
        out.fill(0);
        self.renew(block)
    }

    /// Makes `block` out of a fixed layout, which leaves room for any rest.
    pub fn write_layout<T: IntoBytes + Immutable>(self, block: &mut Block, layout: &T) -> Digest {
        const { assert!(BODY + size_of::<T>() + MOST_REST <= BLOCK_SIZE) };
        self.write(block, |out| out.put_slice(layout.as_bytes()))
    }

    /// The body of `block`, if it is intact and belongs here.
    pub fn open(self, block: &Block) -> Option<&[u8]> {
        let is_intact = || Digest::stored_in(self.checksum, block) == self.digest(block);
        (self.seal.kind.marks(block) && is_intact()).then(|| &block[BODY..self.end()])
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::format::Kind;

    #[test]
    fn published_values() {
        assert_eq!(Digest::of(Checksum::Crc32c, b"123456789").first(), 0xe306_9283);
        let xxh3 = Digest::of(Checksum::Xxh3, b"");
        assert_eq!(xxh3.0[..8], 0x2d06_8005_38d3_94c2_u64.to_le_bytes());
        let sha256 = Digest::of(Checksum::Sha256, b"abc").0;
        assert_eq!([sha256[0], sha256[1], sha256[30], sha256[31]], [0xba, 0x78, 0x15, 0xad]);
    }

    #[test]
    fn a_seal_covers_every_byte_and_only_the_default_misses_a_multiple_of_its_polynomial() {
        for checksum in Checksum::ALL {
            let seal = Seal { array: Uuid::from_u128(1), kind: Kind::Page, position: 2 };
            let (strong, mut block) = (StrongSeal { seal, checksum }, [0xff; BLOCK_SIZE]);
            let digest = strong.write(&mut block, |out| out.put_u8(7));
            assert_eq!(Digest::stored_in(checksum, &block), digest);
            assert_eq!(strong.open(&block).map(|body| body[0]), Some(7));
            let opens_with = |at: usize, damage: &[u8]| {
                let mut block = block;
                block[at..].iter_mut().zip(damage).for_each(|(byte, bits)| *byte ^= bits);
                strong.open(&block).is_some()
            };
            assert!((0..64).chain(4032..BLOCK_SIZE).all(|at| !opens_with(at, &[1])), "{checksum}");
            let polynomial = [0xf1, 0x76, 0xec, 0x05, 0x01];
            assert_eq!(opens_with(100, &polynomial), checksum == Checksum::Crc32c);
            let elsewhere = StrongSeal { seal: Seal { position: 3, ..seal }, checksum };
            assert!(elsewhere.open(&block).is_none());
        }
    }
}
