//! A sketch in HDF5, from `hbs sketch` or from another program.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use hbs_files::{Integer, Object, Output, Table, Writer, not_finite, pieces, split_location};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::format::{BALANCED, SKETCH, check_version, write_format};
use crate::Report;
use crate::operator::{Balance, MODES};
use crate::options::{COLUMN_LIMIT, HERMITIAN, SYMMETRIC};
use crate::prelude::*;
use crate::sketch::{Batch, NAMES, Source, check_columns, rows_to_check};

/// The bytes of each dataset that a thread reads at a time. They stay in its cache until they are used.
const PANEL_BYTES: usize = 1 << 19;

/// What a sketch of ours says about its origin.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Origin {
    pub seed: u64,
    pub symmetry: Symmetry,
    /// The number of its first column, which is not 0 in a part of an unfinished sketch.
    pub first_column: usize,
}

type Checked = (Table, Option<Table>);
/// The side that stands for the balance in its checksums.
const BALANCE: usize = 2;

pub(crate) struct SketchFile {
    pub location: PathBuf,
    pub name: String,
    pub size: usize,
    pub columns: usize,
    pub complex: bool,
    pub single: bool,
    pub symmetry: Symmetry,
    pub origin: Option<Origin>,
    /// It is read as a sketch of A + `shift` · I.
    pub shift: c64,
    /// Each dataset, with the checksums of its rows if there are any.
    sides: Vec<[Checked; 2]>,
    /// L and R, if it is the sketch of L A R.
    balance: Option<Checked>,
}

impl SketchFile {
    /// With a symmetry, or if the file was made with one, only `omega` and `y` are read.
    pub fn open(location: &Path, symmetry: Symmetry) -> Result<Self> {
        let ((path, inside), name) = (split_location(location), location.display().to_string());
        let file = Object::open(&path)?;
        let member = |group: &Object, wanted: &str| {
            let names: Vec<String> =
                group.member_names().into_iter().filter(|name| name.eq_ignore_ascii_case(wanted)).collect();
            require!(names.len() < 2, "{name} has both {} and {}; remove one.", names[0], names[1]);
            let of_octave = |name| group.dataset(&format!("{name}/value")).filter(Object::is_octave_value);
            Ok(names.first().and_then(|name| group.dataset(name).or_else(|| of_octave(name))))
        };
        let top = file
            .group(inside.as_deref().unwrap_or("/"))
            .ok_or_else(|| bad_input!("{} has no group {}.", path.display(), inside.unwrap_or_default()))?;
        let has_omega = |group: &Object| member(group, "omega").map_or(true, |found| found.is_some());
        let holders: Vec<_> = top.groups().into_iter().filter(has_omega).collect();
        let group = holders
            .first()
            .ok_or_else(|| bad_input!("{name} has no dataset omega. A sketch has the datasets omega, y, psi and z."))?;
        let is_clear = holders.len() == 1 || group.name == top.name;
        require!(is_clear, "{name} holds several sketches. Name one, as in {}:{}", path.display(), group.name);

        let mut origin = None;
        if group.text("format").is_some_and(|format| format == SKETCH) {
            check_version(group, &path)?;
            let number = |name| group.integer(name);
            origin = (|| {
                Some(Origin {
                    seed: number("seed")?,
                    symmetry: Symmetry::new(number("hermitian")? != 0, number("symmetric") == Some(1), true),
                    first_column: number("first_column")? as usize,
                })
            })();
        }
        let symmetry = origin.map(|origin| origin.symmetry).filter(|&own| own != Symmetry::General).unwrap_or(symmetry);
        let size = group.real("size").or(file.real("size")).map(|size| size as usize);
        let table = |dataset: &str| {
            let hint = if NAMES[1].contains(&dataset) {
                &format!(" If the operator is Hermitian or symmetric, add {HERMITIAN} or {SYMMETRIC}.")
            } else {
                ""
            };
            let found = member(group, dataset)?.ok_or_else(|| bad_input!("{name} has no dataset {dataset}.{hint}"))?;
            let mut table = Table::new(&path, found)?;
            let (rows, cols) = table.shape();
            let is_block = table.sides.len() == 2 && rows > 0 && cols > 0;
            require!(is_block, "{} must have two dimensions, N x s, and not be empty.", table.name);
            table.transposed ^= size.map_or(cols > rows, |size| rows != size && cols == size);
            let size = size.unwrap_or(table.shape().0);
            require!(size == table.shape().0, "{} is {rows} x {cols}, but the attribute size is {size}.", table.name);
            let checksums = format!("{dataset}_checksums");
            let checksums = group.has_member(&checksums).then(|| Table::named(&path, group, &checksums)).transpose()?;
            let fits = checksums.as_ref().is_none_or(|sums| sums.sides == [size] && !table.transposed);
            require!(fits, "{}", altered(&table.name));
            Ok((table, checksums))
        };
        let side = |[test, sample]: &[&str; 2]| Ok([table(test)?, table(sample)?]);
        let sides: Vec<_> = NAMES[..symmetry.sides()].iter().map(side).collect::<Result<_>>()?;
        let (tables, (size, columns)) = (|| sides.iter().flatten().map(|(table, _)| table), sides[0][0].0.shape());
        for table in tables() {
            let (rows, cols) = table.shape();
            let (name, fits) = (&table.name, (rows, cols) == (size, columns));
            require!(fits, "{name} is {rows} x {cols}, but omega is {size} x {columns}; all must have the same shape.");
        }
        require!(columns <= COLUMN_LIMIT, "{name} has {columns} columns, beyond the limit.");
        let complex = tables().any(|table| table.complex);
        let is_balanced = origin.is_some() && group.text("method").is_some_and(|method| method == BALANCED);
        let balance = is_balanced.then(|| table("balance")).transpose()?;
        require!(balance.as_ref().is_none_or(|(table, _)| table.shape() == (size, 2)), "{}", altered(&name));
        let (location, single) = (location.into(), tables().any(|table| table.single));
        let symmetry = if symmetry == Symmetry::Symmetric && !complex { Symmetry::Hermitian } else { symmetry };
        Ok(Self { location, shift: c64::ZERO, name, size, columns, complex, single, symmetry, origin, sides, balance })
    }

