//! The Harwell-Boeing and Rutherford-Boeing formats: compressed columns, in Fortran's fixed fields.

use super::array::Array;
use super::content::{Budget, Parsed, demand};
use super::fortran::{Field, Format};
use super::sparse::{Mirror, Sparse, whole_numbers};
use crate::prelude::*;

/// The third line begins with the matrix's type, and the fourth with a format.
pub(super) fn is_harwell(text: &str) -> bool {
    let mut lines = text.lines().skip(2).map(str::trim_start);
    let kind: Vec<char> = lines.next().unwrap_or("").chars().take(3).map(|mark| mark.to_ascii_lowercase()).collect();
    matches!(kind[..], ['r' | 'c' | 'p' | 'i' | 'q', 's' | 'u' | 'h' | 'z' | 'r', 'a' | 'e'])
        && lines.next().is_some_and(|line| line.starts_with('('))
}

/// How a line holds its numbers.
#[derive(Clone, Copy, PartialEq)]
enum Spacing {
    /// In the columns of the format.
    Fixed,
    /// Between blanks, in other columns. Many programs do not keep the widths that they announce.
    Free,
}

/// Adds the numbers of the first `due` fields of a line.
fn add(line: &str, (fields, due): (&[Field], usize), implies_point: bool, to: &mut Vec<f64>) -> Option<Spacing> {
    let (before, mut words) = (to.len(), line.split_ascii_whitespace());
    let is_within = |(field, word): (&Field, &str)| {
        let start = word.as_ptr().addr() - line.as_ptr().addr();
        field.columns.start <= start && start + word.len() <= field.columns.end
    };
    if !fields[..due].iter().zip(words.clone()).all(is_within) {
        to.extend(
            fields[..due].iter().zip(words.by_ref()).map_while(|(field, word)| field.number(word, implies_point)),
        );
        if to.len() == before + due && words.next().is_none() {
            return Some(Spacing::Free);
        }
        to.truncate(before);
    }
    let text = |field: &Field| {
        line.get(field.columns.start..line.len().min(field.columns.end)).filter(|text| !text.is_empty())
    };
    for field in &fields[..due] {
        to.push(field.number(text(field)?, implies_point)?);
    }
    // Only a short last line may have anything after its numbers, in the columns of a card.
    let are_unused =
        fields[due..].iter().all(|field| text(field).is_none_or(|text| field.number(text, false) == Some(0.0)));
    are_unused.then_some(Spacing::Fixed)
}

/// So many numbers, as Fortran reads them. If a line shows that they were not written so, no decimal point is implied.
fn numbers<'a>(
    format: &Format,
    lines: &mut (impl Iterator<Item = (usize, &'a str)> + Clone),
    count: usize,
    what: &str,
) -> Parsed<Vec<f64>> {
    let mut implies_point = true;
    'anew: loop {
        let (mut rest, mut format, mut fields, mut all) = (lines.clone(), format.clone(), Vec::new(), Vec::new());
        while all.len() < count {
            let (number, line) =
                rest.next().ok_or_else(|| format!("it ends after {} of its {count} {what}", all.len()))?;
            format.next_line(&mut fields);
            let due = fields.len().min(count - all.len());
            let spacing = add(line, (&fields, due), implies_point, &mut all)
                .ok_or_else(|| format!("line {number} does not hold the {due} {what} that its format announces"))?;
            if spacing == Spacing::Free && std::mem::take(&mut implies_point) {
                continue 'anew;
            }
        }
        *lines = rest;
        return Ok(all);
    }
}

pub(super) fn read(text: &str, budget: &Budget) -> Parsed<Array> {
    let mut lines = (1..).zip(text.lines()).peekable();
    let [_, _, sizes, mut formats] = [(); 4].map(|()| lines.next().map_or("", |(_, line)| line.trim()));
    let kind = sizes[..3].to_ascii_lowercase();
    demand!(!kind.ends_with('e'), "it holds unassembled finite elements (type {}); assemble them first", &sizes[..3]);
    demand!(!kind.starts_with('q'), "its values are in another file (type {})", &sizes[..3]);
    let sizes: Option<Vec<usize>> = sizes[3..].split_whitespace().take(3).map(|word| word.parse().ok()).collect();
    let Some(&[rows, cols, count]) = sizes.as_deref() else {
        return Err("line 3 must give the type, the rows, the columns and the number of entries".into());
    };
    demand!(cols.max(count) < text.len(), "it ends before its {cols} columns and {count} entries");
    let mut next_format =
        || Format::take(&mut formats).ok_or("line 4 must give formats such as (16I5) and (1P4E20.12)");
    // Right-hand sides have a line of their own in the header. They follow the matrix, and are not read.
    lines.next_if(|(_, line)| line.trim_start().starts_with(char::is_alphabetic));
    budget.spend(cols + 5 * count, 8)?;
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty());
    let mut indices = |count, what| -> Parsed<Vec<usize>> {
        let from_one = numbers(&next_format()?, &mut lines, count, what)?;
        demand!(!from_one.contains(&0.0), "its {what} hold a 0; this format counts from 1");
        whole_numbers(from_one.into_iter().map(|index| index - 1.0).collect())
    };
    let (starts, places) = (indices(cols + 1, "pointers")?, indices(count, "indices")?);
    demand!(starts[cols] == count, "its pointers end at entry {}, but it announces {count}", starts[cols]);
    let values: Vec<c64> = match &kind[..1] {
        "p" => vec![c64::ONE; count],
        "c" => numbers(&next_format()?, &mut lines, 2 * count, "values")?
            .chunks(2)
            .map(|pair| c64::new(pair[0], pair[1]))
            .collect(),
        _ => numbers(&next_format()?, &mut lines, count, "values")?.into_iter().map(c64::from).collect(),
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
