//! What is measured: each operation on a random stripe, checked once and then handed over as tasks to repeat.

use std::cell::RefCell;
use std::hint::black_box;
use std::rc::Rc;

use super::Task;
use crate::{Code, Codec, Decoder, Encoder, Layout, Reprojection};

/// Layouts with more patterns of loss than this are measured on an even sample of them. 8+4 has up to 70.
const MAX_PATTERNS: usize = 128;

const CACHE_LINE: usize = 64;

/// What is done to a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Encode,
    /// With so many rows lost, from the other shards with the lowest numbers.
    Decode(usize),
    /// One step of the chain that restores a single lost shard.
    Reproject,
}

impl Operation {
    /// All that `layout` allows.
    pub fn all(layout: Layout) -> impl Iterator<Item = Operation> {
        let decodes = (1..=layout.m().min(layout.k())).map(Operation::Decode);
        [Operation::Encode].into_iter().chain(decodes).chain([Operation::Reproject]).filter(move |_| layout.m() > 0)
    }

    pub fn name(self) -> &'static str {
        match self {
            Operation::Encode => "encode",
            Operation::Decode(_) => "decode",
            Operation::Reproject => "reproject",
        }
    }

    /// How many shards are lost.
    pub fn lost(self) -> usize {
        match self {
            Operation::Encode => 0,
            Operation::Decode(lost) => lost,
            Operation::Reproject => 1,
        }
    }

    /// The `k` shards that are left to work from, for each way to lose shards.
    pub fn patterns(self, layout: Layout) -> Vec<Vec<usize>> {
        let candidates = if self == Operation::Reproject { layout.width() } else { layout.k() };
        let masks: Vec<u32> = match self.lost() {
            1 => (0..candidates).map(|shard| 1 << shard).collect(),
            lost => (0..1u32 << candidates).filter(|mask| mask.count_ones() as usize == lost).collect(),
        };
        let left = |mask: &u32| (0..layout.width()).filter(|shard| mask >> shard & 1 == 0).take(layout.k()).collect();
        masks.iter().step_by(masks.len().div_ceil(MAX_PATTERNS).max(1)).map(left).collect()
    }
}

/// A codec gave other bytes than went in.
#[derive(Debug, thiserror::Error)]
#[error("{0} gave wrong bytes")]
pub struct WrongOutput(String);

/// Slices in one allocation, each of which starts on a cache line.
pub struct Buffers {
    bytes: Vec<u8>,
    lens: Vec<usize>,
}

impl Buffers {
    pub fn new(lens: impl IntoIterator<Item = usize>) -> Buffers {
        let lens: Vec<usize> = lens.into_iter().collect();
        Buffers { bytes: vec![0xa5; lens.iter().map(|len| len + CACHE_LINE).sum()], lens }
    }

    pub fn slices(&mut self) -> Vec<&mut [u8]> {
        let mut rest = &mut self.bytes[..];
        let mut next = |len: usize| {
            let _padding = rest.split_off_mut(..rest.as_ptr().addr().wrapping_neg() % CACHE_LINE);
            rest.split_off_mut(..len).expect("the allocation has room for the padding")
        };
        self.lens.iter().map(|&len| next(len)).collect()
    }
}

/// One slice of `len` bytes without a pattern, the same each time.
pub fn random_stripe(len: usize) -> Buffers {
    let mut stripe = Buffers::new([len]);
    fastrand::Rng::with_seed(0).fill(stripe.slices()[0]);
    stripe
}

/// An encoded stripe, and room for the results of working on it.
pub struct Case {
    code: Code,
    layout: Layout,
    stripe_len: usize,
    stripe: Buffers,
    computed: Buffers,
    rows: Buffers,
    sum_and_target: Buffers,
}

impl Case {
    pub fn new(codec: Codec, layout: Layout, stripe_len: usize) -> Case {
        /// More than the running sum of any code exceeds its target by.
        const SUM_OVERHANG: usize = 64 << 10;
        let code = Code::new(codec, layout);
        let (row_len, longest) = (code.row_len(stripe_len), code.shard_len(layout.width() - 1, stripe_len));
        let mut stripe = random_stripe(row_len * code.k());
        let mut computed = Buffers::new((code.plain_rows()..layout.width()).map(|n| code.shard_len(n, stripe_len)));
        Encoder::new(codec, layout).encode(stripe.slices()[0], &mut computed.slices());
        let (rows, sum_and_target) = (Buffers::new(vec![row_len; code.k()]), Buffers::new([longest + SUM_OVERHANG; 2]));
        Case { code, layout, stripe_len, stripe, computed, rows, sum_and_target }
    }

