//! A system with a border: its inner operator is compressed as any other, and the border's rows and columns are kept whole.

use super::compression::measure;
use crate::accuracy::Accuracy;
use crate::operator::{AnyOperator, Border, DEGREE, Kernel, MODES, Request, WIDEST_BORDER, Within};
use crate::options::BORDER;
use crate::prelude::*;
use crate::report::Clock;
use crate::solve::Edges;
use crate::verify::{CHECK_COLUMNS, Entries, Witness};
use crate::{Factorization, Matrix, Operator, Options};

/// The inner rows by which a border is found to be its own mirror image, and the share by which it may differ from that.
const COMPARED: usize = 256;
const MIRRORED: f64 = 1e-14;
/// The entries of one request.
const STRIP: usize = 1 << 18;

impl Border {
    /// That which the options or a kernel's polynomials give the operator, if any. Collective.
    pub(crate) fn of<T: Scalar>(operator: &dyn Operator<T>, options: &Options) -> Result<Option<Self>> {
        let (layout, own) =
            (operator.layout(), Kernel::of(operator).and_then(Kernel::border).map(|own| own.indices().len()));
        layout.comm().check_usable()?;
        layout.comm().check_same(options.border, "borders")?;
        let count = options.border.or(own).unwrap_or(0);
        let (own, is_kernel) = (own.unwrap_or(0), Kernel::of(operator).is_some());
        require!(
            !is_kernel || own == count,
            "{BORDER} is {count}, and the kernel has {own} polynomials. Its border comes from {DEGREE}."
        );
        require!(count <= WIDEST_BORDER, "{BORDER} is {count}; the limit is {WIDEST_BORDER}.");
        (count > 0).then(|| Self::new(layout, count)).transpose()
    }

