//! Reading a whole matrix onto process 0, and the scales with which it is factored there.

use std::sync::Arc;

use crate::accuracy::Accuracy;
use crate::geometry::Frame;
use crate::operator::{Balance, Request, Way, border_scales};
use crate::prelude::*;
use crate::solve::{Triangles, Whole};
use crate::verify::{Entries, Reader, Witness};
use crate::{Matrix, Report};

/// The entries that a thread reads at a time, in at least so many columns.
const STRIP: (usize, usize) = (1 << 16, 16);
/// Each sweep of Ruiz's balancing halves the logarithm of what is left. They end once the largest entries of all rows and columns
/// are within the second factor of each other.
const SWEEPS: (usize, f64) = (12, 4.0);
/// The columns that tell the size of a typical row.
const SAMPLED: usize = 64;

/// The matrix on process 0, or only its lower triangle with what lies near that. Collective.
fn read<T: Scalar>(reader: &Reader<'_, T>, by_entries: bool, is_lower: bool) -> Result<Block<T>> {
    let (comm, size, own) = (reader.frame.order.comm(), reader.frame.order.size(), reader.frame.order.rows());
    let (mut whole, operator) = (Block::tall(own, own), reader.entries.operator);
    let (width, threads) = ((STRIP.0 / size).max(STRIP.1), comm.on_first(|| comm.threads()));
    let at_once = if by_entries { width * threads } else { operator.batch() };
    comm.begin("reading the matrix", size);
    for first in (0..size).step_by(at_once) {
        let end = size.min(first + at_once);
        if by_entries {
            let request = |start: usize| {
                Request::new(
                    (if is_lower { start } else { 0 }..size).collect(),
                    (start..end.min(start + width)).collect(),
                )
            };
            let mut read: Vec<_> = (first..end.min(own)).step_by(width).map(request).collect();
            reader.read(&mut read)?;
            for Request { rows, cols, block } in &read {
                copy(whole.view_mut().get_mut(rows[0].., cols[0]..cols[0] + cols.len()), block);
            }
        } else {
            let units = Block::from_fn(own, end - first, |i, j| if i == first + j { T::ONE } else { T::ZERO });
            let mut columns = Block::tall(own, end - first);
            Witness::Operator(operator).multiply(reader, (Mode::Forward, at_once), units.view(), columns.view_mut())?;
            comm.is_finite(columns.view())
                .then_some(())
                .ok_or_else(|| Error::Operator("the operator returned NaN or Inf.".into()))?;
            (own > 0).then(|| copy(whole.view_mut().get_mut(.., first..end), &columns));
        }
        comm.advance(end - first);
    }
    Ok(whole)
}

/// L and R, with which the largest entries of all rows and columns are alike. A constraint has no diagonal entry, and takes its
/// units from the unknowns that it binds.
fn equilibrium<T: Scalar>(a: &Block<T>, size: usize) -> [Vec<f64>; 2] {
    let size_of = |entry: T| entry.to_c64().l1_norm();
    let roots: Vec<f64> = (0..size).map(|i| size_of(a.col(i)[i]).sqrt()).collect();
    let has_constraints = roots.contains(&0.0) && roots.iter().any(|&root| root > 0.0);
    let start = |j: usize| {
        let others = (0..size).filter(|&i| roots[i] > 0.0).map(|i| size_of(a.col(j)[i]) / roots[i]);
        let root = if roots[j] > 0.0 { roots[j] } else { others.fold(0.0, f64::max) };
        if root.is_normal() { root.recip() } else { 1.0 }
    };
    let mut left: Vec<f64> = (0..size).map(|j| if has_constraints { start(j) } else { 1.0 }).collect();
    let mut right = left.clone();
    for _ in 0..SWEEPS.0 {
        let (mut rows, mut columns, mut sizes) = (vec![0.0; size], vec![0.0; size], vec![0.0; size]);
        for (j, most) in columns.iter_mut().enumerate() {
            let (column, left, rows, sizes, by) =
                (&a.col(j)[..size], &left[..size], &mut rows[..size], &mut sizes[..size], right[j]);
            vectorized(
                #[inline(always)]
                || {
                    for i in 0..size {
                        sizes[i] = size_of(column[i]) * left[i] * by;
                        rows[i] = if sizes[i] > rows[i] { sizes[i] } else { rows[i] };
                    }
                },
            );
            *most = largest(MatRef::from_column_major_slice(sizes, size, 1));
        }
        let all = || rows.iter().chain(&columns).copied().filter(|most| most.is_normal());
        if all().fold(0.0, f64::max) <= SWEEPS.1 * all().fold(f64::INFINITY, f64::min) {
            break;
        }
        for (scale, most) in
            left.iter_mut().zip(&rows).chain(right.iter_mut().zip(&columns)).filter(|own| own.1.is_normal())
        {
            *scale /= most.sqrt();
        }
    }
    [left, right]
}