    /// One task for each pattern of loss, and for each step of a chain. Their outputs have been checked.
    pub fn tasks(&mut self, operation: Operation) -> Result<Vec<Task<'_>>, WrongOutput> {
        let name = format!("{} {} {}", self.code.codec(), self.layout, operation.name());
        let patterns = operation.patterns(self.layout);
        let tasks = match operation {
            Operation::Encode => self.encoding(),
            Operation::Decode(_) => self.decoding(patterns),
            Operation::Reproject => self.chains(patterns),
        };
        tasks.ok_or(WrongOutput(name))
    }

    fn encoding(&mut self) -> Option<Vec<Task<'_>>> {
        // The encoder made the shards, so it is right if the last of them decode.
        self.decoding(vec![(self.layout.m()..self.layout.width()).collect()])?;
        let mut encoder = Encoder::new(self.code.codec(), self.layout);
        let (stripe, mut out) = (self.stripe.slices().remove(0), self.computed.slices());
        Some(vec![Box::new(move || encoder.encode(black_box(stripe), black_box(&mut out)))])
    }

    fn decoding(&mut self, patterns: Vec<Vec<usize>>) -> Option<Vec<Task<'_>>> {
        let (rows, shards) = rows_and_shards(self.code, &mut self.stripe, &mut self.computed);
        let out = Rc::new(RefCell::new(self.rows.slices()));
        let task = |have: Vec<usize>| {
            let mut decoder = Decoder::new(self.code, &have).ok()?;
            let (lost, shared) = (decoder.lost_rows().to_vec(), Rc::clone(&out));
            let (have, count): (Vec<&[u8]>, _) = (have.iter().map(|&shard| shards[shard]).collect(), lost.len());
            let mut task = move || decoder.decode(black_box(&have), black_box(&mut shared.borrow_mut()[..count]));
            out.borrow_mut().iter_mut().take(count).for_each(|row| row.fill(0));
            task();
            let right = lost.iter().zip(out.borrow().iter()).all(|(&row, decoded)| *decoded == rows[row]);
            right.then(|| Box::new(task) as Task)
        };
        patterns.into_iter().map(task).collect()
    }

    /// Pattern `n` restores shard `n`.
    fn chains(&mut self, patterns: Vec<Vec<usize>>) -> Option<Vec<Task<'_>>> {
        let (_, shards) = rows_and_shards(self.code, &mut self.stripe, &mut self.computed);
        let [sum, out] = self.sum_and_target.slices().try_into().ok()?;
        let (buffers, len) = (Rc::new(RefCell::new((sum, out))), self.stripe_len);
        let mut tasks: Vec<Task> = Vec::new();
        for (target, survivors) in patterns.into_iter().enumerate() {
            let plan = Rc::new(Reprojection::new(self.code, &survivors, target).ok()?);
            let (sum_len, target_len) = (plan.sum_len(len), shards[target].len());
            buffers.borrow_mut().0.fill(0);
            for survivor in survivors {
                let (plan, buffers, shard) = (Rc::clone(&plan), Rc::clone(&buffers), shards[survivor]);
                let task = move || plan.contribute(survivor, shard, len, &mut buffers.borrow_mut().0[..sum_len]);
                task();
                tasks.push(Box::new(task));
            }
            let shared = Rc::clone(&buffers);
            let finish = move || {
                let (sum, out) = &mut *shared.borrow_mut();
                plan.finish(&mut sum[..sum_len], len, &mut out[..target_len])
            };
            if finish().is_err() || buffers.borrow().1[..target_len] != *shards[target] {
                return None;
            }
            // Once repeated, the steps work on a meaningless sum, which takes them just as long.
            tasks.push(Box::new(move || _ = black_box(finish())));
        }
        Some(tasks)
    }
}

fn rows_and_shards<'a>(
    code: Code,
    stripe: &'a mut Buffers,
    computed: &'a mut Buffers,
) -> (Vec<&'a [u8]>, Vec<&'a [u8]>) {
    let stripe: &[u8] = stripe.slices().remove(0);
    let row_len = stripe.len() / code.k();
    let rows: Vec<&[u8]> = (0..code.k()).map(|row| &stripe[row * row_len..][..row_len]).collect();
    let computed = computed.slices().into_iter().map(|shard| &*shard);
    let shards = rows[..code.plain_rows()].iter().copied().chain(computed).collect();
    (rows, shards)
}
