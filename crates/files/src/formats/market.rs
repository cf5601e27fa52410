//! The Matrix Market format.

use super::array::Array;
use super::content::{Budget, Parsed, demand};
use super::number::parse_real;
use super::sparse::{Mirror, Sparse};
use crate::prelude::*;

pub(super) fn is_market(text: &str) -> bool {
    let start: String = text.trim_start().trim_start_matches('%').trim_start().chars().take(12).collect();
    start.eq_ignore_ascii_case("matrixmarket")
}

pub(super) fn read(text: &str, budget: &Budget) -> Parsed<Array> {
    let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let banner = lines.next().map_or(String::new(), |(_, line)| line.trim_start_matches('%').to_lowercase());
    let (sparse, field, symmetry) = match banner.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "matrix", format @ ("array" | "coordinate"), field, symmetry] => (format == "coordinate", field, symmetry),
        _ => return Err("its first line must read %%MatrixMarket matrix (array | coordinate) FIELD SYMMETRY".into()),
    };
    let parts = match field {
        "real" | "double" | "integer" | "unsigned-integer" => 1,
        "complex" => 2,
        "pattern" if sparse => 0,
        _ => return Err(format!("the field \"{field}\" is not real, integer, complex, or (for coordinates) pattern")),
    };
    let mirror = match symmetry {
        "general" => None,
        "symmetric" => Some(Mirror::Symmetric),
        "skew-symmetric" | "skew" => Some(Mirror::Skew),
        "hermitian" => Some(Mirror::Hermitian),
        _ => return Err(format!("the symmetry \"{symmetry}\" is not general, symmetric, skew-symmetric or hermitian")),
    };
    let mut lines = lines.filter(|(_, line)| !line.starts_with(['%', '#']));
    let (number, sizes) = lines.next().ok_or("it has no line with the sizes")?;
    let sizes: Option<Vec<usize>> =
        sizes.split_whitespace().map(|word| word.parse().ok().filter(|&size| size <= MAX_SIZE)).collect();
    let skew = usize::from(mirror == Some(Mirror::Skew));
    let (rows, cols, count) = match (sparse, sizes.as_deref()) {
        (true, Some(&[rows, cols, count])) => (rows, cols, count),
        (false, Some(&[rows, cols])) if mirror.is_none() => (rows, cols, rows.saturating_mul(cols)),
        (false, Some(&[rows, cols])) => (rows, cols, rows.saturating_mul(rows + 1) / 2 - skew * rows),
        _ => {
            let more = if sparse { " and the number of entries" } else { "" };
            return Err(format!("line {number} must give the rows, the columns{more}"));
        }
    };
    demand!(mirror.is_none() || rows == cols, "it is {symmetry}, but {rows} x {cols}");

    let (mut matrix, length) = (Sparse::new(rows, cols, parts == 2), parts + 2 * usize::from(sparse));
    // Each number takes two bytes at least.
    matrix.reserve(count.min(text.len() / (2 * length)), budget)?;
    let (mut found, mut next, mut ignored, mut words) = (0, (skew, 0), false, Vec::new());
    for (number, line) in lines {
        words.clear();
        words.extend(line.split_whitespace());
        let fits = words.len() == length || (parts == 0 && words.len() == length + 1);
        demand!(fits, "line {number} has {} numbers; an entry of this file has {length}", words.len());
        found += 1;
        demand!(found <= count, "line {number} is beyond the {count} entries that the file announces");
        let value = |at: usize| {
            parse_real(words[at]).ok_or_else(|| format!("line {number}: \"{}\" is not a number", words[at]))
        };
        let index = |at: usize, end: usize| match words[at]
            .parse::<u32>()
            .map_or_else(|_| value(at), |index| Ok(index.into()))?
        {
            index if (1.0..=end as f64).contains(&index) && index as usize as f64 == index => Ok(index as usize - 1),
            index => {
                Err(format!("line {number}: the index {index} is not from 1 to {end}; Matrix Market counts from 1"))
            }
        };
        let (row, col) = if sparse { (index(0, rows)?, index(1, cols)?) } else { next };
        next = if row + 1 < rows { (row + 1, col) } else { (mirror.map_or(0, |_| col + 1 + skew), col + 1) };
        let entry = match parts {
            0 => c64::ONE,
            1 => value(length - 1)?.into(),
            _ => c64::new(value(length - 2)?, value(length - 1)?),
        };
        ignored |= words.len() > length && value(length)? != 1.0;
        matrix.push(row, col, entry)?;
    }
    demand!(found == count, "it ends after {found} of its {count} entries");
    let doubt = "it is a pattern, so every entry is 1, and its column of values is ignored. To use that, write real for \
                 pattern in its first line";
    Ok(Array { sparse, doubt: ignored.then(|| doubt.into()), ..matrix.mirrored(mirror, budget)?.into_array() })
}
