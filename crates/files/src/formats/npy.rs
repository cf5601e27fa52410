//! NumPy's .npy files.

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::array::Array;
use super::binary::{Binary, Class, Encoding, Part};
use super::content::{Content, Parsed, demand};
use crate::prelude::*;

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// The longest header. NumPy writes longer ones only for records with thousands of fields.
pub(super) const HEADER_BYTES: usize = 1 << 16;

pub(super) struct Npy {
    header: NpyHeader,
    /// Where the numbers begin.
    pub start: u64,
    pub shape: Vec<usize>,
}

/// Whether the header announces pickled objects of Python.
pub(super) fn holds_objects(front: &[u8]) -> bool {
    front.windows(13).take(100).any(|words| words == b"'descr': '|O'")
}

/// With blanks for the marks of Python 2 on a long integer and on text, as in `3L` and `u'<f8'`.
fn without_python_2(front: &[u8]) -> Vec<u8> {
    /// The text of a header begins no earlier.
    const START: usize = 10;
    let mut bytes = front.to_vec();
    for at in (START + 1..front.len().saturating_sub(1)).take_while(|&at| front[at] != b'}') {
        if matches!(front[at - 1..=at + 1], [b'0'..=b'9', b'L', b',' | b')' | b' '] | [b' ' | b'{', b'u', b'\'']) {
            bytes[at] = b' ';
        }
    }
    bytes
}

impl Npy {
    /// From the first bytes of a file.
    pub fn new(front: &[u8]) -> Parsed<Self> {
        demand!(
            !holds_objects(front),
            "it holds objects of Python, not numbers. Save a sparse matrix with scipy.sparse.save_npz"
        );
        let front = &without_python_2(front)[..];
        let mut rest = front;
        let is_short = front.len() >= 12 && (front[6] == 1 || front[10..12] == [0, 0]);
        let parsed = is_short.then(|| catch_quietly(|| NpyHeader::from_reader(&mut rest)).ok()?.ok());
        let header = parsed.flatten().ok_or("it has a damaged .npy header")?;
        let shape = header.shape().iter().map(|&side| side as usize).collect();
        Ok(Self { header, start: (front.len() - rest.len()) as u64, shape })
    }

    pub fn is_by_columns(&self) -> bool {
        self.header.order() == Order::Fortran
    }

    /// The encoding of a real number, and how many make an entry, if it holds numbers.
    pub fn encoding(&self) -> Option<(Encoding, usize)> {
        let DType::Plain(kind) = self.header.dtype() else { return None };
        let (class, parts) = match kind.type_char() {
            TypeChar::Complex => (Class::Float, 2),
            TypeChar::Float => (Class::Float, 1),
            TypeChar::Int => (Class::Signed, 1),
            TypeChar::Uint | TypeChar::Bool => (Class::Unsigned, 1),
            _ => return None,
        };
        let big_endian = kind.endianness() == Endianness::Big;
        Some((Encoding { class, width: kind.size_field() as usize / parts, big_endian }, parts))
    }

    pub fn numbers(&self, content: &Content) -> Parsed<Binary> {
        /// The first so many bytes of long doubles that are not all zero tell their kind.
        const SAMPLE_BYTES: usize = 4 << 20;
        let unusable = || {
            let kind = self.header.dtype().descr();
            format!("it holds {kind}, not numbers; save it with astype(float) or astype(complex)")
        };
        let (mut encoding, parts) = self.encoding().ok_or_else(unusable)?;
        if encoding.width == 16 {
            let mut samples =
                (self.start..content.len()).step_by(SAMPLE_BYTES).map(|at| content.peek(at, SAMPLE_BYTES));
            encoding = encoding
                .of_long_doubles(&samples.find(|sample| sample.iter().any(|&byte| byte != 0)).unwrap_or_default())?;
        }
        let (start, step) = (self.start, parts * encoding.width);
        let part = |number| Part { start: start + (number * encoding.width) as u64, step, encoding };
        let count = self.shape.iter().fold(1, |count, &side| side.saturating_mul(count));
        Binary::new(content, (0..parts).map(part).collect(), count)
    }
}

pub(super) fn read(content: &Content) -> Parsed<Array> {
    let npy = Npy::new(&content.peek(0, HEADER_BYTES))?;
    Array::binary(&npy.shape, npy.numbers(content)?, npy.is_by_columns())
}

/// The header of a C-ordered array of `T`.
pub(super) fn header<T: Scalar>(rows: usize, cols: Option<usize>) -> Vec<u8> {
    let (order, kind) = (if cfg!(target_endian = "big") { '>' } else { '<' }, if T::COMPLEX { "c16" } else { "f8" });
    let cols = cols.map_or(String::new(), |cols| format!(" {cols}"));
    let fields = format!("{{'descr': '{order}{kind}', 'fortran_order': False, 'shape': ({rows},{cols}), }}");
    let text = format!("{fields:117}\n");
    [MAGIC, &[1, 0, text.len() as u8, 0], text.as_bytes()].concat()
}
