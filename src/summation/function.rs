//! A sum of functions of the distance: its blocks, and products with blocks that are never stored.

use crate::geometry::Smoothness;
use crate::prelude::*;

/// The rows of a tile, which stays in the first-level cache.
const TALL: usize = 64;
const TILE: usize = TALL * WIDE;

/// A factor times a profile, with its rate.
#[derive(Clone)]
pub(crate) struct Term {
    pub factor: c64,
    pub profile: Profile,
    pub rate: f64,
}

#[derive(Clone)]
pub(crate) struct Function(pub Vec<Term>);

/// Points with their vectors, as long columns: the real parts, and after each the imaginary parts if there are any.
pub(super) struct Gathered {
    len: usize,
    points: Block<f64>,
    x: Block<f64>,
}

impl Function {
    pub fn is_complex(&self) -> bool {
        self.0.iter().any(|term| term.profile.is_complex() || term.factor.im != 0.0)
    }

    /// The time of an entry, where that of a simple one is 1.
    pub(super) fn cost(&self) -> f64 {
        let of = |term: &Term| match term.profile {
            Profile::PlaneWave => 16.0,
            Profile::SpaceWave | Profile::Table(_) => 2.0,
            _ => 1.0,
        };
        self.0.iter().map(of).sum()
    }

    pub(super) fn smoothness(&self) -> Smoothness {
        let mut all = Smoothness { kinks: Vec::new(), support: 0.0 };
        for Term { profile, rate, .. } in &self.0 {
            let table = if let Profile::Table(table) = profile { Some(table) } else { None };
            all.kinks.extend(table.iter().flat_map(|table| &table.kinks).map(|kink| kink.map(|at| at / (rate * rate))));
            all.support = all.support.max(table.map_or(f64::INFINITY, |table| table.support / (rate * rate)));
        }
        all
    }

    /// Replaces squared distances by the real parts of the values. If it is complex, it also writes the imaginary parts.
    fn evaluate(&self, real: &mut [f64], imaginary: &mut [f64]) {
        if let [Term { factor: c64::ONE, profile, rate }] = &self.0[..] {
            return profile.evaluate(*rate, real, imaginary);
        }
        let (mut spare, length) = (Block::<f64>::scratch(real.len(), 3), real.len());
        let stride = spare.stride();
        let (squares, own) = spare.storage_mut().split_at_mut(stride);
        let (re, im) = own.split_at_mut(stride);
        squares[..length].copy_from_slice(real);
        real.fill(0.0);
        self.is_complex().then(|| imaginary[..length].fill(0.0));
        for Term { factor, profile, rate } in &self.0 {
            re.copy_from_slice(squares);
            profile.evaluate(*rate, re, im);
            let turned = if profile.is_complex() { c64::I * factor } else { c64::ZERO };
            for (from, by) in [(&*re, *factor), (&*im, turned)] {
                add_multiple(real, by.re, from);
                add_multiple(imaginary, by.im, from);
            }
        }
    }

    /// Adds the entries to a block with contiguous columns, or overwrites it, each column times its weight. `meets` hears of
    /// each pair of points that are the same.
    #[inline(never)]
    pub fn fill<T: Scalar>(
        &self,
        [rows, cols]: [MatRef<'_, f64>; 2],
        (weights, adds): (&dyn Fn(usize) -> T, bool),
        mut block: MatMut<'_, T>,
        mut meets: Option<&mut dyn FnMut(usize, usize)>,
    ) {
        let (mut tiles, is_complex) = ([(); 2].map(|()| Block::<f64>::scratch(TILE, 1)), self.is_complex());
        for top in (0..rows.nrows()).step_by(TILE) {
            let count = TILE.min(rows.nrows() - top);
            let points = padded([rows.subrows(top, count)].into_iter(), LANES);
            let (height, width) = (points.rows(), TILE / points.rows());
            for left in (0..cols.nrows()).step_by(width) {
                let width = width.min(cols.nrows() - left);
                let [real, imaginary] =
                    tiles.each_mut().map(|tile| &mut tile.col_mut(0)[..(height * width).next_multiple_of(WIDE)]);
                let some_meet = square_distances(points.view(), cols.subrows(left, width), &mut real[..height * width]);
                real[height * width..].fill(1.0);
                if let Some(meets) = meets.as_mut().filter(|_| some_meet) {
                    let places = (0..real.len()).filter(|&at| real[at] < f64::MIN_POSITIVE && at % height < count);
                    places.for_each(|at| meets(top + at % height, left + at / height));
                }
                self.evaluate(real, imaginary);
                let mut block = block.rb_mut().submatrix_mut(top, left, count, width);
                vectorized(
                    #[inline(always)]
                    || {
                        for j in 0..width {
                            let to = block
                                .rb_mut()
                                .col_mut(j)
                                .try_as_col_major_mut()
                                .expect("it has columns")
                                .as_slice_mut();
                            let (real, imaginary) =
                                (&real[j * height..][..to.len()], &imaginary[j * height..][..to.len()]);
                            let weight = weights(left + j);
                            for i in 0..to.len() {
                                let entry =
                                    T::from_parts(real[i], if is_complex { imaginary[i] } else { 0.0 }) * weight;
                                to[i] = if adds { to[i] + entry } else { entry };
                            }
                        }
                    },
                );
            }
        }
    }

    /// Points with their vectors, which may have no columns, for [`Function::sums`].
    pub(super) fn gathered<'a, T: Scalar>(
        &self,
        points: impl Iterator<Item = MatRef<'a, f64>> + Clone,
        vectors: impl Iterator<Item = &'a Block<T>>,
        columns: usize,
    ) -> Gathered {
        let (len, points) = (points.clone().map(|points| points.nrows()).sum(), padded(points, WIDE));
        Gathered { len, x: self.planes(vectors, points.rows(), columns), points }
    }

