//! The stored forms of a data block, in an array with inline checksums.
//!
//! An *inline* block is the host's block compressed, and sealed with the array and its address, so it
//! proves itself with no entry. A block that does not compress by enough is stored *plain*. If it has
//! an inline block's magic, that is inverted, so nothing that a host writes can pass for one. Its
//! entry is the checksum of what the host wrote, which tells the two kinds of plain block apart.

use bytes::BufMut;
use lz4_flex::block::{compress_into, decompress_into, get_maximum_output_size};

use super::digest::rest_bytes;
use super::entry::{Checks, Entry};
use super::{BODY, Kind};
use crate::units::Row;
use crate::{BLOCK_SIZE, Block};

/// Where the compressed bytes begin, after their length.
const HEADER: usize = BODY + size_of::<u16>();

fn position(row: Row) -> u64 {
    if planted!(InlineAddressIgnored) { 0 } else { row.0 }
}

fn invert_magic(block: &mut Block) {
    block[4..BODY].iter_mut().for_each(|byte| *byte = !*byte);
}

/// Turns a host's block into what is to be stored in `row`, and returns its entry.
pub fn store(checks: &Checks, row: Row, block: &mut Block) -> Entry {
    let mut compressed = [0; get_maximum_output_size(BLOCK_SIZE)];
    let room = BLOCK_SIZE - HEADER - rest_bytes(checks.checksum);
    if let Some(length) = compress_into(block, &mut compressed).ok().filter(|&it| it <= room) {
        checks.seal(Kind::Inline, position(row)).write(block, |out| {
            out.put_u16_le(length as u16);
            out.put_slice(&compressed[..length]);
        });
        return Entry::INLINE;
    }
    let entry = checks.entry(block);
    if Kind::Inline.marks(block) && !planted!(InlineLookalikeStored) {
        reached!(LookalikeEscaped);
        invert_magic(block);
    }
    entry
}

/// Whether a block with this entry may be inline. A lost one may, since its page may have been lost.
pub fn may_be_inline(entry: Entry) -> bool {
    entry == Entry::INLINE || entry == Entry::LOST
}

/// Makes what must take the place of such a block before it is unwritten. Under the old entry, that
/// reads as zeros or stays lost.
pub fn make_erased(checks: &Checks, row: Row, old: Entry, block: &mut Block) {
    reached!(InlineErased);
    block.fill(0);
    if old == Entry::INLINE {
        store(checks, row, block);
    }
}

/// Fills `to` with the host's block, if `stored` is an intact inline block of `row`.
pub fn expand(checks: &Checks, row: Row, stored: &Block, to: &mut Block) -> bool {
    let unchecked =
        (planted!(InlineUnverified) && Kind::Inline.marks(stored)).then(|| &stored[BODY..]);
    let body = unchecked.or_else(|| checks.seal(Kind::Inline, position(row)).open(stored));
    let compressed = body.and_then(|body| {
        let (length, rest) = body.split_first_chunk()?;
        rest.get(..u16::from_le_bytes(*length).into())
    });
    compressed.is_some_and(|it| decompress_into(it, to).is_ok_and(|length| length == BLOCK_SIZE))
}

/// Fills `to` with the host's block, if `stored` is what `entry` asks for.
pub fn load(checks: &Checks, row: Row, entry: Entry, stored: &Block, to: &mut Block) -> bool {
    if may_be_inline(entry) {
        return expand(checks, row, stored, to);
    }
    *to = *stored;
    if checks.entry(to) == entry {
        return true;
    }
    invert_magic(to);
    Kind::Inline.marks(to) && checks.entry(to) == entry
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::Checksum;

    fn checks(checksum: Checksum) -> Checks {
        Checks { array: Uuid::from_u128(1), checksum, inline: true }
    }

    /// Noise, after that many zeros.
    fn noise(zeros: usize) -> Block {
        let mut block = [0; BLOCK_SIZE];
        fastrand::Rng::with_seed(1).fill(&mut block[zeros..]);
        block
    }

    /// Stores a block in row 5, and checks that it loads again.
    fn stored(checks: &Checks, host: &Block) -> (Entry, Block) {
        let (mut block, mut back) = (*host, [0xff; BLOCK_SIZE]);
        let entry = store(checks, Row(5), &mut block);
        assert!(load(checks, Row(5), entry, &block, &mut back) && back == *host);
        (entry, block)
    }

    #[test]
    fn a_block_goes_inline_once_it_compresses_by_a_few_bytes() {
        for checksum in Checksum::ALL {
            let is_inline =
                |&zeros: &usize| stored(&checks(checksum), &noise(zeros)).0 == Entry::INLINE;
            let inline: Vec<_> = (0..100).filter(is_inline).collect();
            assert_eq!(inline, (inline[0]..100).collect::<Vec<_>>());
            assert!((checksum.bytes()..checksum.bytes() + 32).contains(&inline[0]), "{inline:?}");
        }
    }

    #[test]
    fn an_inline_block_is_good_only_whole_and_in_its_own_place() {
        for checks in Checksum::ALL.map(checks) {
            let ((_, block), to) = (stored(&checks, &noise(4000)), &mut [0; BLOCK_SIZE]);
            assert!(!expand(&checks, Row(6), &block, to));
            assert!(!expand(&Checks { array: Uuid::from_u128(2), ..checks }, Row(5), &block, to));
            for at in (0..16).chain([2000, BLOCK_SIZE - 1]) {
                let mut rotten = block;
                rotten[at] ^= 1;
                assert!(!expand(&checks, Row(5), &rotten, to));
            }
        }
    }

    #[test]
    fn a_host_cannot_write_an_inline_block_or_the_form_that_stands_for_one() {
        for checks in Checksum::ALL.map(checks) {
            let (mut forged, to) = (noise(0), &mut [0; BLOCK_SIZE]);
            forged[..64].copy_from_slice(&stored(&checks, &[7; BLOCK_SIZE]).1[..64]);
            forged[40..64].copy_from_slice(&noise(0)[..24]);
            checks.seal(Kind::Inline, 5).renew(&mut forged);
            assert!(expand(&checks, Row(5), &forged, to));
            let (entry, escaped) = stored(&checks, &forged);
            assert!(entry != Entry::INLINE && !expand(&checks, Row(5), &escaped, to));
            assert_eq!(stored(&checks, &escaped).1, escaped);
        }
    }

    #[test]
    fn a_sealed_block_that_does_not_expand_to_one_block_is_bad() {
        let (checks, rng) = (checks(Checksum::Crc32c), &mut fastrand::Rng::with_seed(2));
        let (_, good) = stored(&checks, &[7; BLOCK_SIZE]);
        for length in [0, 1, 20, 4086, 4087, u16::MAX] {
            for mut block in [good, noise(rng.usize(..64))] {
                block[4..BODY].copy_from_slice(&good[4..BODY]);
                block[BODY..HEADER].copy_from_slice(&length.to_le_bytes());
                checks.seal(Kind::Inline, 5).renew(&mut block);
                assert!(!expand(&checks, Row(5), &block, &mut [0; BLOCK_SIZE]), "{length}");
            }
        }
    }

    #[test]
    fn no_forged_block_panics() {
        for checks in Checksum::ALL.map(checks) {
            crate::mutations::fuzz(&stored(&checks, &noise(4000)).1, 140, |bytes| {
                let mut block: Block = bytes.try_into().unwrap();
                checks.seal(Kind::Inline, 5).renew(&mut block);
                expand(&checks, Row(5), &block, &mut [0; BLOCK_SIZE])
            });
        }
    }
}
