//! GF(2⁸) modulo `0x11d`, for making plans. Shard data is multiplied by the kernels.

const MODULUS: u16 = 0x11d;
const ORDER: usize = 255;

/// The powers of the generator 2, twice over so that a sum of two logarithms needs no reduction.
const POWERS: [u8; 2 * ORDER] = {
    let mut powers = [1; 2 * ORDER];
    let mut i = 1;
    while i < powers.len() {
        let doubled = (powers[i - 1] as u16) << 1;
        powers[i] = if doubled > 0xff { doubled ^ MODULUS } else { doubled } as u8;
        i += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut i = 0;
    while i < ORDER {
        logarithms[POWERS[i] as usize] = i as u8;
        i += 1;
    }
    logarithms
};

const fn log(a: u8) -> usize {
    LOGARITHMS[a as usize] as usize
}

pub(crate) const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { POWERS[log(a) + log(b)] }
}

pub(crate) const fn divide(a: u8, b: u8) -> u8 {
    assert!(b != 0, "division by zero");
    if a == 0 { 0 } else { POWERS[log(a) + ORDER - log(b)] }
}

/// For each element, its products with every low nibble and with every high nibble.
pub(crate) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (element, nibble) = (i / 16, i % 16);
        tables[element][0][nibble] = multiply(element as u8, nibble as u8);
        tables[element][1][nibble] = multiply(element as u8, (nibble as u8) << 4);
        i += 1;
    }
    tables
};

/// For each element, multiplication by it as GFNI wants it: byte `7 - i` picks the bits that sum to bit `i` of a product.
#[cfg(target_arch = "x86_64")]
pub(crate) static BIT_MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (element, from, to) = (i / 64, i / 8 % 8, i % 8);
        matrices[element] |= ((multiply(element as u8, 1 << from) >> to & 1) as u64) << (8 * (7 - to) + from);
        i += 1;
    }
    matrices
};
