//! The ARM kernel: a pixel is two NEON registers, and multiplication is two table look-ups in each.
#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;
use std::mem::transmute;

use super::{Job, Narrow, Pixel, PixelIsa};
use crate::rs::field::NIBBLE_PRODUCTS;

/// Only [`Neon::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Neon> {
        (cfg!(target_endian = "little") && is_aarch64_feature_detected!("neon")).then_some(Neon(()))
    }

    /// Every 64-bit ARM target with an operating system compiles for NEON as it is.
    #[inline(never)]
    pub(super) fn run(self, job: impl Job) {
        job.run(self);
    }

    #[inline(always)]
    fn multiply_half(self, [low, high]: [uint8x16_t; 2], half: uint8x16_t) -> uint8x16_t {
        // SAFETY: `self` exists, so the processor has NEON.
        unsafe { veorq_u8(vqtbl1q_u8(low, vandq_u8(half, vdupq_n_u8(15))), vqtbl1q_u8(high, vshrq_n_u8::<4>(half))) }
    }
}

impl PixelIsa for Neon {
    type Vector = [uint8x16_t; 2];

    #[inline(always)]
    fn load(self, pixel: Pixel) -> Self::Vector {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { transmute(pixel) }
    }

    #[inline(always)]
    fn store(self, vector: Self::Vector) -> Pixel {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: `self` exists, so the processor has NEON.
        unsafe { [veorq_u8(a[0], b[0]), veorq_u8(a[1], b[1])] }
    }
}

impl Narrow for Neon {
    type Tables = [uint8x16_t; 2];

    #[inline(always)]
    fn tables(self, element: u8) -> Self::Tables {
        // SAFETY: both types are 32 bytes, of which every value is valid.
        unsafe { transmute(NIBBLE_PRODUCTS[usize::from(element)]) }
    }

    #[inline(always)]
    fn look_up(self, tables: Self::Tables, [first, second]: Self::Vector) -> Self::Vector {
        [self.multiply_half(tables, first), self.multiply_half(tables, second)]
    }
}
