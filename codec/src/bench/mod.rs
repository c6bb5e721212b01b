//! The benchmark's cases and its clock, shared by `tomos bench codec` and the comparison with other libraries.

mod cases;
mod race;

pub use cases::{Buffers, Case, Operation, WrongOutput, random_stripe};
pub use race::{Task, race};

use crate::kernel::Kernel;

/// The layouts that are measured unless others are asked for.
pub const LAYOUTS: [&str; 3] = ["4+2", "6+3", "8+4"];

/// The stripe sizes that are measured unless others are asked for.
pub const STRIPE_KIB: [usize; 5] = [4, 8, 64, 256, 1024];

/// The names of the instruction sets that this processor has, the fastest first.
pub fn kernel_names() -> Vec<&'static str> {
    Kernel::available().map(Kernel::name).collect()
}

/// Has this process use one of [`kernel_names`]. It fails for any other name, and once another kernel has been used.
#[must_use]
pub fn choose_kernel(name: &str) -> bool {
    Kernel::available().any(|kernel| kernel.name() == name && kernel.choose())
}

/// The name of the instruction set that the codecs use on this processor.
pub fn kernel_name() -> &'static str {
    Kernel::best().name()
}
