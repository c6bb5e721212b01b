//! The x86 kernels: a pixel is one 256-bit register, and multiplication is two byte shuffles or one GFNI instruction.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Isa, Job, Pixel};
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

/// The same operations, compiled with twice the registers and a three-way XOR. Only [`Avx512::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(Avx2);

impl Avx512 {
    pub(super) fn detect() -> Option<Avx512> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512bw");
        Avx2::detect().filter(|_| present).map(Avx512)
    }

    #[inline]
    pub(super) fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2,avx512f,avx512vl,avx512bw")]
        fn enter(isa: Avx2, job: impl Job) {
            job.run(isa);
        }
        // SAFETY: `self` exists, so the processor has AVX2 and AVX-512 F, VL and BW.
        unsafe { enter(self.0, job) }
    }
}

/// [`Avx512`], multiplying by a bit matrix. Only [`Gfni::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gfni(Avx512);

impl Gfni {
    pub(super) fn detect() -> Option<Gfni> {
        Avx512::detect().filter(|_| is_x86_feature_detected!("gfni")).map(Gfni)
    }

    #[inline]
    pub(super) fn run<J: Job>(self, job: J) {
        #[target_feature(enable = "avx2,avx512f,avx512vl,avx512bw,gfni")]
        fn enter(isa: Gfni, job: impl Job) {
            job.run(isa);
        }
        // SAFETY: `self` exists, so the processor has AVX2, AVX-512 F, VL and BW, and GFNI.
        if J::MULTIPLIES { unsafe { enter(self, job) } } else { self.0.run(job) }
    }

    #[inline(always)]
    fn avx2(self) -> Avx2 {
        self.0.0
    }
}

impl Isa for Gfni {
    type Vector = __m256i;
    type Factor = __m256i;

    #[inline(always)]
    fn load(self, pixel: Pixel) -> __m256i {
        self.avx2().load(pixel)
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> Pixel {
        self.avx2().store(vector)
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        self.avx2().xor(a, b)
    }

    #[inline(always)]
    fn factor(self, element: u8) -> __m256i {
        // SAFETY: `self` exists, so the processor has AVX2.
        unsafe { _mm256_set1_epi64x(BIT_MATRICES[usize::from(element)].cast_signed()) }
    }

    #[inline(always)]
    fn multiply(self, matrix: __m256i, vector: __m256i) -> __m256i {
        // SAFETY: `self` exists, so the processor has AVX2 and GFNI.
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(vector, matrix) }
    }
}

impl Isa for Avx2 {
    type Vector = __m256i;
    /// The products with each low nibble and each high nibble.
    type Factor = [__m256i; 2];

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

    #[inline(always)]
    fn factor(self, element: u8) -> [__m256i; 2] {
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
    fn multiply(self, [low, high]: [__m256i; 2], vector: __m256i) -> __m256i {
        // SAFETY: `self` exists, so the processor has AVX2.
        unsafe {
            let nibble = _mm256_set1_epi8(15);
            let low = _mm256_shuffle_epi8(low, _mm256_and_si256(vector, nibble));
            let high = _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(vector), nibble));
            _mm256_xor_si256(low, high)
        }
    }
}
