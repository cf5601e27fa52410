//! The text that Octave's `save` writes by default, also to a file named .mat.

use super::array::Array;
use super::content::{Budget, Parsed, demand};
use super::number::parse_real;
use super::sparse::{Sparse, whole_numbers};
use super::variables::{Variable, Wanted};
use crate::prelude::*;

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

    fn kind(&self) -> Option<&str> {
        Some(self.key("type")?.trim_start_matches("global "))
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
            let parts = parse_real(re).zip(parse_real(im));
            parts.map(|(re, im)| c64::new(re, im)).ok_or_else(|| format!("\"{word:.40}\" is not a number"))
        };
        budget.spend(self.0.len(), size_of::<c64>())?;
        let words = self.data().skip(by_columns.into()).flat_map(str::split_whitespace);
        let values = words.map(number).collect::<Parsed<Vec<_>>>()?;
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

/// What a variable is within.
struct Container {
    name: String,
    /// The members that have been read, and all that it has.
    members: [usize; 2],
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Struct,
    /// Each of its fields is a cell, with an element for each struct.
    Structs,
    /// Such a field.
    Field,
    Cell,
    /// Indices, as `find` gives them. The one member has their numbers.
    Lazy,
}

impl Container {
    /// The full name of its next member, as in MATLAB's files.
    fn name_next(&mut self, own: &str) -> String {
        self.members[0] += 1;
        let (name, [number, all]) = (&self.name, self.members);
        match (self.kind, name.rsplit_once('.')) {
            (Kind::Field, Some((structs, field))) if all > 1 => format!("{structs}({number}).{field}"),
            (Kind::Field | Kind::Lazy, _) => name.clone(),
            (Kind::Cell, _) => format!("{name}{{{number}}}"),
            _ => format!("{name}.{own}"),
        }
    }
}

/// Takes the next variable's name and section. Text within a string may look like the start of another.
fn next_section<'a>(text: &mut &'a str) -> Option<(&'a str, Section<'a>)> {
    const NAME: &str = "# name: ";
    let (name, rest) = text.split_once(NAME)?.1.split_once('\n')?;
    let is_string = Section(rest).kind().is_some_and(|kind| kind.ends_with("string"));
    let is_block_of_text = is_string && Section(rest).key("ndims").is_some();
    let (mut end, mut letters) = (0, Section(rest).shape().filter(|_| is_block_of_text).map(|shape| size(&shape)));
    let mut literal = 0;
    for line in rest.split_inclusive('\n') {
        if end >= literal && line.starts_with(NAME) {
            break;
        }
        let is_header = end >= literal;
        end += line.len();
        let length = line.strip_prefix("# length: ").and_then(|length| length.trim().parse().ok());
        if let Some(length) =
            length.or_else(|| letters.take_if(|_| !line.starts_with('#'))).filter(|_| is_string && is_header)
        {
            literal = end.saturating_add(length);
        }
    }
    *text = &rest[end..];
    Some((name.trim(), Section(&rest[..end])))
}

fn size(shape: &[usize]) -> usize {
    shape.iter().fold(1, |count, &side| side.saturating_mul(count))
}

pub(super) fn read(mut text: &str, wanted: Wanted<'_>, budget: &Budget) -> Parsed<Array> {
    let (mut all, mut path) = (Vec::new(), Vec::<Container>::new());
    while let Some((own, section)) = next_section(&mut text) {
        while path.pop_if(|container| container.members[0] >= container.members[1]).is_some() {}
        let name = path.last_mut().map_or(own.into(), |container| container.name_next(own));
        budget.spend(name.len() + 100, 2)?;
        let (Some(kind), Some(shape)) = (section.kind().map(str::to_owned), section.shape()) else { continue };
        let fields =
            || section.0.lines().find_map(|line| line.strip_prefix("# length: ")?.trim().parse().ok()).unwrap_or(0);
        let is_field = path.last().is_some_and(|container| container.kind == Kind::Structs);
        let container = match &kind[..] {
            "scalar struct" | "function handle" => Some((Kind::Struct, fields())),
            "struct" | "class" => Some((Kind::Structs, fields())),
            "cell" => Some((if is_field { Kind::Field } else { Kind::Cell }, size(&shape))),
            "lazy_index" => Some((Kind::Lazy, 1)),
            _ => None,
        };
        if let Some((kind, members)) = container {
            path.push(Container { name, members: [0, members], kind });
        } else if kind.contains("range") || kind.contains("permutation") {
            all.push(Variable::unreadable(name, format!("it is of the type {kind}; save full() of it")));
        } else if ["matrix", "scalar", "bool"].iter().any(|end| kind.ends_with(end)) && !shape.contains(&0) {
            all.push(Variable::new(name, &shape.clone(), move || section.read(&kind, &shape, budget)));
        }
    }
    let is_whole = path.iter().all(|container| container.members[0] >= container.members[1]);
    demand!(is_whole, "it is truncated: it ends within {}", path[0].name);
    // A field may go by its own name, if nothing else has that.
    let ends_so = |name: &&str| wanted.name.is_some_and(|wanted| name.rsplit('.').next() == Some(wanted));
    let full = match all.iter().map(Variable::name).filter(ends_so).collect::<Vec<_>>()[..] {
        [only] => Some(only.to_owned()),
        _ => None,
    };
    Wanted { name: full.as_deref().or(wanted.name), ..wanted }.choose(all)
}
