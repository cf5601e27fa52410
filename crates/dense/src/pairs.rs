//! Loops over all pairs of two sets of points, which have a row each.

use pulp::Simd;

use crate::prelude::*;
use crate::simd::{Kernel, Lanes, Raw, dispatch, has_columns};
use crate::{Block, copy};

/// The numbers in the widest register, and the points that a tile of entries has along its registers.
pub const LANES: usize = 8;
pub const WIDE: usize = 4 * LANES;

/// Writes a column for each of the `others`, with the squares of its distances to the `points`. Those are a multiple of
/// [`LANES`], with contiguous columns. Returns whether two may be the same.
#[inline(never)]
pub fn square_distances(points: MatRef<'_, f64>, others: MatRef<'_, f64>, to: &mut [f64]) -> bool {
    let fits = points.nrows().is_multiple_of(LANES) && has_columns(points) && points.ncols() == others.ncols();
    assert!(fits && to.len() == points.nrows() * others.nrows(), "shapes of distances");
    dispatch(Distances { points, others, to, some_meet: false })
}

struct Distances<'a> {
    points: MatRef<'a, f64>,
    others: MatRef<'a, f64>,
    to: &'a mut [f64],
    some_meet: bool,
}

impl Kernel<f64> for Distances<'_> {
    type Output = bool;

    #[inline(always)]
    fn run<S: Simd>(mut self, lanes: Lanes<S, f64>) -> bool {
        let (width, rows, mut row) = (S::F64_LANES, self.points.nrows(), 0);
        while row + 4 * width <= rows {
            self.strip::<S, 4>(lanes, row);
            row += 4 * width;
        }
        while row < rows {
            self.strip::<S, 1>(lanes, row);
            row += width;
        }
        self.some_meet
    }
}

impl Distances<'_> {
    #[inline(always)]
    fn strip<S: Simd, const M: usize>(&mut self, lanes: Lanes<S, f64>, row: usize) {
        match self.points.ncols() {
            1 => self.axes::<S, M, 1, false>(lanes, row, 0),
            2 => self.axes::<S, M, 2, false>(lanes, row, 0),
            all => {
                self.axes::<S, M, 3, false>(lanes, row, 0);
                for axis in 3..all {
                    self.axes::<S, M, 1, true>(lanes, row, axis);
                }
            }
        }
    }

    /// `M` registers of points, along `D` axes from the `first` on.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn axes<S: Simd, const M: usize, const D: usize, const ADDS: bool>(
        &mut self,
        lanes: Lanes<S, f64>,
        row: usize,
        first: usize,
    ) {
        let (simd, width, height) = (lanes.0, S::F64_LANES, self.points.nrows());
        let (points, others) = (Raw::reading(self.points).moved(row, first), Raw::reading(self.others).moved(0, first));
        let (mut held, mut least) = ([[lanes.zero(); M]; D], [simd.splat_f64s(1.0); M]);
        // SAFETY: `square_distances` checked the shapes.
        unsafe {
            for axis in 0..D {
                for i in 0..M {
                    held[axis][i] = lanes.load(points.in_column(i * width, axis));
                }
            }
            for j in 0..self.others.nrows() {
                let (to, mut sums) = (self.to.as_mut_ptr().add(j * height + row), [lanes.zero(); M]);
                for axis in 0..D {
                    let other = simd.splat_f64s(*others.at(j, axis));
                    for i in 0..M {
                        let gap = simd.sub_f64s(held[axis][i], other);
                        sums[i] = match axis {
                            0 if ADDS => simd.mul_add_e_f64s(gap, gap, lanes.load(to.add(i * width))),
                            0 => simd.mul_f64s(gap, gap),
                            _ => simd.mul_add_e_f64s(gap, gap, sums[i]),
                        };
                    }
                }
                for i in 0..M {
                    lanes.store(to.add(i * width), sums[i]);
                    least[i] = simd.min_f64s(least[i], sums[i]);
                }
            }
        }
        for i in 1..M {
            least[0] = simd.min_f64s(least[0], least[i]);
        }
        self.some_meet |=
            simd.first_true_m64s(simd.less_than_f64s(least[0], simd.splat_f64s(f64::MIN_POSITIVE))) < width;
    }
}

/// Multiplies by a tile that has [`WIDE`] entries for each of its rows, and by its transpose, in one pass. `along` has x and
/// the partial sums of each row, which are added up later. `across` has x for each row, and the sums of the transpose. Each
/// of those is one chain in the order of the rows, whatever its place in the tile.
#[inline(never)]
pub fn add_sums(tile: &[f64], along: Option<(&[f64], &mut [f64])>, across: Option<(&[f64], &mut [f64])>) {
    let rows = tile.len() / WIDE;
    assert!(along.as_ref().is_none_or(|(x, sums)| x.len() == WIDE && sums.len() == rows * LANES), "shapes of a tile");
    assert!(across.as_ref().is_none_or(|(x, sums)| x.len() == rows && sums.len() == WIDE), "shapes of a tile");
    dispatch(Sums { tile, along, across });
}

struct Sums<'a> {
    tile: &'a [f64],
    along: Option<(&'a [f64], &'a mut [f64])>,
    across: Option<(&'a [f64], &'a mut [f64])>,
}

impl Kernel<f64> for Sums<'_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, f64>) {
        match (self.along.is_some(), self.across.is_some()) {
            (true, true) => self.ways::<S, true, true>(lanes),
            (true, false) => self.ways::<S, true, false>(lanes),
            (false, true) => self.ways::<S, false, true>(lanes),
            (false, false) => {}
        }
    }
}

