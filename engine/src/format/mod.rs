//! What is on a member. `docs/format.md` describes the same, byte by byte.
//!
//! Every parser here takes bytes that may be anything, and answers without panicking.

#[cfg(feature = "testing")]
pub mod fuzz;
pub mod geometry;
pub mod layout;
pub mod node;
pub mod probe;
pub mod record;
pub mod root;
pub mod superblock;

use bytes::BufMut;
use uuid::Uuid;

use crate::Block;

/// The kinds of metadata block. Each has its magic in bytes 4 to 7, after its CRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Superblock,
    Root,
    Index,
    Page,
    Record,
}

const BODY: usize = 8;

impl Kind {
    fn magic(self) -> &'static [u8; 4] {
        match self {
            Self::Superblock => b"CSRS",
            Self::Root => b"CSRR",
            Self::Index => b"CSRI",
            Self::Page => b"CSRC",
            Self::Record => b"CSRJ",
        }
    }

    fn marks(self, block: &Block) -> bool {
        block[4..BODY] == *self.magic()
    }
}

/// Where a metadata block belongs. Its CRC covers this, so that it validates nowhere else.
#[derive(Clone, Copy, Debug)]
pub struct Seal {
    pub array: Uuid,
    pub kind: Kind,
    pub position: u64,
}

impl Seal {
    fn crc(self, block: &Block) -> u32 {
        let mut seed = [0; 24];
        seed[..16].copy_from_slice(self.array.as_bytes());
        seed[16..].copy_from_slice(&self.position.to_le_bytes());
        crc32c::crc32c_append(crc32c::crc32c(&seed), &block[4..])
    }

    /// Makes `block` out of what `body` writes, padded with zeros. Returns its CRC.
    fn write(self, block: &mut Block, body: impl FnOnce(&mut &mut [u8])) -> u32 {
        let mut out = &mut block[4..];
        out.put_slice(self.kind.magic());
        body(&mut out);
        out.fill(0);
        let crc = self.crc(block);
        block[..4].copy_from_slice(&crc.to_le_bytes());
        crc
    }

    /// The body of `block`, if it is intact and belongs here.
    fn open(self, block: &Block) -> Option<&[u8]> {
        (self.kind.marks(block) && stored_crc(block) == self.crc(block)).then(|| &block[BODY..])
    }
}

fn stored_crc(block: &Block) -> u32 {
    u32::from_le_bytes([block[0], block[1], block[2], block[3]])
}
