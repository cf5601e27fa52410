//! NumPy's .npy files, read by rows.

use std::fs::File;
use std::io::Seek;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use crate::dense::{Block, copy};
use crate::error::{bad_input, require};
use crate::io::input::unreadable;
use crate::io::pieces::{buffer_bytes, pieces};
use crate::{Error, Result, Scalar};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

pub(super) struct Npy {
    file: File,
    /// Where the numbers begin.
    start: u64,
    pub shape: Vec<usize>,
    by_columns: bool,
    pub complex: bool,
    pub single: bool,
    /// The bytes of a real number, and how to read them once they are little-endian.
    width: usize,
    big_endian: bool,
    convert: fn([u8; 8]) -> f64,
}

impl Npy {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display();
        let mut file = File::open(path).map_err(|cause| unreadable(path, cause))?;
        let length = file.metadata().map_err(|cause| unreadable(path, cause))?.len();
        let mut front = [0; 12];
        let damaged = || bad_input!("{name} has a damaged .npy header.");
        file.read_exact_at(&mut front, 0).map_err(|_| damaged())?;
        require!(front[6] == 1 || front[10..] == [0, 0], "{name} has a damaged .npy header.");
        let header = crate::error::catch_quietly(|| NpyHeader::from_reader(&mut file))
            .ok()
            .and_then(std::io::Result::ok)
            .ok_or_else(damaged)?;
        let unusable = || {
            bad_input!(
                "{name} holds {}, not numbers that can be read; save it with astype(float) or astype(complex).",
                header.dtype().descr()
            )
        };
        let DType::Plain(kind) = header.dtype() else { return Err(unusable()) };
        let complex = kind.type_char() == TypeChar::Complex;
        let width = kind.size_field() as usize / (1 + usize::from(complex));
        let convert: fn([u8; 8]) -> f64 = match (kind.type_char(), width) {
            (TypeChar::Float | TypeChar::Complex, 8) => f64::from_le_bytes,
            (TypeChar::Float | TypeChar::Complex, 4) => |bytes| f32::from_bits(u64::from_le_bytes(bytes) as u32).into(),
            (TypeChar::Uint | TypeChar::Bool, 1 | 2 | 4 | 8) => |bytes| u64::from_le_bytes(bytes) as f64,
            (TypeChar::Int, 1) => |bytes| (bytes[0] as i8).into(),
            (TypeChar::Int, 2) => |bytes| (u64::from_le_bytes(bytes) as i16).into(),
            (TypeChar::Int, 4) => |bytes| (u64::from_le_bytes(bytes) as i32).into(),
            (TypeChar::Int, 8) => |bytes| i64::from_le_bytes(bytes) as f64,
            _ => return Err(unusable()),
        };
        let start = file.stream_position().map_err(|cause| unreadable(path, cause))?;
        let end = header
            .shape()
            .iter()
            .fold(kind.size_field(), |bytes, &side| bytes.saturating_mul(side))
            .saturating_add(start);
        require!(end <= length, "{name} is truncated: it has {length} of {end} bytes.");
        Ok(Self {
            shape: header.shape().iter().map(|&side| side as usize).collect(),
            by_columns: header.order() == Order::Fortran,
            single: width == 4 && matches!(kind.type_char(), TypeChar::Float | TypeChar::Complex),
            big_endian: kind.endianness() == Endianness::Big,
            file,
            start,
            complex,
            width,
            convert,
        })
    }

    /// Fills `to` with consecutive numbers of the file.
    fn run<T: Scalar>(&self, first: usize, to: &mut [T]) -> std::io::Result<()> {
        let size = self.width * (1 + usize::from(self.complex));
        let at = self.start + (first * size) as u64;
        if size == size_of::<T>()
            && self.width == 8
            && self.big_endian == cfg!(target_endian = "big")
            && (self.convert)(1f64.to_le_bytes()) == 1.0
        {
            return self.file.read_exact_at(bytemuck::cast_slice_mut(to), at);
        }
        let mut bytes = vec![0; to.len() * size];
        self.file.read_exact_at(&mut bytes, at)?;
        let real = |bytes: &[u8]| {
            let mut padded = [0; 8];
            padded[..bytes.len()].copy_from_slice(bytes);
            if self.big_endian {
                padded[..bytes.len()].reverse();
            }
            (self.convert)(padded)
        };
        for (to, bytes) in to.iter_mut().zip(bytes.chunks(size)) {
            *to = T::from_parts(real(&bytes[..self.width]), real(&bytes[self.width..]));
        }
        Ok(())
    }

    /// Rows of the array, read as `rows` × `cols`.
    pub fn rows<T: Scalar>(&self, (rows, cols): (usize, usize), range: Range<usize>) -> Result<Block<T>> {
        let mut block = Block::tall(range.len(), cols);
        let outcome = if self.by_columns {
            (0..cols).try_for_each(|j| self.run(j * rows + range.start, block.col_mut(j)))
        } else {
            pieces(range.clone(), buffer_bytes() / (cols * size_of::<T>())).try_for_each(|piece| {
                let mut buffer = Block::zeros(cols, piece.len());
                self.run(piece.start * cols, buffer.storage_mut())?;
                copy(block.view_mut().subrows_mut(piece.start - range.start, piece.len()), buffer.view().transpose());
                Ok(())
            })
        };
        outcome
            .map(|()| block)
            .map_err(|cause: std::io::Error| Error::Io(format!("reading a .npy file failed: {cause}.")))
    }
}

/// The header of a C-ordered array of `T`.
pub(super) fn header<T: Scalar>(rows: usize, cols: Option<usize>) -> Vec<u8> {
    let (order, kind) = (if cfg!(target_endian = "big") { '>' } else { '<' }, if T::COMPLEX { "c16" } else { "f8" });
    let cols = cols.map_or(String::new(), |cols| format!(" {cols}"));
    let text = format!(
        "{:117}\n",
        format!("{{'descr': '{order}{kind}', 'fortran_order': False, 'shape': ({rows},{cols}), }}")
    );
    [MAGIC, &[1, 0, text.len() as u8, 0], text.as_bytes()].concat()
}
