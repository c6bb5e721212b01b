//! The instruction sets, and the choice among them at run time.
//!
//! A loop over shard data is written once, in safe code, as a [`Job`] on the few operations of [`Isa`]. It is compiled
//! once for each instruction set, and all of them give the same bytes. No `unsafe` is outside this module.

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use portable::Portable;

/// The bytes in a Mojette pixel, and in one vector. Stored shards depend on it.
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

/// Operations on one pixel in registers. A value of the type is the proof that the processor has them.
pub(crate) trait Isa: Copy {
    type Vector: Copy;
    /// An element of GF(2⁸), made ready to multiply by.
    type Factor: Copy;

    fn load(self, pixel: Pixel) -> Self::Vector;
    fn store(self, vector: Self::Vector) -> Pixel;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn factor(self, element: u8) -> Self::Factor;
    fn multiply(self, factor: Self::Factor, vector: Self::Vector) -> Self::Vector;

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        self.load([0; PIXEL])
    }

    #[inline(always)]
    fn add(self, sum: &mut Self::Vector, pixel: Pixel) {
        *sum = self.xor(*sum, self.load(pixel));
    }
}

/// A loop over shard data.
///
/// `run`, and all that it passes `isa` to, must be `#[inline(always)]` and not a closure: only code that is inlined
/// into the caller is compiled with the caller's instructions.
pub(crate) trait Job {
    /// Whether it calls [`Isa::multiply`]. If not, it is compiled once for kernels that differ only in that.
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
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Gfni(x86::Gfni),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
}

impl Kernel {
    /// All that this processor has, the fastest first.
    pub(crate) fn available() -> impl Iterator<Item = Kernel> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::Gfni::detect().map(Kernel::Gfni),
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

    pub(crate) fn best() -> Kernel {
        Kernel::available().next().unwrap_or(Kernel::Portable)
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
