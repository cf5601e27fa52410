//! PETSc's binary files: matrices, vectors and index sets, one after another.
//!
//! A file says neither whether its scalars are complex nor how wide its integers are. Its first integer tells the latter, and
//! its length the former.

use super::array::Array;
use super::binary::{Binary, Class, Encoding, Part};
use super::content::{Budget, Content, Parsed, demand};
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::c64;

/// The numbers of the classes, with which each object begins.
const VECTOR: f64 = 1211214.0;
const MATRIX: f64 = 1211216.0;
const INDICES: f64 = 1211218.0;
/// In the place of the number of entries, for a dense matrix by rows.
const DENSE: f64 = -1.0;

const DOUBLE: Encoding = Encoding { class: Class::Float, width: 8, big_endian: true };

/// The encoding of the integers, if the file begins like one of PETSc's.
pub(super) fn integers(front: &[u8]) -> Option<Encoding> {
    let encodings = [4, 8].map(|width| Encoding { class: Class::Signed, width, big_endian: true });
    encodings
        .into_iter()
        .find(|encoding| front.len() >= encoding.width && [VECTOR, MATRIX, INDICES].contains(&encoding.value(front)))
}

struct Object {
    name: &'static str,
    shape: Vec<usize>,
    /// Of a sparse matrix: the length of each row, and the column of each entry.
    pattern: Option<[Binary; 2]>,
    values: Binary,
}

/// All objects, if a scalar has so many parts.
fn objects(content: &Content, integer: Encoding, parts: usize) -> Parsed<Vec<Object>> {
    let (mut all, mut at) = (Vec::new(), 0);
    while at < content.len() {
        let head: Vec<f64> =
            content.peek(at, 4 * integer.width).chunks_exact(integer.width).map(|bytes| integer.value(bytes)).collect();
        let (name, sides, entries) = match head[..] {
            [VECTOR, length, ..] => ("vec", vec![length], None),
            [INDICES, length, ..] => ("is", vec![length], None),
            [MATRIX, rows, cols, entries] => {
                ("mat", vec![rows, cols], Some(entries).filter(|&entries| entries != DENSE))
            }
            _ => return Err(format!("it is truncated or damaged: no matrix or vector begins at byte {at}")),
        };
        at += (2 * sides.len() * integer.width) as u64;
        let mut next = |encoding: Encoding, parts: usize, count: usize| {
            let part =
                |number| Part { start: at + (number * encoding.width) as u64, step: parts * encoding.width, encoding };
            let numbers = Binary::new(content, (0..parts).map(part).collect(), count)?;
            at += (count * parts * encoding.width) as u64;
            Ok::<_, String>(numbers)
        };
        let (shape, entries) = (whole_numbers(sides)?, whole_numbers(entries.into_iter().collect())?.pop());
        let pattern = entries
            .map(|entries| Ok::<_, String>([next(integer, 1, shape[0])?, next(integer, 1, entries)?]))
            .transpose()?;
        let count = entries.unwrap_or(shape.iter().fold(1, |count, &side| side.saturating_mul(count)));
        let values = if name == "is" { next(integer, 1, count)? } else { next(DOUBLE, parts, count)? };
        all.push(Object { name, shape, pattern, values });
    }
    Ok(all)
}

impl Object {
    fn read(self, budget: &Budget) -> Parsed<Array> {
        let (Some([lengths, columns]), &[rows, cols]) = (&self.pattern, &self.shape[..]) else {
            return Array::binary(&self.shape, self.values, false);
        };
        // By default PETSc writes a dense matrix as a sparse one that has all its entries.
        if rows.checked_mul(cols) == Some(columns.count)
            && lengths.each_is(|_| cols as f64)?
            && columns.each_is(|k| (k % cols) as f64)?
        {
            return Array::binary(&self.shape, self.values, false);
        }
        let (lengths, places) = (whole_numbers(lengths.all(budget)?)?, whole_numbers(columns.all(budget)?)?);
        let ends = lengths.iter().scan(0, |end: &mut usize, &length| {
            *end = end.saturating_add(length);
            Some(*end)
        });
        let starts: Vec<usize> = [0].into_iter().chain(ends).collect();
        demand!(
            starts[rows] == places.len(),
            "it is damaged: its rows have {} entries, but it announces {}",
            starts[rows],
            places.len()
        );
        let (values, mut matrix) = (self.values.all::<c64>(budget)?, Sparse::new(rows, cols, self.values.is_complex()));
        matrix.reserve(values.len(), budget)?;
        Sparse::compressed(&starts, &places, rows, values.len())?
            .try_for_each(|(row, col, k)| matrix.push(row, col, values[k]))?;
        Ok(matrix.into_array())
    }
}

/// Objects are named `mat`, `vec` and `is`, and later ones of a class `vec2` and so on. Without a name, the only one of
/// `class` is taken.
pub(super) fn read(
    content: &Content,
    integer: Encoding,
    class: &str,
    wanted: Wanted<'_>,
    budget: &Budget,
) -> Parsed<Array> {
    let all = objects(content, integer, 1).or_else(|fault| objects(content, integer, 2).map_err(|_| fault));
    let mut all = all.map_err(|fault| format!("{fault}. PETSc's files are read in double precision only"))?;
    if wanted.name.is_none() && all.iter().filter(|object| object.name == class).count() == 1 {
        all.retain(|object| object.name == class);
    }
    let mut counts = std::collections::BTreeMap::new();
    let variable = |object: Object| {
        let count = *counts.entry(object.name).and_modify(|count| *count += 1).or_insert(1);
        let name = if count == 1 { object.name.into() } else { format!("{}{count}", object.name) };
        Variable::new(name, &object.shape.clone(), move || object.read(budget))
    };
    wanted.choose(all.into_iter().map(variable).collect())
}
