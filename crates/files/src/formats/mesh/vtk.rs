//! VTK's types of cells, and its legacy format for unstructured grids and polygonal data, as text or binary.

use super::cursor::{Cursor, Type, named_type};
use super::{Mesh, Shape};
use crate::formats::binary::Class;
use crate::formats::content::{Budget, Parsed, demand};

const INT: Type = (Class::Signed, 4);
const BYTE: Type = (Class::Unsigned, 1);
/// The types of the cells in the four lists of polygonal data.
pub(super) const POLY_VERTEX: usize = 2;
pub(super) const POLY_LINE: usize = 4;
pub(super) const STRIP: usize = 6;
pub(super) const POLYGON: usize = 7;
const POLYHEDRON: usize = 42;

/// The nodes of some cells end to end, and where those of each end.
#[derive(Default)]
pub(super) struct Cells {
    pub nodes: Vec<usize>,
    pub ends: Vec<usize>,
}

impl Cells {
    /// The legacy format lists a polyhedron as its number of faces, and each face as its length and its nodes.
    fn with_plain_polyhedra(self, kinds: &[usize]) -> Parsed<Self> {
        if !kinds.contains(&POLYHEDRON) {
            return Ok(self);
        }
        let (mut plain, mut start, damaged) = (Self::default(), 0, "it is damaged: a cell does not fit its nodes");
        for (&end, &kind) in self.ends.iter().zip(kinds) {
            let mut own = self.nodes.get(std::mem::replace(&mut start, end)..end).ok_or(damaged)?;
            if kind == POLYHEDRON {
                let mut nodes = std::collections::BTreeSet::<usize>::new();
                for _ in 0..*own.split_off_first().ok_or(damaged)? {
                    nodes.extend(own.split_off_first().and_then(|&length| own.split_off(..length)).ok_or(damaged)?);
                }
                demand!(own.is_empty(), "{damaged}");
                plain.nodes.extend(nodes);
            }
            plain.nodes.extend(own);
            plain.ends.push(plain.nodes.len());
        }
        Ok(plain)
    }
}

impl Mesh {
    fn push_cell(&mut self, kind: usize, nodes: &[usize]) -> Parsed<()> {
        let shape = |dimension, corners| Shape { dimension, corners };
        match (kind, nodes.len()) {
            (0, _) | (1, 1) | (POLY_VERTEX, _) => {}
            (3, 2) | (POLY_LINE, 2..) => self.push_line(nodes),
            (21, 3) | (35, 4) | (68 | 75, 2..) => self.push(shape(1, 2), nodes),
            (5, 3) | (22, 6) | (34, 7) | (69 | 76, 3..) => self.push(shape(2, 3), nodes),
            (9, 4) | (23, 8) | (28, 9) | (30, 6) | (70 | 77, 4..) => self.push(shape(2, 4), nodes),
            (STRIP, 3..) => self.push_strip(nodes),
            (POLYGON, 1..) => self.push_polygon(nodes),
            // A pixel has its corners by rows.
            (8, 4) => self.push_polygon(&[0, 1, 3, 2].map(|at| nodes[at])),
            (36, count @ 6..) => self.push(shape(2, count / 2), nodes),
            (10..=16 | 24..=27 | 29 | 31..=33 | 37 | 41 | 42 | 71..=74 | 78..=81, 4..) => self.push(shape(3, 0), nodes),
            (_, count) => {
                return Err(format!("it is damaged, or has an unknown cell: one of type {kind} with {count} nodes"));
            }
        }
        Ok(())
    }

    /// With the type of each.
    pub(super) fn push_cells(&mut self, cells: &Cells, kind: impl Fn(usize) -> usize, budget: &Budget) -> Parsed<()> {
        let Cells { nodes, ends } = cells;
        let fits = ends.is_sorted() && ends.last().copied().unwrap_or(0) == nodes.len();
        demand!(fits, "it is damaged: the offsets of its cells do not fit their nodes");
        let mut start = 0;
        ends.iter().enumerate().try_for_each(|(number, &end)| {
            let (kind, own) = (kind(number), &nodes[std::mem::replace(&mut start, end)..end]);
            let pieces = if [POLY_LINE, STRIP].contains(&kind) { own.len() } else { 1 };
            Mesh::expect_elements(pieces, own.len() + 2 * (pieces.max(1) - 1), budget)?;
            self.push_cell(kind, own)
        })
    }
}

