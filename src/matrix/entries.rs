//! Entries of the compressed matrix: its diagonal, and any block.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Hbs, Matrix};
use crate::prelude::*;

/// The wanted columns that lie in a node.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct Columns<T: Scalar> {
    /// Their places in the result, and their unit vectors in the node's coordinates.
    places: Vec<usize>,
    q: Block<T>,
    has_rows: bool,
    row_rank: usize,
}

impl<T: Scalar> Matrix<T> {
    /// This process's rows of the diagonal, in O(N). A strong factorization refuses. Collective.
    #[inline(never)]
    pub fn diagonal(&self) -> Result<Vec<T>> {
        let ordered = self.diagonal_in_order()?;
        let mut diagonal = Block::zeros(self.frame.layout.rows(), 1);
        self.frame.route.backward(ordered.view(), diagonal.view_mut());
        Ok(diagonal.col(0).to_vec())
    }

    /// The sum of the diagonal. A strong factorization refuses. Collective.
    #[inline(never)]
    pub fn trace(&self) -> Result<T> {
        let ordered = self.diagonal_in_order()?;
        let of_leaf = |rows: Range<usize>| ordered.col(0)[rows].iter().fold(T::ZERO, |sum, &x| sum + x);
        Ok(self.frame.partition.sum(|rows| Block::from_fn(1, 1, |_, _| of_leaf(rows.clone()))).col(0)[0])
    }

    fn diagonal_in_order(&self) -> Result<Block<T>> {
        self.comm().check_usable()?;
        let Hbs { partition, nodes, symmetry, .. } = self.hbs("extracting the diagonal")?;
        let mut ordered = Block::tall(partition.rows.len(), 1);
        let mut states = partition.with_rows(partition.states::<(usize, usize)>(), ordered.view_mut());
        let root = partition.up(&mut states, |node, (split, _), children: Option<[(usize, usize); 2]>| {
            *split = children.map_or((0, 0), |[left, _]| left);
            let shape = nodes[partition.slot(node)].shape;
            (shape.row_rank, shape.col_rank)
        });
        // A node's diagonal block is D + U M V*, where M is its part of the parent's diagonal block.
        partition.down(&mut states, root.map(|_| Block::default()), |node, ((rows, cols), y), inner: Block<T>| {
            let factors = &nodes[partition.slot(node)];
            let mut block = inner;
            if !factors.is_identity() {
                let half = product(factors.u(), &block);
                block = Block::copied(factors.d());
                add_product(block.view_mut(), &half, factors.vh());
            }
            if node.is_leaf() {
                copy(y.rb_mut(), block.view().diagonal().column_vector().as_mat());
                return None;
            }
            Some([Block::copied(block.view().get(..*rows, ..*cols)), Block::copied(block.view().get(*rows.., *cols..))])
        });
        drop(states);
        if *symmetry == Symmetry::Hermitian {
            ordered.col_mut(0).iter_mut().for_each(|x| *x = T::from_parts(x.to_c64().re, 0.0));
        }
        Ok(ordered)
    }

    /// The block A(`rows`, `cols`). Indices may repeat and come in any order, and every process passes
    /// the same. Each gets its rows of the block in [`Layout::even`]. Collective.
    #[inline(never)]
    pub fn entries(&self, rows: &[usize], cols: &[usize]) -> Result<Mat<T>> {
        let (comm, size) = (self.comm(), self.size());
        comm.check_usable()?;
        let hbs = self.hbs("extracting entries")?;
        let asked = xxhash_rust::xxh3::xxh3_64(bytemuck::cast_slice(&[&[rows.len()], rows, cols].concat()));
        require!(comm.same(asked), "the processes asked for different entries; all must pass the same indices.");
        let stray = rows.iter().chain(cols).find(|&&index| index >= size);
        if let Some(index) = stray {
            return Err(bad_input!(
                "index {index} is out of range: the matrix has size {size}, and indices count from 0."
            ));
        }
        let bytes = 4.0 * size_of::<T>() as f64 * rows.len().div_ceil(comm.processes()) as f64 * cols.len() as f64;
        comm.check_memory(bytes, "this block of entries", "Ask for fewer at a time.")?;
        let mut block = self.block(hbs, rows, cols)?;
        if self.symmetry() != Symmetry::General {
            // Rounding differs between an entry and its mirror image; their mean has the symmetry exactly.
            let (mirror, mine) = (self.block(hbs, cols, rows)?, Layout::even(comm, rows.len()));
            let pieces = (0..comm.processes())
                .map(|to| vec![Block::kept(self.symmetry().mirror(mirror.view().get(.., mine.range_of(to))))]);
            let mut start = 0;
            for piece in comm.exchange(pieces.collect()).iter().flatten() {
                for j in 0..piece.cols() {
                    block.col_mut(start + j).iter_mut().zip(piece.col(j)).for_each(|(x, &y)| *x = *x * 0.5 + y * 0.5);
                }
                start += piece.cols();
            }
        }
        Ok(block.view().cloned())
    }

