//! The bytes of a file, unpacked if need be, and the memory that reading them may take.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use crate::prelude::*;

/// A fault in a file, to follow its name.
pub(super) type Fault = String;
pub(super) type Parsed<R> = Result<R, Fault>;

/// Returns a [`Fault`] unless the condition holds.
macro_rules! demand {
    ($condition:expr, $($text:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($text)*));
        }
    };
}
pub(super) use demand;

/// The bytes that this process may still allocate. Sizes in headers are held against it before they are believed.
pub struct Budget(Cell<f64>);

impl Budget {
    pub fn new(bytes: f64) -> Self {
        Self(Cell::new(bytes))
    }

    /// Books room for so many items.
    pub(super) fn spend(&self, count: usize, each: usize) -> Parsed<()> {
        let (bytes, left) = (count as f64 * each as f64, self.0.get());
        demand!(
            bytes <= left,
            "reading it needs about {} more memory a process, and {} is free. Use fewer processes on each host, or a \
             host with more memory",
            show_bytes(bytes),
            show_bytes(left)
        );
        self.0.set(left - bytes);
        Ok(())
    }
}

#[derive(Clone)]
pub(super) enum Content {
    /// With its length.
    File(Rc<File>, u64),
    Memory(Rc<Vec<u8>>),
}

impl From<Vec<u8>> for Content {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Memory(Rc::new(bytes))
    }
}

impl Content {
    pub fn len(&self) -> u64 {
        match self {
            Self::File(_, length) => *length,
            Self::Memory(bytes) => bytes.len() as u64,
        }
    }

    pub fn read_at(&self, to: &mut [u8], at: u64) -> io::Result<()> {
        match self {
            Self::File(file, _) => file.read_exact_at(to, at),
            Self::Memory(bytes) => bytes.get(at as usize..).unwrap_or_default().read_exact(to),
        }
    }

    /// Up to `count` bytes from there on.
    pub fn peek(&self, at: u64, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; (count as u64).min(self.len().saturating_sub(at)) as usize];
        self.read_at(&mut bytes, at).map_or(Vec::new(), |()| bytes)
    }

    pub fn into_bytes(self, budget: &Budget) -> Parsed<Vec<u8>> {
        if let Self::Memory(bytes) = self {
            return Ok(Rc::unwrap_or_clone(bytes));
        }
        budget.spend(self.len() as usize, 1)?;
        let mut bytes = vec![0; self.len() as usize];
        self.read_at(&mut bytes, 0).map(|()| bytes).map_err(|cause| format!("it cannot be read: {cause}"))
    }

    /// What is within, if this is packed with gzip or bzip2.
    pub fn unpacked(self, budget: &Budget) -> Parsed<Self> {
        let is_gzip = match self.peek(0, 10)[..] {
            [0x1f, 0x8b, 8, ..] => true,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => false,
            _ => return Ok(self),
        };
        let packed = self.into_bytes(budget)?;
        unpack(|| Members::new(&packed, is_gzip), budget).map(Self::from)
    }
}

/// One packed stream after another. Zeros between and after them, as tapes and archives add, are passed over.
enum Members<'a> {
    Gzip(Box<flate2::bufread::GzDecoder<&'a [u8]>>),
    Bzip(bzip2::bufread::BzDecoder<&'a [u8]>),
}

impl<'a> Members<'a> {
    fn new(packed: &'a [u8], is_gzip: bool) -> Self {
        match is_gzip {
            true => Self::Gzip(flate2::bufread::GzDecoder::new(packed).into()),
            false => Self::Bzip(bzip2::bufread::BzDecoder::new(packed)),
        }
    }
}

impl Read for Members<'_> {
    fn read(&mut self, to: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, rest, is_gzip) = match self {
                Self::Gzip(decoder) => (decoder.read(to)?, *decoder.get_ref(), true),
                Self::Bzip(decoder) => (decoder.read(to)?, *decoder.get_ref(), false),
            };
            match (count == 0 && !to.is_empty()).then(|| rest.iter().position(|&byte| byte != 0)).flatten() {
                Some(next) => *self = Self::new(&rest[next..], is_gzip),
                None => return Ok(count),
            }
        }
    }
}

pub(super) fn damaged_packing(cause: impl std::fmt::Display) -> Fault {
    format!("its packed data is truncated or damaged ({cause})")
}

/// A stream does not tell its length. One that is long is only counted at first, and then unpacked again.
fn unpack<S: Read>(stream: impl Fn() -> S, budget: &Budget) -> Parsed<Vec<u8>> {
    /// What is unpacked on trust: this many bytes, and this share of the memory at most.
    const ON_TRUST: (f64, f64) = (512e6, 0.125);
    let (free, mut first, mut bytes) = (budget.0.get(), stream(), Vec::new());
    first.by_ref().take(ON_TRUST.0.min(ON_TRUST.1 * free) as u64).read_to_end(&mut bytes).map_err(damaged_packing)?;
    let length =
        bytes.len() + io::copy(&mut first.take(free as u64), &mut io::sink()).map_err(damaged_packing)? as usize;
    let shown = show_bytes(free);
    demand!(length as f64 <= free, "it unpacks to more than the {shown} of memory that a process has free");
    budget.spend(length, 1)?;
    if length > bytes.len() {
        bytes = Vec::with_capacity(length);
        stream().read_to_end(&mut bytes).map_err(damaged_packing)?;
    }
    Ok(bytes)
}

/// The rest of a stream that has announced its length, after the bytes in hand. It is read to its checksum.
pub(super) fn unpack_announced(stream: impl Read, mut bytes: Vec<u8>, length: u64, budget: &Budget) -> Parsed<Vec<u8>> {
    budget.spend(length as usize, 1)?;
    let missing = length.saturating_sub(bytes.len() as u64);
    stream.take(missing + 1).read_to_end(&mut bytes).map_err(damaged_packing)?;
    demand!(bytes.len() as u64 == length, "{}", damaged_packing("it does not have the length that it announces"));
    Ok(bytes)
}
