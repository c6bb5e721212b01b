//! A Bloom filter over the positions in a run, so that a look-up need not read the runs that lack its chunk.

const BITS_PER_POSITION: usize = 12;

/// Wrong about one absent position in a hundred, and never about a present one.
pub(super) struct Filter(Vec<u64>);

impl Filter {
    /// A filter with room for `count` positions.
    pub(super) fn of(count: usize, positions: impl IntoIterator<Item = u64>) -> Self {
        let mut filter = Filter(vec![0; count * BITS_PER_POSITION / 64 + 1]);
        for position in positions {
            let (word, mask) = filter.place(position);
            filter.0[word] |= mask;
        }
        filter
    }

    pub(super) fn may_hold(&self, position: u64) -> bool {
        let (word, mask) = self.place(position);
        self.0[word] & mask == mask
    }

    /// A position is a hash already. Its top bits name the group, of which a drive may have few, so they go unused.
    fn place(&self, position: u64) -> (usize, u64) {
        let mask = (0..4).fold(0, |mask, at| mask | 1 << (position >> (6 * at) & 63));
        (((position >> 24 & 0xff_ffff) as usize * self.0.len()) >> 24, mask)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_every_position_and_turns_away_most_others_even_within_one_group() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut in_one_group = |count| (0..count).map(|_| random.u64(..) >> 16).collect::<Vec<_>>();
        let (present, absent) = (in_one_group(5000), in_one_group(5000));
        let filter = Filter::of(present.len(), present.iter().copied());
        assert!(present.iter().all(|&position| filter.may_hold(position)));
        assert!(absent.iter().filter(|&&position| filter.may_hold(position)).count() < 100);
    }
}