    /// A complex function gets the vectors a second time, multiplied by i.
    fn planes<'a, T: Scalar>(
        &self,
        vectors: impl Iterator<Item = &'a Block<T>>,
        rows: usize,
        columns: usize,
    ) -> Block<f64> {
        let (width, mut start) = (T::FLOATS * columns, 0);
        let mut planes = Block::scratch(rows, width * (1 + usize::from(T::COMPLEX && self.is_complex())));
        for x in vectors.filter(|_| columns > 0) {
            for j in 0..planes.cols() {
                let (from, to) = (x.col(j % width / T::FLOATS), &mut planes.col_mut(j)[start..][..x.rows()]);
                if T::COMPLEX {
                    let turn = if j < width { c64::ONE } else { c64::I };
                    let turned = from.iter().map(|x| x.to_c64() * turn);
                    to.iter_mut().zip(turned).for_each(|(to, x)| *to = if j % 2 == 0 { x.re } else { x.im });
                } else {
                    to.copy_from_slice(bytemuck::cast_slice(from));
                }
            }
            start += x.rows();
        }
        (0..planes.cols()).for_each(|j| planes.col_mut(j)[start..].fill(0.0));
        planes
    }

    /// With the block B between a few points and many: B times the vectors of the many, and Bᵀ x. Both are as
    /// [`add_planes`] takes them. Each row of the second has the same bits whatever other points are among the many.
    pub(super) fn sums<T: Scalar>(
        &self,
        few: MatRef<'_, f64>,
        x: Option<&Block<T>>,
        many: &Gathered,
    ) -> [Block<f64>; 2] {
        let (rows, planes) = (few.nrows(), 1 + usize::from(self.is_complex()));
        let x = self.planes(x.into_iter(), rows, x.map_or(0, Block::cols));
        let (along, across) = (many.x.cols() / planes, x.cols() / planes);
        let (mut partial, mut turned) =
            (Block::cleared(rows * LANES, along), Block::cleared(many.points.rows(), across));
        let (mut tiles, tall) =
            ([(); 2].map(|()| Block::<f64>::scratch(TILE, 1)), rows.div_ceil(rows.div_ceil(TALL).max(1)));
        for top in (0..rows).step_by(tall.max(1)) {
            let count = tall.min(rows - top);
            for start in (0..many.len).step_by(WIDE) {
                let [real, imaginary] = tiles.each_mut().map(|tile| &mut tile.col_mut(0)[..count * WIDE]);
                square_distances(many.points.view().subrows(start, WIDE), few.subrows(top, count), real);
                self.evaluate(real, imaginary);
                for (plane, tile) in [real, imaginary].into_iter().take(planes).enumerate() {
                    for j in 0..along.max(across) {
                        let along = (j < along).then(|| {
                            (
                                &many.x.col(plane * along + j)[start..][..WIDE],
                                &mut partial.col_mut(j)[top * LANES..][..count * LANES],
                            )
                        });
                        let across = (j < across).then(|| {
                            (&x.col(plane * across + j)[top..][..count], &mut turned.col_mut(j)[start..][..WIDE])
                        });
                        add_sums(tile, along, across);
                    }
                }
            }
        }
        let mut sums = Block::scratch(rows, along);
        for j in 0..along {
            let add = |[a, b, c, d, e, f, g, h]: [f64; LANES]| ((a + e) + (c + g)) + ((b + f) + (d + h));
            sums.col_mut(j).iter_mut().zip(partial.col(j).as_chunks().0).for_each(|(to, &lanes)| *to = add(lanes));
        }
        [sums, turned]
    }
}

/// Adds the rows of a result of [`Function::sums`] from `start` on.
pub(super) fn add_planes<T: Scalar>(y: &mut Block<T>, planes: &Block<f64>, start: usize) {
    for j in 0..y.cols() {
        let (re, im) = (&planes.col(T::FLOATS * j)[start..], &planes.col(T::FLOATS * (j + 1) - 1)[start..]);
        y.col_mut(j).iter_mut().zip(re).zip(im).for_each(|((to, &re), &im)| *to += T::from_parts(re, im));
    }
}

/// As [`add_planes`] takes it.
pub(super) fn planes_of<T: Scalar>(block: &Block<T>) -> Block<f64> {
    let plane = |x: c64, number: usize| if number == 0 { x.re } else { x.im };
    Block::from_fn(block.rows(), T::FLOATS * block.cols(), |i, j| {
        plane(block.col(j / T::FLOATS)[i].to_c64(), j % T::FLOATS)
    })
}

/// The points one after the other, with the last repeated up to a multiple of `unit`.
fn padded<'a>(parts: impl Iterator<Item = MatRef<'a, f64>> + Clone, unit: usize) -> Block<f64> {
    let (rows, axes) = parts.clone().fold((0, 0), |(rows, axes), part| (rows + part.nrows(), part.ncols().max(axes)));
    let (mut points, mut start) = (Block::scratch(rows.next_multiple_of(unit), axes), 0);
    for part in parts.filter(|part| part.nrows() > 0) {
        copy(points.view_mut().subrows_mut(start, part.nrows()), part);
        start += part.nrows();
    }
    for axis in 0..if rows > 0 { axes } else { 0 } {
        let (own, rest) = points.col_mut(axis).split_at_mut(rows);
        rest.fill(own[rows - 1]);
    }
    points
}

fn add_multiple(to: &mut [f64], by: f64, from: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for i in 0..if by == 0.0 { 0 } else { to.len().min(from.len()) } {
                to[i] += by * from[i];
            }
        },
    )
}
