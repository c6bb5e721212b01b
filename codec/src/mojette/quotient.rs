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

/// Cramer's rule for projections alone, where every determinant is Vandermonde's at the points `x^p`.
fn interpolate(survivors: &[Direction], target: Direction) -> (Vec<Polynomial>, Polynomial) {
    let replacing = |i: usize| {
        let mut directions = survivors.to_vec();
        directions[i] = target;
        vandermonde(&directions)
    };
    ((0..survivors.len()).map(replacing).collect(), vandermonde(survivors))
}

/// The product of `x^p + x^q` over all pairs of directions, times each direction's shift of the first row.
fn vandermonde(directions: &[Direction]) -> Polynomial {
    let (mut product, mut power) = (Polynomial::monomial(0), 0);
    for (i, a) in directions.iter().enumerate() {
        power += a.shift(directions.len(), 0) as isize;
        for b in &directions[..i] {
            product = product.times(&Polynomial::binomial(a.0.abs_diff(b.0)));
            power += a.min(b).0;
        }
    }
    product.times(&Polynomial::monomial(power.try_into().expect("no row is shifted left")))
}
