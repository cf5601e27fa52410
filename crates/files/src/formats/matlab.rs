//! MATLAB's files of versions 5 to 7: a tree of tagged elements, of which those at the top may be compressed.

use std::io::Read;
use std::ops::Range;
use std::rc::Rc;

use super::array::Array;
use super::binary::{Binary, Class, Encoding, Part};
use super::content::{Budget, Content, Parsed, damaged_packing, demand, unpack_announced};
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::prelude::*;

const HEADER_BYTES: usize = 128;
/// Enough of a variable to hold its name.
const FRONT_BYTES: u64 = 1024;
/// Structs and cells within each other.
const MAX_DEPTH: usize = 32;
const DAMAGED: &str = "it is a truncated or damaged MATLAB file";

// The types of elements, the classes of arrays, and their flags.
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const CELL: usize = 1;
const STRUCT: usize = 2;
const SPARSE: usize = 5;
const SINGLE: usize = 7;
const LAST_NUMERIC: usize = 15;
const COMPLEX: usize = 1 << 11;
const LOGICAL: usize = 1 << 9;

/// The header ends with the version and a mark of the byte order.
pub(super) fn is_matlab(front: &[u8]) -> bool {
    matches!(front.get(124..HEADER_BYTES), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// Some bytes of a file, or of an unpacked variable.
#[derive(Clone)]
struct Span {
    bytes: Rc<Vec<u8>>,
    range: Range<usize>,
    big_endian: bool,
}

impl Span {
    fn over(&self, bytes: Vec<u8>, start: usize) -> Self {
        Self { range: start..bytes.len(), bytes: Rc::new(bytes), big_endian: self.big_endian }
    }

    fn data(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }

    fn word(&self, at: usize) -> Parsed<u32> {
        let bytes = *self.data().get(at..).and_then(<[u8]>::first_chunk).ok_or(DAMAGED)?;
        Ok(if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    /// Takes the next element off the front, and gives its type and its data.
    fn element(&mut self) -> Parsed<(u32, Self)> {
        let first = self.word(0)?;
        // Up to four bytes fit into the tag.
        let (kind, skip, length) =
            if first >> 16 != 0 { (first & 0xffff, 4, first >> 16) } else { (first, 8, self.word(4)?) };
        let (start, end) = (self.range.start + skip, self.range.start + skip + length as usize);
        demand!(end <= self.range.end && (skip == 8 || length <= 4), "{DAMAGED}");
        let taken =
            if kind == COMPRESSED { end - self.range.start } else { (end - self.range.start).next_multiple_of(8) };
        self.range.start = self.range.end.min(self.range.start + taken);
        Ok((kind, Self { range: start..end, ..self.clone() }))
    }

    /// The next element as numbers, and how many.
    fn part(&mut self) -> Parsed<(Part, usize)> {
        let (kind, data) = self.element()?;
        let (class, width) = match kind {
            1 | 3 | 5 => (Class::Signed, 1 << (kind / 2)),
            2 | 4 | 6 => (Class::Unsigned, 1 << (kind / 2 - 1)),
            7 => (Class::Float, 4),
            9 => (Class::Float, 8),
            12 => (Class::Signed, 8),
            13 => (Class::Unsigned, 8),
            _ => return Err(DAMAGED.into()),
        };
        let encoding = Encoding { class, width, big_endian: self.big_endian };
        Ok((Part { start: data.range.start as u64, step: width, encoding }, data.range.len() / width))
    }

    /// The next element, or with `complex` the next two.
    fn numbers(&mut self, complex: bool) -> Parsed<Binary> {
        let parts = (0..=usize::from(complex)).map(|_| self.part()).collect::<Parsed<Vec<_>>>()?;
        let count = parts.iter().map(|(_, count)| *count).min().unwrap_or(0);
        Binary::new(&Content::Memory(self.bytes.clone()), parts.into_iter().map(|(part, _)| part).collect(), count)
    }

    fn indices(&mut self, budget: &Budget) -> Parsed<Vec<usize>> {
        whole_numbers(self.numbers(false)?.all(budget)?)
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

/// An array whose class, shape and name have been read.
struct Matrix {
    flags: usize,
    shape: Vec<usize>,
    name: String,
    rest: Span,
}

impl Matrix {
    /// Nothing for an empty element, a function or an object of a newer kind.
    fn new(mut rest: Span, budget: &Budget) -> Parsed<Option<Self>> {
        if rest.range.is_empty() {
            return Ok(None);
        }
        let flags = rest.element()?.1.word(0)? as usize;
        if flags & 0xff > LAST_NUMERIC {
            return Ok(None);
        }
        let (shape, name) = (rest.indices(budget)?, text(rest.element()?.1.data()));
        Ok(Some(Self { flags, shape, name, rest }))
    }

    fn dense(mut self) -> Parsed<Array> {
        let numbers = self.rest.numbers(self.flags & COMPLEX != 0)?;
        let count = self.shape.iter().try_fold(1, |count, &side| side.checked_mul(count));
        demand!(Some(numbers.count) == count, "{DAMAGED}");
        // MATLAB may store doubles in a narrower type that holds them exactly.
        Ok(Array { single: self.flags & 0xff == SINGLE, ..Array::binary(&self.shape, numbers, true)? })
    }

    fn sparse(mut self, budget: &Budget) -> Parsed<Array> {
        let ([rows, cols], complex) = (self.shape[..].try_into().map_err(|_| DAMAGED)?, self.flags & COMPLEX != 0);
        let (places, starts) = (self.rest.indices(budget)?, self.rest.indices(budget)?);
        // The tag of logical values need not tell their width.
        let values = match self.flags & LOGICAL != 0 {
            true => budget.spend(places.len(), size_of::<c64>()).map(|()| vec![c64::ONE; places.len()])?,
            false => self.rest.numbers(complex)?.all(budget)?,
        };
        Sparse::new(rows, cols, complex).by_columns(&starts, &places, &values, budget).map(Sparse::into_array)
    }

    /// Lists it under this name, or else the arrays within it.
    fn list<'a>(mut self, name: String, depth: usize, budget: &'a Budget, to: &mut Vec<Variable<'a>>) -> Parsed<()> {
        /// About what a variable takes in the list, beside its name.
        const LISTING_BYTES: usize = 256;
        budget.spend(LISTING_BYTES + name.len(), 1)?;
        let (shape, class) = (self.shape.clone(), self.flags & 0xff);
        match class {
            _ if shape.contains(&0) || depth > MAX_DEPTH => {}
            SPARSE => to.push(Variable::new(name, &shape, move || self.sparse(budget))),
            6.. => to.push(Variable::new(name, &shape, move || self.dense())),
            CELL | STRUCT => {
                let mut fields = Vec::new();
                if class == STRUCT {
                    let length = self.rest.element()?.1.word(0)?.max(1) as usize;
                    fields = self.rest.element()?.1.data().chunks(length).map(text).collect();
                }
                let mut number = 0;
                while !self.rest.range.is_empty() {
                    let inner = match fields.len() {
                        0 => format!("{name}{{{}}}", number + 1),
                        count if shape.iter().all(|&side| side == 1) => format!("{name}.{}", fields[number % count]),
                        count => format!("{name}({}).{}", number / count + 1, fields[number % count]),
                    };
                    Self::new(self.rest.element()?.1, budget)?
                        .map_or(Ok(()), |matrix| matrix.list(inner, depth + 1, budget, to))?;
                    number += 1;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// A compressed variable, unless its name shows that it is not wanted.
fn unpacked(packed: &Span, wanted: Option<Wanted<'_>>, budget: &Budget) -> Parsed<Option<Span>> {
    let (mut stream, mut front) = (flate2::bufread::ZlibDecoder::new(packed.data()), Vec::new());
    stream.by_ref().take(FRONT_BYTES).read_to_end(&mut front).map_err(damaged_packing)?;
    let length = packed.over(front.clone(), 0).word(4)?;
    let named = Matrix::new(packed.over(front.clone(), 8), budget).ok().flatten();
    if named.zip(wanted).is_some_and(|(matrix, wanted)| !wanted.may_lie_in(&matrix.name)) {
        return Ok(None);
    }
    Ok(Some(packed.over(unpack_announced(stream, front, 8 + u64::from(length), budget)?, 8)))
}

fn variables<'a>(mut file: Span, wanted: Option<Wanted<'_>>, budget: &'a Budget) -> Parsed<Vec<Variable<'a>>> {
    let mut all = Vec::new();
    while !file.range.is_empty() {
        let data = match file.element()? {
            (COMPRESSED, packed) => unpacked(&packed, wanted, budget)?,
            (MATRIX, data) => Some(data),
            _ => return Err(DAMAGED.into()),
        };
        // One without a name is MATLAB's own bookkeeping.
        if let Some(matrix) =
            data.map_or(Ok(None), |data| Matrix::new(data, budget))?.filter(|matrix| !matrix.name.is_empty())
        {
            let name = matrix.name.clone();
            matrix.list(name, 0, budget, &mut all)?;
        }
    }
    Ok(all)
}

pub(super) fn read(bytes: Vec<u8>, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let file = Span { big_endian: bytes[126] == b'M', range: HEADER_BYTES..bytes.len(), bytes: Rc::new(bytes) };
    let found = variables(file.clone(), Some(wanted), budget)?;
    // A name that is not there gets the list of all.
    wanted.choose(if found.is_empty() && wanted.name.is_some() { variables(file, None, budget)? } else { found })
}
