//! A matrix, vector or list in any of the formats that we read.

use std::ops::Range;
use std::path::Path;

use super::market::{is_market, parse_market};
use super::npy::{self, Npy};
use super::text::{parse_table, read_text};
use crate::dense::{Block, first_non_finite};
use crate::error::{bad_input, require};
use crate::io::h5::{self, Object, Table};
use crate::io::input::{front, not_finite, split_location};
use crate::io::pieces::{buffer_bytes, pieces};
use crate::operator::Triplets;
use crate::{Result, Scalar, c64};

enum Data {
    Npy(Npy),
    Hdf5(Table),
    /// By rows.
    Values(Vec<c64>),
    Entries(Triplets<c64>),
}

pub(crate) struct Array {
    pub name: String,
    pub rows: usize,
    pub cols: usize,
    /// Whether it is a plain vector, whose results have one dimension too.
    pub flat: bool,
    pub complex: bool,
    pub single: bool,
    pub sparse: bool,
    /// Whether the file has as a row what we read as a column.
    turned: bool,
    data: Data,
}

impl Array {
    pub fn open(location: &Path) -> Result<Self> {
        Self::open_as(location, false)
    }

    fn open_as(location: &Path, integers: bool) -> Result<Self> {
        let ((path, inside), name) = (split_location(location), location.display().to_string());
        let front = front(&path)?;
        let plain = Self {
            name: name.clone(),
            rows: 0,
            cols: 0,
            flat: false,
            complex: false,
            single: false,
            sparse: false,
            turned: false,
            data: Data::Values(Vec::new()),
        };
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let array = if h5::is_hdf5(&front) {
            plain.in_hdf5(&path, inside.as_deref())?
        } else if front.starts_with(npy::MAGIC) && inside.is_none() {
            let npy = Npy::open(&path)?;
            require!(npy.shape.len() <= 2, "{name} has {} dimensions; it must have one or two.", npy.shape.len());
            let (rows, cols) = (*npy.shape.first().unwrap_or(&1), *npy.shape.get(1).unwrap_or(&1));
            Self {
                rows,
                cols,
                flat: npy.shape.len() < 2,
                complex: npy.complex,
                single: npy.single,
                data: Data::Npy(npy),
                ..plain
            }
        } else {
            require!(
                inside.is_none() && !["npy", "h5", "hdf5"].contains(&extension.as_str()),
                "{name} does not have the format that its name says, or is damaged."
            );
            let (text, fault) = (read_text(&path)?, |fault| bad_input!("{name}: {fault}."));
            if is_market(&text) || extension == "mtx" {
                let market = parse_market(&text).map_err(fault)?;
                Self {
                    rows: market.rows,
                    cols: market.cols,
                    complex: market.complex,
                    sparse: market.sparse,
                    data: Data::Entries(market.entries),
                    ..plain
                }
            } else {
                let table = parse_table(&text, integers).map_err(fault)?;
                let rows = table.values.len() / table.cols;
                Self {
                    rows,
                    cols: table.cols,
                    flat: table.cols == 1,
                    complex: table.complex,
                    data: Data::Values(table.values),
                    ..plain
                }
            }
        };
        require!(array.rows > 0 && array.cols > 0, "{name} is empty: it is {} x {}.", array.rows, array.cols);
        require!(
            array.rows.max(array.cols) <= crate::comm::MAX_SIZE,
            "{name} is {} x {}, beyond the limit on sizes.",
            array.rows,
            array.cols
        );
        Ok(array)
    }

    fn in_hdf5(self, path: &Path, inside: Option<&str>) -> Result<Self> {
        let (file, name) = (Object::open(path)?, path.display());
        require!(
            inside.is_some() || !crate::io::storage::is_matrix(&file),
            "{name} is a compressed matrix or a factorization; an array of numbers is needed here."
        );
        let is_sparse = |group: &Object| group.has_attribute("MATLAB_sparse");
        let members = |group: &Object| match is_sparse(group) {
            true => vec![group.name.clone()],
            false => group.member_names().iter().filter_map(|name| Some(group.dataset(name)?.name)).collect(),
        };
        let all: Vec<String> = file.groups().iter().flat_map(members).collect();
        let listed = all.iter().take(8).map(String::as_str).collect::<Vec<_>>().join(", ");
        let inside = match (inside, &all[..]) {
            (Some(inside), _) => inside,
            (None, [only]) => only,
            (None, []) => return Err(bad_input!("{name} holds no dataset.")),
            (None, [first, ..]) => {
                return Err(bad_input!("{name} holds several datasets ({listed}). Name one, as in {name}:{first}"));
            }
        };
        if let Some(group) = file.group(inside).filter(is_sparse) {
            return self.matlab_sparse(path, &group);
        }
        let table = Table::new(
            path,
            file.dataset(inside).ok_or_else(|| bad_input!("{name} has no dataset {inside}; it has {listed}."))?,
        )?;
        let (rows, cols) = table.shape();
        Ok(Self {
            rows,
            cols,
            flat: table.sides.len() < 2,
            complex: table.complex,
            single: table.single,
            data: Data::Hdf5(table),
            ..self
        })
    }