    /// Like [`SketchFile::open`], with both sides if the file has them.
    pub fn open_whole(location: &Path) -> Result<Self> {
        Self::open(location, Symmetry::General).or_else(|_| Self::open(location, Symmetry::Hermitian))
    }

    /// The sketch of A + `shift` · I, whose samples are Y + σΩ and Z + conj(σ) Ψ.
    pub fn shifted(self, shift: c64) -> Self {
        let symmetry = match self.symmetry {
            Symmetry::Hermitian if shift.im != 0.0 && self.complex => Symmetry::General,
            Symmetry::Hermitian if shift.im != 0.0 => Symmetry::Symmetric,
            same => same,
        };
        Self { shift, symmetry, complex: self.complex || shift.im != 0.0, ..self }
    }

    /// What can be told of it without compressing.
    pub fn report(&self) -> Report {
        Report {
            size: self.size,
            columns: self.columns,
            products: self.columns * self.symmetry.sides(),
            scalar: if self.complex { c64::NAME } else { f64::NAME }.into(),
            seed: self.origin.map_or(0, |origin| origin.seed),
            balanced: self.is_balanced(),
            ..Report::with_symmetry(self.symmetry, self.complex)
        }
    }

    /// Some rows of one dataset, checked.
    pub(super) fn dataset_rows<T: Scalar>(&self, side: usize, part: usize, rows: Range<usize>) -> Result<Block<T>> {
        let (table, checksums) =
            self.balance.as_ref().filter(|_| side == BALANCE).unwrap_or_else(|| &self.sides[side][part]);
        let (expected, mut intact) = (checksums.as_ref().map(|table| table.integers(rows.clone())).transpose()?, true);
        let block = table.rows(rows.clone(), &mut |row, bytes| {
            intact &= expected
                .as_ref()
                .is_none_or(|expected| expected[row - rows.start] == row_checksum(side, part, row, bytes));
        })?;
        if let Some((row, col)) = first_non_finite(block.view()) {
            return Err(not_finite(&table.name, rows.start + row, col));
        }
        require!(intact, "{}", altered(&table.name));
        Ok(block)
    }

