//! One parity abstraction for every level.

use crate::Block;

/// A row's erasure code. Columns `0..data` hold data, and those after them parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// One parity column: the XOR of the data.
    Xor { data: usize },
    /// P and Q over GF(2^8) with polynomial 0x11d: Q is the sum of 2^column times the data.
    Pq { data: usize },
    /// One data column. Every other column is a copy of it, so there is one distinct parity.
    Mirror,
}

/// A block and the column that it belongs to.
#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub column: usize,
    pub block: &'a Block,
}

impl Code {
    /// Sets `out` (one block, or two for `Pq`) to the parity of `terms`, in one pass over them.
    ///
    /// A data term adds its share to each parity, and a parity term adds itself to its own, so
    /// old parity, old data and new data together give new parity. Columns may repeat, and there
    /// may be 0 to 66 terms. `term_sums` and `out_sums` get each block's data checksum.
    pub fn combine(
        self,
        _terms: &[Term<'_>],
        _out: &mut [&mut Block],
        _term_sums: &mut [u32],
        _out_sums: &mut [u32],
    ) {
        unimplemented!()
    }

    /// Rebuilds the data columns `wanted` (one, or two for `Pq`) into `out`, in that order.
    ///
    /// `known` holds exactly as many parity terms as there are wanted columns. A data column in
    /// neither list is zeros. `out_sums` gets the data checksum of each result.
    pub fn solve(
        self,
        _known: &[Term<'_>],
        _wanted: &[usize],
        _out: &mut [&mut Block],
        _out_sums: &mut [u32],
    ) {
        unimplemented!()
    }
}