/// So many indices.
fn list(cursor: &mut Cursor<'_>, count: usize, kind: Type, budget: &Budget) -> Parsed<Vec<usize>> {
    cursor.check_room(count, kind.1)?;
    budget.spend(count, size_of::<usize>())?;
    let mut list = Vec::with_capacity(count);
    cursor.indices(count, kind, &mut list).map(|()| list)
}

fn keyword_line(cursor: &mut Cursor<'_>) -> Option<String> {
    cursor.next_line().map(|line| line.to_ascii_uppercase())
}

/// Passes over the description that may follow an array with so many components. It ends with a blank line, but a component
/// without a name has one too.
fn skip_metadata(cursor: &mut Cursor<'_>, components: usize) {
    if !cursor.rest.trim_ascii_start().get(..8).is_some_and(|word| word.eq_ignore_ascii_case(b"METADATA")) {
        return;
    }
    let mut line = cursor.next_line().unwrap_or_default();
    while !line.is_empty() {
        let names = if line.eq_ignore_ascii_case("COMPONENT_NAMES") { components.min(cursor.rest.len()) } else { 0 };
        (0..names).for_each(|_| drop(cursor.line()));
        line = cursor.line();
    }
}

/// A list of cells whose line has these two numbers. From version 5 on it has offsets, and before that each cell's length.
fn cells(cursor: &mut Cursor<'_>, [count, length]: [usize; 2], has_offsets: bool, budget: &Budget) -> Parsed<Cells> {
    if has_offsets {
        let mut array = |name: &str, count| {
            let line = keyword_line(cursor).ok_or_else(|| cursor.cut())?;
            let kind = named_type(line.strip_prefix(name).ok_or_else(|| cursor.damaged(&line))?.trim())?;
            list(cursor, count, kind, budget).inspect(|_| skip_metadata(cursor, 1))
        };
        let (mut ends, nodes) = (array("OFFSETS", count)?, array("CONNECTIVITY", length)?);
        let begins_right = ends.drain(..count.min(1)).all(|first| first == 0);
        demand!(begins_right, "it is damaged: the offsets of its cells do not begin with 0");
        return Ok(Cells { nodes, ends });
    }
    let (all, mut cells) = (list(cursor, length, INT, budget)?, Cells::default());
    budget.spend(length, 2 * size_of::<usize>())?;
    let mut rest = &all[..];
    while let Some(nodes) = rest.split_off_first().and_then(|&length| rest.split_off(..length)) {
        cells.nodes.extend_from_slice(nodes);
        cells.ends.push(cells.nodes.len());
    }
    let fits = cells.ends.len() == count && count + cells.nodes.len() == length;
    demand!(fits, "it is damaged: its {count} cells do not have {length} numbers");
    Ok(cells)
}

/// Passes over so many arrays of field data.
fn skip_fields(cursor: &mut Cursor<'_>, count: usize) -> Parsed<()> {
    (0..count).try_for_each(|_| {
        let line = keyword_line(cursor).ok_or_else(|| cursor.cut())?;
        let [_, components, tuples, kind] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return if line == "NULL_ARRAY" { Ok(()) } else { Err(cursor.damaged(&line)) };
        };
        let components = cursor.count_in(Some(components))?;
        let count = components.saturating_mul(cursor.count_in(Some(tuples))?);
        match (kind, cursor.big_endian) {
            // A binary string has its length before it, in as many bytes as the first two bits say.
            ("STRING" | "UTF8_STRING", Some(_)) => (0..count).try_for_each(|_| {
                let width = 8 >> (*cursor.rest.first().ok_or_else(|| cursor.cut())? >> 6);
                let length = cursor.index((Class::Unsigned, width))? & (usize::MAX >> (66 - 8 * width));
                cursor.skip(length, BYTE)
            })?,
            ("STRING" | "UTF8_STRING" | "VARIANT", _) => {
                demand!(count <= cursor.rest.len(), "{}", cursor.cut());
                (0..count).for_each(|_| drop(cursor.line()));
            }
            ("BIT", binary) => cursor.skip(if binary.is_some() { count.div_ceil(8) } else { count }, BYTE)?,
            _ => cursor.skip(count, named_type(kind)?)?,
        }
        skip_metadata(cursor, components);
        Ok(())
    })
}

