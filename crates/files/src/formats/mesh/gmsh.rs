//! Gmsh's format, in the versions 2 and 4.1, as text or binary.

use super::cursor::{Cursor, Type};
use super::{Mesh, Shape};
use crate::formats::binary::Class;
use crate::formats::content::{Budget, Parsed, demand};

const INT: Type = (Class::Signed, 4);
const DOUBLE: Type = (Class::Float, 8);

/// A shape's dimension, its corners unless it is a volume, and its types with their numbers of nodes.
type Family = (usize, usize, &'static [(u8, u16)]);

#[rustfmt::skip]
const TYPES: [Family; 5] = [
    (0, 1, &[(15, 1)]),
    (1, 2, &[(1, 2), (8, 3), (26, 4), (27, 5), (28, 6), (62, 7), (63, 8), (64, 9), (65, 10), (66, 11), (84, 1)]),
    (2, 3, &[(2, 3), (9, 6), (20, 9), (21, 10), (22, 12), (23, 15), (24, 15), (25, 21), (42, 28), (43, 36), (44, 45), (45, 55),
             (46, 66), (52, 18), (53, 21), (54, 24), (55, 27), (56, 30), (85, 1)]),
    (2, 4, &[(3, 4), (10, 9), (16, 8), (36, 16), (37, 25), (38, 36), (39, 12), (40, 16), (41, 20), (47, 49), (48, 64), (49, 81),
             (50, 100), (51, 121), (57, 24), (58, 28), (59, 32), (60, 36), (61, 40), (86, 1)]),
    (3, 0, &[(4, 4), (5, 8), (6, 6), (7, 5), (11, 10), (12, 27), (13, 18), (14, 14), (17, 20), (18, 15), (19, 13), (29, 20),
             (30, 35), (31, 56), (32, 22), (33, 28), (71, 84), (72, 120), (73, 165), (74, 220), (75, 286), (79, 34), (80, 40),
             (81, 46), (82, 52), (83, 58), (87, 1), (88, 1), (89, 1), (90, 40), (91, 75), (92, 64), (93, 125), (94, 216),
             (95, 343), (96, 512), (97, 729), (98, 1000), (99, 32), (100, 44), (101, 56), (102, 68), (103, 80), (104, 92),
             (105, 104), (106, 126), (107, 196), (108, 288), (109, 405), (110, 550), (111, 24), (112, 33), (113, 42), (114, 51),
             (115, 60), (116, 69), (117, 78), (118, 30), (119, 55), (120, 91), (121, 140), (122, 204), (123, 285), (124, 385),
             (125, 21), (126, 29), (127, 37), (128, 45), (129, 53), (130, 61), (131, 69), (132, 1), (137, 16)]),
];

/// With its number of nodes.
fn shape_of(number: usize) -> Parsed<(Shape, usize)> {
    let find = |&(dimension, corners, types): &Family| {
        let (_, nodes) = types.iter().find(|(own, _)| usize::from(*own) == number)?;
        Some((Shape { dimension, corners }, usize::from(*nodes)))
    };
    TYPES.iter().find_map(find).ok_or_else(|| format!("it is damaged, or has elements of the unknown type {number}"))
}

type Section = fn(&mut File<'_>) -> Parsed<()>;

struct File<'a> {
    cursor: Cursor<'a>,
    /// The type of counts and tags from version 4 on. Nothing in version 2.
    size: Option<Type>,
    budget: &'a Budget,
    /// Its elements name their nodes by tags at first.
    mesh: Mesh,
    tags: Vec<usize>,
    list: Vec<usize>,
}

impl File<'_> {
    fn format(&mut self) -> Parsed<()> {
        let line = self.cursor.next_line().ok_or_else(|| self.cursor.cut())?;
        let [version, kind @ ("0" | "1"), width @ ("4" | "8")] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(self.cursor.damaged(&line));
        };
        let is_known = version.starts_with('2') || version == "4.1";
        demand!(is_known, "it has Gmsh's version {version:.20}; save it as 4.1 or 2.2");
        self.size = (version == "4.1").then_some((Class::Unsigned, if width == "4" { 4 } else { 8 }));
        if kind == "1" {
            self.cursor.big_endian = Some(self.cursor.rest.first() == Some(&0));
            demand!(self.cursor.index(INT)? == 1, "it is damaged: its header has no byte order");
        }
        Ok(())
    }

    /// The count of a section of version 2, which is text.
    fn count(&mut self) -> Parsed<usize> {
        let line = self.cursor.next_line();
        self.cursor.count_in(line.as_deref())
    }

    fn expect_nodes(&mut self, count: usize) -> Parsed<()> {
        self.cursor.check_room(count.saturating_mul(4), 7)?;
        self.mesh.expect_vertices(count, self.budget).and(self.budget.spend(count, 6 * size_of::<usize>()))
    }

    /// The blocks of a section of version 4. `block` gets the dimension and the kind of one, and its length.
    fn blocks(&mut self, size: Type, block: impl Fn(&mut Self, [usize; 2], usize) -> Parsed<()>) -> Parsed<()> {
        let (blocks, announced, mut found) = (self.cursor.index(size)?, self.cursor.index(size)?, 0);
        self.cursor.skip(2, size)?;
        for _ in 0..blocks {
            let dimension = self.cursor.index(INT)?;
            self.cursor.skip(1, INT)?;
            let (head, count) = ([dimension, self.cursor.index(INT)?], self.cursor.index(size)?);
            block(self, head, count)?;
            found += count;
        }
        demand!(found == announced, "it is damaged: it announces {announced} {}, but has {found}", self.cursor.part);
        Ok(())
    }

    /// In version 2, `parametric` ones each have the dimension and the tag of their entity, and their place on a curve or surface.
    fn nodes(&mut self, parametric: bool) -> Parsed<()> {
        let Some(size) = self.size else {
            let count = self.count()?;
            self.expect_nodes(count)?;
            return (0..count).try_for_each(|_| {
                self.tags.push(self.cursor.index(INT)?);
                self.mesh.vertices.push(self.cursor.point(DOUBLE)?);
                let dimension = if parametric { self.cursor.index(INT)? } else { return Ok(()) };
                self.cursor.skip(1, INT).and_then(|()| self.cursor.skip(dimension % 3, DOUBLE))
            });
        };
        self.blocks(size, |this, [dimension, is_parametric], count| {
            this.expect_nodes(count)?;
            this.cursor.indices(count, size, &mut this.list)?;
            this.tags.extend(&this.list);
            (0..count).try_for_each(|_| {
                this.mesh.vertices.push(this.cursor.point(DOUBLE)?);
                this.cursor.skip(if is_parametric == 0 { 0 } else { dimension }, DOUBLE)
            })
        })
    }

    /// So many elements of one type, each with so many numbers before its nodes.
    fn run(&mut self, number: usize, count: usize, before: usize, kind: Type) -> Parsed<()> {
        let (shape, nodes) = shape_of(number)?;
        self.cursor.check_room(count.saturating_mul(nodes.saturating_add(before)), kind.1)?;
        Mesh::expect_elements(count, count * nodes, self.budget)?;
        (0..count).try_for_each(|_| {
            self.cursor.skip(before, kind)?;
            self.cursor.indices(nodes, kind, &mut self.list).map(|()| self.mesh.push(shape, &self.list))
        })
    }

    fn elements(&mut self) -> Parsed<()> {
        if let Some(size) = self.size {
            return self.blocks(size, |this, [_, number], count| this.run(number, count, 1, size));
        }
        let mut left = self.count()?;
        while left > 0 {
            let [first, second, tags] = [self.cursor.index(INT)?, self.cursor.index(INT)?, self.cursor.index(INT)?];
            // Text has the number and the type of each element, and binary the type and the length of a run.
            let (number, count, before) =
                if self.cursor.big_endian.is_some() { (first, second, 1 + tags) } else { (second, 1, tags) };
            left = left.checked_sub(count).ok_or("it is damaged: it has more elements than it announces")?;
            self.run(number, count, before, INT)?;
        }
        Ok(())
    }

    /// With the vertices' numbers in the place of their tags.
    fn finish(mut self) -> Parsed<Mesh> {
        let (first, count) = (self.tags.first().copied().unwrap_or(0), self.tags.len());
        let is_in_order = self.tags.iter().enumerate().all(|(number, tag)| tag.wrapping_sub(first) == number);
        let numbers: std::collections::HashMap<usize, usize> =
            self.tags.iter().copied().zip(0..).filter(|_| !is_in_order).collect();
        demand!(is_in_order || numbers.len() == count, "it is damaged: two nodes have the same tag");
        for node in self.mesh.elements.iter_mut().flat_map(|elements| &mut elements.nodes) {
            *node = if is_in_order { node.wrapping_sub(first) } else { numbers.get(node).copied().unwrap_or(count) };
        }
        self.mesh.checked()
    }
}

