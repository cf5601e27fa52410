//! A table in a text file, by columns: which hold numbers, and which labels or text.

use super::array::{Array, Data, Top};
use super::cells::{Cells, has_words, is_text};
use super::content::{Budget, Fault, Parsed, demand};
use super::number::parse_number;
use crate::prelude::*;

/// Bytes in memory for each byte of a table, about.
const EXPANSION: usize = 12;
/// Headings of a column that numbers the rows.
pub(super) const INDEX_HEADINGS: [&str; 6] = ["id", "index", "idx", "row", "node", "unnamed: 0"];
/// Labels of a last row that sums up the others.
const SUMMARIES: [&str; 6] = ["total", "totals", "grand total", "sum", "mean", "average"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Numbers,
    /// They name the rows, and may look like numbers.
    Labels,
    Text,
}

pub(super) struct Column {
    /// It is empty if there is none.
    pub heading: String,
    pub role: Role,
    /// A fault, with its line, only counts if the column is used.
    values: Result<Vec<c64>, (usize, Fault)>,
    complex: bool,
}

pub(super) struct Table {
    pub rows: usize,
    pub columns: Vec<Column>,
    /// The label of the last row, if that seems to be no data.
    pub summary: Option<String>,
    top: Top,
}

impl Cells {
    fn column(&self, number: usize) -> impl Iterator<Item = &str> + Clone {
        self.rows.iter().map(move |row| row[number].as_str())
    }

    /// The column's cells in rising order, if they are all different integers.
    fn distinct_integers(&self, number: usize) -> Option<Vec<i64>> {
        let mut all: Vec<i64> = self.column(number).map(|cell| cell.parse().ok()).collect::<Option<_>>()?;
        all.sort_unstable();
        all.is_sorted_by(|a, b| a < b).then_some(all)
    }

    fn top(&self) -> Top {
        let width = self.rows[0].len();
        let is_numbered = self.rows[0].iter().enumerate().all(|(number, cell)| *cell == number.to_string());
        if !is_numbered || self.rows.len() < 2 || self.headings.len() == width {
            return Top::Data;
        }
        // pandas writes each number of a column with a point, or none.
        let whole = |number: usize| self.column(number).skip(1).filter(|cell| cell.parse::<i64>().is_ok()).count();
        let counts: Vec<usize> = (0..width).map(whole).collect();
        match counts.iter().filter(|&&count| count == 0).count() {
            _ if counts.iter().any(|count| (1..self.rows.len() - 1).contains(count)) => Top::Data,
            0 if width == 1 => Top::Data,
            3.. => Top::Heading,
            _ => Top::Unclear,
        }
    }

    /// The headings, and how many of the first columns are labels.
    fn headings(&self) -> (Vec<String>, usize) {
        let width = self.rows[0].len();
        // R and pandas may leave out the heading over the labels, but a title can be one word short too.
        let are_labels = |sorted: Vec<i64>| {
            let counts =
                (0..=1).contains(&sorted[0]) && sorted[sorted.len() - 1] == sorted[0] + sorted.len() as i64 - 1;
            let is_integer = |cell: &String| cell.parse::<i64>().is_ok();
            self.first_is_quoted || counts || !self.rows.iter().flatten().all(is_integer)
        };
        let is_short = self.headings.len() + 1 == width && width > 1;
        if is_short && (self.column(0).any(is_text) || self.distinct_integers(0).is_some_and(are_labels)) {
            return ([String::new()].into_iter().chain(self.headings.iter().cloned()).collect(), 1);
        } else if self.headings.len() == width {
            return (self.headings.clone(), self.headings.iter().take_while(|heading| heading.is_empty()).count());
        }
        let labels = usize::from(width > 1 && self.first_is_quoted && self.distinct_integers(0).is_some());
        (if self.comment.len() == width { self.comment.clone() } else { vec![String::new(); width] }, labels)
    }

