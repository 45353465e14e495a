//! What NVMe hosts are told of an array or a volume, where SPDK's own answer is silent or wrong.
//!
//! The constants are byte offsets, under the names that the NVMe specifications give the fields.

use csraid_engine::BLOCK_SIZE;
use spdk::nvmf::{Identify, Page, Structure};

use super::thin::Thin;
use super::volume::Volume;

const NSFEAT: usize = 24;
const DLFEAT: usize = 33;
const NAWUN: usize = 34;
const NABSN: usize = 40;
const NABSPF: usize = 44;
const NOWS: usize = 72;
const NSATTR: usize = 99;
const INDEPENDENT_NSATTR: usize = 13;
const DMRSL: usize = 4;
const DMSL: usize = 8;

/// In `NSFEAT`: the namespace has atomic sizes of its own.
const NSABP: u8 = 1 << 1;
/// In `DLFEAT`. Its bit for Write Zeroes with Deallocate stays clear, since SPDK refuses that.
const READS_ZEROS: u8 = 1;
/// A discard of any size works. This keeps one far from a host's time-out.
const DISCARD_BYTES: u32 = 1 << 30;

impl Identify for Volume {
    fn amend(&self, structure: Structure, page: &mut Page) {
        amend(structure, page, self.block_size, self.is_read_only(), READS_ZEROS);
    }
}

impl Identify for Thin {
    /// Blocks that a volume shares with a snapshot stay as they are when they are discarded.
    fn amend(&self, structure: Structure, page: &mut Page) {
        amend(
            structure,
            page,
            self.array.block_size,
            self.is_snapshot || self.array.is_read_only(),
            0,
        );
    }
}

fn amend(
    structure: Structure,
    page: &mut Page,
    block_size: usize,
    is_read_only: bool,
    discarded: u8,
) {
    match structure {
        Structure::Namespace { max_transfer } => {
            match (BLOCK_SIZE / block_size - 1) as u8 {
                // That leaves the controller's one block, below which NVMe cannot go.
                0 => page[NSFEAT] &= !NSABP,
                // Linux shows no physical block that is larger than the atomic one.
                more => [NAWUN, NABSN, NABSPF].into_iter().for_each(|at| page[at] = more),
            }
            page[DLFEAT] = discarded;
            page[NSATTR] |= u8::from(is_read_only);
            // The optimal write is a stripe, unless no command can be that long.
            let stripe = u16::from_le_bytes([page[NOWS], page[NOWS + 1]]);
            let most = u16::try_from(max_transfer / block_size as u64 - 1).unwrap_or(u16::MAX);
            page[NOWS..][..2].copy_from_slice(&stripe.min(most).to_le_bytes());
        }
        Structure::IndependentNamespace => {
            page[INDEPENDENT_NSATTR] |= u8::from(is_read_only);
        }
        Structure::NvmController => {
            // SPDK states a subsystem's `max_discard_size_kib` as if blocks had 512 bytes.
            let sectors = u32::from_le_bytes(std::array::from_fn(|at| page[DMRSL + at]));
            let size = block_size as u32;
            let blocks =
                if sectors == 0 { DISCARD_BYTES / size } else { (sectors / (size / 512)).max(1) };
            page[DMRSL..][..4].copy_from_slice(&blocks.to_le_bytes());
            page[DMSL..][..8].copy_from_slice(&u64::from(blocks).to_le_bytes());
        }
    }
}