    /// The operator without it. Collective.
    pub(crate) fn within<'a, T: Scalar>(&self, operator: &'a dyn Operator<T>) -> Result<AnyOperator<'a, T>> {
        let (size, own) = (operator.layout().size(), self.whole.size());
        require!(size == own, "the operator has size {size}, and the entries {own}.");
        Ok(match Kernel::of(operator).filter(|kernel| kernel.border().is_some()) {
            Some(kernel) => Box::new(kernel.without_border()),
            None => Box::new(Within { operator, border: Self::new(operator.layout(), self.indices().len())? }),
        })
    }

    /// The options for that. Collective.
    pub(crate) fn inner_options(&self, options: &Options) -> Result<Options> {
        let scales = |all: &Vec<f64>| {
            let (count, rows) = (all.len(), self.whole.rows());
            require!(count == rows, "there are {count} scales for {rows} unknowns.");
            Ok(self.inner_rows(MatRef::from_column_major_slice(all, rows, 1)).col(0).to_vec())
        };
        let balance_by = self.whole.comm().agree(options.balance_by.as_ref().map(scales).transpose())?;
        Ok(Options { border: None, check: false, balance_by, ..options.clone() })
    }

    /// Its rows and columns from the entries. With a symmetry of the inner matrix, the columns are enough if some rows show that
    /// the border has it too. Collective.
    fn read<T: Scalar>(&self, inner: &Matrix<T>, entries: Entries<'_, T>) -> Result<Edges<T>> {
        let (comm, order, outer) = (inner.comm(), &inner.frame.order, self.indices().collect::<Vec<_>>());
        let side = |mode: Mode, indices: &[usize]| {
            let (mut side, height) = (Block::tall(indices.len(), outer.len()), STRIP.div_ceil(outer.len()));
            for start in (0..comm.reduce(indices.len(), usize::max)).step_by(height) {
                let rows = start.min(indices.len())..indices.len().min(start + height);
                let mut request = [Request::new(indices[rows.clone()].to_vec(), outer.clone())];
                (mode == Mode::Adjoint).then(|| request[0].mirror());
                entries.read(&mut request)?;
                (mode == Mode::Adjoint).then(|| request[0].mirror());
                copy(side.view_mut().get_mut(rows, ..), &request[0].block);
            }
            Ok(side)
        };
        let of_first = |indices: Vec<usize>| if comm.process() == 0 { indices } else { Vec::new() };
        let corner = side(Mode::Forward, &of_first(outer.clone()))?;
        let (corner, symmetry) = (comm.on_first(|| corner), inner.symmetry());
        let own: Vec<usize> = (0..order.rows()).map(|row| order.index(row)).collect();
        let mut sides = vec![side(Mode::Forward, &own)?];
        let is_mirrored = symmetry != Symmetry::General && {
            // A sparse column shows itself where it is largest.
            let peak = |j: usize| {
                let sizes = sides[0].col(j).iter().map(|entry| entry.squared().to_bits());
                sizes.zip(own.iter().copied()).max().unwrap_or_default()
            };
            let larger = |a: Vec<_>, b: Vec<_>| a.into_iter().zip(b).map(|(a, b)| Ord::max(a, b)).collect();
            let peaks = comm.reduce((0..outer.len()).map(peak).collect::<Vec<(u64, usize)>>(), larger);
            let peaks = peaks.into_iter().map(|peak| peak.1);
            let some = of_first(Stream::check(0, 0).strata().draw(COMPARED, inner.size()).chain(peaks).collect());
            let (columns, rows) = (side(Mode::Forward, &some)?, side(Mode::Adjoint, &some)?);
            let [rows, mirror] =
                [Factor::adjoint(&rows), (&corner).into()].map(|own| Block::kept(symmetry.mirror(own)));
            let agree = |a: &Block<T>, b: &Block<T>, j: usize| {
                let size = largest(a.view().subcols(j, 1));
                a.col(j).iter().zip(b.col(j)).all(|(&a, &b)| (a - b).modulus() <= MIRRORED * size)
            };
            let shows = |j: usize| columns.col(j).iter().any(|&entry| entry != T::ZERO);
            comm.on_first(|| {
                (0..outer.len()).all(|j| shows(j) && agree(&columns, &rows, j) && agree(&corner, &mirror, j))
            })
        };
        sides.extend((!is_mirrored).then(|| side(Mode::Adjoint, &own)).transpose()?);
        Ok(Edges::new(sides, corner, symmetry))
    }

    /// The same from products with unit vectors. Collective.
    fn multiplied<T: Scalar>(&self, inner: &Matrix<T>, operator: &dyn Operator<T>, clock: &Clock) -> Result<Edges<T>> {
        let (count, route) = (self.indices().len(), Route::new(&self.inner, &inner.frame.order)?);
        let units = self.joined(Block::tall(self.inner.rows(), count).view(), Block::identity(count).view());
        let (mut sides, mut corner, mut image) = (Vec::new(), Block::default(), Block::tall(units.rows(), count));
        for &mode in &MODES[..inner.symmetry().sides()] {
            let since = Moment::now();
            operator.multiply(mode, units.view(), image.view_mut())?;
            clock.book_products("operator", since);
            if !inner.comm().is_finite(image.view()) {
                return Err(Error::Operator(
                    "the operator returned NaN or Inf in a row or column of its border.".into(),
                ));
            }
            (mode == Mode::Forward).then(|| corner = self.outer_rows(image.view()));
            sides.push(route.carry(self.inner_rows(image.view())));
        }
        Ok(Edges::new(sides, corner, inner.symmetry()))
    }

    /// The inner matrix with the border of the operator, from its entries or else its products. Collective.
    pub(crate) fn attach<T: Scalar>(
        &self,
        inner: &Matrix<T>,
        (operator, by_entries): (&dyn Operator<T>, bool),
        clock: &Clock,
    ) -> Result<Matrix<T>> {
        let (comm, count, before) = (inner.comm(), self.indices().len(), clock.entries());
        let bytes = (5 * size_of::<T>() * count) as f64 * (inner.frame.order.rows() + count) as f64;
        comm.check_memory(bytes, "this border", "Use more processes on more hosts.")?;
        let edges = match by_entries {
            true => self.read(inner, Entries { operator, clock })?,
            false => self.multiplied(inner, operator, clock)?,
        };
        let mut matrix = clock.time("factor", || inner.bordered(edges, Some(&self.whole)))?;
        let (read, report) = (comm.reduce(clock.entries() - before, |a, b| a + b), matrix.report_mut());
        report.entries = report.entries.map(|own| own + read);
        report.products += if by_entries { 0 } else { count * inner.symmetry().sides() };
        Ok(matrix)
    }

    /// [`Border::attach`] for a caller who gets the matrix. The operator, if there is one, measures its inverse. Collective.
    pub(super) fn conclude<T: Scalar>(
        &self,
        inner: &Matrix<T>,
        (source, by_entries): (&dyn Operator<T>, bool),
        (operator, options): (Option<&dyn Operator<T>>, &Options),
        clock: &Clock,
    ) -> Result<Matrix<T>> {
        let mut matrix = self.attach(inner, (source, by_entries), clock)?;
        let mut accuracy = matrix.accuracy().clone();
        if let Some(operator) = operator.filter(|_| options.verify != Some(false)) {
            let factorization = Factorization::unassessed(&matrix, true)?;
            let (found, _) =
                factorization.measure((source, Witness::Operator(operator)), (options, 0), &|_| true, clock)?;
            accuracy = Accuracy { inverse: found.inverse, ..accuracy };
            matrix.report_mut().products += CHECK_COLUMNS;
        }
        matrix.set_accuracy(accuracy);
        operator.filter(|_| options.check).map(|operator| measure(&mut matrix, operator, clock)).transpose()?;
        matrix.report_mut().close(inner.comm(), clock);
        Ok(matrix)
    }
}
