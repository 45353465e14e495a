//! Identities for arrays, members, views and rebuilds.

use std::cell::Cell;

use uuid::Uuid;

/// Distinct starts have distinct entropy, which this only spreads out.
pub struct Random(Cell<u128>);

impl Random {
    pub fn new(entropy: u128) -> Self {
        Self(Cell::new(entropy))
    }

    /// Never zero.
    pub fn id(&self) -> u64 {
        const MULTIPLIER: u128 = 0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645;
        let next = self.0.get().wrapping_mul(MULTIPLIER).wrapping_add(MULTIPLIER >> 64 | 1);
        self.0.set(next);
        let mixed = (next ^ next >> 64).wrapping_mul(MULTIPLIER);
        (mixed >> 64) as u64 | 1
    }

    pub fn uuid(&self) -> Uuid {
        let bits = u128::from(self.id()) << 64 | u128::from(self.id());
        uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn starts_with_neighbouring_entropy_share_no_identity() {
        let ids = |entropy| {
            let random = Random::new(entropy);
            (0..100).map(move |_| random.id())
        };
        let all: BTreeSet<_> = (0..100).flat_map(ids).collect();
        assert!(all.len() == 10_000 && !all.contains(&0));
    }
}
