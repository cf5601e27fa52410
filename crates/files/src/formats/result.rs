//! Writing vectors and blocks of entries, in the format that the extension names.

use std::fs::{File, TryLockError};
use std::io::{BufWriter, Write};
use std::path::Path;

use super::npy;
use crate::h5::{Object, Writer};
use crate::input::split_location;
use crate::output::{Output, unwritable};
use crate::pieces::{buffer_bytes, pieces};
use crate::prelude::*;

enum Format {
    Npy,
    /// With the name of the dataset, if only that is to be replaced.
    Hdf5(Option<String>),
    Market,
    /// With the delimiter.
    Text(char),
}

pub struct ResultFile {
    pub output: Output,
    format: Format,
}

/// Refuses a name under which a dataset cannot be stored, or only with the loss of more than an earlier one.
fn check_place(path: &Path, dataset: &str) -> Result<()> {
    let (file, parts) =
        (path.display(), dataset.split('/').filter(|part| !["", "."].contains(part)).collect::<Vec<_>>());
    require!(!parts.is_empty(), "the output {file}:{dataset} names no dataset; give one, as in {file}:/x.");
    if !path.metadata().is_ok_and(|status| status.len() > 0) {
        return Ok(());
    }
    let is_busy = File::open(path).is_ok_and(|open| matches!(open.try_lock_shared(), Err(TryLockError::WouldBlock)));
    require!(!is_busy, "another program has {file} open for writing; close it there first.");
    let root = Object::open(path)?;
    let is_ours = root.text("format").is_some_and(|format| format.starts_with("hbs "));
    require!(!is_ours, "{file} is a stored matrix or sketch; write the result to another file.");
    let is_free = root.group(dataset).is_none();
    require!(is_free, "{dataset} is a group in {file}; name a dataset, as in {file}:{dataset}/x.");
    let mut above = (1..parts.len()).map(|count| parts[..count].join("/"));
    above
        .find(|name| root.dataset(name).is_some())
        .map_or(Ok(()), |name| Err(bad_input!("{name} is a dataset in {file}, so it cannot hold {dataset}.")))
}

impl ResultFile {
    /// Collective.
    pub fn new(comm: &Comm, location: &Path) -> Result<Self> {
        // As in `Output::new`, only one process looks at what is there.
        let split = comm.on_first(|| match split_location(location) {
            (path, Some(dataset)) => Some((path.into_os_string(), dataset)),
            _ => None,
        });
        let (path, dataset) = split.map_or((location.to_owned(), None), |(path, dataset)| (path.into(), Some(dataset)));
        let format = match path.extension().map(|extension| extension.to_string_lossy().to_lowercase()).as_deref() {
            Some("h5" | "hdf5" | "hdf") => Format::Hdf5(dataset),
            _ if dataset.is_some() => {
                return Err(bad_input!("{} is no HDF5 file, so it has no datasets.", path.display()));
            }
            Some("npy") => Format::Npy,
            Some("mtx") => Format::Market,
            Some("csv") => Format::Text(','),
            Some("tsv") => Format::Text('\t'),
            Some("txt" | "dat") => Format::Text(' '),
            _ => {
                let name = path.display();
                return Err(bad_input!("the output {name} must end in .npy, .h5, .mtx, .csv, .tsv, .txt or .dat."));
            }
        };
        let output = Output::new(comm, &path)?;
        if let Format::Hdf5(Some(dataset)) = &format {
            comm.on_first(|| check_place(&path, dataset))?;
        }
        Ok(Self { output, format })
    }

    /// Whether it keeps the rest of its file, as that is when it is written.
    pub fn adds(&self) -> bool {
        matches!(self.format, Format::Hdf5(Some(_)))
    }

    /// Writes a block with consecutive rows on each process; with `flat`, as a vector. Collective.
    pub fn write<T: Scalar>(&self, layout: &Layout, block: MatRef<'_, T>, flat: bool) -> Result<()> {
        let (comm, size, cols) = (layout.comm(), layout.size(), block.ncols());
        let shape = (size, (!flat).then_some(cols));
        match &self.format {
            Format::Hdf5(name) => {
                let writer = Writer::create(comm, &self.output, size * cols * size_of::<T>(), name.as_deref())?;
                writer.dataset(name.as_deref().unwrap_or("result"), shape, layout.range(), |piece, to: &mut [T]| {
                    let rows = block.subrows(piece.start - layout.range().start, piece.len());
                    copy(MatMut::from_row_major_slice_mut(to, piece.len(), cols), rows);
                    Ok(())
                })?;
                writer.close()
            }
            Format::Npy => {
                let bytes =
                    |rows: MatRef<'_, T>| bytemuck::cast_slice(Block::kept(rows.transpose()).storage()).to_vec();
                self.funnel(layout, &npy::header::<T>(size, shape.1), &[block], bytes)
            }
            Format::Market => {
                let field = if T::COMPLEX { "complex" } else { "real" };
                let header = format!("%%MatrixMarket matrix array {field} general\n{size} {cols}\n");
                let columns: Vec<_> = (0..cols).map(|j| block.subcols(j, 1)).collect();
                let number = |x: c64| if T::COMPLEX { format!("{:e} {:e}", x.re, x.im) } else { format!("{:e}", x.re) };
                self.funnel(layout, header.as_bytes(), &columns, |rows| lines(rows, ' ', number))
            }
            Format::Text(delimiter) => {
                // Debug formatting is the shortest that reads back exactly, and always has a point or an exponent.
                let number =
                    |x: c64| if T::COMPLEX { format!("{:?}{:+?}j", x.re, x.im) } else { format!("{:?}", x.re) };
                self.funnel(layout, b"", &[block], |rows| lines(rows, *delimiter, number))
            }
        }
    }

    /// Process 0 writes the parts in turn, taking each from the processes a piece at a time. Collective.
    fn funnel<T>(
        &self,
        layout: &Layout,
        header: &[u8],
        parts: &[MatRef<'_, T>],
        encode: impl Fn(MatRef<'_, T>) -> Vec<u8>,
    ) -> Result<()> {
        let (comm, first) = (layout.comm(), layout.comm().process() == 0);
        let mut file = first.then(|| self.output.open().map(BufWriter::new));
        let mut append = |bytes: &[u8]| {
            if let Some(Ok(open)) = &mut file
                && let Err(cause) = open.write_all(bytes)
            {
                file = Some(Err(cause));
            }
        };
        append(header);
        for part in parts {
            let length = buffer_bytes() / (2 * size_of::<T>() * part.ncols()).max(1);
            for piece in pieces(0..layout.rows(), length) {
                let bytes = serde_bytes::ByteBuf::from(encode(part.get(piece, ..)));
                if first { append(&bytes) } else { comm.send(0, &bytes) }
            }
            for process in (1..comm.processes()).filter(|_| first) {
                pieces(layout.range_of(process), length)
                    .for_each(|_| append(&comm.receive::<serde_bytes::ByteBuf>(process)));
            }
        }
        let outcome = file.map_or(Ok(()), |file| file.and_then(|file| file.into_inner()?.sync_all()));
        comm.agree(outcome.map_err(|cause| unwritable(self.output.path(), cause)))
    }
}

fn lines<T: Scalar>(rows: MatRef<'_, T>, delimiter: char, number: impl Fn(c64) -> String) -> Vec<u8> {
    let mut text = String::new();
    for row in rows.row_iter() {
        for (j, entry) in row.iter().enumerate() {
            text += &number(entry.to_c64());
            text.push(if j + 1 < row.ncols() { delimiter } else { '\n' });
        }
    }
    text.into_bytes()
}
