//! The coordinates in a file of points, apart from the ids, colours and remarks beside them.

use std::ops::Range;
use std::path::Path;

use super::array::Top;
use super::array::{Array, Data};
use super::content::{Budget, Parsed, demand};
use super::mesh::Places;
use super::number::parse_number;
use super::open::{Found, Purpose, open};
use super::table::{INDEX_HEADINGS, Table};
use super::text::read_text;
use crate::formats::places::{POINT_COLUMNS, POINTS_AT, PointsAt};
use crate::input::not_finite;
use crate::prelude::*;

const AXES: [&str; 3] = ["x", "y", "z"];
/// The headings of colours and normals, without blanks and marks.
#[rustfmt::skip]
const ORNAMENTS: [&str; 20] = [
    "r", "g", "b", "a", "red", "green", "blue", "alpha", "rgb", "rgba", "intensity",
    "nx", "ny", "nz", "normalx", "normaly", "normalz", "normals0", "normals1", "normals2",
];

/// A column that may be a coordinate.
#[derive(Clone)]
struct Candidate {
    /// Where it is in the array, and what the user calls it.
    place: usize,
    label: String,
}

/// What the user has said of a file of points.
#[derive(Clone, Default)]
pub struct Choice {
    /// The names or numbers of the columns, or none.
    pub columns: Vec<String>,
    /// Without those, the headings to take if it has them all.
    pub like: Vec<String>,
    pub at: Option<PointsAt>,
    /// Whether a mesh gives its faces, if nothing else decides.
    pub prefers_faces: bool,
    /// Whether the coordinates make the operator, so that a doubt about them is an error.
    pub is_strict: bool,
    /// Whether an array without rows, or a table that has only its heading, means no points.
    pub may_be_empty: bool,
}

pub struct Points {
    pub array: Array,
    candidates: Vec<Candidate>,
    /// Why its rows may not be the points that are meant.
    doubt: Option<String>,
    /// Whether the user or the headings have said that these are the coordinates.
    named: bool,
    /// What they are, if not rows of a table.
    of_mesh: Option<&'static str>,
    /// As in [`Choice`].
    is_strict: bool,
}

/// This process's points, what the user should be told of them, and what is doubtful.
pub struct Coordinates {
    pub points: Mat<f64>,
    /// Those of the coordinates, unless one has none.
    pub headings: Vec<String>,
    pub note: String,
    pub doubt: Option<String>,
}

/// The columns with the headings x, y and z, or x and y, or x, which may have a unit after them.
fn axes(headings: &[String]) -> Vec<usize> {
    let only = |is_axis: &dyn Fn(&str) -> bool| {
        let mut found = (0..headings.len()).filter(|&number| is_axis(&headings[number].to_lowercase()));
        found.next().filter(|_| found.next().is_none())
    };
    let find = |axis: &str| {
        only(&|heading| heading == axis)
            .or_else(|| only(&|heading| heading.split([' ', '(', '/']).next() == Some(axis)))
    };
    let found = AXES.map(find);
    let first: Vec<usize> = found.into_iter().map_while(|number| number).collect();
    if first.len() == found.iter().flatten().count() { first } else { Vec::new() }
}

/// Why the columns that the headings have chosen may not be all coordinates.
fn left_out(table: &Table, chosen: &[usize], is_strict: bool) -> Option<String> {
    let heading = |number: &usize| format!("{:.40}", table.columns[*number].heading);
    let is_ornament = |heading: &str| {
        let word: String = heading.to_lowercase().chars().filter(char::is_ascii_alphanumeric).collect();
        INDEX_HEADINGS.contains(&&*word) || (chosen.len() == AXES.len() && (!is_strict || ORNAMENTS.contains(&&*word)))
    };
    let others = table.numeric().into_iter().filter(|number| !chosen.contains(number));
    let others: Vec<String> = others.map(|number| heading(&number)).filter(|own| !is_ornament(own)).take(20).collect();
    let chosen: Vec<String> = chosen.iter().map(heading).collect();
    (!others.is_empty()).then(|| {
        format!(
            "beside {} it has numbers under {}, which may be coordinates too. Name the coordinates with {POINT_COLUMNS}, as in {}",
            chosen.join(", "),
            others.join(", "),
            POINT_COLUMNS.set_to(chosen.join(","))
        )
    })
}

/// The columns that the user has named or numbered, of `width`.
fn named_columns(wanted: &[String], headings: &[String], width: usize) -> Parsed<Vec<usize>> {
    let mut chosen = Vec::new();
    for name in wanted.iter().map(|name| name.trim()) {
        let exact = || headings.iter().position(|heading| heading == name);
        let loose = || headings.iter().position(|heading| heading.to_lowercase() == name.to_lowercase());
        let number =
            name.parse().ok().or_else(exact).or_else(loose).filter(|&number| number < width && !name.is_empty());
        let number = number.ok_or_else(|| {
            let known: Vec<&str> =
                headings.iter().map(String::as_str).filter(|heading| !heading.is_empty()).take(20).collect();
            let known =
                if known.is_empty() { "no headings".into() } else { format!("the headings {}", known.join(", ")) };
            format!("{POINT_COLUMNS} asks for \"{name}\", but it has {width} columns, counted from 0, and {known}")
        })?;
        demand!(!chosen.contains(&number), "{POINT_COLUMNS} asks for column {name} twice");
        chosen.push(number);
    }
    Ok(chosen)
}

