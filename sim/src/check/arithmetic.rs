//! The checker's own CRC32C and GF(2^8), written from their definitions, and the other
//! functions from other libraries than the engine's.

use csraid_engine::{BLOCK_SIZE, Block, Checksum};

/// Castagnoli's polynomial, lowest power first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

fn bit_by_bit(mut state: u32, bytes: &[u8]) -> u32 {
    for &byte in bytes {
        state ^= u32::from(byte);
        for _ in 0..8 {
            state = (state >> 1) ^ (POLYNOMIAL * (state & 1));
        }
    }
    state
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn by_instruction(state: u32, bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks();
    let mut state = u64::from(state);
    for word in words {
        state = std::arch::x86_64::_mm_crc32_u64(state, u64::from_le_bytes(*word));
    }
    rest.iter().fold(state as u32, |state, &byte| std::arch::x86_64::_mm_crc32_u8(state, byte))
}

/// The CRC32C of whatever had the CRC32C `so_far`, followed by `bytes`.
pub fn crc32c(so_far: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        // SAFETY: the processor has the instruction.
        return !unsafe { by_instruction(!so_far, bytes) };
    }
    !bit_by_bit(!so_far, bytes)
}

/// What to XOR into the last four bytes of a message, to XOR its CRC32C with `change`.
pub fn pad_to_crc(change: u32) -> u32 {
    (0..32).fold(change, |state, _| (state ^ (POLYNOMIAL * (state >> 31))) << 1 | state >> 31)
}

/// CRC32C over the block with the bytes of each 64-bit word reversed.
pub fn data_checksum(block: &Block) -> u32 {
    let mut reversed = *block;
    for word in reversed.as_chunks_mut().0 {
        *word = u64::from_be_bytes(*word).to_le_bytes();
    }
    crc32c(0, &reversed)
}

/// A function's value, as it is stored.
pub fn digest(function: Checksum, bytes: &[u8]) -> Vec<u8> {
    match function {
        Checksum::Crc32c => crc32c(0, bytes).to_le_bytes().to_vec(),
        Checksum::Xxh3 => xxhash_rust::xxh3::xxh3_64(bytes).to_le_bytes().to_vec(),
        Checksum::Sha256 => hmac_sha256::Hash::hash(bytes).to_vec(),
    }
}

/// A block's checksum, in words of four bytes.
pub fn block_checksum(function: Checksum, block: &Block) -> Vec<u32> {
    if function == Checksum::Crc32c {
        return vec![data_checksum(block)];
    }
    digest(function, block).as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect()
}

/// Changes some of the 257 bytes from `at` on, and neither the block's CRC32C nor its default data
/// checksum. The change is the polynomial's 64th power, which has its terms a word apart.
pub fn spoil_past_crc(block: &mut Block, at: usize) {
    let terms = u64::from(POLYNOMIAL) << 1 | 1;
    (0..=32).for_each(|term| block[at + 8 * term] ^= (terms >> term & 1) as u8);
}

/// P, the sum of a row's blocks; or Q, the sum of each times 2 to the power of its column, modulo
/// x^8 + x^4 + x^3 + x^2 + 1. `None` counts as zeros.
pub fn syndrome(columns: &[Option<&Block>], weighted: bool) -> Block {
    let mut sum = [0; BLOCK_SIZE];
    for column in columns.iter().rev() {
        if weighted {
            sum.iter_mut()
                .for_each(|byte| *byte = (*byte << 1) ^ (((*byte as i8) >> 7) as u8 & 0x1d));
        }
        if let Some(block) = column {
            sum.iter_mut().zip(*block).for_each(|(to, from)| *to ^= from);
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn published_values() {
        assert_eq!(crc32c(0, b"123456789"), 0xe306_9283);
        assert_eq!(crc32c(crc32c(0, b"1234"), b"56789"), !bit_by_bit(!0, b"123456789"));
        assert_eq!(data_checksum(&std::array::from_fn(|i| i as u8)), 0x930e_c712);
    }

    #[test]
    fn damage_past_the_crc_shows_only_in_the_other_functions() {
        let before: Block = std::array::from_fn(|i| i as u8);
        let mut after = before;
        spoil_past_crc(&mut after, 101);
        assert_eq!(crc32c(0, &before), crc32c(0, &after));
        let is_seen = |it| block_checksum(it, &before) != block_checksum(it, &after);
        assert_eq!(Checksum::ALL.map(is_seen), [false, true, true]);
    }

    #[test]
    fn q_weighs_a_column_by_a_power_of_two() {
        let mut columns = [None; 9];
        columns[1] = Some(&[1; BLOCK_SIZE]);
        columns[8] = Some(&[1; BLOCK_SIZE]);
        assert_eq!(syndrome(&columns, true)[0], 0x02 ^ 0x1d);
        assert_eq!(syndrome(&columns, false)[0], 0);
    }
}
