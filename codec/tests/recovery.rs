//! Any `k` shards give back every row and every other shard.

use tomos_codec::{Code, Codec, Decoder, Encoder, Error, Layout, Reprojection};

/// Fills output buffers, so that a byte left unwritten shows.
const STALE: u8 = 0xa5;

struct Stripe {
    code: Code,
    len: usize,
    rows: Vec<Vec<u8>>,
    shards: Vec<Vec<u8>>,
}

fn slices(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

impl Stripe {
    fn random(codec: Codec, k: usize, m: usize, len: usize, rng: &mut fastrand::Rng) -> Stripe {
        let layout = Layout::new(k, m).unwrap();
        let code = Code::new(codec, layout);
        let row_len = code.row_len(len);
        let mut bytes = vec![0; k * row_len];
        rng.fill(&mut bytes[..len]);
        let rows: Vec<_> = (0..k).map(|row| bytes[row * row_len..][..row_len].to_vec()).collect();
        let mut shards = if codec.is_systematic() { rows.clone() } else { Vec::new() };
        let plain = shards.len();
        shards.extend((plain..k + m).map(|shard| vec![STALE; code.shard_len(shard, len)]));
        Encoder::new(codec, layout).encode(&bytes, &mut slices(&mut shards[plain..]));
        Stripe { code, len, rows, shards }
    }

    fn check_decoding(&self, decoder: &mut Decoder, have: &[usize]) {
        let shards: Vec<&[u8]> = have.iter().map(|&shard| &self.shards[shard][..]).collect();
        let mut rows = vec![vec![STALE; self.code.row_len(self.len)]; decoder.lost_rows().len()];
        decoder.decode(&shards, &mut slices(&mut rows));
        for row in 0..self.code.k() {
            match decoder.lost_rows().binary_search(&row) {
                Ok(i) => {
                    assert!(rows[i] == self.rows[row], "{:?}, {} bytes, row {row} from {have:?}", self.code, self.len)
                }
                Err(_) => assert!(self.code.codec().is_systematic() && have.contains(&row)),
            }
        }
    }

    fn reproject(&self, survivors: &[usize], contributors: &[usize], target: usize) -> Result<Vec<u8>, Error> {
        let plan = Reprojection::new(self.code, survivors, target)?;
        let mut sum = vec![0; plan.sum_len(self.len)];
        for &shard in contributors.iter().rev() {
            plan.contribute(shard, &self.shards[shard], self.len, &mut sum);
        }
        let mut rebuilt = vec![STALE; self.code.shard_len(target, self.len)];
        plan.finish(&mut sum, self.len, &mut rebuilt).map(|()| rebuilt)
    }

    fn check_reprojection(&self, survivors: &[usize], target: usize) {
        let right = self.reproject(survivors, survivors, target).as_ref() == Ok(&self.shards[target]);
        assert!(right, "{:?}, {} bytes, shard {target} from {survivors:?}", self.code, self.len);
    }
}

fn subsets(width: usize, k: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << width).filter(move |mask| mask.count_ones() as usize == k);
    masks.map(move |mask| (0..width).filter(|shard| mask >> shard & 1 == 1).collect())
}

const USUAL_LAYOUTS: [(usize, usize); 4] = [(2, 1), (4, 2), (6, 3), (8, 4)];

#[test]
fn every_loss_pattern_of_the_usual_layouts_decodes() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for codec in Codec::ALL {
        for (k, m) in USUAL_LAYOUTS {
            let stripes = [4096, 0, 1, 70_001, 700, 8192, 20_000].map(|len| Stripe::random(codec, k, m, len, rng));
            for have in subsets(k + m, k) {
                let mut decoder = Decoder::new(stripes[0].code, &have).unwrap();
                stripes.iter().for_each(|stripe| stripe.check_decoding(&mut decoder, &have));
            }
        }
    }
}

#[test]
fn every_reprojection_of_the_usual_layouts_gives_the_shard_even_if_it_never_existed() {
    let rng = &mut fastrand::Rng::with_seed(2);
    for codec in Codec::ALL {
        for (k, m) in USUAL_LAYOUTS {
            let stripes = [0, 1, 30_001].map(|len| Stripe::random(codec, k, m + 1, len, rng));
            for survivors in subsets(k + m, k) {
                for target in (0..=k + m).filter(|target| !survivors.contains(target)) {
                    stripes.iter().for_each(|stripe| stripe.check_reprojection(&survivors, target));
                }
            }
        }
    }
}

#[test]
fn random_losses_of_every_layout_decode_and_reproject() {
    let rng = &mut fastrand::Rng::with_seed(3);
    for codec in Codec::ALL {
        for (k, m) in (1..=Layout::MAX_K).flat_map(|k| (0..=Layout::MAX_M).map(move |m| (k, m))) {
            for longest_row in [40, 700, 5000, 40_000] {
                let stripe = Stripe::random(codec, k, m, rng.usize(..k * longest_row), rng);
                let mut order: Vec<usize> = (0..k + m).collect();
                rng.shuffle(&mut order);
                let (have, lost) = order.split_at_mut(k);
                have.sort_unstable();
                stripe.check_decoding(&mut Decoder::new(stripe.code, have).unwrap(), have);
                lost.iter().take(2).for_each(|&target| stripe.check_reprojection(have, target));
            }
        }
    }
}

#[test]
fn updating_a_row_gives_the_shards_of_the_changed_stripe() {
    let rng = &mut fastrand::Rng::with_seed(4);
    for codec in Codec::ALL {
        for (k, m, len) in [(1, 0, 9), (1, 2, 100), (4, 2, 0), (4, 2, 4099), (7, 5, 333), (16, 8, 50_000)] {
            let (mut old, new) = (Stripe::random(codec, k, m, len, rng), Stripe::random(codec, k, m, len, rng));
            let mut encoder = Encoder::new(codec, Layout::new(k, m).unwrap());
            let plain = if codec.is_systematic() { k } else { 0 };
            for row in 0..k {
                let difference: Vec<u8> = old.rows[row].iter().zip(&new.rows[row]).map(|(a, b)| a ^ b).collect();
                encoder.update(row, &difference, &mut slices(&mut old.shards[plain..]));
            }
            assert!(old.shards[plain..] == new.shards[plain..], "{codec} {k}+{m}");
        }
    }
}

#[test]
fn a_missing_contribution_leaves_a_remainder() {
    for codec in [Codec::Mojette, Codec::MojetteDispersed] {
        let stripe = Stripe::random(codec, 4, 2, 10_000, &mut fastrand::Rng::with_seed(5));
        assert_eq!(stripe.reproject(&[1, 2, 4, 5], &[1, 2, 5], 0), Err(Error::Remainder));
    }
}

#[test]
fn impossible_shard_numbers_are_refused() {
    for codec in Codec::ALL {
        let code = Code::new(codec, Layout::new(3, 2).unwrap());
        for have in [&[][..], &[0, 1], &[0, 1, 2, 3], &[0, 1, 1], &[0, 2, 1], &[0, 1, 11], &[0, 1, usize::MAX]] {
            assert_eq!(Decoder::new(code, have).unwrap_err(), Error::Shards { k: 3 });
            assert_eq!(Reprojection::new(code, have, 4).unwrap_err(), Error::Shards { k: 3 });
        }
        for target in [1, 11, usize::MAX] {
            assert_eq!(Reprojection::new(code, &[0, 1, 2], target).unwrap_err(), Error::Target(target));
        }
    }
}
