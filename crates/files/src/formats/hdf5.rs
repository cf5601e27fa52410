//! Arrays in HDF5, also as MATLAB 7.3 and Octave lay them out.

use std::path::Path;

use super::array::{Array, Data};
use super::content::{Budget, Parsed, demand};
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::h5::{Object, Table};
use crate::prelude::*;

fn fault(error: Error) -> String {
    error.to_string().trim_end_matches('.').into()
}

fn dense(path: &Path, dataset: Object) -> Parsed<Array> {
    let table = Table::of(path, dataset).map_err(|why| format!("it {why}"))?;
    let ((rows, cols), flat) = (table.shape(), table.sides.len() < 2);
    Ok(Array { flat, complex: table.complex, single: table.single, ..Array::new(rows, cols, Data::Hdf5(table)) })
}

/// A sparse matrix by compressed columns. MATLAB leaves out the arrays of one that is all zeros.
struct Columns<'a> {
    path: &'a Path,
    group: Object,
    /// The datasets with the starts of the columns, and with the rows.
    names: [&'static str; 2],
    budget: &'a Budget,
}

impl<'a> Columns<'a> {
    fn table(&self, name: &str) -> Parsed<Table> {
        Table::named(self.path, &self.group, name).map_err(fault)
    }

    fn list<T: Scalar>(&self, name: &str) -> Parsed<Vec<T>> {
        let table = self.table(name)?;
        let (length, width) = table.shape();
        demand!(width == 1 && (T::COMPLEX || !table.complex), "it is a damaged sparse matrix");
        self.budget.spend(length, 2 * size_of::<T>())?;
        Ok(table.rows::<T>(0..length, &mut |_, _| ()).map_err(fault)?.col(0).to_vec())
    }

    fn variable(self, name: String) -> Variable<'a> {
        let rows = self.group.integer("MATLAB_sparse").or_else(|| Some(*self.list::<f64>("nr").ok()?.first()? as u64));
        let cols = self.table(self.names[0]).map_or(0, |starts| starts.shape().0.saturating_sub(1));
        let rows = rows.unwrap_or(0) as usize;
        Variable::new(name, &[rows, cols], move || {
            let starts = whole_numbers(self.list(self.names[0])?)?;
            if starts.last() == Some(&0) {
                return Ok(Sparse::new(rows, cols, false).into_array());
            }
            let (places, values) = (whole_numbers(self.list(self.names[1])?)?, self.list("data")?);
            let matrix = Sparse::new(rows, cols, self.table("data")?.complex);
            matrix.by_columns(&starts, &places, &values, self.budget).map(Sparse::into_array)
        })
    }
}

/// The arrays that lie directly in a group, or the one that it stands for.
fn variables<'a>(path: &'a Path, group: Object, budget: &'a Budget) -> Vec<Variable<'a>> {
    let of_dataset = |name, dataset: Object| {
        let shape = Table::numeric_shape(&dataset)?;
        Some(Variable::new(name, &shape, move || dense(path, dataset)))
    };
    let name = group.name.clone();
    if group.has_attribute("MATLAB_sparse") {
        return vec![Columns { path, group, names: ["jc", "ir"], budget }.variable(name)];
    } else if group.is_octave_variable() {
        let name = name.replace("/value/", "/");
        let is_text =
            group.dataset("type").and_then(|kind| kind.own_text()).is_some_and(|kind| kind.ends_with("string"));
        return Vec::from_iter(match group.member("value") {
            Ok(value) if !value.is_group() => of_dataset(name, value).filter(|_| !is_text),
            Ok(group) => group
                .has_member("cidx")
                .then(|| Columns { path, group, names: ["cidx", "ridx"], budget }.variable(name)),
            Err(cause) => Some(unreadable(name, &cause)),
        });
    } else if group.is_octave_value() {
        return Vec::new();
    }
    let of_member = |member: String| match group.member(&member) {
        Ok(object) => of_dataset(object.name.clone(), object),
        Err(cause) => Some(unreadable(format!("{}/{member}", name.trim_end_matches('/')), &cause)),
    };
    match group.try_member_names() {
        Ok(members) => members.into_iter().filter_map(of_member).collect(),
        Err(cause) => vec![unreadable(name.clone(), &cause)],
    }
}

fn unreadable<'a>(name: String, cause: &str) -> Variable<'a> {
    let fault = format!(
        "the HDF5 library of this hbs cannot read it ({cause}). It is damaged, or links to a missing file, or is from a \
         newer HDF5; save it again in an older layout, or as .npy"
    );
    Variable::unreadable(name, fault)
}

/// `path` names the file in messages.
pub(super) fn read(path: &Path, file: &Object, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let is_array = wanted.name.is_some() || !is_matrix(file);
    demand!(is_array, "it is a compressed matrix or a factorization; an array of numbers is needed here");
    if let Some(dataset) = wanted.name.and_then(|name| file.dataset(name)) {
        return dense(path, dataset);
    }
    let top = wanted.name.and_then(|name| file.group(name)).unwrap_or(file.clone());
    wanted.choose(top.groups().into_iter().flat_map(|group| variables(path, group, budget)).collect())
}

/// The attribute `format` of our own files, which hold no array.
pub const MATRIX: &str = "hbs matrix";
pub const FACTORIZATION: &str = "hbs factorization";

/// Whether the file says that it holds a matrix or a factorization.
pub fn is_matrix(file: &Object) -> bool {
    file.text("format").is_some_and(|format| format == MATRIX || format == FACTORIZATION)
}