    pub fn is_balanced(&self) -> bool {
        self.balance.is_some()
    }

    /// Some rows of the balance, if it has one.
    pub fn balance(&self, rows: Range<usize>) -> Result<Option<Balance>> {
        let read = || Ok(Balance::of_block(self.dataset_rows::<f64>(BALANCE, 0, rows)?.view()));
        self.is_balanced().then(read).transpose()
    }

    /// Some rows of all datasets.
    pub fn rows<T: Scalar>(&self, rows: Range<usize>) -> Result<Batch<T>> {
        let balance = if self.shift == c64::ZERO { None } else { self.balance(rows.clone())? };
        let weight = |row: usize| balance.as_ref().map_or(1.0, |Balance([left, right])| left[row] * right[row]);
        let side = |side: usize| {
            // A Hermitian operator's one side serves as both of its shifted one.
            let read = |part| self.dataset_rows::<T>(side.min(self.sides.len() - 1), part, rows.clone());
            let (test, mut sample) = (read(0)?, read(1)?);
            let shift = MODES[side].scalar(T::from_c64(self.shift));
            for j in (0..test.cols()).filter(|_| shift != T::ZERO) {
                let entries = sample.col_mut(j).iter_mut().zip(test.col(j)).enumerate();
                entries.for_each(|(row, (y, &omega))| *y += shift * weight(row) * omega);
            }
            Ok([test, sample])
        };
        Ok(Batch { sides: (0..self.symmetry.sides()).map(side).collect::<Result<_>>()?, first_column: 0, random: true })
    }

    /// Reads the rows only to check them.
    pub fn verify(&self, rows: Range<usize>) -> Result<()> {
        pieces(rows, PANEL_BYTES / (16 * self.columns))
            .try_for_each(|piece| self.balance(piece.clone()).and(self.rows::<c64>(piece)).map(drop))
    }

    /// Refuses test matrices with useless columns among the first `columns`. Collective.
    pub fn check_tests<T: Scalar>(&self, comm: &Comm, columns: usize) -> Result<()> {
        let rows = 0..rows_to_check(self.size, columns);
        let check = |side: usize| {
            let test = self.dataset_rows::<T>(side, 0, rows.clone())?;
            check_columns(test.view().subcols(0, columns), &self.sides[side][0].0.name)
        };
        comm.on_first(|| (0..self.sides.len()).try_for_each(check))
    }

    /// The first `columns` on this process's `rows`, read as the compression comes to them.
    pub fn stream<T: Scalar>(&self, comm: &Comm, rows: Range<usize>, columns: usize) -> Streamed<'_, T> {
        let panels = (0..comm.threads()).map(|_| Mutex::new(None)).collect();
        Streamed { file: self, rows, columns, panels, nanoseconds: 0.into() }
    }

    /// Writes a sketch. `fill` gets a side, 0 for its test matrix or 1 for its sample, and rows to fill in. Collective.
    pub(super) fn write<T: Scalar>(
        output: &Output,
        layout: &Layout,
        (origin, columns, balance): (Origin, usize, Option<&Balance>),
        fill: impl Fn(usize, usize, Range<usize>, MatMut<'_, T>) -> Result<()>,
    ) -> Result<()> {
        let (size, sides) = (layout.size(), origin.symmetry.sides());
        let bytes = size * (2 * sides * (columns * size_of::<T>() + 8) + balance.map_or(0, |_| 24));
        let writer = Writer::create(layout.comm(), output, bytes, None)?;
        for (side, part) in (0..sides).flat_map(|side| [(side, 0), (side, 1)]) {
            write_checked(&writer, layout, (NAMES[side][part], [side, part], columns), |rows, to| {
                fill(side, part, rows, to)
            })?;
        }
        if let Some(balance) = balance.map(Balance::block::<f64>) {
            write_checked(&writer, layout, ("balance", [BALANCE, 0], 2), |rows, to| {
                copy(to, balance.view().subrows(rows.start - layout.range().start, rows.len()));
                Ok(())
            })?;
        }
        write_format(&writer, SKETCH, origin.symmetry, balance.map(|_| BALANCED))?;
        let numbers = [
            ("size", size as u64),
            ("seed", origin.seed),
            ("hermitian", (origin.symmetry == Symmetry::Hermitian).into()),
            ("first_column", origin.first_column as u64),
        ];
        numbers.into_iter().try_for_each(|(name, value)| writer.number(name, Integer(value)))?;
        writer.close()
    }
}

