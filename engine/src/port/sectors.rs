//! Requests in 512-byte sectors, widened to the blocks that they touch.
//!
//! Padding stands in for the sectors that the host left out. A read fills it, so that whole blocks
//! are verified. For a write its contents mean nothing: the lane puts the block's own sectors there
//! (see `lane::write::sectors`).

use super::requests::{Extent, RequestId};
use crate::array::{Array, Margins};
use crate::buffer::{HostMemory, Pool};
use crate::units::HostBlock;
use crate::{BLOCK_SIZE, IoVec, Refusal, Request, SECTOR_SIZE};

const SECTORS: u64 = (BLOCK_SIZE / SECTOR_SIZE) as u64;

pub struct Padding {
    /// Two blocks for each request.
    pool: Pool,
    /// By request: the host's vectors, between the two paddings.
    vectors: Vec<Vec<IoVec>>,
}

/// The blocks that these sectors touch, and what they leave of the first and the last.
pub fn blocks_of(first: u64, sectors: u64) -> (HostBlock, u64, Margins) {
    // No array is so large, so a range that overflows is refused like any that is too long.
    let end = first.saturating_add(sectors);
    let margins =
        Margins { before: (first % SECTORS) as u8, after: (end.wrapping_neg() % SECTORS) as u8 };
    match sectors {
        0 => (HostBlock(first.div_ceil(SECTORS)), 0, Margins::NONE),
        _ => (HostBlock(first / SECTORS), end.div_ceil(SECTORS) - first / SECTORS, margins),
    }
}

impl Padding {
    pub fn new(array: &Array, depth: usize) -> Result<Self, Refusal> {
        Ok(Self { pool: Pool::new(&array.memory, 2 * depth)?, vectors: vec![Vec::new(); depth] })
    }

    /// `host` is the request's memory, if it has any. The extent's is valid for as long as that is,
    /// and `id` is not used again.
    pub fn widen(
        &mut self,
        id: RequestId,
        request: &Request,
        host: HostMemory,
    ) -> (Extent, Margins) {
        let (first, blocks, margins) = blocks_of(request.first_block, request.blocks);
        if margins == Margins::NONE || host.is_empty() {
            return (Extent { first, blocks, memory: host }, margins);
        }
        let padding = |side: usize, sectors: u8| {
            let base = self.pool.get(2 * id.index() + side).vector().base;
            (sectors > 0).then_some(IoVec { base, len: usize::from(sectors) * SECTOR_SIZE })
        };
        let vectors = &mut self.vectors[id.index()];
        vectors.clear();
        vectors.extend(padding(0, margins.before));
        vectors.extend(host.runs((request.blocks as usize).saturating_mul(SECTOR_SIZE)));
        vectors.extend(padding(1, margins.after));
        // SAFETY: the list and the padding are this request's until it finishes, and the port
        // outlasts it. The rest is the host's memory.
        let memory = unsafe { HostMemory::new(vectors.as_ptr(), vectors.len()) };
        (Extent { first, blocks, memory }, margins)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sectors_widen_to_the_blocks_that_they_touch() {
        let margins = |before, after| Margins { before, after };
        assert_eq!(blocks_of(16, 8), (HostBlock(2), 1, Margins::NONE));
        assert_eq!(blocks_of(17, 2), (HostBlock(2), 1, margins(1, 5)));
        assert_eq!(blocks_of(63, 8), (HostBlock(7), 2, margins(7, 1)));
        assert_eq!(blocks_of(63, 0), (HostBlock(8), 0, Margins::NONE));
        assert_eq!(blocks_of(9, u64::MAX).1, (1 << 61) - 1);
    }
}
