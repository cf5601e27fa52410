//! One box's part of the strong factorization.

use std::ops::Range;

use super::stored::{Numbers, Stored, narrow};
use crate::prelude::*;

/// A relative error from which on rounding to single precision adds little, and a tolerance that leaves room for it.
pub(crate) const ROUGH: f64 = 1e-6;
pub(crate) const ROOMY: f64 = 1e-5;
/// A pivot with a larger condition number stays in double precision. One step of refinement leaves its square times 4e-15.
const SINGLE_CONDITION: f64 = 1e3;
/// So does a step with an entry that is this much larger than its unit.
const SINGLE_RANGE: f64 = 1e30;

/// How a step separates the unknowns that it keeps from those that it eliminates.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// By a unitary Q. It comes from products.
    #[default]
    Rotated,
    /// By subtracting T times the kept rows from the others, and likewise for the columns. It comes from entries.
    Interpolated,
    /// The same with a positive definite P = C C*. Then `pivot` is C, and `lower` is the multipliers times C.
    Definite,
}

/// The sizes of a step.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub kind: Kind,
    /// The unknowns that reach the box, and those that it passes on.
    pub size: usize,
    pub kept: usize,
    pub colour: usize,
    /// Each neighbour's number, and the unknowns that it has at this box's turn; 0 if it is not used.
    pub near: Vec<(usize, usize)>,
    /// Whether its numbers are in single precision.
    pub is_single: bool,
}

impl Shape {
    /// The unknowns that are eliminated.
    pub fn gone(&self) -> usize {
        self.size - self.kept
    }

    pub fn used(&self) -> impl Iterator<Item = (usize, usize)> {
        self.near.iter().copied().filter(|&(_, rows)| rows > 0)
    }

    /// The unknowns that they are eliminated against: those that are kept, and then the neighbours'.
    pub fn rest(&self) -> usize {
        self.kept + self.used().map(|(_, rows)| rows).sum::<usize>()
    }

    /// Each neighbour's part of the rest. It is empty if that one is not used.
    pub fn parts(&self) -> impl Iterator<Item = Range<usize>> {
        self.near.iter().scan(self.kept, |end, &(_, rows)| {
            *end += rows;
            Some(*end - rows..*end)
        })
    }

    /// The shapes of the [`Blocks`]. With a symmetry `upper` follows from `lower`.
    fn blocks(&self, symmetry: Symmetry) -> [(usize, usize); 6] {
        let (gone, rest) = (self.gone(), self.rest());
        let turned = if gone > 0 && self.kept > 0 { self.size } else { 0 };
        let (order, turn) = match self.kind {
            Kind::Rotated => ((0, 1), (turned, turned)),
            _ => ((self.size, gone.min(1)), (gone, self.kept)),
        };
        let inverse = (gone, if self.kind == Kind::Definite { 0 } else { gone });
        [order, turn, (gone, gone), inverse, (rest, gone), (gone, rest * (symmetry.sides() - 1))]
    }

    pub fn scalars(&self, symmetry: Symmetry) -> usize {
        self.blocks(symmetry).iter().map(|(rows, cols)| rows * cols).sum()
    }

    /// The lengths of [`Step::data`] and [`Step::single`].
    pub fn lengths<T: Scalar>(&self, symmetry: Symmetry) -> [usize; 2] {
        if self.is_single { [0, 1 + T::FLOATS * self.scalars(symmetry)] } else { [self.scalars(symmetry), 0] }
    }

    /// What multiplies each block in single precision, if this multiplies the pivot.
    fn units(&self, unit: f64) -> [f64; 6] {
        [1.0, 1.0, unit, unit.recip(), if self.kind == Kind::Definite { unit } else { 1.0 }, 1.0]
    }
}

/// Where the parts at these places lie if they alone are laid end to end. The others are empty.
pub(super) fn parts_among(parts: &[Range<usize>], places: &[usize]) -> Vec<Range<usize>> {
    let (mut among, mut end) = (vec![0..0; parts.len()], 0);
    for &place in places {
        among[place] = end..end + parts[place].len();
        end = among[place].end;
    }
    among
}

#[derive(Clone, Serialize, Deserialize, Default)]
#[serde(bound = "T: Scalar")]
pub(crate) struct Step<T> {
    pub shape: Shape,
    /// The blocks, by columns.
    #[serde(with = "as_bytes")]
    pub data: Vec<T>,
    /// Or else the exponent of their unit, and then their real and imaginary parts.
    #[serde(with = "as_bytes")]
    pub single: Vec<f32>,
}

/// After the turn, the matrix on the rest and the eliminated unknowns is [I `lower`; 0 I] [S 0; 0 P] [I 0; `upper` I].
pub(crate) struct Blocks<M> {
    /// With T, a column with the places of the kept unknowns, and then those of the others.
    pub order: M,
    /// T, or Q* with the kept unknowns first. It is empty if all are kept, or none.
    pub turn: M,
    /// P and its inverse.
    pub pivot: M,
    pub inverse: M,
    pub lower: M,
    pub upper: M,
}

impl<T: Scalar> Step<T> {
    /// If the shape asks for single precision, and the pivot allows it, the determinant follows the rounding.
    pub fn new(
        shape: Shape,
        symmetry: Symmetry,
        Blocks { order, turn, pivot, inverse, lower, upper }: Blocks<Factor<'_, T>>,
        determinant: &mut Determinant<T>,
    ) -> Self {
        let pack = |mut rest: &mut [T]| {
            for (block, (rows, cols)) in
                [order, turn, pivot, inverse, lower, upper].into_iter().zip(shape.blocks(symmetry))
            {
                let own = rest.split_off_mut(..rows * cols).expect("the data has the size of the blocks");
                (!own.is_empty()).then(|| copy(MatMut::from_column_major_slice_mut(own, rows, cols), block));
            }
        };
        let single = shape.is_single.then(|| {
            let mut data = Block::scratch(shape.scalars(symmetry), 1);
            pack(data.col_mut(0));
            Self::rounded(&shape, symmetry, data.col(0), determinant)
        });
        single.flatten().unwrap_or_else(|| {
            let mut data = storage_for(shape.scalars(symmetry));
            pack(&mut data);
            Self { shape: Shape { is_single: false, ..shape.clone() }, data, single: Vec::new() }
        })
    }

