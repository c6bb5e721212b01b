//! Polynomials over GF(2), in which `x` is a shift by one pixel.

const WORD: usize = u64::BITS as usize;

/// Bit `i` is the coefficient of `xⁱ`. The last word is never zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Polynomial(Vec<u64>);

impl Polynomial {
    pub(super) fn monomial(exponent: usize) -> Self {
        let mut words = vec![0; exponent / WORD + 1];
        words[exponent / WORD] = 1 << (exponent % WORD);
        Polynomial(words)
    }

    /// `1 + xᵈ`.
    pub(super) fn binomial(d: usize) -> Self {
        Self::monomial(0).plus(&Self::monomial(d))
    }

    fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    /// The highest exponent, or 0 if there is none.
    fn degree(&self) -> usize {
        self.0.last().map_or(0, |word| (self.0.len() - 1) * WORD + word.ilog2() as usize)
    }

    /// The exponents of the terms, ascending.
    pub(super) fn exponents(&self) -> impl Iterator<Item = usize> {
        self.0.iter().enumerate().flat_map(|(i, &word)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|&rest| rest != 0).map(move |rest| i * WORD + rest.trailing_zeros() as usize)
        })
    }

    pub(super) fn plus(mut self, other: &Self) -> Self {
        self.add_shifted(other, 0);
        self
    }

    /// The product. It takes one pass over `self` for each term of `other`.
    pub(super) fn times(&self, other: &Self) -> Self {
        let mut product = Self::default();
        other.exponents().for_each(|exponent| product.add_shifted(self, exponent));
        product
    }

    /// The quotient by one of the polynomial's factors.
    pub(super) fn over(self, factor: &Self) -> Self {
        let (quotient, remainder) = self.divide(factor);
        assert!(remainder.is_zero(), "not a factor");
        quotient
    }

    pub(super) fn gcd(mut self, mut other: Self) -> Self {
        while !other.is_zero() {
            let (_, remainder) = self.divide(&other);
            (self, other) = (other, remainder);
        }
        self
    }

    fn divide(mut self, divisor: &Self) -> (Self, Self) {
        assert!(!divisor.is_zero(), "division by zero");
        let mut quotient = Polynomial(vec![0; self.0.len()]);
        while !self.is_zero() && self.degree() >= divisor.degree() {
            let shift = self.degree() - divisor.degree();
            quotient.0[shift / WORD] |= 1 << (shift % WORD);
            self.add_shifted(divisor, shift);
        }
        quotient.trim();
        (quotient, self)
    }

    fn add_shifted(&mut self, other: &Self, shift: usize) {
        let (words, bits) = (shift / WORD, shift % WORD);
        self.0.resize(self.0.len().max(other.0.len() + words + 1), 0);
        for (i, &word) in other.0.iter().enumerate() {
            let wide = u128::from(word) << bits;
            self.0[words + i] ^= wide as u64;
            self.0[words + i + 1] ^= (wide >> WORD) as u64;
        }
        self.trim();
    }

    fn trim(&mut self) {
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }
}
