//! Python functions that give products and entries.

use hbs::faer::{MatMut, MatRef};
use hbs::operator::{AnyOperator, Calling, coupling};
use hbs::{Layout, Mode};
use numpy::{PyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::convert::{Number, filled, raised, view};

/// `callback(x, adjoint)` as an operator. Collective.
pub fn wrap<'a, T: Number>(
    callback: &'a Py<PyAny>,
    layout: &Layout,
    calling: Calling,
) -> hbs::Result<AnyOperator<'a, T>> {
    // The callback gets a copy, which it may keep or overwrite.
    let call = |mode: Mode, x: MatRef<'_, T>, mut y: MatMut<'_, T>| {
        let outcome = Python::attach(|py| {
            let input = filled(py, x.shape(), |mut to| {
                coupling(|| to.copy_from(x));
                Ok(())
            })?;
            let output = callback.call1(py, (input, mode == Mode::Adjoint))?;
            let output = output.extract::<PyReadonlyArray2<'_, T>>(py)?;
            coupling(|| y.copy_from(view(&output)));
            Ok(())
        });
        outcome.map_err(|error| raised("operator", &error))
    };
    calling.wrap(layout, call)
}

/// Fills the block from an array, along whichever of its lines are contiguous.
fn gather<T: Number>(array: MatRef<'_, T>, [rows, cols]: [&[usize]; 2], mut block: MatMut<'_, T>) {
    if array.row_stride().abs() > array.col_stride().abs() {
        return gather(array.transpose(), [cols, rows], block.transpose_mut());
    }
    for (column, &col) in block.as_mut().col_iter_mut().zip(cols) {
        let from = array.col(col);
        column.iter_mut().zip(rows).for_each(|(to, &row)| *to = from[row]);
    }
}

/// Fills the block from `function(rows, cols)`, or from an array in its place.
pub fn evaluate<T: Number>(function: &Py<PyAny>, indices: [&[usize]; 2], mut block: MatMut<'_, T>) -> hbs::Result<()> {
    let outcome = Python::attach(|py| {
        if let Ok(array) = function.extract::<PyReadonlyArray2<'_, T>>(py) {
            gather(view(&array), indices, block);
            return Ok(());
        }
        let [rows, cols] = indices.map(|indices| PyArray1::from_iter(py, indices.iter().map(|&index| index as i64)));
        block.copy_from(view(&function.call1(py, (rows, cols))?.extract::<PyReadonlyArray2<'_, T>>(py)?));
        Ok(())
    });
    outcome.map_err(|error| raised("entries", &error))
}
