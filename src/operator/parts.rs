//! The terms of a kernel in groups that share a metric and weights, and so their distances and one fast product.

use std::ops::Range;

use super::Radial;
use crate::prelude::*;
use crate::summation::Function;

/// A factor for each of this process's columns, if they are not all 1.
pub type Weights<'a, T> = Option<&'a [T]>;

#[derive(Clone)]
pub(super) struct Part {
    radials: Vec<Radial>,
    /// What is taken from each coordinate, and the factor on the rest. There are none for a plain distance.
    metric: Vec<[f64; 2]>,
    pub function: Function,
}

/// The least and the largest coordinate along each axis, and the least that is not 0 in modulus. Collective.
pub(super) fn extent(comm: &Comm, sets: &[MatRef<'_, f64>]) -> Vec<[f64; 3]> {
    let widen = |a: [f64; 3], b: [f64; 3]| [a[0].min(b[0]), a[1].max(b[1]), a[2].min(b[2])];
    let of_axis = |axis: usize| {
        let all = sets.iter().flat_map(|points| points.col(axis).iter());
        all.map(|&x| [x, x, if x == 0.0 { f64::MAX } else { x.abs() }]).fold([f64::MAX, f64::MIN, f64::MAX], widen)
    };
    comm.reduce((0..sets[0].ncols()).map(of_axis).collect::<Vec<_>>(), |a, b| {
        a.into_iter().zip(b).map(|(a, b)| widen(a, b)).collect()
    })
}

impl Part {
    /// Each with the weights of these points. Collective.
    pub fn group<T: Scalar>(
        comm: &Comm,
        terms: &[(Radial, Weights<'_, T>)],
        points: MatRef<'_, f64>,
    ) -> Result<Vec<(Self, Vec<c64>)>> {
        let mut groups: Vec<(Vec<Radial>, Weights<'_, T>)> = Vec::new();
        for (radial, weights) in terms {
            match groups
                .iter_mut()
                .find(|(own, theirs)| own[0].stretch() == radial.stretch() && comm.all(theirs == weights))
            {
                Some((own, _)) => own.push(radial.clone()),
                None => groups.push((vec![radial.clone()], *weights)),
            }
        }
        let part = |(radials, weights): (Vec<Radial>, Weights<'_, T>)| {
            let stretch = radials[0].stretch();
            // A cloud far from the origin is moved there first, or stretching would round its digits away.
            let extent = if stretch.is_empty() { Vec::new() } else { extent(comm, &[points]) };
            let metric =
                extent.iter().zip(stretch).map(|(&[low, high, _], factor)| [0f64.clamp(low, high), factor]).collect();
            let part = Self { radials, metric, function: Function(Vec::new()) };
            let (function, factor) = part.function_for(comm, &[part.stretched(points).view()])?;
            let weights =
                (0..points.nrows()).map(|row| weights.map_or(factor, |weights| weights[row].to_c64() * factor));
            Ok((Self { function, ..part }, weights.collect()))
        };
        groups.into_iter().map(part).collect()
    }

    /// Its function for the distances among these stretched points, and the factor that is left to the weights. Collective.
    pub fn function_for(&self, comm: &Comm, sets: &[MatRef<'_, f64>]) -> Result<(Function, c64)> {
        let extent = extent(comm, sets);
        let longest = extent.iter().fold(0.0, |sum: f64, [low, high, _]| sum.hypot(high - low));
        // Two numbers that differ do so by the last bit of the smaller.
        let shortest = extent.iter().fold(f64::MAX, |least, own| least.min(own[2])) * f64::EPSILON / 4.0;
        let distances = if longest > 0.0 { [shortest, longest] } else { [1.0; 2] };
        let terms = self.radials.iter().map(|radial| radial.terms(extent.len(), distances));
        let mut terms = comm.agree(terms.collect::<Result<Vec<_>>>())?.concat();
        let factor = if let [only] = &mut terms[..] { std::mem::replace(&mut only.factor, c64::ONE) } else { c64::ONE };
        Ok((Function(terms), factor))
    }

    pub fn is_singular(&self) -> bool {
        self.radials.iter().any(Radial::is_singular)
    }

    /// Whether its metric is the plain one.
    pub fn is_even(&self) -> bool {
        self.metric.is_empty()
    }

    fn stretch(&self, mut points: Block<f64>) -> Block<f64> {
        for (axis, [origin, factor]) in self.metric.iter().enumerate() {
            points.col_mut(axis).iter_mut().for_each(|x| *x = (*x - origin) * factor);
        }
        points
    }

    pub fn stretched(&self, points: MatRef<'_, f64>) -> Block<f64> {
        self.stretch(Block::kept(points))
    }

    /// The same of the points that these fields of some records are.
    pub fn gathered(&self, records: &[&[f64]], fields: Range<usize>) -> Block<f64> {
        let mut points = Block::scratch(records.len(), fields.len());
        let (stride, to) = (points.stride(), points.storage_mut());
        for (row, record) in records.iter().enumerate() {
            record[fields.clone()].iter().enumerate().for_each(|(axis, &x)| to[axis * stride + row] = x);
        }
        self.stretch(points)
    }

    /// The points, stretched by the geometric mean of the parts' factors.
    pub fn in_mean_metric(parts: &[Self], points: MatRef<'_, f64>) -> Mat<f64> {
        let product =
            |axis: usize| parts.iter().filter_map(|part| part.metric.get(axis)).map(|own| own[1]).product::<f64>();
        let factors: Vec<f64> =
            (0..points.ncols()).map(|axis| libm::pow(product(axis), 1.0 / parts.len() as f64)).collect();
        Mat::from_fn(points.nrows(), points.ncols(), |row, axis| points[(row, axis)] * factors[axis])
    }
}
