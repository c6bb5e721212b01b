//! The algebra of re-projection: one shard as a quotient of polynomials in `k` others.

use super::Direction;
use super::polynomial::Polynomial;
use crate::Code;

/// `target = Σ numerators[i] · survivor[i] / denominator`, in lowest terms and therefore unique.
pub(super) struct Quotient {
    pub(super) numerators: Vec<Polynomial>,
    pub(super) denominator: Polynomial,
}

impl Quotient {
    pub(super) fn new(code: Code, survivors: &[usize], lost: &[usize], target: usize) -> Quotient {
        let (numerators, denominator) = match code.direction(target) {
            Some(target) if code.plain_rows() == 0 => {
                interpolate(&survivors.iter().map(|&shard| Direction::nth(shard)).collect::<Vec<_>>(), target)
            }
            _ => eliminate(code, survivors, lost, target),
        };
        let common = numerators.iter().cloned().fold(denominator.clone(), Polynomial::gcd);
        Quotient {
            numerators: numerators.into_iter().map(|numerator| numerator.over(&common)).collect(),
            denominator: denominator.over(&common),
        }
    }
}

/// Cramer's rule for the systematic code, by fraction-free elimination on the lost rows alone.
fn eliminate(code: Code, survivors: &[usize], lost: &[usize], target: usize) -> (Vec<Polynomial>, Polynomial) {
    let weight = |shard: usize, row: usize| match code.direction(shard) {
        Some(direction) => Polynomial::monomial(direction.shift(code.k(), row)),
        None if shard == row => Polynomial::monomial(0),
        None => Polynomial::default(),
    };
    let e = lost.len();
    let (known, projections) = survivors.split_at(code.k() - e);
    let mut equations: Vec<Vec<Polynomial>> = lost
        .iter()
        .map(|&row| projections.iter().chain([&target]).map(|&shard| weight(shard, row)).collect())
        .collect();
    let mut determinant = Polynomial::monomial(0);
    for i in 0..e {
        // A pivot is the determinant for fewer lost rows, so it is not zero.
        let pivot = equations[i].clone();
        for (_, equation) in equations.iter_mut().enumerate().filter(|(other, _)| *other != i) {
            for j in i + 1..=e {
                equation[j] = equation[j].times(&pivot[i]).plus(&pivot[j].times(&equation[i])).over(&determinant);
            }
        }
        determinant = pivot[i].clone();
    }
    let solution: Vec<Polynomial> = equations.into_iter().map(|mut equation| equation.swap_remove(e)).collect();
    // A known row cancels itself out of the projections, and adds its own part of the target.
    let of_known = known.iter().map(|&row| {
        let parts = solution.iter().zip(projections).map(|(numerator, &shard)| numerator.times(&weight(shard, row)));
        parts.fold(determinant.times(&weight(target, row)), |sum, part| sum.plus(&part))
    });
    (of_known.chain(solution.iter().cloned()).collect(), determinant)
}

/// Lagrange interpolation at the points `xᵖ`, for projections alone. Every factor is a power of `x` or `1 + xᵈ`.
fn interpolate(survivors: &[Direction], target: Direction) -> (Vec<Polynomial>, Polynomial) {
    let k = survivors.len();
    let gap = |a: Direction, b: Direction| Polynomial::binomial(a.0.abs_diff(b.0));
    let mut vandermonde = Polynomial::monomial(0);
    for (i, &a) in survivors.iter().enumerate() {
        vandermonde = survivors[..i].iter().fold(vandermonde, |product, &b| product.times(&gap(a, b)));
    }
    let fractions: Vec<(Polynomial, isize)> = survivors
        .iter()
        .map(|&own| {
            let start = (vandermonde.clone(), target.shift(k, 0) as isize - own.shift(k, 0) as isize);
            survivors.iter().filter(|&&other| other != own).fold(start, |(product, power), &other| {
                let product = product.over(&gap(own, other)).times(&gap(target, other));
                (product, power + target.min(other).0 - own.min(other).0)
            })
        })
        .collect();
    let lowest = fractions.iter().map(|(_, power)| *power).fold(0, isize::min);
    let raise = |product: &Polynomial, power: isize| product.times(&Polynomial::monomial((power - lowest) as usize));
    (fractions.iter().map(|(product, power)| raise(product, *power)).collect(), raise(&vandermonde, 0))
}
