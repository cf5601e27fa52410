//! The format PLY, as text or binary. Properties that are not used may have any name and any value.

use super::Mesh;
use super::cursor::{Cursor, Type, named_type};
use crate::formats::content::{Budget, Parsed, demand};
use crate::formats::sparse::whole_numbers;

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Axis(usize),
    /// One of the two of an edge.
    End(usize),
    /// The list of a face, an edge or a strip.
    Corners,
    Nothing,
}

struct Property {
    /// That of its length, if it is a list.
    length: Option<Type>,
    kind: Type,
    used_as: Use,
}

struct Element {
    name: String,
    count: usize,
    properties: Vec<Property>,
}

fn property(words: &[&str], element: &str) -> Parsed<Property> {
    let (length, kind, name) = match words {
        ["list", length, kind, name @ ..] => (Some(named_type(length)?), kind, name.join(" ")),
        [kind, name @ ..] => (None, kind, name.join(" ")),
        [] => return Err("its header has a property without a type".into()),
    };
    let used_as = match (element, length, ["x", "y", "z"].iter().position(|axis| axis.eq_ignore_ascii_case(&name))) {
        ("vertex", None, Some(axis)) => Use::Axis(axis),
        ("face" | "edge" | "tristrips", Some(_), _) if name.starts_with("vertex_ind") => Use::Corners,
        ("edge", None, _) if name == "vertex1" || name == "vertex2" => Use::End(usize::from(name == "vertex2")),
        _ => Use::Nothing,
    };
    Ok(Property { length, kind: named_type(kind)?, used_as })
}

fn header(cursor: &mut Cursor<'_>) -> Parsed<Vec<Element>> {
    demand!(cursor.next_line().is_some_and(|line| line == "ply"), "it does not begin with ply, as a PLY file must");
    let mut elements: Vec<Element> = Vec::new();
    loop {
        let line = cursor.next_line().ok_or_else(|| cursor.cut())?;
        match (&line.split_whitespace().collect::<Vec<_>>()[..], elements.last_mut()) {
            (["end_header"], _) => return Ok(elements),
            (["format", "ascii", ..], _) => {}
            (["format", "binary_little_endian", ..], _) => cursor.big_endian = Some(false),
            (["format", "binary_big_endian", ..], _) => cursor.big_endian = Some(true),
            (["element", name @ .., count], _) => elements.push(Element {
                name: name.join(" "),
                count: cursor.count_in(Some(count))?,
                properties: Vec::new(),
            }),
            (["property", words @ ..], Some(element)) => element.properties.push(property(words, &element.name)?),
            ([first, ..], _) if first.starts_with("comment") || first.starts_with("obj_info") => {}
            _ => return Err(cursor.damaged(&line)),
        }
    }
}

pub(super) fn read(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let (mut cursor, mut mesh, mut corners) = (Cursor::new(bytes), Mesh::default(), Vec::new());
    for Element { name, count, properties } in header(&mut cursor)? {
        let (is_vertex, has) =
            (name == "vertex", |wanted| properties.iter().any(|property| property.used_as == wanted));
        demand!(!is_vertex || (has(Use::Axis(0)) && has(Use::Axis(1))), "its vertices have no properties x and y");
        cursor.part = if is_vertex {
            "vertices"
        } else if name == "face" {
            "faces"
        } else {
            "other elements"
        };
        cursor.check_room(count.saturating_mul(properties.len()), 1)?;
        mesh.expect_vertices(if is_vertex { count } else { 0 }, budget)?;
        let has_ends = has(Use::End(0)) && has(Use::End(1));
        let elements = if has(Use::Corners) || has_ends { count } else { 0 };
        Mesh::expect_elements(elements, 2 * usize::from(has_ends) * count, budget)?;
        for _ in (0..count).take_while(|_| !properties.is_empty()) {
            let (mut point, mut ends) = ([0.0; 3], [0; 2]);
            for &Property { length, kind, used_as } in &properties {
                let length = length.map_or(Ok(1), |length| cursor.index(length))?;
                match used_as {
                    Use::Axis(axis) => point[axis] = cursor.number(kind)?,
                    Use::End(end) => ends[end] = cursor.index(kind)?,
                    Use::Corners if name == "face" => {
                        cursor.indices(length, kind, &mut corners)?;
                        Mesh::expect_elements(0, length, budget)?;
                        mesh.push_polygon(&corners);
                    }
                    Use::Corners => {
                        cursor.check_room(length, kind.1)?;
                        Mesh::expect_elements(length, 4 * length, budget)?;
                        let all = (0..length).map(|_| cursor.number(kind)).collect::<Parsed<Vec<_>>>()?;
                        // -1 ends a strip.
                        for piece in all.split(|&index| index == -1.0) {
                            let nodes = whole_numbers(piece.into())?;
                            if name == "edge" { mesh.push_line(&nodes) } else { mesh.push_strip(&nodes) }
                        }
                    }
                    Use::Nothing => cursor.skip(length, kind)?,
                }
            }
            mesh.vertices.extend(is_vertex.then_some(point));
            has_ends.then(|| mesh.push_line(&ends));
        }
    }
    Ok(mesh)
}
