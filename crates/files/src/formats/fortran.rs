//! Fortran's formats, as a READ of numbers follows them.

use std::ops::Range;

use super::number::parse_real;

/// No format has more items than this once its repeats are written out, nor a wider field.
const LONGEST: usize = 1 << 16;

#[derive(Clone, Copy)]
enum Item {
    /// The width, and the digits after the point that is implied. An integer has none.
    Number(usize, Option<i32>),
    /// X, TR and TL.
    Move(isize),
    /// T.
    Column(usize),
    /// P.
    Scale(i32),
    /// BZ and BN.
    BlanksAreZeros(bool),
    NewLine,
}

/// Where a number stands in its line, and how it is read.
pub(super) struct Field {
    pub columns: Range<usize>,
    decimals: Option<i32>,
    /// A number without an exponent is written times this power of ten.
    scale: i32,
    blanks_are_zeros: bool,
}

impl Field {
    /// The number in its text. Without `implies_point`, one that has no point is a whole number.
    pub fn number(&self, text: &str, implies_point: bool) -> Option<f64> {
        let text = if self.blanks_are_zeros { text.trim_start() } else { text.trim() };
        let is_plain =
            self.decimals.is_none() || (text.contains('.') && (self.scale == 0 || text.contains(['E', 'e', 'D', 'd'])));
        if let Some(value) = is_plain.then(|| parse_real(text)).flatten() {
            return Some(value);
        }
        let text = text.replace(' ', if self.blanks_are_zeros { "0" } else { "" }).to_ascii_uppercase();
        if text.is_empty() || text.contains(['I', 'N']) {
            return if text.is_empty() { Some(0.0) } else { text.parse().ok() };
        }
        // An exponent begins with its letter, or with its sign alone.
        let starts_exponent = |&(at, mark): &(usize, char)| "EDQ".contains(mark) || (at > 0 && "+-".contains(mark));
        let (digits, exponent) =
            text.split_at(text.char_indices().find(starts_exponent).map_or(text.len(), |(at, _)| at));
        let exponent = match exponent {
            "" => -i64::from(self.decimals.map_or(0, |_| self.scale)),
            written => written.strip_prefix(['E', 'D', 'Q']).unwrap_or(written).parse::<i32>().ok()?.into(),
        };
        let implied = self.decimals.filter(|_| implies_point && !digits.contains('.')).unwrap_or(0);
        format!("{digits}e{}", exponent - i64::from(implied)).parse().ok()
    }
}

/// A format such as (16I5), (1P,4E20.12) or (3(1X,F8.3)), at some place in its reading.
#[derive(Clone)]
pub(super) struct Format {
    items: Vec<Item>,
    /// Where it goes on after its end: at its last outer group, or else at its start.
    again: usize,
    next: usize,
    scale: i32,
    blanks_are_zeros: bool,
}

/// Takes the digits that the text begins with.
fn count(text: &mut &str) -> Option<usize> {
    let (digits, rest) = text.split_at(text.find(|mark: char| !mark.is_ascii_digit()).unwrap_or(text.len()));
    *text = rest;
    (!digits.is_empty()).then(|| digits.parse().unwrap_or(LONGEST).min(LONGEST))
}

fn takes(text: &mut &str, mark: &str) -> bool {
    text.strip_prefix(mark).map(|rest| *text = rest).is_some()
}

/// The item that the text begins with, after this number, and its repeats.
fn item(text: &mut &str, before: Option<i32>) -> Option<(Item, usize)> {
    const NAMES: [&str; 20] =
        ["TL", "TR", "T", "BN", "BZ", "SP", "SS", "S", "ES", "EN", "E", "D", "F", "G", "I", "P", "X", "/", ":", ","];
    let (name, times) = (NAMES.into_iter().find(|name| takes(text, name))?, before.unwrap_or(1).max(0) as usize);
    Some(match name {
        "P" => (Item::Scale(before?), 1),
        "X" => (Item::Move(times as isize), 1),
        "TR" => (Item::Move(count(text)? as isize), 1),
        "TL" => (Item::Move(-(count(text)? as isize)), 1),
        "T" => (Item::Column(count(text)?.checked_sub(1)?), 1),
        "BN" | "BZ" => (Item::BlanksAreZeros(name == "BZ"), 1),
        "/" => (Item::NewLine, times),
        "SP" | "SS" | "S" | ":" | "," => (Item::NewLine, 0),
        _ => {
            let width = count(text).filter(|&width| width > 0)?;
            let decimals = if takes(text, ".") { count(text)? } else { 0 };
            // The digits of an exponent only matter for writing.
            (name.starts_with(['E', 'G']) && takes(text, "E")).then(|| count(text));
            (Item::Number(width, (name != "I").then_some(decimals as i32)), times)
        }
    })
}

impl Format {
    /// Takes the first format of the text.
    pub fn take(text: &mut &str) -> Option<Self> {
        let plain = text.get(text.find('(')?..)?;
        let depths = plain.char_indices().scan(0, |depth, (at, mark)| {
            *depth += i32::from(mark == '(') - i32::from(mark == ')');
            Some((at, *depth))
        });
        let (own, rest) = plain.split_at(depths.into_iter().find(|&(_, depth)| depth == 0)?.0);
        *text = &rest[1..];
        let own = own[1..].to_ascii_uppercase().replace(' ', "");
        let (mut text, mut items, mut groups, mut again) = (&own[..], Vec::new(), Vec::new(), 0);
        while !text.is_empty() {
            let sign = if takes(&mut text, "-") { -1 } else { 1 };
            let before = count(&mut text).map(|number| sign * number as i32);
            if takes(&mut text, "(") {
                again = if groups.is_empty() { items.len() } else { again };
                groups.push((items.len(), before.unwrap_or(1).max(1) as usize));
            } else if takes(&mut text, ")") {
                let (start, times) = groups.pop()?;
                let group = items.split_off(start);
                items.extend(group.iter().cycle().take(LONGEST.min(times * group.len())));
            } else {
                let (item, times) = item(&mut text, before)?;
                items.extend(std::iter::repeat_n(item, times));
            }
            (items.len() < LONGEST).then_some(())?;
        }
        let has_numbers = items[again..].iter().any(|item| matches!(item, Item::Number(..)));
        has_numbers.then_some(Self { items, again, next: 0, scale: 0, blanks_are_zeros: false })
    }

    /// Overwrites the list with the fields of the next line that has any.
    pub fn next_line(&mut self, fields: &mut Vec<Field>) {
        let mut column: usize = 0;
        fields.clear();
        loop {
            let item = self.items.get(self.next).copied();
            self.next = if item.is_some() { self.next + 1 } else { self.again };
            match item.unwrap_or(Item::NewLine) {
                Item::Number(width, decimals) => {
                    let Self { scale, blanks_are_zeros, .. } = *self;
                    fields.push(Field { columns: column..column + width, decimals, scale, blanks_are_zeros });
                    column += width;
                }
                Item::Move(by) => column = column.saturating_add_signed(by),
                Item::Column(to) => column = to,
                Item::Scale(scale) => self.scale = scale,
                Item::BlanksAreZeros(are) => self.blanks_are_zeros = are,
                Item::NewLine if fields.is_empty() => column = 0,
                Item::NewLine => return,
            }
        }
    }
}
