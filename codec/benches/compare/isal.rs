//! Intel's ISA-L as a contestant. Its tables are made once for each pattern of loss, outside the timing.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;

use tomos_codec::Layout;
use tomos_codec::bench::{Buffers, Operation, Task, random_stripe};

/// The size of ISA-L's table for one matrix element.
const TABLE: usize = 32;

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, k: c_int);
    fn gf_invert_matrix(matrix: *mut u8, inverse: *mut u8, k: c_int) -> c_int;
    fn ec_init_tables(k: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(len: c_int, k: c_int, rows: c_int, tables: *const u8, from: *const *const u8, to: *const *mut u8);
}

type Multiply = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

/// ISA-L is held to AVX2 when Tomos is.
fn multiplication() -> Multiply {
    #[cfg(target_arch = "x86_64")]
    if tomos_codec::bench::kernel_name() == "avx2" {
        unsafe extern "C" {
            fn ec_encode_data_avx2(_: c_int, _: c_int, _: c_int, _: *const u8, _: *const *const u8, _: *const *mut u8);
        }
        return ec_encode_data_avx2;
    }
    ec_encode_data
}

pub(crate) struct Isal {
    layout: Layout,
    row_len: usize,
    stripe: Buffers,
    parity: Buffers,
    rows: Buffers,
}

impl Isal {
    pub(crate) fn new(layout: Layout, stripe_len: usize) -> Isal {
        // Rows of whole vectors, as Mojette has, spare ISA-L its unaligned case.
        let row_len = stripe_len.div_ceil(layout.k()).next_multiple_of(32);
        let buffers = || Buffers::new(vec![row_len; layout.m()]);
        Isal { layout, row_len, stripe: random_stripe(row_len * layout.k()), parity: buffers(), rows: buffers() }
    }

    /// ISA-L has no re-projection, and so no tasks for it.
    pub(crate) fn tasks(&mut self, operation: Operation) -> Vec<Task<'_>> {
        let (k, width) = (self.layout.k(), self.layout.width());
        let mut generator = vec![0; width * k];
        // SAFETY: the matrix has `width` rows of `k`.
        unsafe { gf_gen_cauchy1_matrix(generator.as_mut_ptr(), width as c_int, k as c_int) };
        let stripe: &[u8] = self.stripe.slices().remove(0);
        let mut shards: Vec<&[u8]> = stripe.chunks(self.row_len).collect();
        product(&generator[k * k..], shards.clone(), Rc::new(RefCell::new(self.parity.slices())))();
        let out = Rc::new(RefCell::new(self.rows.slices()));
        match operation {
            Operation::Encode => return vec![product(&generator[k * k..], shards, out)],
            Operation::Decode(_) => shards.extend(self.parity.slices().into_iter().map(|parity| &*parity)),
            Operation::Reproject => return Vec::new(),
        }
        let decoding = |have: Vec<usize>| {
            let mut matrix: Vec<u8> = have.iter().flat_map(|shard| &generator[shard * k..][..k]).copied().collect();
            let mut inverse = vec![0; k * k];
            // SAFETY: both matrices have `k` rows of `k`.
            assert_eq!(unsafe { gf_invert_matrix(matrix.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int) }, 0);
            let lost: Vec<usize> = (0..k).filter(|row| !have.contains(row)).collect();
            let matrix: Vec<u8> = lost.iter().flat_map(|row| &inverse[row * k..][..k]).copied().collect();
            let mut task = product(&matrix, have.iter().map(|&shard| shards[shard]).collect(), Rc::clone(&out));
            task();
            assert!(lost.iter().zip(out.borrow().iter()).all(|(&row, decoded)| *decoded == shards[row]));
            task
        };
        operation.patterns(self.layout).into_iter().map(decoding).collect()
    }
}

/// Multiplies `sources` by `matrix`, into as many of `out` as it has rows.
fn product<'a>(matrix: &[u8], sources: Vec<&'a [u8]>, out: Rc<RefCell<Vec<&'a mut [u8]>>>) -> Task<'a> {
    let (k, rows, len) = (sources.len(), matrix.len() / sources.len(), sources[0].len());
    assert!(sources.iter().all(|source| source.len() == len) && out.borrow()[..rows].iter().all(|to| to.len() == len));
    let mut tables = Buffers::new([matrix.len() * TABLE]);
    let table = tables.slices()[0].as_mut_ptr();
    // SAFETY: the matrix has `rows` rows of `k`, and there is room for a table of each element.
    unsafe { ec_init_tables(k as c_int, rows as c_int, matrix.as_ptr(), table) };
    let from: Vec<*const u8> = sources.iter().map(|source| source.as_ptr()).collect();
    let (mut to, multiply) = ([std::ptr::null_mut(); Layout::MAX_M], multiplication());
    Box::new(move || {
        let _alive = &tables;
        let mut out = out.borrow_mut();
        to.iter_mut().zip(&mut out[..rows]).for_each(|(to, out)| *to = out.as_mut_ptr());
        // SAFETY: there are `k` sources and `rows` outputs of `len` bytes, borrowed for `'a`, and the task owns the tables.
        unsafe { multiply(len as c_int, k as c_int, rows as c_int, table, from.as_ptr(), to.as_ptr()) }
    })
}
