//! NumPy's archives of arrays, and SciPy's sparse matrices in them.

use std::cell::RefCell;
use std::io::{Cursor, Read};

use zip::ZipArchive;

use super::array::Array;
use super::binary::Binary;
use super::content::{Budget, Content, Parsed, damaged_packing, demand, unpack_announced};
use super::npy::{self, HEADER_BYTES, Npy};
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::prelude::*;

struct Archive<'a> {
    zip: RefCell<ZipArchive<Cursor<Vec<u8>>>>,
    budget: &'a Budget,
}

impl Archive<'_> {
    fn has(&self, name: &str) -> bool {
        self.zip.borrow().index_for_name(&format!("{name}.npy")).is_some()
    }

    /// A member whole, or only as far as its header.
    fn bytes(&self, name: &str, whole: bool) -> Parsed<Vec<u8>> {
        let (mut zip, mut bytes) = (self.zip.borrow_mut(), Vec::new());
        let member = zip.by_name(&format!("{name}.npy")).map_err(|cause| format!("{name} cannot be read ({cause})"))?;
        if whole {
            let length = member.size();
            return unpack_announced(member, bytes, length, self.budget);
        }
        member.take(HEADER_BYTES as u64).read_to_end(&mut bytes).map_err(damaged_packing).map(|_| bytes)
    }

    fn numbers(&self, name: &str) -> Parsed<(Npy, Binary)> {
        let bytes = self.bytes(name, true)?;
        let npy = Npy::new(&bytes)?;
        npy.numbers(&Content::from(bytes)).map(|numbers| (npy, numbers))
    }

    fn indices(&self, name: &str) -> Parsed<Vec<usize>> {
        whole_numbers(self.numbers(name)?.1.all(self.budget)?)
    }

    /// As `scipy.sparse.save_npz` writes it.
    fn sparse(&self) -> Parsed<Array> {
        let format = self.bytes("format", false)?;
        let letters = format[Npy::new(&format)?.start as usize..].iter().filter(|&&byte| byte != 0);
        let format: String = letters.take(8).map(|&byte| char::from(byte)).collect();
        let [rows, cols] = self.indices("shape")?[..] else {
            return Err("its sparse array does not have two dimensions".into());
        };
        let (data, numbers) = self.numbers("data")?;
        let (values, mut matrix) = (numbers.all::<c64>(self.budget)?, Sparse::new(rows, cols, numbers.is_complex()));
        matrix.reserve(values.len(), self.budget)?;
        // The value at these indices of the array `data`.
        let at = |indices: &[usize]| {
            let (sides, fold) =
                (indices.iter().zip(&data.shape), |at, (index, side): (&usize, &usize)| at * side + index);
            values[if data.is_by_columns() { sides.rev().fold(0, fold) } else { sides.fold(0, fold) }]
        };
        match (format.as_str(), &data.shape[..]) {
            ("csr" | "csc", &[count]) => {
                let (by_rows, lines) = if format == "csr" { (true, rows) } else { (false, cols) };
                for (line, place, k) in
                    Sparse::compressed(&self.indices("indptr")?, &self.indices("indices")?, lines, count)?
                {
                    let (row, col) = if by_rows { (line, place) } else { (place, line) };
                    matrix.push(row, col, values[k])?;
                }
            }
            ("coo", &[count]) => {
                let places = if self.has("row") {
                    [self.indices("row")?, self.indices("col")?].concat()
                } else {
                    self.indices("coords")?
                };
                demand!(places.len() == 2 * count, "its sparse matrix does not have two indices for each value");
                (0..count).try_for_each(|k| matrix.push(places[k], places[count + k], values[k]))?;
            }
            ("bsr", &[count, height, width]) if height > 0 && width > 0 => {
                let (starts, places) = (self.indices("indptr")?, self.indices("indices")?);
                for (line, place, k) in Sparse::compressed(&starts, &places, rows / height, count)? {
                    for (i, j) in (0..height).flat_map(|i| (0..width).map(move |j| (i, j))) {
                        let col = place.saturating_mul(width).saturating_add(j);
                        matrix.push(line * height + i, col, at(&[k, i, j]))?;
                    }
                }
            }
            ("dia", &[count, length]) => {
                let offsets = self.numbers("offsets")?.1.all::<f64>(self.budget)?;
                demand!(offsets.len() == count, "its sparse matrix does not have an offset for each diagonal");
                for (k, col) in (0..count).flat_map(|k| (0..length.min(cols)).map(move |col| (k, col))) {
                    let row = col as f64 - offsets[k];
                    if (0.0..rows as f64).contains(&row) {
                        matrix.push(row as usize, col, at(&[k, col]))?;
                    }
                }
            }
            _ => return Err(format!("its sparse format {format:?} is not csr, csc, coo, bsr or dia, or is damaged")),
        }
        Ok(Array { single: numbers.is_single(), ..matrix.into_array() })
    }
}

pub(super) fn read(bytes: Vec<u8>, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let zip = ZipArchive::new(Cursor::new(bytes)).map_err(damaged_packing)?;
    let names: Vec<String> =
        zip.file_names().flatten().filter_map(|name| Some(name.strip_suffix(".npy")?.into())).collect();
    demand!(!names.is_empty(), "it is a zip archive, such as .xlsx, but no .npz. Save one array as .npy, .mtx or .csv");
    let archive = &Archive { zip: zip.into(), budget };
    if wanted.name.is_none() && ["format", "shape", "data"].iter().all(|name| archive.has(name)) {
        return archive.sparse();
    }
    let variable = |name: String| match archive
        .bytes(&name, false)
        .and_then(|front| (!npy::holds_objects(&front)).then(|| Npy::new(&front)).transpose())
    {
        Ok(header) => header
            .filter(|npy| npy.encoding().is_some())
            .map(|npy| Variable::new(name.clone(), &npy.shape, move || npy::read(&archive.bytes(&name, true)?.into()))),
        Err(fault) => Some(Variable::unreadable(name, fault)),
    };
    wanted.choose(names.into_iter().filter_map(variable).collect())
}
