//! The processes, and the rows that each holds.

use hbs::{Comm, Layout};
use pyo3::prelude::*;

use crate::convert::{raise, released};
use crate::interrupt;

#[pyclass(frozen)]
pub struct Processes(Comm);

#[pymethods]
impl Processes {
    #[new]
    fn new(handle: Option<i32>) -> PyResult<Self> {
        // SAFETY: the handle comes from a live mpi4py communicator.
        let comm = handle.map_or(Ok(Comm::serial()), |handle| unsafe { Comm::from_raw(Comm::raw_of_fortran(handle)) });
        comm.map(|comm| Self(comm.with_interrupt(interrupt::FLAG.clone()))).map_err(raise)
    }

    #[getter]
    fn number(&self) -> usize {
        self.0.process()
    }

    #[getter]
    fn count(&self) -> usize {
        self.0.processes()
    }

    fn gather(&self, py: Python<'_>, bytes: &[u8]) -> PyResult<Vec<Vec<u8>>> {
        released(py, &self.0, || self.0.gather_bytes(bytes.to_vec()))
    }
}

#[pyclass(frozen, name = "Layout")]
pub struct Rows(pub Layout);

#[pymethods]
impl Rows {
    #[new]
    fn new(processes: &Processes, threads: usize, rows: usize, indices: Option<Vec<usize>>) -> PyResult<Self> {
        let comm = processes.0.clone().with_threads(threads).map_err(raise)?;
        let layout =
            indices.map_or_else(|| Ok(Layout::contiguous(&comm, rows)), |indices| Layout::indexed(&comm, &indices));
        layout.map(Self).map_err(raise)
    }
}
