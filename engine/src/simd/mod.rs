//! The data checksum: CRC32C over a block with the bytes of each 64-bit word reversed.

use crate::Block;

/// The name of the instruction set in use.
pub fn name() -> &'static str {
    "portable"
}

/// The data checksum of a block.
pub fn checksum(block: &Block) -> u32 {
    let mut swapped = *block;
    swapped.chunks_exact_mut(8).for_each(<[u8]>::reverse);
    crc32c::crc32c(&swapped)
}

/// Copies a block and returns the checksum of the copy. Each byte of `from` is read once, so the
/// result matches `to` even if a host is changing `from`.
pub fn copy_and_checksum(to: &mut Block, from: &Block) -> u32 {
    *to = *from;
    checksum(to)
}
