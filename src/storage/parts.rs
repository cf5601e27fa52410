//! The files of a sketch that is saved as it grows, so that no product is lost to a kill.
//!
//! Each batch becomes a complete file in the folder `TARGET.parts`. At the end the parts are joined
//! into the target, and the folder is removed. No file is ever changed in place. The few products
//! that are no part of the sketch are saved there too, but only until the run ends.

use std::ffi::OsString;
use std::fs;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use hbs_files::{Folder, Output, buffer_bytes, pieces};
use xxhash_rust::xxh3::xxh3_64;

use super::sketch_file::{Origin, SketchFile};
use crate::operator::Balance;
use crate::options::{HERMITIAN, RESUME, SYMMETRIC};
use crate::prelude::*;
use crate::sketch::Batch;

/// The extension of a part with vectors that are not random.
const CHOSEN: &str = "chosen";
/// The longest name of a file on common file systems.
const LONGEST_NAME: usize = 255;
/// The parts that stay open while they are joined. A process may have about a thousand open files.
const OPEN_PARTS: usize = 256;

/// A file with some of the columns: one in the folder, or without a name the target itself.
type Part = (Option<OsString>, Range<usize>);

/// All methods are collective, and batches have the consecutive rows of the layout.
pub(crate) struct Parts<T> {
    layout: Layout,
    output: Output,
    /// The folder as the user knows it, and as it is reached.
    shown: PathBuf,
    folder: PathBuf,
    _parent: Folder,
    origin: Origin,
    parts: Vec<Part>,
    /// That of the saved columns, and of those to come.
    pub balance: Option<Balance>,
    scalar: PhantomData<T>,
}

fn folder_name(target: &Path) -> OsString {
    let mut name = target.file_name().unwrap_or_default().as_encoded_bytes().to_vec();
    if name.len() + ".parts".len() > LONGEST_NAME {
        let start: String = String::from_utf8_lossy(&name).chars().take(40).collect();
        name = format!("{start}.{:016x}", xxh3_64(&name)).into_bytes();
    }
    OsString::from_vec([&name[..], b".parts"].concat())
}

fn part_name(first_column: usize, extension: &str) -> OsString {
    format!("{first_column:08}.{extension}").into()
}

impl<T: Scalar> Parts<T> {
    /// Takes up the parts of an unfinished run, and with `resume` also a finished target.
    pub fn open(layout: &Layout, target: &Path, (seed, symmetry): (u64, Symmetry), resume: bool) -> Result<Self> {
        let (comm, name) = (layout.comm(), folder_name(target));
        let (output, shown) = (Output::new(comm, target)?, target.with_file_name(&name));
        let refuse = |cause| bad_input!("cannot write {}: {cause}.", shown.display());
        let parent = comm.agree(Folder::of(target).map_err(refuse))?;
        let folder = parent.path.join(name);
        let mut this = Self {
            layout: layout.clone(),
            output,
            shown: shown.clone(),
            folder,
            _parent: parent,
            origin: Origin { seed, symmetry, first_column: 0 },
            parts: Vec::new(),
            balance: None,
            scalar: PhantomData,
        };
        require!(
            resume || comm.on_first(|| !this.listed(&["h5"]).is_empty() || SketchFile::open_whole(target).is_err()),
            "{} is a finished sketch. Give {RESUME} to build on its products, or another name, or delete it.",
            target.display()
        );
        comm.on_first(|| fs::create_dir_all(&this.folder).map_err(refuse))?;
        // The first products must not be lost to a folder that takes no file.
        Output::new(comm, &this.folder.join(part_name(0, "h5")))?;
        this.parts = comm.on_first(|| this.find(resume))?;
        if let Some((name, _)) = this.parts.first() {
            this.balance = comm.agree(this.file(name.as_ref()).and_then(|file| file.balance(layout.range())))?;
        }
        Ok(this)
    }

    /// The columns that are saved.
    pub fn columns(&self) -> usize {
        self.parts.last().map_or(0, |(_, columns)| columns.end)
    }

