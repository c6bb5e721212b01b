//! The x86 kernels. A pixel is one 256-bit register, and with AVX-512 a pair is one of 512 bits. Multiplication is two
//! byte shuffles, or one GFNI instruction.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Isa, Job, Narrow, Pair, Pixel, PixelIsa};
use crate::rs::field::{BIT_MATRICES, NIBBLE_PRODUCTS};

/// Only [`Avx2::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Avx2> {
        is_x86_feature_detected!("avx2").then_some(Avx2(()))
    }

    #[inline]
    pub(super) fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2")]
        fn enter(isa: Avx2, job: impl Job) {
            job.run(isa);
        }
        // SAFETY: `self` exists, so the processor has AVX2.
        unsafe { enter(self, job) }
    }
}

/// Only [`Avx512::detect`] makes one. With `GFNI` it multiplies by a bit matrix.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512<const GFNI: bool>(Avx2);

impl<const GFNI: bool> Avx512<GFNI> {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512bw")
            && (!GFNI || is_x86_feature_detected!("gfni"));
        Avx2::detect().filter(|_| present).map(Avx512)
    }

    #[inline]
    pub(super) fn run<J: Job>(self, job: J) {
        #[target_feature(enable = "avx2,avx512f,avx512vl,avx512bw")]
        fn enter(isa: Avx512<false>, job: impl Job) {
            job.run(isa);
        }
        #[target_feature(enable = "avx2,avx512f,avx512vl,avx512bw,gfni")]
        fn enter_with_gfni(isa: Avx512<true>, job: impl Job) {
            job.run(isa);
        }
        // SAFETY: `self` exists, so the processor has AVX2, AVX-512 F, VL and BW, and GFNI if `GFNI`.
        unsafe {
            if const { GFNI && J::MULTIPLIES } {
                enter_with_gfni(Avx512(self.0), job)
            } else {
                enter(Avx512(self.0), job)
            }
        }
    }
}

impl<const GFNI: bool> PixelIsa for Avx512<GFNI> {
    type Vector = __m256i;

    #[inline(always)]
    fn load(self, pixel: Pixel) -> __m256i {
        self.0.load(pixel)
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> Pixel {
        self.0.store(vector)
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        self.0.xor(a, b)
    }
}

impl<const GFNI: bool> Isa for Avx512<GFNI> {
    const WIDE: bool = true;
    type Double = __m512i;
    /// The bit matrix twice, or else the products with each low nibble and each high nibble.
    type Factor = [__m512i; 2];

    #[inline(always)]
    fn load_pair(self, pair: Pair) -> __m512i {
        // SAFETY: both types are 64 bytes, of which every value is valid.
        unsafe { transmute(pair) }
    }

    #[inline(always)]
    fn store_pair(self, double: __m512i) -> Pair {
        // SAFETY: both types are 64 bytes, of which every value is valid.
        unsafe { transmute(double) }
    }

    #[inline(always)]
    fn xor_pairs(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` exists, so the processor has AVX-512 F.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn straddle(self, before: __m512i, after: __m512i) -> __m512i {
        // SAFETY: `self` exists, so the processor has AVX-512 F.
        unsafe { _mm512_alignr_epi64::<4>(after, before) }
    }

    #[inline(always)]
    fn factor(self, element: u8) -> [__m512i; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(element)];
        // SAFETY: `self` exists, so the processor has AVX-512 F. Each load reads the 16 bytes of one table, unaligned.
        unsafe {
            if GFNI {
                return [_mm512_set1_epi64(BIT_MATRICES[usize::from(element)].cast_signed()); 2];
            }
            [
                _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast())),
                _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn multiply(self, [low, high]: [__m512i; 2], double: __m512i) -> __m512i {
        // SAFETY: `self` exists, so the processor has AVX-512 F and BW, and GFNI if `GFNI`.
        unsafe {
            if GFNI {
                return _mm512_gf2p8affine_epi64_epi8::<0>(double, low);
            }
            let nibble = _mm512_set1_epi8(15);
            let low = _mm512_shuffle_epi8(low, _mm512_and_si512(double, nibble));
            let high = _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi16::<4>(double), nibble));
            _mm512_xor_si512(low, high)
        }
    }
}

impl PixelIsa for Avx2 {
    type Vector = __m256i;

    #[inline(always)]
    fn load(self, pixel: Pixel) -> __m256i {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { transmute(pixel) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> Pixel {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` exists, so the processor has AVX2.
        unsafe { _mm256_xor_si256(a, b) }
    }
}

impl Narrow for Avx2 {
    type Tables = [__m256i; 2];

    #[inline(always)]
    fn tables(self, element: u8) -> [__m256i; 2] {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(element)];
        // SAFETY: `self` exists, so the processor has AVX2. Each load reads the 16 bytes of one table, unaligned.
        unsafe {
            [
                _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast())),
                _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast())),
            ]
        }
    }

    #[inline(always)]
    fn look_up(self, [low, high]: [__m256i; 2], vector: __m256i) -> __m256i {
        // SAFETY: `self` exists, so the processor has AVX2.
        unsafe {
            let nibble = _mm256_set1_epi8(15);
            let low = _mm256_shuffle_epi8(low, _mm256_and_si256(vector, nibble));
            let high = _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(vector), nibble));
            _mm256_xor_si256(low, high)
        }
    }
}
