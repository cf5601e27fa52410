//! The text that Octave's `save` writes by default, also to a file named .mat.

use super::array::Array;
use super::content::{Budget, Parsed, demand};
use super::number::parse_real;
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::c64;

pub(super) fn is_octave(text: &str) -> bool {
    let head: Vec<&str> = text.lines().take(4).collect();
    head.windows(2).any(|pair| pair[0].starts_with("# name: ") && pair[1].starts_with("# type: "))
}

/// The lines of one variable, after its name.
struct Section<'a>(&'a str);

impl Section<'_> {
    fn key(&self, key: &str) -> Option<&str> {
        let mut comments = self.0.lines().map_while(|line| line.strip_prefix("# "));
        comments.find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim()))
    }

    fn data(&self) -> impl Iterator<Item = &str> {
        self.0.lines().filter(|line| !line.starts_with('#') && !line.trim().is_empty())
    }

    /// An array with `ndims` has its sides on a line of their own.
    fn shape(&self) -> Option<Vec<usize>> {
        match (self.key("rows").zip(self.key("columns")), self.key("ndims")) {
            (Some((rows, cols)), _) => Some(vec![rows.parse().ok()?, cols.parse().ok()?]),
            (_, Some(_)) => self.data().next()?.split_whitespace().map(|side| side.parse().ok()).collect(),
            _ => Some(vec![1, 1]),
        }
    }

    fn read(&self, kind: &str, shape: &[usize], budget: &Budget) -> Parsed<Array> {
        let &[rows, cols] = shape else { return Err(format!("it has {} dimensions; it must have two", shape.len())) };
        let (by_columns, complex) = (self.key("ndims").is_some(), kind.contains("complex"));
        let number = |word: &str| {
            let (re, im) =
                word.strip_prefix('(').and_then(|pair| pair.strip_suffix(')')?.split_once(',')).unwrap_or((word, "0"));
            parse_real(re)
                .zip(parse_real(im))
                .map(|(re, im)| c64::new(re, im))
                .ok_or_else(|| format!("\"{word:.40}\" is not a number"))
        };
        budget.spend(self.0.len(), size_of::<c64>())?;
        let values = self
            .data()
            .skip(by_columns.into())
            .flat_map(str::split_whitespace)
            .map(number)
            .collect::<Parsed<Vec<_>>>()?;
        let (is_sparse, is_diagonal) = (kind.contains("sparse"), kind.contains("diagonal"));
        let listed = self.key("nnz").and_then(|count| count.parse::<usize>().ok()).unwrap_or(0);
        let due = if is_sparse {
            listed.saturating_mul(3)
        } else if is_diagonal {
            rows.min(cols)
        } else {
            rows.saturating_mul(cols)
        };
        demand!(values.len() == due, "it has {} numbers instead of {due}", values.len());
        let mut matrix = Sparse::new(rows, cols, complex);
        matrix.reserve(values.len(), budget)?;
        for (k, entry) in values.chunks(if is_sparse { 3 } else { 1 }).enumerate() {
            let (row, col) = match entry {
                [row, col, _] => whole_numbers(vec![row.re - 1.0, col.re - 1.0]).map(|at| (at[0], at[1]))?,
                _ if is_diagonal => (k, k),
                _ if by_columns => (k % rows, k / rows),
                _ => (k / cols, k % cols),
            };
            matrix.push(row, col, entry[entry.len() - 1])?;
        }
        Ok(Array { sparse: is_sparse || is_diagonal, single: kind.contains("float"), ..matrix.into_array() })
    }
}

/// The fields of a struct are listed under their own names.
pub(super) fn read(text: &str, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let sections = text.split("# name: ").skip(1).filter_map(|section| section.split_once('\n'));
    let variable = |(name, rest)| {
        let section = Section(rest);
        let (kind, shape) = (section.key("type")?.to_owned(), section.shape()?);
        let is_numeric =
            ["matrix", "scalar", "bool"].iter().any(|end| kind.ends_with(end)) && !kind.contains("permutation");
        let name = str::trim(name).to_owned();
        match is_numeric {
            true => (!shape.contains(&0))
                .then(|| Variable::new(name, &shape.clone(), move || section.read(&kind, &shape, budget))),
            false => (kind.contains("range") || kind.contains("permutation"))
                .then(|| Variable::unreadable(name, format!("it is of the type {kind}; save full() of it"))),
        }
    };
    wanted.choose(sections.filter_map(variable).collect())
}
