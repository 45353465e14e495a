//! Arithmetic modulo the CRC32C polynomial, from which every constant of the kernels is derived.
//!
//! Polynomials are bit-reflected, as the CRC instruction has them: bit 31 is x^0.

use crate::Block;

const POLYNOMIAL: u32 = 0x82f6_3b78;

/// `value` times x^`bits`.
pub const fn shift(mut value: u32, mut bits: usize) -> u32 {
    while bits > 0 {
        value = (value >> 1) ^ if value & 1 == 1 { POLYNOMIAL } else { 0 };
        bits -= 1;
    }
    value
}

/// The checksum of a block of zeros. Any block's checksum is this XOR a linear function of the
/// block: its CRC with no initial value and no final inversion.
pub const ZERO_SUM: u32 = !shift(!0, 8 * size_of::<Block>());

/// The checksum of the XOR of blocks, from their own checksums.
#[inline]
pub fn sum_of_xor(sums: impl Iterator<Item = u32>) -> u32 {
    sums.fold(ZERO_SUM, |total, sum| total ^ sum ^ ZERO_SUM)
}
