//! What reading a run's inputs needs: its processes, its clock, and a place for warnings.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hbs_files::{Array, Budget, Choice, POINT_COLUMNS, POINTS_AT, Points, Purpose};

use crate::operator::Border;
use crate::options::check_per_point;
use crate::prelude::*;
use crate::report::Clock;
use crate::storage::{Header, Keep};
use crate::{AnyMatrix, Options, PointsAt, Report, Warning};

const TARGET_COLUMNS: Name = Name("target_columns");
const TARGETS_AT: Name = Name("targets_at");

pub(crate) struct Context {
    pub comm: Comm,
    pub clock: Rc<Clock>,
    /// The run's, if it has one.
    pub tolerance: Option<f64>,
    /// That of a kernel's products, if the user has set it.
    pub product_tolerance: Option<f64>,
    /// The relative error that functions of matrices bring into the operator.
    pub operator_error: Cell<f64>,
    /// The file of the run's points, with what is chosen in it, and those points once they are open.
    pub points_file: Option<(PathBuf, Choice)>,
    points: RefCell<Option<Rc<Points>>>,
    /// The number of their coordinates, and the headings of those.
    coordinates: RefCell<(usize, Vec<String>)>,
    /// The unknowns of each of them, and those that follow without a point.
    pub per_point: usize,
    pub border: usize,
    /// The file with the scales of the run's unknowns.
    pub scales_file: Option<PathBuf>,
    /// The file that is the run's whole operator, and the symmetry that this is said to have.
    pub symmetry: Option<(PathBuf, Symmetry)>,
    warnings: RefCell<Vec<Warning>>,
    /// Hears each warning once, at once: the run may yet take hours, or fail.
    listener: Box<dyn Fn(&Warning)>,
}

impl Context {
    pub fn new(comm: Comm, clock: Clock, listener: impl Fn(&Warning) + 'static) -> Self {
        Self {
            comm,
            clock: Rc::new(clock),
            tolerance: None,
            product_tolerance: None,
            operator_error: Cell::new(0.0),
            points_file: None,
            points: RefCell::default(),
            coordinates: RefCell::default(),
            per_point: 1,
            border: 0,
            scales_file: None,
            symmetry: None,
            warnings: RefCell::default(),
            listener: Box::new(listener),
        }
    }

    pub fn warn(&self, warnings: &[Warning]) {
        for warning in warnings {
            if !self.warnings.borrow().contains(warning) {
                (self.listener)(warning);
                self.warnings.borrow_mut().push(warning.clone());
            }
        }
    }

    pub fn warn_if_single(&self, name: &str, single: bool) {
        self.warn(Warning::single_precision(name, self.tolerance).filter(|_| single).as_slice());
    }

    /// Completes the report with this run's warnings and figures. Collective.
    pub fn close(&self, mut report: Report) -> Report {
        report.add_warnings(&self.warnings.borrow());
        report.close(&self.comm, &self.clock);
        report
    }

    /// Does something on each process alone, as reading. Collective.
    pub fn read<R>(&self, read: impl FnOnce() -> Result<R>) -> Result<R> {
        self.clock.time("read", || self.comm.agree(read()))
    }

    /// Opens a file that stands for one stored matrix. Collective.
    pub fn stored_matrix(&self, path: &Path) -> Result<Header> {
        self.read(|| Header::open(path).and_then(|header| header.check_unshifted().map(|()| header)))
    }

    /// Collective.
    pub fn load(&self, header: &Header) -> Result<AnyMatrix> {
        self.clock.time("read", || AnyMatrix::from_header(&self.comm, header, Keep::Data))
    }

    /// Opens one of the users' files, with the memory that there is. Collective.
    fn open<R>(&self, open: impl FnOnce(&Budget) -> Result<R>) -> Result<R> {
        let budget = Budget::new(self.comm.free_memory());
        self.read(|| open(&budget))
    }

    /// Tells the user how a file was read.
    fn remark(&self, name: &str, note: Option<&String>, doubt: Option<&String>) {
        note.iter().for_each(|note| self.comm.note(&format!("{name}: {note}.")));
        self.warn(doubt.map(|doubt| Warning::doubtful_input(name, doubt)).as_slice());
    }

    /// Collective.
    pub fn array(&self, path: &Path, purpose: Purpose) -> Result<Array> {
        let array = self.open(|budget| Array::open(path, purpose, budget))?;
        self.remark(&array.name, array.note.as_ref(), array.doubt.as_ref());
        self.warn_if_single(&array.name, array.single && purpose != Purpose::Indices);
        Ok(array)
    }

    /// Collective.
    pub fn indices(&self, path: &Path) -> Result<Vec<usize>> {
        let array = self.array(path, Purpose::Indices)?;
        self.read(|| array.to_indices())
    }

    /// Opens a diagonal, or weights, for a matrix of this size, if there is such a file. Collective.
    pub fn diagonal(&self, path: Option<&Path>, size: usize) -> Result<Option<Array>> {
        let Some(path) = path else { return Ok(None) };
        let array = self.array(path, Purpose::Vectors)?.with_length(size)?;
        let Array { name, cols, .. } = &array;
        require!(*cols == 1, "{name} has {cols} columns; a diagonal is one vector, and so are weights and scales.");
        Ok(Some(array))
    }

