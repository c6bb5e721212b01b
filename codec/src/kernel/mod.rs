//! The loops that touch every byte.

use crate::rs::field;

/// The bytes in a Mojette pixel. Stored shards depend on it.
pub(crate) const PIXEL: usize = 32;

pub(crate) fn xor(sum: &mut [u8], source: &[u8]) {
    sum.iter_mut().zip(source).for_each(|(sum, byte)| *sum ^= byte);
}

pub(crate) fn multiply_add(sum: &mut [u8], factor: u8, source: &[u8]) {
    sum.iter_mut().zip(source).for_each(|(sum, &byte)| *sum ^= field::multiply(factor, byte));
}