impl Points {
    /// For `size` unknowns, or else for as many as it has rows.
    pub fn open(location: &Path, choice: &Choice, size: Option<usize>, budget: &Budget) -> Result<Self> {
        let this = open(location, Purpose::Vectors, budget, |found| Self::new(found, choice, size, budget));
        let is_heading = |text: String| {
            let words: Vec<String> = text
                .split([' ', '\t', ',', ';', '\r', '\n', '"'])
                .filter(|word| !word.is_empty())
                .map(Into::into)
                .collect();
            let is_there = |name: &str| words.iter().any(|word| word.eq_ignore_ascii_case(name));
            let has = |names: &Vec<String>| {
                !names.is_empty() && names.iter().flat_map(|name| name.split_whitespace()).all(is_there)
            };
            let has_numbers = words.iter().any(|word| parse_number(word).is_some());
            let names_axes = has(&choice.like) || has(&choice.columns) || !axes(&words).is_empty();
            text.trim().lines().count() == 1 && !has_numbers && names_axes
        };
        if choice.may_be_empty
            && this.as_ref().map_or_else(|_| read_text(location).is_ok_and(is_heading), |own| own.array.rows == 0)
        {
            let array = Array { name: location.display().to_string(), ..Array::new(0, 0, Data::Columns(Vec::new())) };
            return Ok(Self {
                array,
                candidates: Vec::new(),
                doubt: None,
                named: true,
                of_mesh: Some("rows, of which it has none"),
                is_strict: false,
            });
        }
        let this = this?;
        let array = this.array.named(location.display().to_string())?;
        require!(
            size.is_some() || array.top != Top::Unclear,
            "{}: its first line may be a point, or the heading that pandas gives to columns without names. Write it with \
             decimal points if it is a point, and else delete it.",
            array.name
        );
        let size = size.unwrap_or(array.rows - usize::from(array.top == Top::Heading && array.cols > 1));
        let array = array.with_length(size)?;
        require!(!array.complex, "{} is complex; points need real coordinates, one in each column.", array.name);
        Ok(Self { array, ..this })
    }

    pub(super) fn new(found: Found, choice: &Choice, size: Option<usize>, budget: &Budget) -> Parsed<Self> {
        let (wanted, is_strict) = (&choice.columns, choice.is_strict);
        let has_places = matches!(found, Found::Mesh(_)) || choice.at.is_none_or(|at| at == PointsAt::Vertices);
        demand!(has_places, "it is no mesh, so it has no faces or edges; leave out {POINTS_AT}");
        let like = |headings: &[String]| {
            named_columns(&choice.like, headings, headings.len()).ok().filter(|own| !own.is_empty())
        };
        let choose = |headings: &[String], width| match wanted.is_empty() {
            true => Ok(like(headings).unwrap_or_else(|| axes(headings))),
            false => named_columns(wanted, headings, width),
        };
        let (array, headings, of_mesh, doubt) = match found {
            Found::Table(table) if table.rows > 1 || size.is_none_or(|size| size == 1) => {
                let headings: Vec<String> = table.columns.iter().map(|column| column.heading.clone()).collect();
                let chosen = choose(&headings, headings.len())?;
                let (named, chosen) = (!chosen.is_empty(), if chosen.is_empty() { table.numeric() } else { chosen });
                let left_out =
                    left_out(&table, &chosen, is_strict).filter(|_| wanted.is_empty() && like(&headings).is_none());
                let label = |number: usize| {
                    if headings[number].is_empty() { number.to_string() } else { format!("{:.40}", headings[number]) }
                };
                let candidates =
                    chosen.iter().enumerate().map(|(place, &number)| Candidate { place, label: label(number) });
                let doubt = |label| format!("its last row, \"{label}\", may be no point; remove or rename it");
                let (doubt, candidates) = (left_out.or(table.summary.as_ref().map(doubt)), candidates.collect());
                return Ok(Self { doubt, candidates, array: table.select(&chosen)?, named, of_mesh: None, is_strict });
            }
            Found::Mesh(mesh) => {
                let at = choice.at.or((choice.prefers_faces && mesh.has_faces()).then_some(PointsAt::Faces));
                let Places { points, name, doubt } = mesh.places(at, size, budget)?;
                let count = points.len();
                let needed = size.unwrap_or(count);
                demand!(needed == count, "it has {count} {name}, but the matrix needs {needed} points");
                budget.spend(count, 3 * size_of::<c64>())?;
                let column = |axis: usize| points.iter().map(|point| c64::from(point[axis])).collect();
                let array = Array::new(count, 3, Data::Columns((0..3).map(column).collect()));
                (array, AXES.map(String::from).to_vec(), Some(name), doubt)
            }
            other => (other.into_array()?, Vec::new(), None, None),
        };
        let width = if size.is_none_or(|size| array.rows == size) { array.cols } else { 1 };
        budget.spend(width, 2 * size_of::<Candidate>())?;
        let chosen = choose(&headings, width)?;
        let (named, chosen) = (!chosen.is_empty(), if chosen.is_empty() { (0..width).collect() } else { chosen });
        let candidates = chosen.into_iter().map(|place| Candidate { place, label: place.to_string() }).collect();
        Ok(Self { array, candidates, named, of_mesh, doubt, is_strict })
    }