    /// Like [`Matrix::entries`], but every process gets the whole block. Collective.
    #[inline(never)]
    pub fn entries_everywhere(&self, rows: &[usize], cols: &[usize]) -> Result<Mat<T>> {
        let (comm, own) = (self.comm(), self.entries(rows, cols)?);
        if comm.processes() == 1 {
            return Ok(own);
        }
        let bytes = 3.0 * size_of::<T>() as f64 * rows.len() as f64 * cols.len() as f64;
        comm.check_memory(bytes, "this block of entries", "Ask for fewer at a time.")?;
        let whole = comm.reduce(Block::kept(own.as_ref()), |top, bottom| Block::kept_stack(top.view(), bottom.view()));
        Ok(whole.view().cloned())
    }

    /// For each of this process's rows of the tree that `indices` names, the places where it does so.
    fn locate(&self, indices: &[usize]) -> Vec<(usize, usize)> {
        let mut places = BTreeMap::<usize, Vec<usize>>::new();
        indices.iter().enumerate().for_each(|(place, &index)| places.entry(index).or_default().push(place));
        let order = &self.frame.order;
        let found: Vec<(usize, &Vec<usize>)> = match order.indices() {
            Some(own) => own.iter().enumerate().filter_map(|(row, index)| Some((row, places.get(index)?))).collect(),
            None => places.range(order.range()).map(|(index, places)| (index - order.range().start, places)).collect(),
        };
        found.into_iter().flat_map(|(row, places)| places.iter().map(move |&place| (row, place))).collect()
    }

    /// Algorithm 1 on unit vectors, which skips the nodes without a wanted column or row.
    fn block(&self, hbs: &Hbs<T>, rows: &[usize], cols: &[usize]) -> Result<Block<T>> {
        let (partition, nodes, width) = (&hbs.partition, &hbs.nodes[..], cols.len());
        let (own_rows, own_cols) = (self.locate(rows), self.locate(cols));
        let within = |found: &[(usize, usize)], leaf| {
            let range = partition.local(leaf);
            found.partition_point(|at| at.0 < range.start)..found.partition_point(|at| at.0 < range.end)
        };
        let mut result = Block::zeros(own_rows.len(), width);
        let mut rest = Some(result.view_mut());
        let leaves: Vec<_> = partition.nodes().collect();
        let mut states: Vec<(Option<Columns<T>>, usize, MatMut<'_, T>)> = Vec::new();
        for node in &leaves {
            let count = if node.is_leaf() { within(&own_rows, node).len() } else { 0 };
            let (own, others) = rest.take().expect("put back below").split_at_row_mut(count);
            states.push((None, 0, own));
            rest = Some(others);
        }

        let root = partition.up(&mut states, |node, (state, split, y), children: Option<[Columns<T>; 2]>| {
            let factors = nodes[partition.slot(node)].explicit();
            let (places, q, has_rows) =
                match children {
                    Some([left, right]) => {
                        *split = left.row_rank;
                        let mut q = Block::zeros(factors.shape.cols, left.q.cols() + right.q.cols());
                        let (upper, _, _, lower) = q.view_mut().split_at_mut(left.q.rows(), left.q.cols());
                        copy(upper, &left.q);
                        copy(lower, &right.q);
                        ([left.places, right.places].concat(), q, left.has_rows || right.has_rows)
                    }
                    None => {
                        let (found, first) =
                            (&own_cols[within(&own_cols, &leaves[partition.slot(node)])], partition.local(node).start);
                        let q = Block::from_fn(node.len, found.len(), |i, j| {
                            if first + i == found[j].0 { T::ONE } else { T::ZERO }
                        });
                        (found.iter().map(|at| at.1).collect(), q, y.nrows() > 0)
                    }
                };
            // Contiguous columns keep each entry's rounding independent of how many are asked for.
            let reduced = product(&Block::copied(factors.vh()), &q);
            let row_rank = factors.shape.row_rank;
            *state = has_rows.then(|| Columns { places: places.clone(), q, has_rows, row_rank });
            Columns { places, q: reduced, has_rows, row_rank }
        });

        partition.down(
            &mut states,
            root.map(|_| Block::zeros(0, width)),
            |node, (state, split, y), incoming: Block<T>| {
                let Some(Columns { places, q, .. }) = state.take() else {
                    return (!node.is_leaf()).then(Default::default);
                };
                let factors = nodes[partition.slot(node)].explicit();
                let (mut outgoing, near) = (product(factors.u(), &incoming), product(factors.d(), &q));
                for (j, &place) in places.iter().enumerate() {
                    outgoing.col_mut(place).iter_mut().zip(near.col(j)).for_each(|(x, &y)| *x += y);
                }
                if !node.is_leaf() {
                    return Some(outgoing.split(*split));
                }
                for (i, at) in own_rows[within(&own_rows, &leaves[partition.slot(node)])].iter().enumerate() {
                    copy(y.rb_mut().subrows_mut(i, 1), outgoing.view().subrows(at.0 - partition.local(node).start, 1));
                }
                None
            },
        );
        drop(states);
        let held = Layout::contiguous(self.comm(), own_rows.len()).relabelled(own_rows.iter().map(|at| at.1).collect());
        Ok(Route::new(&held, &Layout::even(self.comm(), rows.len()))?.carry(result))
    }
}
