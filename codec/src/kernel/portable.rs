//! The kernel for any processor: machine words, and table look-ups for multiplication.

use std::array;

use super::{Job, Narrow, PIXEL, Pixel, PixelIsa};
use crate::rs::field::NIBBLE_PRODUCTS;

const WORD: usize = size_of::<u64>();

#[derive(Clone, Copy, Debug)]
pub(crate) struct Portable;

impl Portable {
    #[inline(never)]
    pub(super) fn run(self, job: impl Job) {
        job.run(self);
    }
}

impl PixelIsa for Portable {
    type Vector = [u64; PIXEL / WORD];

    #[inline(always)]
    fn load(self, pixel: Pixel) -> Self::Vector {
        let words = pixel.as_chunks().0;
        [
            u64::from_ne_bytes(words[0]),
            u64::from_ne_bytes(words[1]),
            u64::from_ne_bytes(words[2]),
            u64::from_ne_bytes(words[3]),
        ]
    }

    #[inline(always)]
    fn store(self, [a, b, c, d]: Self::Vector) -> Pixel {
        let mut pixel = [0; PIXEL];
        pixel.copy_from_slice([a.to_ne_bytes(), b.to_ne_bytes(), c.to_ne_bytes(), d.to_ne_bytes()].as_flattened());
        pixel
    }

    #[inline(always)]
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        [a[0] ^ b[0], a[1] ^ b[1], a[2] ^ b[2], a[3] ^ b[3]]
    }
}

impl Narrow for Portable {
    type Tables = &'static [[u8; 16]; 2];

    #[inline(always)]
    fn tables(self, element: u8) -> Self::Tables {
        &NIBBLE_PRODUCTS[usize::from(element)]
    }

    #[inline(never)]
    fn look_up(self, [low, high]: Self::Tables, vector: Self::Vector) -> Self::Vector {
        let bytes = self.store(vector);
        self.load(array::from_fn(|i| low[usize::from(bytes[i] & 15)] ^ high[usize::from(bytes[i] >> 4)]))
    }
}