/// One dataset, with the checksums of its rows. Collective.
fn write_checked<T: Scalar>(
    writer: &Writer<'_>,
    layout: &Layout,
    (name, [side, part], columns): (&str, [usize; 2], usize),
    fill: impl Fn(Range<usize>, MatMut<'_, T>) -> Result<()>,
) -> Result<()> {
    let mut checksums = Vec::with_capacity(layout.rows());
    writer.dataset(name, (layout.size(), Some(columns)), layout.range(), |rows, to: &mut [T]| {
        fill(rows.clone(), MatMut::from_row_major_slice_mut(to, rows.len(), columns))?;
        let rows = rows.zip(to.chunks(columns));
        checksums.extend(rows.map(|(row, values)| row_checksum(side, part, row, bytemuck::cast_slice(values))));
        Ok(())
    })?;
    writer.integers(&format!("{name}_checksums"), (layout.size(), None), layout.range().start, &checksums)
}

fn row_checksum(side: usize, part: usize, row: usize, bytes: &[u8]) -> u64 {
    xxh3_64_with_seed(bytes, (4 * row + 2 * side + part) as u64)
}

fn altered(name: &str) -> String {
    format!(
        "{name} is damaged or was altered: it does not match its checksums. If you changed it on purpose, delete the datasets *_checksums."
    )
}

/// Some local rows, and all datasets on them.
type Panel<T> = (Range<usize>, Batch<T>);

/// A sketch file as a [`Source`]. Each thread holds one panel of rows.
pub(crate) struct Streamed<'a, T> {
    file: &'a SketchFile,
    rows: Range<usize>,
    columns: usize,
    panels: Vec<Mutex<Option<Panel<T>>>>,
    nanoseconds: AtomicU64,
}

impl<T> Streamed<'_, T> {
    /// The time that a thread has spent reading, on average.
    pub fn seconds(&self) -> f64 {
        self.nanoseconds.load(Relaxed) as f64 / 1e9 / self.panels.len() as f64
    }
}

impl<T: Scalar> Source<T> for Streamed<'_, T> {
    fn columns(&self) -> usize {
        self.columns
    }

    fn leaf(&self, side: usize, rows: Range<usize>, columns: Range<usize>) -> Result<Block<T>> {
        let thread = hbs_base::workers::thread_number() % self.panels.len();
        let mut panel = self.panels[thread].lock().unwrap_or_else(PoisonError::into_inner);
        let (held, batch) = match panel.take().filter(|(held, _)| held.start <= rows.start && rows.end <= held.end) {
            Some(held) => panel.insert(held),
            None => {
                // A transposed file costs a read for each column, so its panels are longer.
                let bytes = if self.file.sides[0][0].0.transposed { 8 * PANEL_BYTES } else { PANEL_BYTES };
                let (start, length) = (Instant::now(), (bytes / (self.file.columns * size_of::<T>())).max(rows.len()));
                let held = rows.start..self.rows.len().min(rows.start + length);
                let batch = self.file.rows(self.rows.start + held.start..self.rows.start + held.end)?;
                self.nanoseconds.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
                panel.insert((held, batch))
            }
        };
        let mut block = Block::scratch(2 * rows.len(), columns.len());
        batch.fetch(side, rows.start - held.start..rows.end - held.start, columns, block.view_mut());
        Ok(block)
    }
}
