//! Reading a matrix or a factorization, on any number of processes.

use std::path::Path;
use std::sync::Arc;

use hbs_files::{Element, Table, buffer_bytes};
use xxhash_rust::xxh3::Xxh3;

use super::format::{BALANCED_CHOLESKY, BALANCED_ULV, BORDERED, CHOLESKY, damaged};
use super::header::{Header, KINDS, NODE_FIELDS, node_fields};
use super::packing::Packing;
use super::recorded::Recorded;
use crate::geometry::Frame;
use crate::matrix::{Factored, Form, Hbs, Shape, check_shapes};
use crate::operator::Balance;
use crate::options::COLUMN_LIMIT;
use crate::prelude::*;
use crate::solve::{Elimination, Pivots, Scaled, Shift, Shifted, Sizes, Triangular, Ulv};
use crate::{Factorization, Factors, Matrix, Report, WarningKind};

impl<T: Scalar> Matrix<T> {
    /// Reads a file from [`Matrix::save`] or `hbs compress`, and verifies its checksums. Vectors are in the
    /// user's order, in consecutive ranges; [`Matrix::with_layout`] changes that. Collective.
    pub fn load(comm: &Comm, path: impl AsRef<Path>) -> Result<Self> {
        Header::open_together(comm, path.as_ref())?.matrix(comm, Keep::Data)
    }
}

impl<T: Scalar> Factorization<T> {
    /// Like [`Matrix::load`], for a file from [`Factorization::save`] or `hbs factor`. Collective.
    pub fn load(comm: &Comm, path: impl AsRef<Path>) -> Result<Self> {
        Header::open_together(comm, path.as_ref())?.factorization(comm, Keep::Data)
    }
}

impl Report {
    /// The report in a stored matrix or factorization, which tells its scalar type among other things.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Header::open(path.as_ref()).map(|header| header.report)
    }
}

/// What to hold on to, of a file that is verified in full either way.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keep {
    Data,
    Shapes,
}

impl Header {
    /// A dataset that must have this shape.
    pub(super) fn table(&self, name: &str, sides: &[usize], complex: bool) -> Result<Table> {
        let table = Table::named(&self.path, &self.file, name)?;
        let fits = table.sides == sides && table.complex == complex && !table.transposed;
        if fits {
            Ok(table)
        } else {
            Err(damaged(&self.path, &format!("its dataset {name} has the wrong shape or type")))
        }
    }

    fn shapes(&self, partition: &Partition) -> Result<Vec<Shape>> {
        let table = self.table("nodes", &[self.tree.nodes(), NODE_FIELDS], false)?.integers(partition.ids.clone())?;
        let shape = |fields: &[u64; NODE_FIELDS]| {
            let [rows, cols, row_rank, col_rank, kind] = fields.map(|field| field as usize);
            let shape = Shape { rows, cols, row_rank, col_rank, kind: *KINDS.get(kind)? };
            (fields.iter().all(|&field| field <= COLUMN_LIMIT as u64) && shape.is_consistent()).then_some(shape)
        };
        let shapes: Option<_> = table.as_chunks().0.iter().map(shape).collect();
        shapes.ok_or_else(|| damaged(&self.path, "its table of nodes is impossible"))
    }

    /// Collective.
    #[inline(never)]
    pub fn matrix<T: Scalar>(&self, comm: &Comm, keep: Keep) -> Result<Matrix<T>> {
        let (name, scalar) = (self.path.display(), &self.attributes.scalar);
        require!(self.complex == T::COMPLEX, "{name} holds {scalar}, not {}.", T::NAME);
        match self.own_kind() {
            Some(BORDERED) => self.bordered(&self.inner(comm, Keep::Data)?),
            _ => self.inner(comm, keep),
        }
    }