    /// Asks the memory for its first numbers.
    pub fn fetch(&self) {
        fetch_early(&self.shape.near);
        if self.shape.is_single { fetch_early(&self.single) } else { fetch_early(&self.data) }
    }

    /// Whether its `order` has each place once, if its numbers are there.
    pub fn has_sound_order(&self, symmetry: Symmetry) -> bool {
        if self.shape.kind == Kind::Rotated || (self.data.is_empty() && self.single.is_empty()) {
            return true;
        }
        let order = self.blocks(symmetry, Mode::Forward).order;
        let mut places: Vec<usize> = (0..self.shape.size).map(|row| order.place(row)).collect();
        places.sort_unstable();
        places.into_iter().eq(0..self.shape.size)
    }

    /// The blocks of the matrix, or of its adjoint.
    pub fn blocks(&self, symmetry: Symmetry, mode: Mode) -> Blocks<Stored<'_, T>> {
        let single = self.single.split_first().map(|(&power, floats)| (libm::scalbn(1.0, power as i32), floats));
        let (shapes, units, mut end) =
            (self.shape.blocks(symmetry), self.shape.units(single.map_or(1.0, |own| own.0)), 0);
        let [order, turn, pivot, inverse, lower, upper] = std::array::from_fn(|number| {
            let start = end;
            end += shapes[number].0 * shapes[number].1;
            let numbers = match single {
                Some((_, floats)) => Numbers::Single(&floats[start * T::FLOATS..end * T::FLOATS], units[number]),
                None => Numbers::Double(&self.data[start..end]),
            };
            Stored::new(numbers, shapes[number])
        });
        let upper = if symmetry == Symmetry::General { upper } else { lower.mirror(symmetry) };
        if mode == Mode::Forward || symmetry == Symmetry::Hermitian {
            return Blocks { order, turn, pivot, inverse, lower, upper };
        }
        let [pivot, inverse, lower, upper] = [pivot, inverse, upper, lower].map(Stored::adjoint);
        Blocks { order, turn: turn.conjugated(self.shape.kind != Kind::Rotated), pivot, inverse, lower, upper }
    }

    /// The step with these blocks in single precision, unless its pivot forbids that. The determinant follows the rounding.
    pub fn rounded(shape: &Shape, symmetry: Symmetry, data: &[T], (sign, log): &mut Determinant<T>) -> Option<Self> {
        let mut rest = Some(data).filter(|data| !data.is_empty())?;
        let [_, turn, pivot, inverse, ..] = shape.blocks(symmetry).map(|(rows, cols)| {
            MatRef::from_column_major_slice(rest.split_off(..rows * cols).unwrap_or_default(), rows, cols)
        });
        let unit = binade(largest(pivot));
        let rounded = |x: T, unit: f64| {
            let c64 { re, im } = (x * unit.recip()).to_c64();
            T::from_parts(f64::from(re as f32), f64::from(im as f32)) * unit
        };
        // The change of the determinant's logarithm, to first order.
        let mut change = T::ZERO;
        for i in 0..pivot.nrows() {
            if shape.kind == Kind::Definite {
                change += (rounded(pivot[(i, i)], unit) / pivot[(i, i)] - T::ONE) * 2.0;
                continue;
            }
            let pairs = || pivot.col(i).iter().zip(inverse.row(i).iter());
            if pairs().map(|(&p, &x)| (p * x).to_c64().l1_norm()).sum::<f64>() > SINGLE_CONDITION {
                return None;
            }
            pairs().for_each(|(&p, &x)| change += (rounded(p, unit) - p) * x);
        }
        if shape.kind == Kind::Rotated {
            let entries = turn.col_iter().flat_map(|column| column.iter());
            change += T::ONE * entries.map(|&q| rounded(q, 1.0).squared() - q.squared()).sum::<f64>();
        }

        let mut single = storage_for(1 + T::FLOATS * data.len());
        single[0] = libm::ilogb(unit) as f32;
        let (mut from, mut to) = (data, &mut single[1..]);
        for ((rows, cols), unit) in shape.blocks(symmetry).into_iter().zip(shape.units(unit)) {
            let own = from.split_off(..rows * cols)?;
            if largest(MatRef::from_column_major_slice(own, own.len(), 1)) / SINGLE_RANGE > unit {
                return None;
            }
            narrow(own, unit, to.split_off_mut(..T::FLOATS * own.len())?);
        }
        let c64 { re, im } = change.to_c64();
        (*sign, *log) = (*sign * T::from_parts(1.0, im), *log + re);
        Some(Self { shape: Shape { is_single: true, ..shape.clone() }, data: Vec::new(), single })
    }

    pub fn to_complex(&self) -> Step<c64> {
        let padded = |(at, &x): (usize, &f32)| [x, 0.0].into_iter().take(if at == 0 || T::COMPLEX { 1 } else { 2 });
        let (data, single) = (self.data.iter().map(|x| x.to_c64()), self.single.iter().enumerate().flat_map(padded));
        Step { shape: self.shape.clone(), data: data.collect(), single: single.collect() }
    }
}