impl Sums<'_> {
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn ways<S: Simd, const ALONG: bool, const ACROSS: bool>(self, lanes: Lanes<S, f64>) {
        let (simd, width) = (lanes.0, S::F64_LANES);
        let ((x, partial), (x_of_rows, sums)) = (self.along.unwrap_or_default(), self.across.unwrap_or_default());
        for start in (0..WIDE).step_by(4 * width) {
            let (mut inputs, mut chains) = ([lanes.zero(); 4], [lanes.zero(); 4]);
            // SAFETY: `add_sums` checked the lengths of the ways that are taken.
            unsafe {
                for i in 0..4 {
                    if ALONG {
                        inputs[i] = lanes.load(x.as_ptr().add(start + i * width));
                    }
                    if ACROSS {
                        chains[i] = lanes.load(sums.as_ptr().add(start + i * width));
                    }
                }
                for row in 0..self.tile.len() / WIDE {
                    let at = partial.as_mut_ptr().wrapping_add(row * LANES);
                    let mut sum = if ALONG { lanes.load(at) } else { lanes.zero() };
                    let input = simd.splat_f64s(if ACROSS { *x_of_rows.get_unchecked(row) } else { 0.0 });
                    for i in 0..4 {
                        let entries = lanes.load(self.tile.as_ptr().add(row * WIDE + start + i * width));
                        sum = simd.mul_add_e_f64s(entries, inputs[i], sum);
                        chains[i] = simd.mul_add_e_f64s(entries, input, chains[i]);
                    }
                    if ALONG {
                        lanes.store(at, sum);
                    }
                }
                for i in 0..if ACROSS { 4 } else { 0 } {
                    lanes.store(sums.as_mut_ptr().add(start + i * width), chains[i]);
                }
            }
        }
    }
}

/// Takes `count` of the points: the `first` ones, and then again and again the one whose squared distance from those taken is
/// largest, times its scale. Returns their places, and for each point the number of the nearest of them.
pub fn spread(points: MatRef<'_, f64>, scales: &[f64], first: &[usize], count: usize) -> (Vec<usize>, Vec<usize>) {
    // The last bits of a distance hold a number, so that one comparison of integers also tells whose distance it is.
    let (all, padded) = (points.nrows(), points.nrows().next_multiple_of(LANES));
    let (mut held, axes) = (Block::cleared(padded, points.ncols() + 1), points.ncols());
    copy(held.view_mut().get_mut(..all, ..axes), points);
    held.col_mut(axes)[..all].copy_from_slice(scales);
    // The last bits of a distance hold a number, so that one comparison also tells whose distance it is. A point that is
    // taken has a negative one, and the padding a lower one still.
    let (mask, mut nearest) = (padded.next_power_of_two() as u64 - 1, Block::scratch(padded, 1));
    nearest.col_mut(0)[..all].fill(f64::MAX);
    nearest.col_mut(0)[all..].fill(-4.0);
    let (mut taken, mut next) = (Vec::with_capacity(count), 0);
    for number in 0..count.min(all) as u64 {
        next = first.get(number as usize).copied().unwrap_or(next);
        taken.push(next);
        nearest.col_mut(0)[next] = f64::from_bits((-1f64).to_bits() | number);
        next = dispatch(Nearer { held: held.view(), nearest: nearest.col_mut(0), newest: next, number, mask });
    }
    (taken, nearest.col(0)[..all].iter().map(|key| (key.to_bits() & mask) as usize).collect())
}

/// One step of [`spread`]. The last column of `held` has the scales.
struct Nearer<'a> {
    held: MatRef<'a, f64>,
    nearest: &'a mut [f64],
    newest: usize,
    number: u64,
    mask: u64,
}

impl Kernel<f64> for Nearer<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, lanes: Lanes<S, f64>) -> usize {
        match self.held.ncols() - 1 {
            2 => self.with_axes(lanes, 2),
            3 => self.with_axes(lanes, 3),
            axes => self.with_axes(lanes, axes),
        }
    }
}

impl Nearer<'_> {
    #[inline(always)]
    fn with_axes<S: Simd>(self, lanes: Lanes<S, f64>, axes: usize) -> usize {
        const PLACES: [u64; LANES] = [0, 1, 2, 3, 4, 5, 6, 7];
        let (simd, width, held) = (lanes.0, S::F64_LANES, Raw::reading(self.held));
        let (keep, number) = (simd.splat_u64s(!self.mask), simd.splat_u64s(self.number));
        let mut places: S::u64s = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&PLACES[..width]));
        let mut furthest = simd.splat_f64s(-4.0);
        for row in (0..self.nearest.len()).step_by(width) {
            // SAFETY: both have whole registers of as many rows.
            unsafe {
                let mut square = lanes.zero();
                for axis in 0..axes {
                    let newest = simd.splat_f64s(*held.in_column(self.newest, axis));
                    let gap = simd.sub_f64s(lanes.load(held.in_column(row, axis)), newest);
                    square = simd.mul_add_e_f64s(gap, gap, square);
                }
                // The key stays a normal number, so that a host which flushes the others to 0 keeps its last bits.
                let scaled = simd.mul_add_e_f64s(
                    square,
                    lanes.load(held.in_column(row, axes)),
                    simd.splat_f64s(f64::MIN_POSITIVE),
                );
                let at = self.nearest.as_mut_ptr().add(row);
                let own = simd.min_f64s(
                    lanes.load(at),
                    bytemuck::cast(simd.or_u64s(simd.and_u64s(bytemuck::cast(scaled), keep), number)),
                );
                lanes.store(at, own);
                furthest = simd
                    .max_f64s(furthest, bytemuck::cast(simd.or_u64s(simd.and_u64s(bytemuck::cast(own), keep), places)));
            }
            places = simd.add_u64s(places, simd.splat_u64s(width as u64));
        }
        (simd.reduce_max_f64s(furthest).to_bits() & self.mask) as usize
    }
}
