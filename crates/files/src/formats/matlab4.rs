//! MATLAB's files of version 4: one header and matrix after another.

use super::array::Array;
use super::binary::{Binary, Class, Encoding, Part};
use super::content::{Budget, Content, Parsed, demand};
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::prelude::*;

/// Five integers, and the longest name that we expect.
const HEADER_BYTES: usize = 20 + 256;
const TEXT: u32 = 1;
const SPARSE: u32 = 2;

struct Header {
    encoding: Encoding,
    kind: u32,
    shape: [usize; 2],
    complex: bool,
    name: String,
    bytes: usize,
}

impl Header {
    fn new(front: &[u8]) -> Option<Self> {
        let words = front.get(..20)?.as_chunks().0;
        // The decimal digits of the first give the byte order, 0, the type of the numbers, and the kind.
        let big_endian = u32::from_le_bytes(words[0]) >= 1000;
        let word = |at: usize| if big_endian { u32::from_be_bytes(words[at]) } else { u32::from_le_bytes(words[at]) };
        let code = word(0).checked_sub(1000 * u32::from(big_endian))?;
        use Class::{Float, Signed, Unsigned};
        let types = [(Float, 8), (Float, 4), (Signed, 4), (Signed, 2), (Unsigned, 2), (Unsigned, 1)];
        let (&(class, width), bytes) = (types.get(code as usize / 10)?, 20 + word(4) as usize);
        let name =
            front.get(20..bytes)?.strip_suffix(&[0]).filter(|name| name.first().is_some_and(u8::is_ascii_graphic))?;
        (code % 10 <= SPARSE && word(3) <= 1).then(|| Self {
            encoding: Encoding { class, width, big_endian },
            kind: code % 10,
            shape: [word(1) as usize, word(2) as usize],
            complex: word(3) == 1,
            name: String::from_utf8_lossy(name).trim_end_matches('\0').into(),
            bytes,
        })
    }
}

/// It has no signature, but few other files begin with a header that is valid.
pub(super) fn is_matlab(front: &[u8]) -> bool {
    Header::new(front).is_some()
}

/// A table of rows, columns and values, which ends with the matrix's size.
fn sparse(numbers: &Binary, [height, width]: [usize; 2], budget: &Budget) -> Parsed<Array> {
    demand!(width == 3 || width == 4, "it is a damaged sparse matrix");
    let table = numbers.all::<f64>(budget)?;
    budget.spend(2 * height, 8)?;
    let (rows, cols) = (whole_numbers(table[..height].into())?, whole_numbers(table[height..2 * height].into())?);
    let mut matrix = Sparse::new(rows[height - 1], cols[height - 1], width == 4);
    matrix.reserve(height, budget)?;
    for k in 0..height - 1 {
        let value = c64::new(table[2 * height + k], table.get(3 * height + k).copied().unwrap_or(0.0));
        matrix.push(rows[k].wrapping_sub(1), cols[k].wrapping_sub(1), value)?;
    }
    Ok(matrix.into_array())
}

pub(super) fn read(content: &Content, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let (mut variables, mut at) = (Vec::new(), 0);
    while at < content.len() {
        let Header { encoding, kind, shape, complex, name, bytes } =
            Header::new(&content.peek(at, HEADER_BYTES)).ok_or("it is a truncated or damaged MATLAB file")?;
        let (count, start, parts) = (shape[0] * shape[1], at + bytes as u64, 1 + u64::from(complex && kind != SPARSE));
        let after = |parts: u64| (count as u64).saturating_mul(parts * encoding.width as u64).saturating_add(start);
        let part = |number| Part { start: after(number), step: encoding.width, encoding };
        let numbers = Binary::new(content, (0..parts).map(part).collect(), count)?;
        at = after(parts);
        if count > 0 && kind == SPARSE {
            let size =
                numbers.rows::<f64>(shape.into(), true, shape[0] - 1..shape[0]).map_err(|cause| cause.to_string())?;
            let size: Vec<usize> = (0..shape[1].min(2)).map(|j| size.col(j)[0] as usize).collect();
            variables.push(Variable::new(name, &size, move || sparse(&numbers, shape, budget)));
        } else if count > 0 && kind != TEXT {
            variables.push(Variable::new(name, &shape, move || Array::binary(&shape, numbers, true)));
        }
    }
    wanted.choose(variables)
}
