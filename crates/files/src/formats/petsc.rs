//! PETSc's binary files: matrices, vectors and index sets, one after another.
//!
//! A file says neither what its scalars are nor how wide its integers are. Its first integer tells the latter, and the place
//! where its first object ends the size of the former.

use super::array::Array;
use super::binary::{Binary, Class, Encoding, Part};
use super::content::{Budget, Content, Parsed, demand};
use super::sparse::{Mirror, Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::prelude::*;

/// The numbers of the classes, with which each object begins.
const VECTOR: f64 = 1211214.0;
const MATRIX: f64 = 1211216.0;
const INDICES: f64 = 1211218.0;
/// In the place of the number of entries, for a dense matrix by rows.
const DENSE: f64 = -1.0;
/// The bytes of a scalar, the usual ones first.
const SCALARS: [u64; 4] = [8, 16, 4, 32];
/// Bytes after the only object are passed over if they are zeros, or no more than the first figure, or that share of it. More
/// may be the rest of a truncated object with larger scalars.
const LEFT_OVER: [u64; 2] = [15, 16];
/// The bytes of scalars that tell their precision.
const SAMPLE: u64 = 1 << 14;

fn float(width: usize) -> Encoding {
    Encoding { class: Class::Float, width, big_endian: true }
}

/// The encoding of the integers, if these bytes begin like one of PETSc's objects.
pub(super) fn integers(front: &[u8]) -> Option<Encoding> {
    let encodings = [4, 8].map(|width| Encoding { class: Class::Signed, width, big_endian: true });
    encodings
        .into_iter()
        .find(|encoding| front.len() >= encoding.width && [VECTOR, MATRIX, INDICES].contains(&encoding.value(front)))
}

/// A complex number in single precision is as long as a double, and a real one in quadruple precision as two. Read as
/// doubles, they have a pattern that no computation gives.
fn is_double(sample: &[u8], scalar: usize) -> bool {
    /// So many different numbers do not fit a pattern by chance.
    const MANY: usize = 8;
    let numbers = |width| sample.chunks_exact(width).map(move |bytes| float(width).value(bytes).abs());
    let distinct = |values: &mut dyn Iterator<Item = f64>| {
        let set: std::collections::BTreeSet<u64> = values.filter(|&x| x != 0.0).map(f64::to_bits).collect();
        set.into_iter().map(f64::from_bits).collect::<Vec<_>>()
    };
    let is_whole = |x: f64| x.fract() == 0.0 && x < 1e6;
    let other = distinct(&mut numbers(if scalar == 8 { 4 } else { 16 }));
    if other.len() > 1 && other.iter().all(|&x| is_whole(x)) && !numbers(8).all(|x| x.fract() == 0.0) {
        return false;
    }
    let [first, second] = [0, 1].map(|half| distinct(&mut numbers(scalar / 2).skip(half).step_by(2)));
    let (largest, count) = (first.last().copied().unwrap_or(0.0), |all: &[f64], is_it: &dyn Fn(f64) -> bool| {
        all.iter().filter(|&&x| is_it(x)).count()
    });
    match (scalar, second.len()) {
        // The first halves of doubles hardly all use their last bits if the second halves are empty.
        (8, 0) => {
            first.len() < MANY || 5 * count(&first, &|x| !(x as f32).to_bits().is_multiple_of(4)) < 3 * first.len()
        }
        // The second half of a double is a float of any size at all.
        (8, all) => all < MANY || 10 * count(&second, &|x| (1e-9..1e9).contains(&(x / largest))) < 9 * all,
        // The first half of a quadruple is a double near 1, and its second half one of any size.
        (_, all) => {
            count(&first, &|x| !(1e-3..1e3).contains(&x)) > 0
                || 4 * count(&second, &|x| !(1e-100..1e100).contains(&x)) <= all
        }
    }
}

struct Object {
    name: &'static str,
    shape: Vec<usize>,
    /// Of a sparse matrix: the length of each row, and the column of each entry.
    pattern: Option<[Binary; 2]>,
    values: Binary,
}

/// Whether the file ends there, or an object begins.
fn is_border(content: &Content, at: u64) -> bool {
    at == content.len() || integers(&content.peek(at, 8)).is_some()
}

/// The bytes of the scalars, if the first so many of them begin at `at`.
fn scalar_bytes(content: &Content, at: u64, count: u64) -> Parsed<u64> {
    let end = |scalar: u64| at.saturating_add(count.saturating_mul(scalar));
    let is_last = |&scalar: &u64| {
        content.len().checked_sub(end(scalar)).is_some_and(|left| {
            left <= LEFT_OVER[0].min(count * scalar - 1).max(count * scalar / LEFT_OVER[1])
                || content.peek(end(scalar), SAMPLE as usize).iter().all(|&byte| byte == 0) && left <= SAMPLE
        })
    };
    let exact = SCALARS.into_iter().find(|&scalar| is_border(content, end(scalar)));
    let scalar = exact.or_else(|| SCALARS[..2].iter().copied().find(is_last));
    let scalar = scalar.ok_or("it is truncated or damaged: its first numbers do not end where they should")?;
    let sample = content.peek(at, SAMPLE.min(count * scalar) as usize);
    demand!(
        SCALARS[..2].contains(&scalar) && is_double(&sample, scalar as usize),
        "its numbers are in {} precision, or it is truncated. Save it from a PETSc in double precision, or as Matrix Market",
        if scalar <= 8 { "single" } else { "quadruple" }
    );
    Ok(scalar)
}

/// All objects. What follows them is left out, as PETSc never looks at it.
fn objects(content: &Content, integer: Encoding) -> Parsed<Vec<Object>> {
    let (mut all, mut at, mut scalar) = (Vec::new(), 0, None);
    while at < content.len() && is_border(content, at) {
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
        let next = |at: &mut u64, encoding: Encoding, parts: usize, count: usize| {
            let part =
                |number| Part { start: *at + (number * encoding.width) as u64, step: parts * encoding.width, encoding };
            let numbers = Binary::new(content, (0..parts).map(part).collect(), count)?;
            *at += (count * parts * encoding.width) as u64;
            Ok::<_, String>(numbers)
        };
        let (shape, entries) = (whole_numbers(sides)?, whole_numbers(entries.into_iter().collect())?.pop());
        let pattern = entries
            .map(|entries| Ok::<_, String>([next(&mut at, integer, 1, shape[0])?, next(&mut at, integer, 1, entries)?]))
            .transpose()?;
        let (count, start) = (entries.unwrap_or(shape.iter().fold(1, |count, &side| side.saturating_mul(count))), at);
        if name != "is" && count > 0 && scalar.is_none() {
            scalar = Some(scalar_bytes(content, at, count as u64)?);
        }
        let (encoding, parts) = if name == "is" { (integer, 1) } else { (float(8), scalar.unwrap_or(8) as usize / 8) };
        let values = next(&mut at, encoding, parts, count)?;
        // A real vector may follow complex objects.
        if parts == 2 && !is_border(content, at) && is_border(content, start.midpoint(at)) {
            break;
        }
        all.push(Object { name, shape, pattern, values });
    }
    Ok(all)
}

/// Whether the entries are those that SBAIJ stores: on and above the diagonal, in blocks of some size.
fn is_triangle(starts: &[usize], places: &[usize]) -> bool {
    let rows = || starts.windows(2).map(|ends| &places[ends[0]..ends[1]]).enumerate();
    let entries = || rows().flat_map(|(row, cols)| cols.iter().map(move |&col| (row, col)));
    let block = 1 + entries().map(|(row, col)| row.saturating_sub(col)).max().unwrap_or(0);
    (starts.len() - 1).is_multiple_of(block)
        && entries().all(|(row, col)| col / block >= row / block)
        && entries().any(|(row, col)| col / block > row / block)
        && rows().all(|(_, cols)| cols.len().is_multiple_of(block))
}

impl Object {
    /// `word` is what the user has said of a triangle: how it is mirrored, if at all.
    fn read(self, word: Option<Option<Mirror>>, file: &str, budget: &Budget) -> Parsed<Array> {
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
        let (found, announced) = (starts[rows], places.len());
        demand!(found == announced, "it is damaged: its rows have {found} entries, but it announces {announced}");
        let (values, mut matrix) = (self.values.all::<c64>(budget)?, Sparse::new(rows, cols, self.values.is_complex()));
        matrix.reserve(values.len(), budget)?;
        let entries = Sparse::compressed(&starts, &places, rows, values.len())?;
        let mirror = if rows == cols && is_triangle(&starts, &places) { word } else { Some(None) };
        let mirror = mirror.ok_or_else(|| {
            format!(
                "it has only an upper triangle, which PETSc also writes for a symmetric matrix (SBAIJ). If that is half of \
                 the matrix, give {} or {}, or name it as {file}:symmetric; if it is all, as {file}:triangular",
 Name("symmetric"), Name("hermitian")
            )
        })?;
        entries
            .filter(|(row, col, _)| mirror.is_none() || col >= row)
            .try_for_each(|(row, col, k)| matrix.push(row, col, values[k]))?;
        matrix.mirrored(mirror, budget).map(Sparse::into_array)
    }
}

/// Objects are named `mat`, `vec` and `is`, and later ones of a class `vec2` and so on. Without a name, the only one of
/// `class` is taken. A last word in the name says what a triangle is.
pub(super) fn read(
    content: &Content,
    integer: Encoding,
    class: &str,
    wanted: Wanted<'_>,
    budget: &Budget,
) -> Parsed<Array> {
    let (mut all, name) = (objects(content, integer)?, wanted.name.unwrap_or(""));
    let words = [("symmetric", Some(Mirror::Symmetric)), ("hermitian", Some(Mirror::Hermitian)), ("triangular", None)];
    let said = words.into_iter().find_map(|(word, mirror)| Some((name.strip_suffix(word)?, mirror)));
    let name = said.map_or(name, |(rest, _)| rest.trim_end_matches(':'));
    let word = said.map(|(_, mirror)| mirror).or(wanted.mirror.map(Some));
    let wanted = Wanted { name: Some(name).filter(|name| !name.is_empty()), ..wanted };
    if wanted.name.is_none() && all.iter().filter(|object| object.name == class).count() == 1 {
        all.retain(|object| object.name == class);
    }
    let mut counts = std::collections::BTreeMap::new();
    let variable = |object: Object| {
        let count = *counts.entry(object.name).and_modify(|count| *count += 1).or_insert(1);
        let name = if count == 1 { object.name.into() } else { format!("{}{count}", object.name) };
        Variable::new(name, &object.shape.clone(), move || object.read(word, wanted.file, budget))
    };
    wanted.choose(all.into_iter().map(variable).collect())
}
