//! What reading a run's inputs needs: its processes, its clock, and a place for warnings.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;

use faer::Mat;

use crate::error::require;
use crate::io::formats::Array;
use crate::io::storage::Header;
use crate::report::Clock;
use crate::{Comm, Layout, Report, Result, Warning};

pub(crate) struct Context {
    pub comm: Comm,
    pub clock: Rc<Clock>,
    /// The run's, if it has one.
    pub tolerance: Option<f64>,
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

    /// Opens the points of so many unknowns, if there are any. Collective.
    pub fn points(&self, path: Option<&Path>, size: usize) -> Result<Option<Array>> {
        path.map(|path| self.read(|| Array::with_length(path, size))).transpose()
    }

    /// This process's rows of the points. Collective.
    pub fn own_points(&self, points: Option<&Array>, layout: &Layout) -> Result<Option<Mat<f64>>> {
        let Some(points) = points else { return Ok(None) };
        require!(!points.complex, "{} is complex; points need real coordinates, one in each column.", points.name);
        self.comm.check_memory(40.0 * layout.rows() as f64 * points.cols as f64, &points.name, "Use more hosts.")?;
        Ok(Some(self.read(|| points.read::<f64>(layout.range()))?.view().to_owned()))
    }
}
