//! The Harwell-Boeing and Rutherford-Boeing formats: compressed columns, in Fortran's fixed fields.

use super::array::Array;
use super::content::{Budget, Parsed, demand};
use super::number::parse_real;
use super::sparse::{Mirror, Sparse, whole_numbers};
use crate::c64;

/// The third line begins with the matrix's type, and the fourth with a format.
pub(super) fn is_harwell(text: &str) -> bool {
    let mut lines = text.lines().skip(2).map(str::trim_start);
    let kind: Vec<char> = lines.next().unwrap_or("").chars().take(3).map(|mark| mark.to_ascii_lowercase()).collect();
    matches!(kind[..], ['r' | 'c' | 'p' | 'i' | 'q', 's' | 'u' | 'h' | 'z' | 'r', 'a' | 'e'])
        && lines.next().is_some_and(|line| line.starts_with('('))
}

/// A format such as (16I5) or (1P,4E20.12).
struct Fields {
    per_line: usize,
    width: usize,
    /// A number without an exponent is written times this power of ten.
    scale: i32,
}

impl Fields {
    fn new(format: &str) -> Option<Self> {
        let format = format.to_ascii_uppercase().replace([' ', ',', '('], "");
        let (scale, format) = format.split_once('P').unwrap_or(("0", &format));
        let (count, rest) = format.split_once(['I', 'E', 'D', 'F', 'G'])?;
        let width = rest.trim_start_matches(['S', 'N']).split(|mark: char| !mark.is_ascii_digit()).next()?;
        let per_line = if count.is_empty() { 1 } else { count.parse().ok()? };
        Some(Self { per_line, width: width.parse().ok()?, scale: scale.parse().ok()? })
            .filter(|fields| fields.per_line > 0 && fields.width > 0)
    }

    fn number(&self, field: &str) -> Option<f64> {
        let field = field.trim();
        // Old compilers wrote a blank for the plus of an exponent.
        let value = parse_real(field)
            .or_else(|| parse_real(&field.to_ascii_uppercase().replace("E ", "E+").replace("D ", "D+")))?;
        let is_scaled = self.scale != 0 && field.contains('.') && !field[1..].contains(['e', 'E', 'd', 'D', '+', '-']);
        Some(if is_scaled { value / 10f64.powi(self.scale) } else { value })
    }

    /// Adds a line's numbers. Many programs do not keep the widths that they announce, so those only count where
    /// blanks do not separate the right number of fields.
    fn add(&self, line: &str, count: usize, to: &mut Vec<f64>) -> Option<()> {
        let (before, mut words) = (to.len(), line.split_ascii_whitespace());
        to.extend(words.by_ref().take(count).map_while(|word| self.number(word)));
        if to.len() == before + count && words.next().is_none() {
            return Some(());
        }
        to.truncate(before);
        for start in (0..count).map(|field| field.saturating_mul(self.width)) {
            to.push(self.number(line.get(start..line.len().min(start.saturating_add(self.width)))?)?);
        }
        // Only a short last line may have anything after its numbers, in the columns of a card.
        let rest = line.get(count * self.width..line.len().min(self.per_line.saturating_mul(self.width)));
        rest.is_none_or(|rest| rest.split_whitespace().all(|word| self.number(word) == Some(0.0))).then_some(())
    }

    fn read<'a>(
        &self,
        lines: &mut impl Iterator<Item = (usize, &'a str)>,
        count: usize,
        what: &str,
    ) -> Parsed<Vec<f64>> {
        let mut all = Vec::new();
        while all.len() < count {
            let (number, line) =
                lines.next().ok_or_else(|| format!("it ends after {} of its {count} {what}", all.len()))?;
            let due = self.per_line.min(count - all.len());
            self.add(line, due, &mut all)
                .ok_or_else(|| format!("line {number} does not hold the {due} {what} that its format announces"))?;
        }
        Ok(all)
    }
}

pub(super) fn read(text: &str, budget: &Budget) -> Parsed<Array> {
    let mut lines = (1..).zip(text.lines()).peekable();
    let [_, _, sizes, formats] = [(); 4].map(|()| lines.next().map_or("", |(_, line)| line.trim()));
    let kind = sizes[..3].to_ascii_lowercase();
    demand!(!kind.ends_with('e'), "it holds unassembled finite elements (type {}); assemble them first", &sizes[..3]);
    demand!(!kind.starts_with('q'), "its values are in another file (type {})", &sizes[..3]);
    let sizes: Option<Vec<usize>> = sizes[3..].split_whitespace().take(3).map(|word| word.parse().ok()).collect();
    let Some(&[rows, cols, count]) = sizes.as_deref() else {
        return Err("line 3 must give the type, the rows, the columns and the number of entries".into());
    };
    demand!(cols.max(count) < text.len(), "it ends before its {cols} columns and {count} entries");
    let mut formats = formats.split(')').filter(|format| format.contains('(')).map(Fields::new);
    let mut next_format = || formats.next().flatten().ok_or("line 4 must give formats such as (16I5) and (1P4E20.12)");
    // Right-hand sides have a line of their own in the header. They follow the matrix, and are not read.
    lines.next_if(|(_, line)| line.trim_start().starts_with(char::is_alphabetic));
    budget.spend(cols + 5 * count, 8)?;
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
    let mut indices = |count, what| -> Parsed<Vec<usize>> {
        let from_one = next_format()?.read(&mut lines, count, what)?;
        demand!(!from_one.contains(&0.0), "its {what} hold a 0; this format counts from 1");
        whole_numbers(from_one.into_iter().map(|index| index - 1.0).collect())
    };
    let (starts, places) = (indices(cols + 1, "pointers")?, indices(count, "indices")?);
    demand!(starts[cols] == count, "its pointers end at entry {}, but it announces {count}", starts[cols]);
    let values: Vec<c64> = match &kind[..1] {
        "p" => vec![c64::ONE; count],
        "c" => next_format()?
            .read(&mut lines, 2 * count, "values")?
            .chunks(2)
            .map(|pair| c64::new(pair[0], pair[1]))
            .collect(),
        _ => next_format()?.read(&mut lines, count, "values")?.into_iter().map(c64::from).collect(),
    };
    let mirror = match &kind[1..2] {
        "s" => Some(Mirror::Symmetric),
        "h" => Some(Mirror::Hermitian),
        "z" => Some(Mirror::Skew),
        _ => None,
    };
    let matrix = Sparse::new(rows, cols, kind.starts_with('c')).by_columns(&starts, &places, &values, budget)?;
    matrix.mirrored(mirror, budget).map(Sparse::into_array)
}
