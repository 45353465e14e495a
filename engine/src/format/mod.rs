//! What is on a member. `docs/format.md` describes the same, byte by byte.
//!
//! Every parser here takes bytes that may be anything, and answers without panicking.

pub mod digest;
pub mod entry;
#[cfg(feature = "testing")]
pub mod fuzz;
pub mod geometry;
pub mod inline;
pub mod layout;
pub mod lease;
pub mod log;
pub mod migration;
pub mod node;
pub mod probe;
pub mod record;
pub mod reservations;
pub mod root;
pub mod superblock;

use bytes::BufMut;
use uuid::Uuid;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{BLOCK_SIZE, Block, simd};

/// The kinds of metadata block. Each has its magic in bytes 4 to 7, after its CRC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Superblock,
    Root,
    Index,
    Page,
    Log,
    Record,
    Lease,
    Reservations,
    /// A data block that carries its own checksum.
    Inline,
}

/// Where a metadata block's own fields begin.
const BODY: usize = 8;

/// Checks at compile time that each field lies at the offset in its block that the format gives.
macro_rules! assert_offsets {
    ($layout:ty { $($field:ident: $offset:literal),+ $(,)? } ends at $end:literal) => {
        const _: () = {
            $(assert!(crate::format::BODY + std::mem::offset_of!($layout, $field) == $offset);)+
            assert!(crate::format::BODY + size_of::<$layout>() == $end);
        };
    };
}
use assert_offsets;

/// The body of `block` as a fixed layout, whether or not it is intact.
fn layout_of<T: FromBytes + KnownLayout + Immutable + Unaligned>(block: &Block) -> &T {
    const { assert!(BODY + size_of::<T>() <= BLOCK_SIZE) };
    let Ok((layout, _)) = T::ref_from_prefix(&block[BODY..]) else { unreachable!("it fits") };
    layout
}

impl Kind {
    fn magic(self) -> &'static [u8; 4] {
        match self {
            Self::Superblock => b"CSRS",
            Self::Root => b"CSRR",
            Self::Index => b"CSRI",
            Self::Page => b"CSRC",
            Self::Log => b"CSRL",
            Self::Record => b"CSRJ",
            Self::Lease => b"CSRO",
            Self::Reservations => b"CSRV",
            Self::Inline => b"CSRD",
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
    fn seed(self) -> [u8; 24] {
        let mut seed = [0; 24];
        seed[..16].copy_from_slice(self.array.as_bytes());
        seed[16..].copy_from_slice(&self.position.to_le_bytes());
        seed
    }

    fn crc(self, block: &Block) -> u32 {
        simd::crc32c_of_body(crc32c::crc32c(&self.seed()), block)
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

    /// Makes `block` out of a fixed layout.
    fn write_layout<T: IntoBytes + Immutable>(self, block: &mut Block, layout: &T) {
        const { assert!(BODY + size_of::<T>() <= BLOCK_SIZE) };
        self.write(block, |out| out.put_slice(layout.as_bytes()));
    }

    /// The body of `block`, if it is intact and belongs here.
    fn open(self, block: &Block) -> Option<&[u8]> {
        (self.kind.marks(block) && stored_crc(block) == self.crc(block)).then(|| &block[BODY..])
    }
}

fn stored_crc(block: &Block) -> u32 {
    u32::from_le_bytes([block[0], block[1], block[2], block[3]])
}
