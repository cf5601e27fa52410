//! A sketch that is saved as it grows, so that no product is lost to a kill.
//!
//! Each batch becomes a complete file in the folder `TARGET.parts`. At the end the parts are joined
//! into the target, and the folder is removed. No file is ever changed in place. The few products
//! that are no part of the sketch are saved there too, but only until the run ends.

use std::fs;
use std::path::{Path, PathBuf};

use faer::reborrow::*;

use super::sketch_file::Origin;
use super::{Output, SketchFile, buffer_bytes, pieces, unwritable};
use crate::dense::{Block, copy, product, sub_product};
use crate::error::require;
use crate::operator::column_norms;
use crate::report::Clock;
use crate::scalar::ratio;
use crate::sketch::{Batch, MODES, Sampler};
use crate::symmetry::Symmetry;
use crate::{Layout, Operator, Result, Scalar};

/// The same operator gives the same product to this share, whatever the order of its sums.
const SAME_PRODUCT: f64 = 1e-12;
/// An operator that is only accurate to some error may differ between runs by this multiple of it.
const NOISE_MARGIN: f64 = 10.0;
/// The saved columns from which that error is estimated.
const PROBES: usize = 4;
/// The extension of a part with vectors that are not random.
const CHOSEN: &str = "chosen";

pub(crate) struct Checkpoint<'a, T> {
    operator: &'a dyn Operator<T>,
    clock: &'a Clock,
    output: Output,
    folder: PathBuf,
    origin: Origin,
    /// The files that hold the columns so far, in order. The first may be the target itself.
    parts: Vec<(PathBuf, std::ops::Range<usize>)>,
    /// The columns that earlier runs left.
    pub resumed: usize,
}

impl<'a, T: Scalar> Checkpoint<'a, T> {
    /// Takes up the parts of an unfinished run, and with `resume` also a finished target. The operator's
    /// rows must be consecutive. Collective.
    pub fn open(
        output: Output,
        operator: &'a dyn Operator<T>,
        clock: &'a Clock,
        (seed, symmetry): (u64, Symmetry),
        resume: bool,
    ) -> Result<Self> {
        let mut folder = output.path().as_os_str().to_owned();
        folder.push(".parts");
        let origin = Origin { seed, symmetry, first_column: 0 };
        let mut this = Self { operator, clock, output, folder: folder.into(), origin, parts: Vec::new(), resumed: 0 };
        let comm = operator.layout().comm();
        let found: Vec<(std::ffi::OsString, _)> = comm.on_first(|| this.find_parts(resume))?;
        this.parts = found.into_iter().map(|(path, columns)| (path.into(), columns)).collect();
        this.resumed = this.columns();
        if this.resumed > 0 {
            clock.time("check", || this.check_operator())?;
        }
        Ok(this)
    }