    fn file(&self, name: Option<&OsString>) -> Result<SketchFile> {
        SketchFile::open(&name.map_or(self.output.path().into(), |name| self.folder.join(name)), Symmetry::General)
    }

    fn refusal_of(&self, name: Option<&OsString>, why: &str) -> Error {
        let saved = name.map_or(self.output.path(), |_| &self.shown).display();
        bad_input!(
            "cannot continue {saved}: {why}. Use the same settings, or another output, or delete it to start again."
        )
    }

    /// The error for saved columns that do not belong to this run.
    pub fn refusal(&self, why: &str) -> Error {
        self.refusal_of(self.parts[0].0.as_ref(), why)
    }

    /// The files in the folder with one of these extensions, in order.
    fn listed(&self, extensions: &[&str]) -> Vec<OsString> {
        let names = fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
        let is_wanted =
            |name: &OsString| extensions.iter().any(|&ours| Path::new(name).extension() == Some(ours.as_ref()));
        let mut names: Vec<_> = names.filter(is_wanted).collect();
        names.sort();
        names
    }

    fn find(&self, resume: bool) -> Result<Vec<Part>> {
        let names = self.listed(&["h5"]);
        let continues_target = names.first().map_or(resume, |first| *first != part_name(0, "h5"));
        let target = (continues_target && self.output.path().exists()).then_some(None);
        let (mut parts, mut end) = (Vec::new(), 0);
        for name in target.into_iter().chain(names.into_iter().map(Some)) {
            let file = self.file(name.as_ref())?;
            let first = self.place_of(&file, end).map_err(|why| self.refusal_of(name.as_ref(), &why))?;
            // A run may have been killed between joining the parts and removing them.
            if first == end {
                parts.push((name, end..end + file.columns));
                end += file.columns;
            }
        }
        Ok(parts)
    }

    /// The file's first column, or why it cannot follow the columns up to `end`.
    fn place_of(&self, file: &SketchFile, end: usize) -> Result<usize, String> {
        let (saved, own) = (file.origin.ok_or("it was not made by hbs")?, self.origin);
        // A two-sided sketch holds all that a symmetric one does, and plugins could once make no other.
        let serves = (saved.symmetry, own.symmetry) == (Symmetry::General, Symmetry::Symmetric);
        if saved.seed != own.seed {
            Err(format!("it has seed {}, not {}", saved.seed, own.seed))
        } else if saved.symmetry != own.symmetry && !serves {
            Err(format!("it differs in {HERMITIAN} or {SYMMETRIC}"))
        } else if (file.size, file.complex) != (self.layout.size(), T::COMPLEX) {
            Err("it was made from another operator, of another size or type".into())
        } else if saved.first_column + file.columns > end && saved.first_column != end {
            Err(format!("the columns from {end} on are missing"))
        } else {
            Ok(saved.first_column)
        }
    }

    /// Some of the saved columns.
    pub fn read(&self, wanted: Range<usize>) -> Result<Batch<T>> {
        let (rows, blank) = (self.layout.range(), |()| Block::tall(self.layout.rows(), wanted.len()));
        let mut sides: Vec<_> = (0..self.origin.symmetry.sides()).map(|_| [(); 2].map(blank)).collect();
        let read = |(name, columns): &Part| {
            let (start, end) = (wanted.start.max(columns.start), wanted.end.min(columns.end));
            let file = self.file(name.as_ref())?;
            for piece in pieces(rows.clone(), buffer_bytes() / (file.columns * size_of::<T>())) {
                let saved = file.rows::<T>(piece.clone())?;
                for (to, from) in sides.iter_mut().flatten().zip(saved.sides.iter().flatten()) {
                    let to = to.view_mut().subrows_mut(piece.start - rows.start, piece.len());
                    let from = from.view().subcols(start - columns.start, end - start);
                    copy(to.subcols_mut(start - wanted.start, end - start), from);
                }
            }
            Ok(())
        };
        let overlaps = |(_, columns): &&Part| columns.start < wanted.end && wanted.start < columns.end;
        self.layout.comm().agree(self.parts.iter().filter(overlaps).try_for_each(read))?;
        Ok(Batch { sides, first_column: wanted.start, random: true })
    }