    /// The matrix without its border. Collective.
    fn inner<T: Scalar>(&self, comm: &Comm, keep: Keep) -> Result<Matrix<T>> {
        if self.is_dense() {
            return self.whole(comm);
        } else if self.is_strong() {
            return self.strong(comm, keep);
        }
        let frame = self.frame(comm)?;
        let partition = &frame.partition;
        let shapes = comm.agree(self.shapes(partition))?;
        let mut nodes: Vec<_> = shapes.into_iter().map(|shape| Factors::<T>::with_data(shape, Vec::new())).collect();
        check_shapes(partition, &nodes).map_err(|error| {
            if error.status() == 2 { damaged(&self.path, "its nodes do not fit each other") } else { error }
        })?;
        let lengths: Vec<usize> = nodes.iter().map(|node| node.shape.scalars()).collect();
        let packing = Packing { name: "factors", frame: &frame, fields: &|slot| node_fields(&nodes[slot].shape) };
        let data = self.packed(&packing, &lengths, keep)?;
        nodes.iter_mut().zip(data).for_each(|(node, data)| node.data = data);
        let hbs = Hbs::new(partition, self.recorded.inner_symmetry, nodes);
        let balance = self.balance::<T>(&frame)?;
        Ok(self.restored(frame, Arc::new(hbs), balance))
    }

    /// Collective.
    pub(super) fn balance<T: Scalar>(&self, frame: &Frame) -> Result<Option<Balance>> {
        if !self.recorded.is_balanced {
            return Ok(None);
        }
        let lengths: Vec<_> =
            frame.partition.nodes().map(|node| if node.is_leaf() { 2 * node.len } else { 0 }).collect();
        let scales = self.packed::<T>(&Packing::of_balance(frame), &lengths, Keep::Data)?.concat();
        Ok(Some(Balance::of_block(MatRef::from_row_major_slice(&scales, scales.len() / 2, 2))))
    }

    /// The matrix, with its report but for what belongs to a factorization. Collective.
    pub(super) fn restored<T: Scalar>(&self, frame: Frame, form: Form<T>, balance: Option<Balance>) -> Matrix<T> {
        let mut report = Report { method: None, shift: None, added_diagonal: false, ..self.report.clone() };
        (report.log_abs_det, report.det_sign, report.condition) = (None, None, None);
        report.set_warning(WarningKind::NoCorrectDigit, None);
        report.show_errors(self.recorded.accuracy.inverse.map(|inverse| inverse.errors));
        let Recorded { coincident, lacks_diagonal, .. } = &self.recorded;
        let frame = Frame { coincident: coincident.clone(), lacks_diagonal: *lacks_diagonal, ..frame };
        let mut matrix =
            Matrix::restored(frame, form, self.recorded.is_symmetric, self.recorded.accuracy.clone(), report);
        (matrix.balance, matrix.sketch) = (balance, self.recorded.sketch.clone());
        matrix
    }

    /// Collective.
    pub(super) fn frame(&self, comm: &Comm) -> Result<Frame> {
        let partition = Partition::new(comm, self.tree);
        comm.check_memory(200.0 * partition.ids.len() as f64, &self.path.display().to_string(), "Use more hosts.")?;
        let (layout, mut order) = (partition.layout(), partition.layout());
        if self.attributes.ordered {
            let indices = self
                .table("order", &[self.tree.size()], false)
                .and_then(|table| table.integers(partition.rows.clone()));
            order = order.relabelled(comm.agree(indices)?.into_iter().map(|index| index as usize).collect());
        }
        Frame::new(partition, order, &layout).map_err(|_| damaged(&self.path, "its order is no permutation"))
    }

