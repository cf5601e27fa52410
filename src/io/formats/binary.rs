//! Consecutive binary numbers of any width and byte order, as NumPy and MATLAB store them.

use std::ops::Range;

use super::content::{Budget, Content, Parsed, demand};
use crate::Scalar;
use crate::dense::{Block, copy};
use crate::io::pieces::{buffer_bytes, pieces};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Signed,
    Unsigned,
    /// IEEE 754, of 2, 4, 8 or 16 bytes.
    Float,
    /// The 80 bits of x86, padded to 16 bytes.
    Extended,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Encoding {
    pub class: Class,
    pub width: usize,
    pub big_endian: bool,
}

/// The number with this sign and exponent of 15 bits, and a significand whose top bit is worth 1.
fn long_double(head: u16, significand: u64) -> f64 {
    let size = match head & 0x7fff {
        0x7fff => f64::NAN,
        exponent => libm::scalbn(significand as f64, i32::from(exponent) - 16383 - 63),
    };
    if head >> 15 == 1 { -size } else { size }
}

impl Encoding {
    fn bits(self, bytes: &[u8]) -> u128 {
        let mut padded = [0; 16];
        padded[..self.width].copy_from_slice(&bytes[..self.width]);
        if self.big_endian {
            padded[..self.width].reverse();
        }
        u128::from_le_bytes(padded)
    }

    /// The number that these bytes begin with.
    pub fn value(self, bytes: &[u8]) -> f64 {
        let bits = self.bits(bytes);
        match (self.class, self.width) {
            (Class::Unsigned, _) => bits as u64 as f64,
            (Class::Signed, width) => (((bits as i64) << (64 - 8 * width)) >> (64 - 8 * width)) as f64,
            (Class::Float, 2) => half::f16::from_bits(bits as u16).into(),
            (Class::Float, 4) => f32::from_bits(bits as u32).into(),
            (Class::Float, 8) => f64::from_bits(bits as u64),
            (Class::Float, _) => long_double((bits >> 112) as u16, 1 << 63 | (bits >> 49) as u64),
            (Class::Extended, _) => long_double((bits >> 64) as u16, bits as u64),
        }
    }

    /// NumPy's long double is of one kind on x86 and of another on ARM, and a file does not say which. The first
    /// has its leading bit written out, and the second would rarely pass for that with an exponent of any use.
    pub fn of_long_doubles(self, sample: &[u8]) -> Self {
        let numbers = || sample.chunks_exact(16).map(|bytes| self.bits(bytes));
        let is_usual = |head: u128| (head as u16 & 0x7fff).abs_diff(16383) < 1100;
        let extended = numbers().filter(|&bits| bits >> 63 & 1 == 1 && is_usual(bits >> 64)).count();
        let neither = numbers().filter(|&bits| bits as u64 != 0).count() - extended;
        let is_extended = match extended > neither {
            true => true,
            false if numbers().any(|bits| is_usual(bits >> 112)) => false,
            false => cfg!(any(target_arch = "x86", target_arch = "x86_64")),
        };
        Self { class: if is_extended { Class::Extended } else { Class::Float }, ..self }
    }
}

/// Where the real or the imaginary parts lie.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub start: u64,
    /// The bytes from one to the next.
    pub step: usize,
    pub encoding: Encoding,
}

pub(super) struct Binary {
    content: Content,
    parts: Vec<Part>,
    pub count: usize,
}

impl Binary {
    pub fn new(content: &Content, parts: Vec<Part>, count: usize) -> Parsed<Self> {
        let end = |part: &Part| {
            part.start as u128
                + (count as u128 * part.step as u128).saturating_sub((part.step - part.encoding.width) as u128)
        };
        let end = parts.iter().map(end).max().unwrap_or(0);
        demand!(end <= content.len().into(), "it is truncated: it has {} of {end} bytes", content.len());
        Ok(Self { content: content.clone(), parts, count })
    }

    pub fn is_complex(&self) -> bool {
        self.parts.len() == 2
    }

    pub fn is_single(&self) -> bool {
        self.parts.iter().any(|part| part.encoding.class == Class::Float && part.encoding.width < 8)
    }

    /// Fills `to` with consecutive numbers.
    fn run<T: Scalar>(&self, first: usize, to: &mut [T]) -> std::io::Result<()> {
        let native = Encoding { class: Class::Float, width: 8, big_endian: cfg!(target_endian = "big") };
        let start = |part: &Part| part.start + (first * part.step) as u64;
        if self.parts.len() == T::FLOATS
            && self.parts.iter().all(|part| (part.encoding, part.step) == (native, size_of::<T>()))
        {
            return self.content.read_at(bytemuck::cast_slice_mut(to), start(&self.parts[0]));
        }
        to.fill(T::ZERO);
        for (number, part) in self.parts.iter().enumerate().take(T::FLOATS) {
            let mut bytes = vec![0; (to.len() * part.step).saturating_sub(part.step - part.encoding.width)];
            self.content.read_at(&mut bytes, start(part))?;
            let floats = bytemuck::cast_slice_mut::<T, f64>(to).iter_mut().skip(number).step_by(T::FLOATS);
            floats.zip(bytes.chunks(part.step)).for_each(|(to, bytes)| *to = part.encoding.value(bytes));
        }
        Ok(())
    }

    /// All numbers, in the order of the file.
    pub fn all<T: Scalar>(&self, budget: &Budget) -> Parsed<Vec<T>> {
        budget.spend(self.count, size_of::<T>())?;
        let (mut all, length) = (vec![T::ZERO; self.count], buffer_bytes() / size_of::<T>());
        let read = all.chunks_mut(length).enumerate().try_for_each(|(number, to)| self.run(number * length, to));
        read.map(|()| all).map_err(|cause| format!("it cannot be read: {cause}"))
    }

    /// Some rows, if the numbers are a matrix of that shape.
    pub fn rows<T: Scalar>(
        &self,
        (rows, cols): (usize, usize),
        by_columns: bool,
        range: Range<usize>,
    ) -> std::io::Result<Block<T>> {
        let mut block = Block::tall(range.len(), cols);
        if by_columns {
            return (0..cols).try_for_each(|j| self.run(j * rows + range.start, block.col_mut(j))).map(|()| block);
        }
        for piece in pieces(range.clone(), buffer_bytes() / (cols * size_of::<T>())) {
            let mut buffer = Block::zeros(cols, piece.len());
            self.run(piece.start * cols, buffer.storage_mut())?;
            copy(block.view_mut().subrows_mut(piece.start - range.start, piece.len()), buffer.view().transpose());
        }
        Ok(block)
    }
}