    fn parse(&self, number: usize, heading: String, names_rows: bool) -> Column {
        let parse =
            |cell: &str| if cell.contains(',') { parse_number(&cell.replace(',', ".")) } else { parse_number(cell) };
        let mut complex = false;
        let value = |(cell, &line): (&str, &usize)| match parse(cell) {
            Some((value, written_complex)) => {
                complex |= written_complex;
                Ok(value)
            }
            None if cell.is_empty() => Err((line, format!("line {line} has an empty cell"))),
            None => Err((line, format!("line {line}: \"{cell:.40}\" is not a number"))),
        };
        let values: Result<Vec<c64>, _> = self.column(number).zip(&self.lines).map(value).collect();
        let is_number = |cell| parse(cell).is_some_and(|(value, _)| value.is_finite());
        let is_label = |cell: &str| is_text(cell) || (has_words(cell) && cell.contains([',', ';', '\t']));
        let is_index = || {
            self.rows[0].len() > 1
                && (INDEX_HEADINGS.contains(&heading.to_lowercase().as_str())
                    || (heading.is_empty() && self.headings.len() == self.rows[0].len()))
                && self.distinct_integers(number).is_some()
        };
        let role = if names_rows || is_index() {
            Role::Labels
        } else if values.is_err() && self.column(number).any(is_label) && !self.column(number).any(is_number) {
            Role::Text
        } else {
            Role::Numbers
        };
        Column { heading, role, values, complex }
    }
}

impl Table {
    /// With `integers`, no comma is a decimal comma.
    pub fn new(text: &str, integers: bool, budget: &Budget) -> Parsed<Self> {
        budget.spend(text.len(), EXPANSION)?;
        let cells = Cells::new(text, integers)?;
        let (headings, labels) = cells.headings();
        let columns =
            headings.into_iter().enumerate().map(|(number, heading)| cells.parse(number, heading, number < labels));
        let is_summary =
            |cell: &&String| SUMMARIES.iter().any(|word| cell.trim_end_matches(':').eq_ignore_ascii_case(word));
        let summary = cells.rows.last().and_then(|row| row.iter().find(is_summary)).cloned();
        Ok(Self { rows: cells.rows.len(), columns: columns.collect(), summary, top: cells.top() })
    }

    /// The columns that are neither labels nor text.
    pub fn numeric(&self) -> Vec<usize> {
        (0..self.columns.len()).filter(|&number| self.columns[number].role == Role::Numbers).collect()
    }

    /// These columns, each once.
    pub fn select(mut self, chosen: &[usize]) -> Parsed<Array> {
        demand!(!chosen.is_empty(), "it holds no numbers");
        if let Some((_, fault)) = chosen.iter().filter_map(|&number| self.columns[number].values.as_ref().err()).min() {
            return Err(fault.clone());
        }
        let complex = chosen.iter().any(|&number| self.columns[number].complex);
        let columns = chosen.iter().filter_map(|&number| self.columns[number].values.as_mut().ok().map(std::mem::take));
        let array = Array::new(self.rows, chosen.len(), Data::Columns(columns.collect()));
        Ok(Array { flat: chosen.len() == 1, complex, top: self.top, ..array })
    }

    /// All its numbers, with a note on the rest.
    pub fn into_array(self) -> Parsed<Array> {
        let describe = |(number, Column { heading, role, .. }): (usize, &Column)| {
            let name = if heading.is_empty() { format!("{number} (counted from 0)") } else { format!("{heading:.40}") };
            match role {
                Role::Numbers => None,
                Role::Labels => {
                    Some(format!("column {name} holds row labels, and is skipped; the rows keep the order of the file"))
                }
                Role::Text => Some(format!("column {name} holds text, and is skipped")),
            }
        };
        let notes: Vec<String> = self.columns.iter().enumerate().filter_map(describe).take(8).collect();
        let numeric = self.numeric();
        Ok(Array { note: (!notes.is_empty()).then(|| notes.join("; ")), ..self.select(&numeric)? })
    }
}
