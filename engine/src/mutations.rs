//! Seeded damage to a good input, for the unit tests of parsers. The module's tests use it too.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

/// Gives `is_taken` many copies of `good`, each changed here and there in its first `reach` bytes.
/// It must not panic, and must take some and refuse some. `CSRAID_SEED` chooses other changes.
pub fn fuzz(good: &[u8], reach: usize, mut is_taken: impl FnMut(Vec<u8>) -> bool) {
    const MUTANTS: u64 = 3000;
    let first = std::env::var("CSRAID_SEED").map_or(0, |it| it.parse().expect("a number"));
    let mut taken = 0;
    for seed in first..first + MUTANTS {
        let (mut bytes, rng) = (good.to_vec(), &mut Rng::with_seed(seed));
        for _ in 0..rng.u32(1..4) {
            let at = rng.usize(..reach);
            let field = &mut bytes[at..reach.min(at + (1 << rng.u32(..4)))];
            match rng.u32(..5) {
                0 => field.fill(0),
                1 => field.fill(0xff),
                2 => rng.fill(field),
                3 => field[0] ^= 1 << rng.u32(..8),
                _ => field[0] = field[0].wrapping_add_signed(rng.i8(-2..=2)),
            }
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| is_taken(bytes)));
        taken += u64::from(outcome.unwrap_or_else(|_| panic!("CSRAID_SEED={seed} repeats that")));
    }
    assert!((1..MUTANTS).contains(&taken), "{taken} of {MUTANTS} are taken");
}
