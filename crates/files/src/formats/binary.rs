//! Consecutive binary numbers of any width and byte order, as NumPy and MATLAB store them.

use std::ops::Range;

use super::content::{Budget, Content, Parsed, demand};
use crate::pieces::{buffer_bytes, pieces};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    Signed,
    Unsigned,
    /// IEEE 754, of 2, 4, 8 or 16 bytes.
    Float,
    /// The 80 bits of x86, padded to 16 bytes.
    Extended,
    /// The sum of two doubles, as on POWER.
    Pair,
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
            (Class::Pair, _) => f64::from_bits(bits as u64) + f64::from_bits((bits >> 64) as u64),
        }
    }

    /// Whether a machine with this kind of long double could have written the number that these bytes begin with.
    fn is_well_formed(self, bytes: &[u8]) -> bool {
        let bits = self.bits(bytes);
        match self.class {
            // The leading bit is written out, and the padding may be anything.
            Class::Extended if (bits >> 64) as u16 & 0x7fff == 0 => bits as u64 == 0,
            Class::Extended => bits >> 63 & 1 == 1,
            // The first double is the sum, rounded.
            Class::Pair => {
                let first = f64::from_bits((bits >> if self.big_endian { 64 } else { 0 }) as u64);
                !first.is_finite() || (self.value(bytes) == first && !first.is_subnormal())
            }
            _ => (bits >> 112) as u16 & 0x7fff != 0 || bits << 1 == 0,
        }
    }

    /// NumPy's long double is of one kind on x86, of another on ARM and of a third on POWER, and a file does not say which.
    /// Read as the wrong kind, numbers are ill-formed or of an absurd size.
    pub fn of_long_doubles(self, sample: &[u8]) -> Parsed<Self> {
        const USUAL: std::ops::Range<f64> = 1e-40..1e40;
        let numbers = || sample.chunks_exact(16);
        let kinds = [Class::Extended, Class::Float, Class::Pair].map(|class| Self { class, ..self });
        let kinds: Vec<Self> =
            kinds.into_iter().filter(|kind| numbers().all(|bytes| kind.is_well_formed(bytes))).collect();
        let count =
            |kind: &Self, is_it: fn(f64) -> bool| numbers().filter(|bytes| is_it(kind.value(bytes).abs())).count();
        // Padding can pass for the head of another kind, but hardly any other number for one of x86.
        let is_x86 = |kind: &&Self| kind.class == Class::Extended && count(kind, |size| USUAL.contains(&size)) > 0;
        let only = |is_it: fn(f64) -> bool| {
            let most = kinds.iter().map(|kind| count(kind, is_it)).max().filter(|&most| most > 0)?;
            let mut near = kinds.iter().filter(|kind| 2 * count(kind, is_it) > most);
            near.next().filter(|_| near.next().is_none())
        };
        let zeros = || kinds.first().filter(|_| kinds.iter().all(|kind| count(kind, |size| size != 0.0) == 0));
        let may_be_x86 = kinds.iter().any(|kind| kind.class == Class::Extended && count(kind, f64::is_normal) > 0);
        let usual = || only(|size| USUAL.contains(&size)).filter(|_| !may_be_x86);
        let found = kinds.iter().find(is_x86).or_else(usual).or_else(|| only(f64::is_normal));
        let found =
            found.or_else(zeros).or_else(|| only(f64::is_finite)).or(kinds.first().filter(|_| kinds.len() == 1));
        found.copied().ok_or_else(|| {
            "it holds long doubles, whose layout differs between processors and cannot be told from these. Save it with \
             astype(float) or astype(complex) where it was written"
                .into()
        })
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

    /// Whether each number is the one for its place.
    pub fn each_is(&self, wanted: impl Fn(usize) -> f64) -> Parsed<bool> {
        for piece in pieces(0..self.count, buffer_bytes() / size_of::<f64>()) {
            let mut numbers = vec![0.0; piece.len()];
            self.run(piece.start, &mut numbers).map_err(|cause| format!("it cannot be read: {cause}"))?;
            if !numbers.into_iter().eq(piece.map(&wanted)) {
                return Ok(false);
            }
        }
        Ok(true)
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