    /// MATLAB keeps a sparse matrix by compressed columns, and leaves out the arrays of an empty one.
    fn matlab_sparse(self, path: &Path, group: &Object) -> Result<Self> {
        let whole = |name| {
            let table = Table::named(path, group, name)?;
            require!(table.sides.len() == 1, "{} is a damaged sparse matrix.", self.name);
            crate::Comm::serial().check_memory(
                64.0 * table.sides[0] as f64,
                &self.name,
                "Use a host with more memory.",
            )?;
            Ok((table.rows::<c64>(0..table.sides[0], &mut |_, _| ())?, table.complex))
        };
        let starts: Vec<usize> = whole("jc")?.0.col(0).iter().map(|start| start.re as usize).collect();
        let (rows, count) = (group.integer("MATLAB_sparse").unwrap_or(0) as usize, *starts.last().unwrap_or(&0));
        let (mut entries, mut complex) = (Vec::new(), false);
        if count > 0 {
            let (places, values) = (whole("ir")?.0, whole("data")?);
            let whole = starts.is_sorted()
                && count <= places.rows().min(values.0.rows())
                && places.col(0).iter().all(|row| (row.re as usize) < rows);
            require!(whole, "{} is a damaged sparse matrix.", self.name);
            for (col, ends) in starts.windows(2).enumerate() {
                entries.extend((ends[0]..ends[1]).map(|at| (places.col(0)[at].re as usize, col, values.0.col(0)[at])));
            }
            complex = values.1;
        }
        Ok(Self {
            rows,
            cols: starts.len().saturating_sub(1),
            complex,
            sparse: true,
            data: Data::Entries(entries),
            ..self
        })
    }

    /// Opens vectors or points for `size` unknowns. One vector may be written as a row.
    pub fn with_length(location: &Path, size: usize) -> Result<Self> {
        let mut array = Self::open(location)?;
        if array.rows == 1 && array.cols == size && size > 1 {
            (array.rows, array.cols, array.turned) = (size, 1, true);
            array.flat |= matches!(array.data, Data::Values(_));
        }
        let (rows, cols) = (array.rows, array.cols);
        let has = if rows == 1 && cols > 1 { format!("one row of {cols} entries") } else { format!("{rows} rows") };
        let hint = if cols == size { " Transpose it, so that each unknown has a row." } else { "" };
        require!(rows == size, "{} has {has}, but the matrix has size {size}.{hint}", array.name);
        Ok(array)
    }

    /// A list of indices, counted from 0.
    pub fn indices(location: &Path) -> Result<Vec<usize>> {
        let array = Self::open_as(location, true)?;
        require!(
            array.rows == 1 || array.cols == 1,
            "{} is {} x {}; indices must be one row or one column.",
            array.name,
            array.rows,
            array.cols
        );
        crate::Comm::serial().check_memory(
            32.0 * (array.rows * array.cols) as f64,
            &array.name,
            "Use fewer indices.",
        )?;
        let block = array.read::<c64>(0..array.rows)?;
        let index = |&value: &c64| {
            let shown = if value.im == 0.0 { value.re.to_string() } else { value.to_string() };
            require!(
                value.im == 0.0 && value.re >= 0.0 && value.re.fract() == 0.0,
                "{} holds {shown}; indices are whole numbers, counted from 0.",
                array.name
            );
            Ok(value.re as usize)
        };
        (0..array.cols).flat_map(|j| block.col(j)).map(index).collect()
    }

    /// Some rows, which must be finite. `T` must be complex if the array is.
    pub fn read<T: Scalar>(&self, range: Range<usize>) -> Result<Block<T>> {
        let block = match &self.data {
            Data::Npy(npy) => npy.rows((self.rows, self.cols), range.clone())?,
            Data::Hdf5(table) if self.turned => {
                Block::kept(table.rows::<T>(0..1, &mut |_, _| ())?.view().transpose().get(range.clone(), ..))
            }
            Data::Hdf5(table) => table.rows(range.clone(), &mut |_, _| ())?,
            Data::Values(values) => {
                Block::from_fn(range.len(), self.cols, |i, j| T::from_c64(values[(range.start + i) * self.cols + j]))
            }
            Data::Entries(entries) => {
                let mut block = Block::tall(range.len(), self.cols);
                let placed = entries
                    .iter()
                    .map(|&(row, col, value)| if self.turned { (col, row, value) } else { (row, col, value) });
                placed
                    .filter(|entry| range.contains(&entry.0))
                    .for_each(|(row, col, value)| block.col_mut(col)[row - range.start] += T::from_c64(value));
                block
            }
        };
        first_non_finite(block.view())
            .map_or(Ok(block), |(row, col)| Err(not_finite(&self.name, range.start + row, col)))
    }

    /// All entries that are not zero.
    pub fn triplets<T: Scalar>(&self) -> Result<Triplets<T>> {
        if let Data::Entries(entries) = &self.data {
            let convert = |&(row, col, value): &(usize, usize, c64)| {
                if value.is_finite() {
                    Ok((row, col, T::from_c64(value)))
                } else {
                    Err(not_finite(&self.name, row, col))
                }
            };
            return entries.iter().map(convert).collect();
        }
        let mut entries = Vec::new();
        for piece in pieces(0..self.rows, buffer_bytes() / (16 * self.cols)) {
            let block = self.read::<T>(piece.clone())?;
            for col in 0..self.cols {
                entries.extend(
                    piece
                        .clone()
                        .zip(block.col(col))
                        .filter(|(_, value)| **value != T::ZERO)
                        .map(|(row, &value)| (row, col, value)),
                );
            }
        }
        Ok(entries)
    }
}