    /// The batch of vectors that are not random which began at this number, if it was saved.
    pub fn read_chosen(&self, first_column: usize) -> Option<Batch<T>> {
        let name = part_name(first_column, CHOSEN);
        // If it is not there it is about to be written, so only the process that does that may look.
        self.layout.comm().on_first(|| self.folder.join(&name).exists()).then_some(())?;
        let file = self.file(Some(&name)).ok();
        let file = file.filter(|file| (file.size, file.complex) == (self.layout.size(), T::COMPLEX));
        let saved = file.and_then(|file| file.rows(self.layout.range()).ok());
        let everywhere = self.layout.comm().all(saved.is_some());
        saved.filter(|_| everywhere).map(|batch| Batch { first_column, random: false, ..batch })
    }

    /// Saves the next columns of the sketch, or vectors that are not random.
    pub fn write(&mut self, batch: &Batch<T>) -> Result<()> {
        let (comm, start) = (self.layout.comm(), self.layout.range().start);
        let name = part_name(batch.first_column, if batch.random { "h5" } else { CHOSEN });
        let symmetry =
            if batch.random { self.origin.symmetry } else { Symmetry::new(batch.sides.len() == 1, false, true) };
        let origin = Origin { first_column: batch.first_column, symmetry, ..self.origin };
        let output = Output::new(comm, &self.folder.join(&name)).map_err(|error| Error::Io(error.to_string()))?;
        SketchFile::write(
            &output,
            &self.layout,
            (origin, batch.width(), self.balance.as_ref()),
            |side, part, rows, to| {
                copy(to, batch.sides[side][part].view().subrows(rows.start - start, rows.len()));
                Ok(())
            },
        )?;
        output.commit(comm)?;
        self.parts.extend(batch.random.then(|| (Some(name), batch.columns())));
        Ok(())
    }

    /// Joins the parts into the target.
    pub fn join(&self) -> Result<()> {
        let comm = self.layout.comm();
        if self.parts.iter().any(|(name, _)| name.is_some()) {
            let open = self.parts.iter().take(OPEN_PARTS).map(|(name, _)| self.file(name.as_ref()));
            let open = comm.agree(open.collect::<Result<Vec<_>>>())?;
            comm.begin("writing the sketch", 2 * self.origin.symmetry.sides() * self.layout.rows());
            let fill = |side, part, rows: Range<usize>, mut to: MatMut<'_, T>| {
                comm.advance(rows.len());
                self.parts.iter().enumerate().try_for_each(|(number, (name, columns))| {
                    let read = |file: &SketchFile| file.dataset_rows::<T>(side, part, rows.clone());
                    let block = open.get(number).map_or_else(|| read(&self.file(name.as_ref())?), read)?;
                    copy(to.rb_mut().get_mut(.., columns.clone()), &block);
                    Ok(())
                })
            };
            SketchFile::write(&self.output, &self.layout, (self.origin, self.columns(), self.balance.as_ref()), fill)?;
            drop(open);
            self.output.commit(comm)?;
        }
        self.remove_files();
        Ok(())
    }

    /// Gives up the parts.
    pub fn clear(&mut self) {
        self.remove_files();
        self.parts.clear();
    }

    fn remove_files(&self) {
        self.layout.comm().on_first(|| {
            // The first part goes first: whatever a kill leaves then continues the target.
            let names = self.listed(&["h5", CHOSEN, "partial"]);
            names.iter().for_each(|name| drop(fs::remove_file(self.folder.join(name))));
        });
    }
}

impl<T> Drop for Parts<T> {
    fn drop(&mut self) {
        if self.layout.comm().process() == 0 {
            // It stays if it holds parts.
            let _ = fs::remove_dir(&self.folder);
        }
    }
}