/// Those of a matrix whose last unknowns are a border, as powers of two.
fn scales<T: Scalar>(a: &Block<T>, border: usize) -> [Vec<f64>; 2] {
    let size = a.rows().saturating_sub(border);
    let [left, right] = equilibrium(a, size);
    let length = |line: faer::ColRef<'_, T>, scales: &[f64]| {
        frobenius(Block::from_fn(size, 1, |i, _| line[i] * scales[i]).view())
    };
    let some: Vec<f64> =
        (0..size).step_by(size / SAMPLED + 1).map(|j| right[j] * length(a.view().col(j), &left)).collect();
    let unit = frobenius(MatRef::from_column_major_slice(&some, some.len(), 1)) / (some.len() as f64).sqrt();
    let [rows, columns] = [(a.view().transpose(), &right), (a.view(), &left)]
        .map(|(view, scales)| (size..a.rows()).map(|j| length(view.col(j), scales)).collect::<Vec<_>>());
    let [below, beside] = border_scales(unit, [&rows, &columns], a.view().get(size.., size..));
    [[left, below], [right, beside]].map(|parts| parts.concat().into_iter().map(binade).collect())
}

/// Cholesky's factorization if the matrix is to be `definite`, and else LU. It has the symmetry as a label. Collective.
#[inline(never)]
pub(super) fn factor<T: Scalar>(
    (source, by_entries): (Entries<'_, T>, bool),
    layout: &Layout,
    (symmetry, is_definite): (Symmetry, bool),
    border: usize,
) -> Result<Matrix<T>> {
    let (comm, size) = (layout.comm(), layout.size());
    let frame = Frame::ordered(layout, Tree::new(size, size), None, None)?;
    let mut whole = read(&Reader::new(&frame, source, false), by_entries, is_definite)?;
    comm.begin("factoring", 0);
    let (triangles, balance) = source.clock.time("factor", || {
        if is_definite {
            let scales: Vec<f64> =
                (0..whole.rows()).map(|i| whole.col(i)[i].modulus().sqrt().recip().min(f64::MAX)).collect();
            let is_sound = comm.on_threads(|| large_cholesky(whole.view_mut()));
            return (
                is_sound.then_some(Triangles::Definite(whole)),
                Balance::if_uneven(comm, [scales.clone(), scales]),
            );
        }
        let balance = Balance::if_uneven(comm, scales(&whole, border));
        if let Some(balance) = &balance {
            balance.scale(Mode::Forward, Way::There, whole.view_mut());
            balance.0[1].iter().enumerate().for_each(|(j, &by)| scale(whole.view_mut().subcols_mut(j, 1), by));
        }
        (comm.on_threads(|| Lu::new(whole)).map(|lu| Triangles::Pivoted(lu, balance.clone())), balance)
    });
    let form = Whole::new(&frame.partition, symmetry, comm.agree(triangles.ok_or_else(|| Error::singular(None)))?);
    let report = Report { products: if by_entries { 0 } else { size }, border, ..Report::default() };
    Ok(Matrix::restored(frame, Arc::new(form), false, Accuracy::default(), report).with_balance(balance))
}
