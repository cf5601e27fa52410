//! Collecting the entries of a sparse matrix, from any format.

use super::array::{Array, Data, Triplets};
use super::content::{Budget, Parsed, demand};
use crate::prelude::*;

/// How a file that lists one triangle implies the other.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mirror {
    Symmetric,
    Skew,
    Hermitian,
}

impl Mirror {
    pub fn name(self) -> &'static str {
        match self {
            Self::Symmetric => "symmetric",
            Self::Skew => "skew-symmetric",
            Self::Hermitian => "hermitian",
        }
    }

    fn image(self, value: c64) -> c64 {
        match self {
            Self::Symmetric => value,
            Self::Skew => -value,
            Self::Hermitian => value.conj(),
        }
    }
}

pub(super) fn whole_numbers(values: Vec<f64>) -> Parsed<Vec<usize>> {
    let whole = |value: f64| (value >= 0.0 && value.fract() == 0.0).then_some(value as usize);
    values.into_iter().map(|value| whole(value).ok_or_else(|| format!("it is damaged: {value} is no index"))).collect()
}

pub(super) struct Sparse {
    rows: usize,
    cols: usize,
    complex: bool,
    entries: Triplets<c64>,
}

impl Sparse {
    pub fn new(rows: usize, cols: usize, complex: bool) -> Self {
        Self { rows, cols, complex, entries: Vec::new() }
    }

    pub fn reserve(&mut self, count: usize, budget: &Budget) -> Parsed<()> {
        budget.spend(count, size_of::<(usize, usize, c64)>()).map(|()| self.entries.reserve_exact(count))
    }

    #[inline]
    pub fn push(&mut self, row: usize, col: usize, value: c64) -> Parsed<()> {
        let (rows, cols) = (self.rows, self.cols);
        demand!(row < rows && col < cols, "it is damaged: an entry lies outside its {rows} x {cols}");
        self.entries.push((row, col, value));
        Ok(())
    }

    /// For so many compressed rows or columns: the line of each entry, its place in that, and its number.
    pub fn compressed<'a>(
        starts: &'a [usize],
        places: &'a [usize],
        lines: usize,
        values: usize,
    ) -> Parsed<impl Iterator<Item = (usize, usize, usize)> + 'a> {
        let is_ordered = starts.len().checked_sub(1) == Some(lines) && starts[0] == 0 && starts.is_sorted();
        let fits = is_ordered && starts[lines] <= values.min(places.len());
        demand!(fits, "it is a damaged sparse matrix: its pointers do not fit its size and its entries");
        Ok((0..lines).flat_map(move |line| (starts[line]..starts[line + 1]).map(move |k| (line, places[k], k))))
    }

    /// From compressed columns, counted from 0.
    pub fn by_columns(mut self, starts: &[usize], places: &[usize], values: &[c64], budget: &Budget) -> Parsed<Self> {
        let mut entries = Self::compressed(starts, places, self.cols, values.len())?;
        self.reserve(starts[self.cols], budget)?;
        entries.try_for_each(|(col, row, k)| self.push(row, col, values[k])).map(|()| self)
    }

    /// Adds the triangle that is implied.
    pub fn mirrored(mut self, mirror: Option<Mirror>, budget: &Budget) -> Parsed<Self> {
        let Some(mirror) = mirror else { return Ok(self) };
        let (name, listed) = (mirror.name(), self.entries.len());
        demand!(self.rows == self.cols, "it is {name}, but {} x {}", self.rows, self.cols);
        let mut above: Vec<_> =
            self.entries.iter().filter(|entry| entry.0 < entry.1).map(|entry| (entry.0, entry.1)).collect();
        above.sort_unstable();
        self.reserve(listed, budget)?;
        for k in 0..listed {
            let (row, col, value) = self.entries[k];
            let (i, j, is_single) = (row + 1, col + 1, row <= col || above.binary_search(&(col, row)).is_err());
            demand!(
                is_single,
                "it is {name} but lists both ({i}, {j}) and ({j}, {i}). List one triangle, or call it general"
            );
            let is_own_image = !value.is_finite() || (mirror.image(value) - value).norm() <= 1e-14 * value.norm();
            demand!(row != col || is_own_image, "a {name} matrix cannot have its entry ({i}, {i}) on its diagonal");
            self.entries.extend((row != col).then(|| (col, row, mirror.image(value))));
        }
        Ok(self)
    }

    pub fn into_array(self) -> Array {
        Array { complex: self.complex, sparse: true, ..Array::new(self.rows, self.cols, Data::Entries(self.entries)) }
    }
}
