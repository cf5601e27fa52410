//! Reading through a file whose keywords are text, and whose numbers may be text or binary.

use crate::formats::binary::{Class, Encoding};
use crate::formats::content::{Fault, Parsed, demand};
use crate::formats::number::parse_real;

pub(super) struct Cursor<'a> {
    pub rest: &'a [u8],
    /// Whether binary numbers are big-endian. Nothing if numbers are text.
    pub big_endian: Option<bool>,
    /// The part of the file that it is in, for messages.
    pub part: &'static str,
}

/// The class and the bytes of a number.
pub(super) type Type = (Class, usize);

/// A type by its name in PLY or VTK.
pub(super) fn named_type(name: &str) -> Parsed<Type> {
    let lower = name.to_ascii_lowercase();
    let plain = lower.trim_start_matches("vtktype");
    let signed = plain.trim_start_matches("unsigned_").trim_start_matches('u');
    let class = if signed.len() == plain.len() { Class::Signed } else { Class::Unsigned };
    Ok(match signed {
        "float" | "float32" => (Class::Float, 4),
        "double" | "float64" => (Class::Float, 8),
        "char" | "signed_char" | "int8" => (class, 1),
        "short" | "int16" => (class, 2),
        "int" | "int32" | "vtkidtype" => (class, 4),
        "long" | "int64" => (class, 8),
        _ => return Err(format!("it has numbers of the unknown type \"{name:.40}\"")),
    })
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes), big_endian: None, part: "header" }
    }

    pub fn cut(&self) -> Fault {
        format!("it is truncated: it ends within its {}", self.part)
    }

    pub fn damaged(&self, found: impl std::fmt::Display) -> Fault {
        let shown = found.to_string().escape_debug().to_string();
        format!("it is truncated or damaged: there is \"{shown:.40}\" in its {}", self.part)
    }

    /// The rest of this line, without blanks around it.
    pub fn line(&mut self) -> std::borrow::Cow<'a, str> {
        let end = self.rest.iter().position(|&byte| byte == b'\n').map_or(self.rest.len(), |at| at + 1);
        String::from_utf8_lossy(self.rest.split_off(..end).unwrap_or_default().trim_ascii())
    }

    /// The next line that is not blank, if there is one.
    pub fn next_line(&mut self) -> Option<std::borrow::Cow<'a, str>> {
        self.rest = self.rest.trim_ascii_start();
        (!self.rest.is_empty()).then(|| self.line())
    }

    #[inline]
    pub fn word(&mut self) -> Parsed<&'a str> {
        self.rest = self.rest.trim_ascii_start();
        let end = self.rest.iter().position(u8::is_ascii_whitespace).unwrap_or(self.rest.len());
        let word = self.rest.split_off(..end).filter(|word| !word.is_empty()).ok_or_else(|| self.cut())?;
        std::str::from_utf8(word).map_err(|_| self.damaged(String::from_utf8_lossy(&word[..end.min(40)])))
    }

    /// A count that is written as text.
    pub fn count_in(&self, word: Option<&str>) -> Parsed<usize> {
        word.and_then(|word| word.parse().ok()).ok_or_else(|| self.damaged(word.unwrap_or("")))
    }

    /// Refuses a claim of so many numbers, of at least so many bytes in binary, if the file cannot hold them.
    pub fn check_room(&self, count: usize, bytes: usize) -> Parsed<()> {
        let least = if self.big_endian.is_some() {
            count.saturating_mul(bytes)
        } else {
            count.saturating_mul(2).saturating_sub(1)
        };
        let Self { rest, part, .. } = self;
        demand!(least <= rest.len(), "it is truncated or damaged: it ends before the {count} numbers of its {part}");
        Ok(())
    }

    /// A number in text keeps no more digits than its type has.
    #[inline]
    pub fn number(&mut self, (class, width): Type) -> Parsed<f64> {
        let Some(big_endian) = self.big_endian else {
            let word = self.word()?;
            let value = parse_real(word).ok_or_else(|| self.damaged(word))?;
            return Ok(if (class, width) == (Class::Float, 4) { f64::from(value as f32) } else { value });
        };
        let bytes = self.rest.split_off(..width).ok_or_else(|| self.cut())?;
        Ok(Encoding { class, width, big_endian }.value(bytes))
    }

    /// A whole number from 0 on.
    #[inline]
    pub fn index(&mut self, kind: Type) -> Parsed<usize> {
        let value = self.number(kind)?;
        if value >= 0.0 && value as usize as f64 == value { Ok(value as usize) } else { Err(self.damaged(value)) }
    }

    pub fn point(&mut self, kind: Type) -> Parsed<[f64; 3]> {
        Ok([self.number(kind)?, self.number(kind)?, self.number(kind)?])
    }

    /// Overwrites the list with so many indices.
    pub fn indices(&mut self, count: usize, kind: Type, list: &mut Vec<usize>) -> Parsed<()> {
        self.check_room(count, kind.1)?;
        list.clear();
        (0..count).try_for_each(|_| self.index(kind).map(|index| list.push(index)))
    }

    /// Passes over so many numbers, whatever they are.
    pub fn skip(&mut self, count: usize, (_, width): Type) -> Parsed<()> {
        self.check_room(count, width)?;
        match self.big_endian {
            Some(_) => self.rest = &self.rest[count * width..],
            None => (0..count).try_for_each(|_| self.word().map(drop))?,
        }
        Ok(())
    }

    /// Goes on after the next place that has these words.
    pub fn pass(&mut self, words: &[u8]) -> Parsed<()> {
        let at = memchr::memmem::find(self.rest, words).ok_or_else(|| self.cut())?;
        self.rest = &self.rest[at + words.len()..];
        Ok(())
    }
}
