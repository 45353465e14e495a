//! The parsers, opened to a fuzzer.

use super::digest::{Digest, StrongSeal};
use super::entry::Checks;
use super::layout::Layout;
use super::log::{self, LogBlock};
use super::node::{self, Node};
use super::record::{self, Item, PayloadArea, RecordBlock};
use super::root::{self, Root};
use super::superblock::{self, Superblock};
use crate::units::MemberBlock;
use crate::{Block, Checksum, Label};

/// A metadata block, with what its CRC is seeded with. For all but a record, `lane` is the shard.
#[derive(Clone, Copy, Debug)]
pub enum Structure {
    Superblock {
        at: u64,
    },
    Root {
        lane: usize,
    },
    /// A checksum block at level 0, an index block above.
    Node {
        lane: usize,
        level: u8,
        number: usize,
    },
    Log {
        lane: usize,
        sequence: u64,
    },
    Record {
        lane: usize,
        at: u64,
    },
}

fn seal(structure: Structure, checks: &Checks, block: &Block) -> StrongSeal {
    match structure {
        Structure::Superblock { at } => StrongSeal {
            seal: superblock::seal(block, MemberBlock(at)),
            checksum: Checksum::Crc32c,
        },
        Structure::Root { lane } => root::seal(checks, lane),
        Structure::Node { lane, level, number } => Node { shard: lane, level, number }.seal(checks),
        Structure::Log { lane, sequence } => log::seal(checks, lane, sequence),
        Structure::Record { at, .. } => record::seal(checks, MemberBlock(at)),
    }
}

/// Makes the seal of `block` valid for what it now holds.
pub fn reseal(structure: Structure, of: &Label, block: &mut Block) {
    seal(structure, &of.superblock.checks(), block).renew(block);
}

/// Parses `block` as far as the engine would. Returns whether it was accepted.
pub fn parse(structure: Structure, of: &Label, block: &Block) -> bool {
    let (checks, rows) = (&of.superblock.checks(), of.superblock.rows);
    let layout = of.superblock.layout();
    match structure {
        Structure::Superblock { at } => Superblock::decode(MemberBlock(at), block)
            .is_ok_and(|found| Layout::new(found.geometry).member_blocks_for(found.rows) > 0),
        Structure::Root { lane } => Root::decode(checks, lane, block).is_some(),
        Structure::Node { lane, level, number } => {
            let digest = Digest::stored_in(checks.checksum, block);
            std::hint::black_box(node::page_words(block));
            Node { shard: lane, level, number }.matches(checks, digest, block)
        }
        Structure::Log { lane, sequence } => LogBlock::decode(checks, lane, sequence, block)
            .is_some_and(|it| it.fits(layout.shard_pages(lane, rows), layout.page_words())),
        Structure::Record { lane, at } => {
            let part = RecordBlock::decode(checks, &layout, lane, MemberBlock(at), block);
            let items = part.and_then(|part| Item::decode_all(part.bytes, &layout, lane, rows));
            for item in items.iter().flatten() {
                let mut area = PayloadArea::new(lane, item.area);
                for change in &item.rows {
                    area.place(&layout, change, layout.rotation(change.row)).for_each(drop);
                }
            }
            items.is_some()
        }
    }
}
