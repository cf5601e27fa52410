//! The Matrix Market format.

use super::number::parse_real;
use super::text::Fault;
use crate::c64;
use crate::operator::Triplets;

/// A matrix with both triangles written out.
#[derive(Debug)]
pub(super) struct Market {
    pub rows: usize,
    pub cols: usize,
    pub entries: Triplets<c64>,
    pub complex: bool,
    pub sparse: bool,
}

pub(super) fn is_market(text: &str) -> bool {
    let start: String = text.trim_start().trim_start_matches('%').trim_start().chars().take(12).collect();
    start.eq_ignore_ascii_case("matrixmarket")
}

pub(super) fn parse_market(text: &str) -> Result<Market, Fault> {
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
    let mirror: Option<fn(c64) -> c64> = match symmetry {
        "general" => None,
        "symmetric" => Some(|value| value),
        "skew-symmetric" | "skew" => Some(|value| -value),
        "hermitian" => Some(|value| value.conj()),
        _ => return Err(format!("the symmetry \"{symmetry}\" is not general, symmetric, skew-symmetric or hermitian")),
    };
    let mut lines = lines.filter(|(_, line)| !line.starts_with(['%', '#']));
    let (number, sizes) = lines.next().ok_or("it has no line with the sizes")?;
    let sizes: Option<Vec<usize>> =
        sizes.split_whitespace().map(|word| word.parse().ok().filter(|&size| size <= crate::comm::MAX_SIZE)).collect();
    let skew = usize::from(symmetry.starts_with("skew"));
    let (rows, cols, count) = match (sparse, sizes.as_deref()) {
        (true, Some(&[rows, cols, count])) => (rows, cols, count),
        (false, Some(&[rows, cols])) if mirror.is_none() => (rows, cols, rows.saturating_mul(cols)),
        (false, Some(&[rows, cols])) => (rows, cols, rows.saturating_mul(rows + 1) / 2 - skew * rows),
        _ => {
            return Err(format!(
                "line {number} must give the rows, the columns{}",
                if sparse { " and the number of entries" } else { "" }
            ));
        }
    };
    if mirror.is_some() && rows != cols {
        return Err(format!("it is {symmetry}, but {rows} x {cols}"));
    }

    let (mut entries, mut found, mut triangles) = (Vec::new(), 0, [false; 2]);
    let mut next = (skew, 0);
    for (number, line) in lines {
        let words: Vec<&str> = line.split_whitespace().collect();
        let length = parts + 2 * usize::from(sparse);
        if words.len() != length {
            return Err(format!("line {number} has {} numbers; an entry of this file has {length}", words.len()));
        }
        found += 1;
        if found > count {
            return Err(format!("line {number} is beyond the {count} entries that the file announces"));
        }
        let value = |at: usize| {
            parse_real(words[at]).ok_or_else(|| format!("line {number}: \"{}\" is not a number", words[at]))
        };
        let index = |at: usize, end: usize| match value(at)? {
            index if index.fract() == 0.0 && (1.0..=end as f64).contains(&index) => Ok(index as usize - 1),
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
        entries.push((row, col, entry));
        match mirror {
            Some(mirror) if row != col => {
                entries.push((col, row, mirror(entry)));
                triangles[usize::from(row < col)] = true;
            }
            Some(mirror) if entry.is_finite() && (mirror(entry) - entry).norm() > 1e-14 * entry.norm() => {
                return Err(format!("line {number}: a {symmetry} matrix cannot have this entry on its diagonal"));
            }
            _ => {}
        }
    }
    if found < count {
        return Err(format!("it ends after {found} of its {count} entries"));
    }
    if triangles == [true; 2] {
        let mut places: Vec<_> =
            entries.iter().filter(|entry| entry.0 != entry.1).step_by(2).map(|entry| (entry.0, entry.1)).collect();
        places.sort_unstable();
        if let Some((row, col)) = places.iter().find(|(row, col)| places.binary_search(&(*col, *row)).is_ok()) {
            return Err(format!(
                "it is {symmetry} but lists both ({0}, {1}) and ({1}, {0}). List one triangle, or call it general",
                row + 1,
                col + 1
            ));
        }
    }
    Ok(Market { rows, cols, entries, complex: parts == 2, sparse })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::io::formats::tests::config())]

        #[test]
        fn noise_gives_entries_within_the_matrix_or_a_fault(
            banner in "%%MatrixMarket matrix (array|coordinate) (real|complex|pattern) (general|symmetric|skew-symmetric|hermitian)",
            sizes in "([0-3]|9{19}|9{12}) [0-3]( [0-3])?",
            body in "(([0-3]|1|-1|1.5|nan|é)( [0-3]){0,3}\n){0,4}",
        ) {
            if let Ok(market) = parse_market(&format!("{banner}\n{sizes}\n{body}")) {
                prop_assert!(market.entries.iter().all(|entry| entry.0 < market.rows && entry.1 < market.cols));
            }
        }
    }
}
