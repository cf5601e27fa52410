//! A matrix, vector or list, from whichever format.

use std::ops::Range;

use super::binary::Binary;
use super::content::{Parsed, demand};
use crate::h5::Table;
use crate::input::not_finite;
use crate::pieces::{buffer_bytes, pieces};
use crate::prelude::*;

/// Whether the first row is the heading 0, 1, 2, … that pandas gives to columns without names.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Top {
    #[default]
    Data,
    Unclear,
    Heading,
}

pub(super) enum Data {
    /// With whether it lies by columns.
    Binary(Binary, bool),
    Hdf5(Table),
    Columns(Vec<Vec<c64>>),
    Entries(Triplets<c64>),
}

impl Default for Data {
    fn default() -> Self {
        Self::Columns(Vec::new())
    }
}

#[derive(Default)]
pub struct Array {
    pub name: String,
    pub rows: usize,
    pub cols: usize,
    /// Whether it is a plain vector, whose results have one dimension too.
    pub flat: bool,
    pub complex: bool,
    pub single: bool,
    pub sparse: bool,
    /// What was left out of the file, and what may have been misread. Both follow its name.
    pub note: Option<String>,
    pub doubt: Option<String>,
    /// Whether the file has as a row what we read as a column.
    pub(super) turned: bool,
    pub(super) top: Top,
    pub(super) data: Data,
}

impl Array {
    pub(super) fn new(rows: usize, cols: usize, data: Data) -> Self {
        Self { rows, cols, data, ..Self::default() }
    }

    pub(super) fn binary(shape: &[usize], numbers: Binary, by_columns: bool) -> Parsed<Self> {
        demand!(shape.len() <= 2, "it has {} dimensions; it must have one or two", shape.len());
        let (rows, cols) = (*shape.first().unwrap_or(&1), *shape.get(1).unwrap_or(&1));
        let (flat, complex, single) = (shape.len() < 2, numbers.is_complex(), numbers.is_single());
        Ok(Self { flat, complex, single, ..Self::new(rows, cols, Data::Binary(numbers, by_columns)) })
    }

    /// Gives it its name, and checks its size.
    pub(super) fn named(self, name: String) -> Result<Self> {
        let (rows, cols) = (self.rows, self.cols);
        require!(rows > 0 && cols > 0, "{name} is empty: it is {rows} x {cols}.");
        require!(rows.max(cols) <= MAX_SIZE, "{name} is {rows} x {cols}, beyond the limit on sizes.");
        Ok(Self { name, ..self })
    }

    /// Without a first row that numbers several columns, if that leaves so many rows.
    pub(super) fn without_heading(mut self, rows: usize) -> Self {
        if let Data::Columns(columns) = &mut self.data
            && (self.top != Top::Data && self.cols > 1 && self.rows == rows + 1)
        {
            columns.iter_mut().for_each(|column| drop(column.drain(..1)));
            (self.rows, self.top) = (rows, Top::Data);
        }
        self
    }

    /// As vectors or points for `size` unknowns. One vector may be written as a row.
    pub fn with_length(mut self, size: usize) -> Result<Self> {
        self = self.without_heading(size);
        if self.rows == 1 && self.cols == size && size > 1 {
            let flat = self.flat || matches!(self.data, Data::Columns(_));
            self = Self { rows: size, cols: 1, turned: true, flat, ..self };
        }
        let (rows, cols) = (self.rows, self.cols);
        let has = if rows == 1 && cols > 1 { format!("one row of {cols} entries") } else { format!("{rows} rows") };
        let hint = match () {
            _ if cols == size => " Transpose it, so that each unknown has a row.",
            _ if self.top != Top::Data && rows == size + 1 => {
                " If its first 0 is a heading, as pandas writes, delete it."
            }
            _ => "",
        };
        require!(rows == size, "{} has {has}, but the matrix has size {size}.{hint}", self.name);
        Ok(self)
    }

    /// As a list of indices, counted from 0.
    pub fn to_indices(&self) -> Result<Vec<usize>> {
        let Self { name, rows, cols, .. } = self;
        require!(*rows == 1 || *cols == 1, "{name} is {rows} x {cols}; indices must be one row or one column.");
        Comm::serial().check_memory(32.0 * (self.rows * self.cols) as f64, &self.name, "Use fewer indices.")?;
        let block = self.read::<c64>(0..self.rows)?;
        let index = |&value: &c64| {
            let shown = if value.im == 0.0 { value.re.to_string() } else { value.to_string() };
            let is_index = value.im == 0.0 && value.re >= 0.0 && value.re.fract() == 0.0;
            require!(is_index, "{name} holds {shown}; indices are whole numbers, counted from 0.");
            Ok(value.re as usize)
        };
        (0..self.cols).flat_map(|j| block.col(j)).map(index).collect()
    }

    /// Some rows, which must be finite. `T` must be complex if the array is.
    pub fn read<T: Scalar>(&self, range: Range<usize>) -> Result<Block<T>> {
        let block = self.read_unchecked(range.clone())?;
        first_non_finite(block.view())
            .map_or(Ok(block), |(row, col)| Err(not_finite(&self.name, range.start + row, col)))
    }

    pub(super) fn read_unchecked<T: Scalar>(&self, range: Range<usize>) -> Result<Block<T>> {
        let place = |row: usize, col: usize| if self.turned { (col, row) } else { (row, col) };
        Ok(match &self.data {
            Data::Binary(numbers, by_columns) => numbers
                .rows((self.rows, self.cols), *by_columns, range)
                .map_err(|cause| Error::Io(format!("reading {} failed: {cause}.", self.name)))?,
            Data::Hdf5(table) if self.turned => {
                Block::kept(table.rows::<T>(0..1, &mut |_, _| ())?.view().transpose().get(range, ..))
            }
            Data::Hdf5(table) => table.rows(range, &mut |_, _| ())?,
            Data::Columns(columns) => Block::from_fn(range.len(), self.cols, |i, j| {
                let (row, col) = place(range.start + i, j);
                T::from_c64(columns[col][row])
            }),
            Data::Entries(entries) => {
                let mut block = Block::tall(range.len(), self.cols);
                let placed = entries.iter().map(|&(row, col, value)| (place(row, col), value));
                for ((row, col), value) in placed.filter(|((row, _), _)| range.contains(row)) {
                    block.col_mut(col)[row - range.start] += T::from_c64(value);
                }
                block
            }
        })
    }

    /// All entries that are not zero.
    pub fn into_triplets<T: Scalar>(self) -> Result<Triplets<T>> {
        if let Data::Entries(entries) = self.data {
            let convert = |(row, col, value): (usize, usize, c64)| {
                if value.is_finite() {
                    Ok((row, col, T::from_c64(value)))
                } else {
                    Err(not_finite(&self.name, row, col))
                }
            };
            return entries.into_iter().map(convert).collect();
        }
        let mut entries = Vec::new();
        for piece in pieces(0..self.rows, buffer_bytes() / (16 * self.cols)) {
            let block = self.read::<T>(piece.clone())?;
            for col in 0..self.cols {
                let nonzero = piece.clone().zip(block.col(col)).filter(|(_, value)| **value != T::ZERO);
                entries.extend(nonzero.map(|(row, &value)| (row, col, value)));
            }
        }
        Ok(entries)
    }
}

/// A sparse matrix as (row, column, value). Repeated entries add up.
pub type Triplets<T> = Vec<(usize, usize, T)>;