pub(super) fn read(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let (cursor, mesh) = (Cursor::new(bytes), Mesh::default());
    let mut file = File { cursor, size: None, budget, mesh, tags: Vec::new(), list: Vec::new() };
    let mut missing = vec!["MeshFormat", "Nodes"];
    while let Some(line) = file.cursor.next_line() {
        let name =
            line.strip_prefix('$').filter(|&name| missing.len() < 2 || ["MeshFormat", "Comments"].contains(&name));
        let has_format = name.is_some() || missing.len() < 2;
        demand!(has_format, "it does not begin with $MeshFormat, as a Gmsh file of version 2 or 4.1 must");
        let name = name.ok_or_else(|| file.cursor.damaged(&line))?;
        let (part, section): (_, Option<Section>) = match name {
            "MeshFormat" => ("header", Some(|file| file.format())),
            "Nodes" => ("nodes", Some(|file| file.nodes(false))),
            "ParametricNodes" => ("nodes", Some(|file| file.nodes(true))),
            "Elements" => ("elements", Some(|file| file.elements())),
            _ => ("other sections", None),
        };
        file.cursor.part = part;
        let end = format!("$End{name}");
        match section {
            Some(section) => {
                section(&mut file)?;
                let found = file.cursor.next_line().ok_or_else(|| file.cursor.cut())?;
                demand!(found == end, "{}", file.cursor.damaged(found));
            }
            None => file.cursor.pass(end.as_bytes())?,
        }
        missing.retain(|wanted| *wanted != name.trim_start_matches("Parametric"));
    }
    demand!(missing.is_empty(), "it is truncated, or has no section ${}", missing[0]);
    file.finish()
}