    /// Collective.
    #[inline(never)]
    pub fn factorization<T: Scalar>(&self, comm: &Comm, keep: Keep) -> Result<Factorization<T>> {
        let missing = || bad_input!("{} holds a matrix, not a factorization.", self.path.display());
        let (shift, unit, determinant) = self.attributes.factored().ok_or_else(missing)?;
        let matrix = self.matrix::<T>(comm, keep)?;
        if let Some(own) = Factorization::own(&matrix) {
            return Ok(own.with_condition(self.recorded.condition));
        }
        let hbs = matrix.hbs("loading")?;
        let (partition, factors) = (&hbs.partition, &hbs.nodes[..]);
        let fields = |slot: usize| node_fields(&factors[slot].shape);
        let read = |name: &str, lengths: Vec<usize>| {
            self.packed::<T>(&Packing { name, frame: &matrix.frame, fields: &fields }, &lengths, keep)
        };
        let mut shift = Shift::of(shift);
        if self.recorded.has_diagonal {
            let lengths = partition.nodes().map(|node| if node.is_leaf() { node.len } else { 0 }).collect();
            shift = Shift::in_order(comm, shift.scalar, read("diagonal", lengths)?.concat().into());
        }
        // Without the data there is nothing to scale.
        let (name, balance) =
            (self.attributes.method.as_deref(), matrix.balance.as_ref().filter(|_| keep == Keep::Data));
        let shifted = Shifted { matrix: hbs, shift: &shift };
        let Scaled { matrix: scaled, balance, .. } = Scaled::new(shifted, balance);
        let method: Factored<T> = if matches!(name, Some(CHOLESKY | BALANCED_CHOLESKY)) {
            let mut nodes = partition.states::<Pivots<T>>();
            partition.up(&mut nodes, |node, pivots, children| {
                *pivots = Pivots::new(factors[partition.slot(node)].shape.row_rank, children, node.len);
                pivots.kept
            });
            let data = read(CHOLESKY, nodes.iter().map(Pivots::scalars).collect())?;
            nodes.iter_mut().zip(data).for_each(|(node, data)| node.data = data);
            Arc::new(Triangular { partition: partition.clone(), determinant, nodes: Arc::new(nodes), unit })
        } else {
            let mut nodes = partition.states::<Elimination<T>>();
            partition.up(&mut nodes, |node, elimination, children| {
                let shape = factors[partition.slot(node)].shape;
                elimination.sizes = Sizes::new(shape.row_rank, shape.col_rank, children, node.len);
                (elimination.sizes.kept, shape.col_rank)
            });
            let data = read("ulv", nodes.iter().map(|node| node.sizes.scalars()).collect())?;
            nodes.iter_mut().zip(data).for_each(|(node, data)| node.data = data);
            Arc::new(Ulv { matrix: scaled, determinant, nodes: Arc::new(nodes), unit })
        };
        if balance.is_some() && !matches!(name, Some(BALANCED_ULV | BALANCED_CHOLESKY)) {
            // Before version 5 the factors were those of A as it stands.
            return Factorization::of(&matrix, &shift, false);
        }
        let loaded = Factorization::new(&matrix, &shift, method, balance).with_condition(self.recorded.condition);
        Ok(match self.recorded.errors.filter(|_| matrix.accuracy().distance.is_some()) {
            Some(errors) => loaded.with_errors(errors),
            None if keep == Keep::Data => loaded.reassessed(),
            None => loaded,
        })
    }

    /// This process's nodes of a packed dataset, each checked against its checksum. Collective.
    pub(super) fn packed<T: Element>(
        &self,
        packing: &Packing<'_>,
        lengths: &[usize],
        keep: Keep,
    ) -> Result<Vec<Vec<T>>> {
        let (name, partition, comm) = (packing.name, &packing.frame.partition, packing.frame.layout.comm());
        let spans = Layout::contiguous(comm, lengths.iter().fold(0, |sum, &length| length.saturating_add(sum)));
        let table = comm.agree(self.table(name, &[spans.size()], T::IS_COMPLEX))?;
        let held = if keep == Keep::Data { spans.rows() } else { lengths.iter().copied().max().unwrap_or(0) };
        let bytes = held as f64 * size_of::<T>() as f64;
        comm.check_memory(bytes, &self.path.display().to_string(), "Use more processes on more hosts.")?;
        comm.begin("reading", spans.rows());
        let read = || {
            let checksums = self
                .table(&format!("{name}_checksums"), &[self.tree.nodes()], false)?
                .integers(partition.ids.clone())?;
            let (mut all, mut hasher) = (Vec::with_capacity(lengths.len()), Xxh3::new());
            // The buffer holds the scalars from `first` on, and the next node begins at `at`.
            let (mut buffer, mut first, mut at) = (Vec::new(), spans.range().start, spans.range().start);
            for ((node, &length), checksum) in partition.nodes().zip(lengths).zip(checksums) {
                if at + length > first + buffer.len() {
                    comm.check_interrupt()?;
                    buffer.resize(
                        (buffer_bytes() / 4 / size_of::<T>()).max(length).min(spans.range().end - at),
                        T::zeroed(),
                    );
                    table.run(at, &mut buffer)?;
                    first = at;
                }
                let data = &buffer[at - first..][..length];
                packing.begin_checksum(&mut hasher, &node);
                hasher.update(bytemuck::cast_slice(data));
                if hasher.digest() != checksum {
                    let how = format!("node {} of {name} does not match its checksum", node.id);
                    return Err(damaged(&self.path, &how));
                }
                all.push(if keep == Keep::Data { data.to_vec() } else { Vec::new() });
                comm.advance(length);
                at += length;
            }
            Ok(all)
        };
        comm.agree(read())
    }
}