/// Reads up to the data on the points and cells, which is not needed.
pub(super) fn read(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let (mut cursor, mut mesh) = (Cursor::new(bytes), Mesh::default());
    let first = cursor.next_line().unwrap_or_default().to_ascii_lowercase();
    let version = first
        .strip_prefix("# vtk datafile version")
        .ok_or("it does not begin with # vtk DataFile, as a VTK file must")?;
    let has_offsets = version.trim().starts_with(['5', '6', '7', '8', '9']);
    // The title may be empty.
    cursor.line();
    let (mut grid, mut has_points) = (None, false);
    while let Some(line) = keyword_line(&mut cursor) {
        let words: Vec<&str> = line.split_whitespace().collect();
        let counts = |cursor: &Cursor<'_>| {
            Ok::<_, String>([cursor.count_in(words.get(1).copied())?, cursor.count_in(words.get(2).copied())?])
        };
        match words[..] {
            ["ASCII"] => {}
            ["BINARY"] => cursor.big_endian = Some(true),
            ["DATASET", "UNSTRUCTURED_GRID" | "POLYDATA"] => {}
            ["DATASET", other] => return Err(format!("it holds a {other:.40}; save it as an unstructured grid")),
            ["FIELD", .., count] => {
                cursor.part = "field data";
                cursor.count_in(Some(count)).and_then(|count| skip_fields(&mut cursor, count))?;
            }
            ["POINTS", count, kind] if !has_points => {
                let (count, kind) = (cursor.count_in(Some(count))?, named_type(kind)?);
                (cursor.part, has_points) = ("points", true);
                cursor.check_room(count.saturating_mul(3), kind.1)?;
                mesh.expect_vertices(count, budget)?;
                (0..count).try_for_each(|_| cursor.point(kind).map(|point| mesh.vertices.push(point)))?;
                skip_metadata(&mut cursor, 3);
            }
            [name @ ("CELLS" | "VERTICES" | "LINES" | "POLYGONS" | "TRIANGLE_STRIPS"), _, _] => {
                cursor.part = "cells";
                let counts = counts(&cursor)?;
                let cells = cells(&mut cursor, counts, has_offsets, budget)?;
                let kinds = [
                    ("VERTICES", POLY_VERTEX),
                    ("LINES", POLY_LINE),
                    ("POLYGONS", POLYGON),
                    ("TRIANGLE_STRIPS", STRIP),
                ];
                match kinds.into_iter().find(|&(own, _)| own == name) {
                    Some((_, kind)) => mesh.push_cells(&cells, |_| kind, budget)?,
                    None => grid = Some(cells),
                }
            }
            ["CELL_TYPES", count] => {
                let (count, cells) = (cursor.count_in(Some(count))?, grid.take().unwrap_or_default());
                let found = cells.ends.len();
                demand!(count == found, "it is damaged: it has {found} cells, but {count} types");
                let kinds = list(&mut cursor, count, INT, budget)?;
                mesh.push_cells(&cells.with_plain_polyhedra(&kinds)?, |number| kinds[number], budget)?;
                skip_metadata(&mut cursor, 1);
            }
            ["POINT_DATA" | "CELL_DATA", ..] => break,
            _ => return Err(cursor.damaged(&line)),
        }
    }
    let missing = if has_points { "cells' types" } else { "points" };
    demand!(has_points && grid.is_none(), "it is truncated: it ends before its {missing}");
    mesh.checked()
}
