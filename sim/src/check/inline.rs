//! The checker's reading of inline blocks, with its own LZ4 decoder, and data that tries them.

use csraid_engine::{BLOCK_SIZE, Block, Checksum};
use fastrand::Rng;

use crate::check::arithmetic::digest;
use crate::media::{Content, Shared};
use crate::world::Scene;

/// The first word of such a block's entry.
pub const INLINE: u32 = 2;
const MAGIC: &[u8; 4] = b"CSRD";

pub fn has_magic(block: &Block) -> bool {
    block[4..8] == *MAGIC
}

/// How a host's block is stored if it does not compress.
pub fn plain_form(block: &Block) -> Block {
    let mut stored = *block;
    if has_magic(block) {
        stored[4..8].copy_from_slice(&MAGIC.map(|byte| !byte));
    }
    stored
}

/// A length of LZ4's, which goes on in further bytes if its four bits are all ones.
fn length(nibble: u8, input: &mut impl Iterator<Item = u8>) -> Option<usize> {
    let (mut length, mut goes_on) = (usize::from(nibble), nibble == 15);
    while goes_on {
        let byte = input.next()?;
        (length, goes_on) = (length + usize::from(byte), byte == 255);
    }
    Some(length)
}

fn decompress(bytes: &[u8]) -> Option<Vec<u8>> {
    let (mut input, mut out) = (bytes.iter().copied(), Vec::with_capacity(BLOCK_SIZE));
    loop {
        let token = input.next()?;
        for _ in 0..length(token >> 4, &mut input)? {
            out.push(input.next()?);
        }
        let Some(low) = input.next() else { return Some(out) };
        let back = usize::from(u16::from_le_bytes([low, input.next()?]));
        for _ in 0..4 + length(token & 15, &mut input)? {
            out.push(*out.get(out.len().checked_sub(back)?)?);
        }
    }
}

/// The host's block, if `stored` is an intact inline block of host block `block`.
pub fn contents(scene: &Scene, block: u64, stored: &Block) -> Option<Block> {
    scene.layout().name(stored, MAGIC, scene.uuid(), block)?;
    let length = usize::from(u16::from_le_bytes([stored[8], stored[9]]));
    decompress(stored[10..].get(..length)?)?.try_into().ok()
}

/// Noise that is an intact inline block of host block `block`, with other contents.
pub fn lookalike(scene: &Scene, block: u64, rng: &mut Rng) -> Shared {
    // One byte, 4,090 more of it, and the five literals that end every LZ4 block.
    let stream = [&[0x1f, rng.u8(..), 1, 0][..], &[255; 15], &[246, 0x50], b"false"].concat();
    let (function, rest): (Checksum, _) = (scene.layout().checksum, scene.layout().rest());
    let forged = Content::noise(rng).edited(|bytes| {
        let header = [MAGIC, &(stream.len() as u16).to_le_bytes()[..], &stream].concat();
        bytes[4..][..header.len()].copy_from_slice(&header);
        let seed = [scene.uuid().as_bytes(), &block.to_le_bytes()[..]].concat();
        let name = digest(function, &[&seed, &bytes[4..BLOCK_SIZE - rest]].concat());
        bytes[..4].copy_from_slice(&name[..4]);
        bytes[BLOCK_SIZE - rest..].copy_from_slice(&name[4..]);
    });
    assert!(contents(scene, block, &forged.bytes).is_some(), "it would pass for one");
    forged
}

/// Noise that compresses by about `bytes`.
pub fn compressible(bytes: usize, rng: &mut Rng) -> Shared {
    Content::noise(rng).edited(|block| block[..bytes].fill(rng.u8(..)))
}

/// What a host might write to `block` in place of `usual`, so that both forms come often.
pub fn host_data(scene: &Scene, block: u64, usual: Shared, rng: &mut Rng) -> Shared {
    match rng.u32(..16) {
        0..6 => compressible(rng.usize(100..BLOCK_SIZE - 16), rng),
        6 => compressible(rng.usize(24..70), rng),
        7 | 8 => lookalike(scene, block, rng),
        9 => Content::copy(&plain_form(&lookalike(scene, block, rng).bytes)),
        _ => usual,
    }
}