    /// This process's consecutive rows of it. Collective.
    pub fn own_diagonal(&self, diagonal: Option<&Array>, layout: &Layout) -> Result<Option<Vec<c64>>> {
        diagonal.map(|array| Ok(self.read(|| array.read::<c64>(layout.range()))?.col(0).to_vec())).transpose()
    }

    /// This process's consecutive rows of the scales, if there are any. Collective.
    pub fn own_scales(&self, layout: &Layout) -> Result<Option<Vec<f64>>> {
        let Some(array) = self.diagonal(self.scales_file.as_deref(), layout.size())? else { return Ok(None) };
        require!(!array.complex, "{} is complex; scales are real.", array.name);
        Ok(Some(self.read(|| array.read::<f64>(layout.range()))?.col(0).to_vec()))
    }

    /// Opens the points, if there are any, and says once which columns they are. Without a size they give it. Collective.
    pub fn points(&self, size: Option<usize>) -> Result<Option<Rc<Points>>> {
        let Some((path, choice)) = &self.points_file else { return Ok(None) };
        let size =
            size.map(|size| check_per_point(size, self.per_point).map(|()| size / self.per_point)).transpose()?;
        if let Some(points) =
            self.points.borrow().as_ref().filter(|points| size.is_none_or(|size| size == points.array.rows))
        {
            return Ok(Some(points.clone()));
        }
        let points = self.open(|budget| Points::open(path, choice, size, budget))?;
        let read =
            self.clock.time("read", || points.read(&self.comm, Layout::even(&self.comm, points.array.rows).range()))?;
        self.remark(&points.array.name, Some(&read.note), read.doubt.as_ref());
        self.coordinates.replace((read.points.ncols(), read.headings));
        Ok(Some(self.points.borrow_mut().insert(Rc::new(points)).clone()))
    }

    /// The coordinates of the points that are open.
    pub fn axes(&self) -> usize {
        self.coordinates.borrow().0
    }

    /// The targets in a file, with the layout of this process's. Columns with the headings of the run's points are taken for
    /// those. Collective.
    pub fn targets(&self, path: &Path, mut choice: Choice) -> Result<(Layout, Mat<f64>)> {
        choice.like = self.coordinates.borrow().1.clone();
        let as_targets = |error: Error| error.renamed(POINT_COLUMNS, TARGET_COLUMNS).renamed(POINTS_AT, TARGETS_AT);
        let points = self.open(|budget| Points::open(path, &choice, None, budget)).map_err(as_targets)?;
        let layout = Layout::even(&self.comm, points.array.rows);
        let found = self.clock.time("read", || points.read(&self.comm, layout.range())).map_err(as_targets)?;
        self.remark(&points.array.name, Some(&found.note), None);
        Ok((layout, found.points))
    }

    /// The point of each of this process's consecutive rows that have one. Collective.
    pub fn own_points(&self, points: Option<&Points>, layout: &Layout) -> Result<Option<Mat<f64>>> {
        let (Some(points), each, rows) = (points, self.per_point, layout.range()) else { return Ok(None) };
        let rows = rows.start.min(each * points.array.rows)..rows.end.min(each * points.array.rows);
        let first = rows.start / each;
        let read = self.clock.time("read", || points.read(&self.comm, first..rows.end.div_ceil(each)))?.points;
        Ok(Some(Mat::from_fn(rows.len(), read.ncols(), |i, j| read[((rows.start + i) / each - first, j)])))
    }
}

impl Options {
    /// Takes the points for the rows of this layout from a file, as [`read_points`] reads it. Their number tells a mesh's vertices
    /// from its faces. Collective.
    pub fn read_points(&mut self, layout: &Layout, path: &Path) -> Result<()> {
        let mut run = Context::new(layout.comm().clone(), Clock::start(), |_| ());
        (run.points_file, run.per_point) = (Some((path.into(), Choice::default())), self.per_point.unwrap_or(1));
        let inner = Border::new(layout, self.border.unwrap_or(0))?.inner;
        let points = run.own_points(run.points(Some(inner.size()))?.as_deref(), &inner)?.unwrap_or(Mat::new());
        self.points = Some(Route::new(&inner.unlabelled(), &inner)?.forward(points.as_ref()).view().to_owned());
        Ok(())
    }
}

/// Reads the points in a table or an array, or on a mesh, with a row for each. Without `at`, a mesh gives its faces if it has
/// any, and else its vertices. The warning says if the columns of a table may not all be coordinates.
pub fn read_points(path: impl AsRef<Path>, at: Option<PointsAt>) -> Result<(Mat<f64>, Option<Warning>)> {
    let (comm, choice) = (Comm::serial(), Choice { at, prefers_faces: true, ..Choice::default() });
    let file = Points::open(path.as_ref(), &choice, None, &Budget::new(comm.free_memory()))?;
    let found = file.read(&comm, 0..file.array.rows)?;
    Ok((found.points, found.doubt.map(|doubt| Warning::doubtful_input(&file.array.name, &doubt))))
}
