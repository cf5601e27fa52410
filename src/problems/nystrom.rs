//! A kernel on the contour as a matrix with fast products, skeletonized to rounding.

use std::sync::Arc;

use super::contour::{Contour, Point};
use super::kernels::Kernel;
use crate::geometry::{Frame, Geometry, Neighbours};
use crate::operator::{LocalEntries, NoProducts, Request, Wanted};
use crate::prelude::*;
use crate::report::Clock;
use crate::skeleton::{Plan, to_rounding};
use crate::verify::{Entries, Reader};
use crate::{Matrix, Operator, Options};

/// The leaves differ from those of any usual compression, so that no result profits from a shared tree.
const LEAF_SIZE: usize = 44;

/// The matrix, which also gives the kernel's own entries. Collective.
pub(super) fn skeletonize<K: Kernel>(comm: &Comm, contour: Contour, kernel: K) -> Result<Matrix<K::Entry>> {
    let options = Options { leaf_size: Some(LEAF_SIZE), ..Options::tolerance(f64::EPSILON) };
    let plan = Plan::new(contour.size, &options, Symmetry::General, false)?;
    let entries = move |rows: &[usize], cols: &[usize], block: MatMut<'_, K::Entry>| {
        let rows: Vec<Point> = rows.iter().map(|&index| contour.point(index)).collect();
        for (column, y) in block.col_iter_mut().zip(cols.iter().map(|&index| contour.point(index))) {
            column.iter_mut().zip(&rows).for_each(|(to, x)| {
                *to = match contour.steps(x.index, y.index).unsigned_abs() {
                    0 => kernel.diagonal(x),
                    steps => kernel.entry(x, &y, contour.gap(x, &y), steps),
                }
            });
        }
    };
    let frame = Frame::plain(Partition::new(comm, plan.tree))?;
    let geometry = Geometry::new(&frame.partition, Neighbours::of_line(&frame.partition), None);
    let mut matrix = {
        let (operator, clock) = (Formula { layout: &frame.layout, entries: &entries }, Clock::start());
        let reader = Reader::new(&frame, Entries { operator: &operator, clock: &clock }, true);
        Matrix::exact(to_rounding(&plan, &geometry, &reader)?)?
    };
    matrix.kernel = Some(Arc::new(entries));
    Ok(matrix)
}

type Evaluate<'a, T> = dyn Fn(&[usize], &[usize], MatMut<'_, T>) + Sync + 'a;

/// Entries that any thread can evaluate.
struct Formula<'a, T> {
    layout: &'a Layout,
    entries: &'a Evaluate<'a, T>,
}

impl<T: Scalar> Operator<T> for Formula<'_, T> {
    fn layout(&self) -> &Layout {
        self.layout
    }

    fn multiply(&self, mode: Mode, x: MatRef<'_, T>, y: MatMut<'_, T>) -> Result<()> {
        NoProducts(self.layout.clone()).multiply(mode, x, y)
    }

    fn local_entries<'a>(&'a self, _: &mut Desk<'a>, _: Wanted<'_>) -> Option<LocalEntries<'a, T>> {
        Some(Box::new(|_, requests| {
            let parts = requests.iter_mut().map(Request::parts).collect();
            self.layout.comm().for_each(parts, |(rows, cols, block)| (self.entries)(rows, cols, block));
            Ok(())
        }))
    }
}
