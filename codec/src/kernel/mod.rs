//! The instruction sets, and the choice among them at run time.
//!
//! A loop over shard data is written once, in safe code, as a [`Job`] on the few operations of [`Isa`]. It is compiled
//! once for each instruction set, and all of them give the same bytes. No `unsafe` is outside this module.

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::OnceLock;

use portable::Portable;

/// The bytes in a Mojette pixel. Stored shards depend on it.
pub(crate) const PIXEL: usize = 32;

pub(crate) type Pixel = [u8; PIXEL];

/// The whole pixels of `bytes`.
pub(crate) fn pixels(bytes: &[u8]) -> &[Pixel] {
    bytes.as_chunks().0
}

/// The whole pixels of `bytes`.
pub(crate) fn pixels_mut(bytes: &mut [u8]) -> &mut [Pixel] {
    bytes.as_chunks_mut().0
}

/// Two pixels side by side: a cache line, and the widest register.
pub(crate) type Pair = [Pixel; 2];

/// The whole pairs of `bytes`.
pub(crate) fn pairs(bytes: &[u8]) -> &[Pair] {
    pixels(bytes).as_chunks().0
}

/// The whole pairs of `bytes`.
pub(crate) fn pairs_mut(bytes: &mut [u8]) -> &mut [Pair] {
    pixels_mut(bytes).as_chunks_mut().0
}

/// Operations on one pixel in registers. A value of the type is the proof that the processor has them.
pub(crate) trait PixelIsa: Copy {
    type Vector: Copy;

    fn load(self, pixel: Pixel) -> Self::Vector;
    fn store(self, vector: Self::Vector) -> Pixel;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        self.load([0; PIXEL])
    }

    #[inline(always)]
    fn add(self, sum: &mut Self::Vector, pixel: Pixel) {
        *sum = self.xor(*sum, self.load(pixel));
    }
}

/// Operations on a pair of pixels in registers.
pub(crate) trait Isa: PixelIsa {
    /// Whether a pair is one register, of which there are 32.
    const WIDE: bool;
    type Double: Copy;
    /// An element of GF(2⁸), made ready to multiply by.
    type Factor: Copy;

    fn load_pair(self, pair: Pair) -> Self::Double;
    fn store_pair(self, double: Self::Double) -> Pair;
    fn xor_pairs(self, a: Self::Double, b: Self::Double) -> Self::Double;
    /// The second pixel of `before`, and the first of `after`.
    fn straddle(self, before: Self::Double, after: Self::Double) -> Self::Double;
    fn factor(self, element: u8) -> Self::Factor;
    fn multiply(self, factor: Self::Factor, double: Self::Double) -> Self::Double;

    #[inline(always)]
    fn zero_pair(self) -> Self::Double {
        self.load_pair([[0; PIXEL]; 2])
    }

    #[inline(always)]
    fn add_pair(self, sum: &mut Self::Double, pair: Pair) {
        *sum = self.xor_pairs(*sum, self.load_pair(pair));
    }
}

/// An instruction set with no register that holds a pair. It does each half by itself.
pub(crate) trait Narrow: PixelIsa {
    /// The products of an element with each low nibble and each high nibble.
    type Tables: Copy;

    fn tables(self, element: u8) -> Self::Tables;
    fn look_up(self, tables: Self::Tables, vector: Self::Vector) -> Self::Vector;
}

impl<I: Narrow> Isa for I {
    const WIDE: bool = false;
    type Double = [I::Vector; 2];
    type Factor = I::Tables;

    #[inline(always)]
    fn load_pair(self, pair: Pair) -> Self::Double {
        [self.load(pair[0]), self.load(pair[1])]
    }

    #[inline(always)]
    fn store_pair(self, double: Self::Double) -> Pair {
        [self.store(double[0]), self.store(double[1])]
    }

    #[inline(always)]
    fn xor_pairs(self, a: Self::Double, b: Self::Double) -> Self::Double {
        [self.xor(a[0], b[0]), self.xor(a[1], b[1])]
    }

    #[inline(always)]
    fn straddle(self, before: Self::Double, after: Self::Double) -> Self::Double {
        [before[1], after[0]]
    }

    #[inline(always)]
    fn factor(self, element: u8) -> Self::Factor {
        self.tables(element)
    }

    #[inline(always)]
    fn multiply(self, factor: Self::Factor, double: Self::Double) -> Self::Double {
        [self.look_up(factor, double[0]), self.look_up(factor, double[1])]
    }
}

/// A loop over shard data.
///
/// `run`, and all that it passes `isa` to, must be `#[inline(always)]` and not a closure: only code that is inlined
/// into the caller is compiled with the caller's instructions.
pub(crate) trait Job {
    /// Whether it calls [`Isa::multiply`]. If not, it is compiled once for kernels that differ only in that.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "only the x86 kernels differ in that"))]
    const MULTIPLIES: bool = false;

    fn run<I: Isa>(self, isa: I);
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512<false>),
    #[cfg(target_arch = "x86_64")]
    Gfni(x86::Avx512<true>),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
}

static CHOSEN: OnceLock<Kernel> = OnceLock::new();

impl Kernel {
    /// All that this processor has, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Kernel> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Kernel::Gfni),
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Kernel::Avx512),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Kernel::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Kernel::Neon),
            Some(Kernel::Portable),
        ];
        kernels.into_iter().flatten()
    }

    /// The fastest, unless a benchmark has chosen another.
    pub(crate) fn best() -> Kernel {
        *CHOSEN.get_or_init(|| Kernel::available().next().unwrap_or(Kernel::Portable))
    }

    /// Makes this the kernel of the process, if none has been used yet.
    pub(crate) fn choose(self) -> bool {
        CHOSEN.get_or_init(|| self).name() == self.name()
    }

    pub(crate) fn is_wide(self) -> bool {
        #[cfg(target_arch = "x86_64")]
        return matches!(self, Kernel::Avx512(_) | Kernel::Gfni(_));
        #[cfg(not(target_arch = "x86_64"))]
        false
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Kernel::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Kernel::Gfni(_) => "avx512-gfni",
            #[cfg(target_arch = "aarch64")]
            Kernel::Neon(_) => "neon",
        }
    }

    #[inline]
    pub(crate) fn run(self, job: impl Job) {
        match self {
            Kernel::Portable => Portable.run(job),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(isa) => isa.run(job),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(isa) => isa.run(job),
            #[cfg(target_arch = "x86_64")]
            Kernel::Gfni(isa) => isa.run(job),
            #[cfg(target_arch = "aarch64")]
            Kernel::Neon(isa) => isa.run(job),
        }
    }
}

#[cfg(test)]
mod tests;