    /// Some rows for each process, which together are all. Collective.
    pub fn read(&self, comm: &Comm, rows: Range<usize>) -> Result<Coordinates> {
        let name = &self.array.name;
        comm.check_memory(40.0 * rows.len() as f64 * self.array.cols as f64, name, "Use more hosts.")?;
        let block = comm.agree(self.array.read_unchecked::<f64>(rows.clone()))?;
        // A column counts the rows if it is the same whole number above each row's own.
        let span = |a: [f64; 2], b: [f64; 2]| [a[0].min(b[0]), a[1].max(b[1])];
        let offsets = |candidate: &Candidate| {
            let offsets = block.col(candidate.place).iter().zip(rows.clone()).map(|(value, row)| value - row as f64);
            offsets.fold([f64::INFINITY, f64::NEG_INFINITY], |all, offset| span(all, [offset; 2]))
        };
        let spans: Vec<_> = self.candidates.iter().map(offsets).collect();
        let spans = comm.reduce(spans, |a, b| a.into_iter().zip(b).map(|(a, b)| span(a, b)).collect());
        let counts = |[low, high]: [f64; 2]| {
            !self.named && self.array.rows > 2 && low == high && low >= 0.0 && low.fract() == 0.0
        };
        let all_count = spans.iter().all(|&span| counts(span));
        let (counting, used): (Vec<_>, Vec<_>) =
            self.candidates.iter().zip(spans).partition(|&(_, span)| counts(span) && !all_count);
        let stray = used.iter().find_map(|(column, _)| {
            let row = block.col(column.place).iter().position(|value| !value.is_finite())?;
            Some(not_finite(name, rows.start + row, column.label.parse().unwrap_or(column.place)))
        });
        comm.agree(stray.map_or(Ok(()), Err))?;

        let list = |columns: &[(&Candidate, _)]| {
            let labels: Vec<&str> = columns.iter().map(|(column, _)| column.label.as_str()).take(20).collect();
            let (plural, more) =
                (if labels.len() > 1 { "s" } else { "" }, if columns.len() > 20 { ", ..." } else { "" });
            format!("column{plural} {}{more}", labels.join(", "))
        };
        let left_out = if counting.is_empty() {
            String::new()
        } else {
            format!(", without {}, which counts the rows", list(&counting))
        };
        let note = format!("the points are its {}{left_out}", self.of_mesh.map_or_else(|| list(&used), Into::into));
        let labels: Vec<&str> = used.iter().take(AXES.len()).map(|(column, _)| column.label.as_str()).collect();
        let choose = format!("with {POINT_COLUMNS}, as in {}", POINT_COLUMNS.set_to(labels.join(",")));
        // Only beside three others, and without a name of its own, is a column that counts plainly an id.
        let is_id = |(column, _): &(&Candidate, _)| used.len() == AXES.len() && column.label.parse::<usize>().is_ok();
        let doubt = if self.named {
            None
        } else if used.len() > AXES.len().max(self.array.rows) {
            Some(format!(
                "it has {} points with {} coordinates. Transpose it, so that each point has a row, or choose {choose}",
                self.array.rows,
                used.len()
            ))
        } else if used.len() > AXES.len() {
            Some(format!(
                "all of its {} count as coordinates, but some may be colours, normals or values; choose {choose}",
                list(&used)
            ))
        } else {
            (self.is_strict && !counting.iter().all(is_id)).then(|| {
                let column = list(&counting);
                format!("its {column} counts the rows, and may be an id or a coordinate. Name the coordinates {choose}")
            })
        };
        let doubt = doubt.or(self.doubt.clone());
        if let Some(doubt) = doubt.as_ref().filter(|_| self.is_strict) {
            return Err(bad_input!("{name}: {doubt}."));
        }
        let points = Mat::from_fn(rows.len(), used.len(), |i, j| block.col(used[j].0.place)[i]);
        let heading =
            |(column, _): &(&Candidate, _)| Some(column.label.clone()).filter(|own| own.parse::<usize>().is_err());
        Ok(Coordinates {
            points,
            headings: used.iter().map(heading).collect::<Option<_>>().unwrap_or_default(),
            note,
            doubt,
        })
    }
}
