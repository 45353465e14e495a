//! A set of chunk numbers, kept as runs.

use std::ops::Range;

/// The runs are in order, and neither touch nor are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chunks(Vec<Range<u64>>);

impl FromIterator<Range<u64>> for Chunks {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(runs: I) -> Self {
        let mut runs: Vec<_> = runs.into_iter().filter(|run| !run.is_empty()).collect();
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, run| {
            let touches = next.start <= run.end;
            if touches {
                run.end = run.end.max(next.end);
            }
            touches
        });
        Self(runs)
    }
}

impl Chunks {
    pub fn len(&self) -> u64 {
        self.0.iter().map(|run| run.end - run.start).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, chunk: u64) -> bool {
        self.0.iter().any(|run| run.contains(&chunk))
    }

    pub fn iter(&self) -> impl Iterator<Item = u64> {
        self.0.iter().cloned().flatten()
    }

    pub fn and(&self, other: &Self) -> Self {
        let common = |a: &Range<u64>, b: &Range<u64>| a.start.max(b.start)..a.end.min(b.end);
        self.0.iter().flat_map(|a| other.0.iter().map(move |b| common(a, b))).collect()
    }

    pub fn or(&self, other: &Self) -> Self {
        self.0.iter().chain(&other.0).cloned().collect()
    }

    pub fn without(&self, other: &Self) -> Self {
        let starts = [0].into_iter().chain(other.0.iter().map(|run| run.end));
        let ends = other.0.iter().map(|run| run.start).chain([u64::MAX]);
        self.and(&starts.zip(ends).map(|(start, end)| start..end).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_word_of_bits() {
        let bits = |set: &Chunks| set.iter().map(|chunk| 1u64 << chunk).sum::<u64>();
        for seed in 0..500 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let [(a, x), (b, y)] = [(); 2].map(|()| {
                let runs: Vec<_> =
                    (0..rng.u32(..6)).map(|_| rng.u64(..40)..rng.u64(..40)).collect();
                let word = runs.iter().cloned().flatten().fold(0, |word, it| word | 1u64 << it);
                (runs.into_iter().collect::<Chunks>(), word)
            });
            let found = [&a, &a.and(&b), &a.or(&b), &a.without(&b)].map(bits);
            assert_eq!(found, [x, x & y, x | y, x & !y], "seed {seed}");
            assert_eq!(a.len(), u64::from(x.count_ones()), "seed {seed}");
            assert!((0..40).all(|it| a.contains(it) == (x >> it & 1 == 1)), "seed {seed}");
        }
    }
}