    fn layout(&self) -> &'a Layout {
        self.operator.layout()
    }

    /// The columns that are saved.
    pub fn columns(&self) -> usize {
        self.parts.last().map_or(0, |(_, columns)| columns.end)
    }

    fn refusal(&self, part: &Path, why: &str) -> String {
        let saved = if part.starts_with(&self.folder) { &self.folder } else { part };
        format!(
            "cannot continue {}: {why}. Use the same settings, or another output, or delete it to start again.",
            saved.display()
        )
    }

    fn find_parts(&self, resume: bool) -> Result<Vec<(std::ffi::OsString, std::ops::Range<usize>)>> {
        let listed = fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut paths: Vec<PathBuf> =
            listed.filter(|path| path.extension().is_some_and(|extension| extension == "h5")).collect();
        paths.sort();
        let continues_target = paths.first().map_or(resume, |first| *first != self.part_path(0));
        if continues_target && self.output.path().exists() {
            paths.insert(0, self.output.path().into());
        }
        let (mut parts, mut end) = (Vec::new(), 0);
        for path in paths {
            let (file, refusal) = (SketchFile::open(&path, Symmetry::General)?, |why: &str| self.refusal(&path, why));
            let origin = file.origin.ok_or_else(|| crate::Error::Input(refusal("it was not made by hbs")))?;
            require!(
                origin.seed == self.origin.seed,
                "{}",
                refusal(&format!("it has seed {}, not {}", origin.seed, self.origin.seed))
            );
            // A two-sided sketch holds all that a symmetric one does, and plugins could once make no other.
            let serves = (origin.symmetry, self.origin.symmetry) == (Symmetry::General, Symmetry::Symmetric);
            require!(
                origin.symmetry == self.origin.symmetry || serves,
                "{}",
                refusal("it differs in --hermitian or --symmetric")
            );
            require!(
                (file.size, file.complex) == (self.layout().size(), T::COMPLEX),
                "{}",
                refusal("it was made from another operator, of another size or type")
            );
            // A run may have been killed between joining the parts and removing them.
            if origin.first_column + file.columns > end {
                require!(origin.first_column == end, "{}", refusal(&format!("the columns from {end} on are missing")));
                parts.push((path.into(), end..end + file.columns));
                end += file.columns;
            }
        }
        Ok(parts)
    }

    fn part_path(&self, first_column: usize) -> PathBuf {
        self.folder.join(format!("{first_column:08}.h5"))
    }

    /// Repeats the first product. Names and dates cannot tell whether a plugin or a file has changed. Collective.
    fn check_operator(&self) -> Result<()> {
        let (layout, comm) = (self.layout(), self.layout().comm());
        let mut saved =
            Sampler::new(layout, self.origin.seed, self.origin.symmetry)?.draw::<T>(0..PROBES.min(self.resumed));
        self.load(&mut saved)?;
        let ([omega, y], [psi, z]) = (&saved.sides[0], &saved.sides[saved.sides.len() - 1]);
        let mut mismatch = product(self.origin.symmetry.mirror(psi), y);
        sub_product(mismatch.view_mut(), self.origin.symmetry.mirror(z), omega);
        let mismatch =
            comm.reduce(mismatch, |a, b| Block::from_fn(a.rows(), a.cols(), |i, j| a.col(j)[i] + b.col(j)[i]));
        let noise = ratio(crate::dense::largest(mismatch.view()), column_norms(comm, y.view())[0]);
        for ([test, sample], mode) in saved.sides.iter().zip(MODES) {
            let mut again = Block::tall(layout.rows(), 1);
            self.operator.multiply(mode, test.view().subcols(0, 1), again.view_mut())?;
            again.col_mut(0).iter_mut().zip(sample.col(0)).for_each(|(x, &y)| *x -= y);
            let change = ratio(column_norms(comm, again.view())[0], column_norms(comm, sample.view())[0]);
            let why = format!("it was made from another operator (the first product differs by {change:.0e})");
            // A mismatch near 1 is a wrong adjoint, not noise.
            require!(
                change <= (NOISE_MARGIN * noise).clamp(SAME_PRODUCT, 1e-2),
                "{}",
                self.refusal(&self.parts[0].0, &why)
            );
        }
        Ok(())
    }

    /// Fills in those samples of the batch that are saved. Collective.
    fn load(&self, batch: &mut Batch<T>) -> Result<()> {
        let (rows, wanted) = (self.layout().range(), batch.columns());
        let mut load = |(path, columns): &(PathBuf, std::ops::Range<usize>)| {
            let (start, end) = (wanted.start.max(columns.start), wanted.end.min(columns.end));
            let file = SketchFile::open(path, Symmetry::General)?;
            for piece in pieces(rows.clone(), buffer_bytes() / (file.columns * size_of::<T>())) {
                for ([test, sample], [saved_test, saved_sample]) in
                    batch.sides.iter_mut().zip(&file.rows::<T>(piece.clone())?.sides)
                {
                    let (at, from, shape) = (
                        (piece.start - rows.start, start - wanted.start),
                        start - columns.start,
                        (piece.len(), end - start),
                    );
                    let same =
                        test.view().submatrix(at.0, at.1, shape.0, shape.1) == saved_test.view().subcols(from, shape.1);
                    require!(same, "{}", self.refusal(path, "its test vectors are not those of this seed"));
                    copy(
                        sample.view_mut().submatrix_mut(at.0, at.1, shape.0, shape.1),
                        saved_sample.view().subcols(from, shape.1),
                    );
                }
            }
            Ok(())
        };
        let mut overlapping =
            self.parts.iter().filter(|(_, columns)| columns.start < wanted.end && wanted.start < columns.end);
        self.clock.time("read", || self.layout().comm().agree(overlapping.try_for_each(&mut load)))
    }

    /// Completes the batch: from the files where it can, and else by products, which it saves. Collective.
    pub fn fill(&mut self, batch: &mut Batch<T>) -> Result<()> {
        let (layout, comm, columns) = (self.layout(), self.layout().comm(), self.columns()..batch.columns().end);
        comm.advance(batch.width() * batch.sides.len());
        if !batch.random {
            return self.fill_chosen(batch);
        }
        self.load(batch)?;
        if columns.is_empty() {
            return Ok(());
        }
        let skip = columns.start - batch.first_column;
        for ([test, sample], mode) in batch.sides.iter_mut().zip(MODES) {
            self.operator.multiply(mode, test.view().get(.., skip..), sample.view_mut().get_mut(.., skip..))?;
        }
        batch.check(layout)?;
        let path = self.part_path(columns.start);
        self.save(&path, batch, skip, Origin { first_column: columns.start, ..self.origin })?;
        self.parts.push((path, columns));
        Ok(())
    }

    /// Vectors that depend on earlier products are the same again when a run is resumed with the same settings.
    fn fill_chosen(&self, batch: &mut Batch<T>) -> Result<()> {
        let (layout, comm) = (self.layout(), self.layout().comm());
        let path = self.part_path(batch.first_column).with_extension(CHOSEN);
        let symmetry = if batch.sides.len() == 1 { Symmetry::Hermitian } else { Symmetry::General };
        let saved = self.clock.time("read", || {
            let file = SketchFile::open(&path, symmetry).ok().filter(|_| self.resumed > 0)?;
            let fits = (file.size, file.complex, file.symmetry) == (layout.size(), T::COMPLEX, symmetry);
            let same = |saved: &Batch<T>| saved.sides.iter().zip(&batch.sides).all(|(a, b)| a[0].view() == b[0].view());
            fits.then(|| file.rows::<T>(layout.range()).ok().filter(same))?
        });
        if comm.reduce(saved.is_some(), |a, b| a && b) {
            batch.sides = saved.expect("every process has it").sides;
            return Ok(());
        }
        for ([test, sample], mode) in batch.sides.iter_mut().zip(MODES) {
            self.operator.multiply(mode, test.view(), sample.view_mut())?;
        }
        batch.check(layout)?;
        self.save(&path, batch, 0, Origin { symmetry, ..self.origin })
    }

    /// Writes the batch's columns from `skip` on as a part. Collective.
    fn save(&self, path: &Path, batch: &Batch<T>, skip: usize, origin: Origin) -> Result<()> {
        let (layout, comm) = (self.layout(), self.layout().comm());
        self.clock.time("write", || {
            comm.on_first(|| fs::create_dir_all(&self.folder).map_err(|cause| unwritable(&self.folder, cause)))?;
            let output = Output::new(comm, path).map_err(|error| crate::Error::Io(error.to_string()))?;
            SketchFile::write(&output, layout, (origin, batch.width() - skip), |side, part, rows, to| {
                let first = rows.start - layout.range().start;
                copy(to, batch.sides[side][part].view().get(first..first + rows.len(), skip..));
                Ok(())
            })?;
            output.commit(comm)
        })
    }

    /// Tells where the products are, after a run that failed or was stopped.
    pub fn with_advice(&self, error: crate::Error) -> crate::Error {
        match (self.columns(), error) {
            (0, error) => error,
            (columns, error) => error
                .followed_by(&format!("{columns} columns are saved; run the same command with --resume to continue.")),
        }
    }

    /// Joins the parts into the target. Collective.
    pub fn finish(self) -> Result<()> {
        let (layout, comm) = (self.layout(), self.layout().comm());
        let complete = matches!(&self.parts[..], [(only, _)] if only == self.output.path());
        if !complete && !self.parts.is_empty() {
            let files = comm.agree(
                self.parts
                    .iter()
                    .map(|(path, _)| SketchFile::open(path, Symmetry::General))
                    .collect::<Result<Vec<_>>>(),
            )?;
            comm.begin("writing the sketch", 2 * self.origin.symmetry.sides() * layout.rows());
            let join = |side, part, rows: std::ops::Range<usize>, mut to: faer::MatMut<'_, T>| {
                comm.advance(rows.len());
                files.iter().zip(&self.parts).try_for_each(|(file, (_, columns))| {
                    copy(to.rb_mut().get_mut(.., columns.clone()), &file.dataset_rows::<T>(side, part, rows.clone())?);
                    Ok(())
                })
            };
            SketchFile::write(&self.output, layout, (self.origin, self.columns()), join)
                .map_err(|error| self.with_advice(error))?;
            drop(files);
            self.output.commit(comm)?;
        }
        comm.on_first(|| {
            // The first part goes first: whatever a kill leaves then continues the target.
            self.parts
                .iter()
                .filter(|(path, _)| path.starts_with(&self.folder))
                .for_each(|(path, _)| drop(fs::remove_file(path)));
            let ours = |path: &PathBuf| {
                path.extension()
                    .is_some_and(|extension| ["h5", CHOSEN, "partial"].iter().any(|ours| extension == *ours))
            };
            fs::read_dir(&self.folder)
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .filter(ours)
                .for_each(|path| drop(fs::remove_file(path)));
            let _ = fs::remove_dir(&self.folder);
        });
        Ok(())
    }
}
