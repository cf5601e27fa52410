//! The vertices and faces of meshes in the formats OBJ, OFF and PLY.

use std::io::Read;

use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};

use super::array::{Array, Data};
use super::content::{Budget, Parsed, demand};
use super::number::parse_real;
use crate::c64;

/// Bytes in memory for each byte of a file, at most.
const EXPANSION: usize = 16;

#[derive(Default)]
pub(super) struct Mesh {
    vertices: Vec<[f64; 3]>,
    /// Each face's vertices, counted from 0.
    faces: Vec<Vec<i64>>,
}

fn vertex<'a>(words: impl Iterator<Item = &'a str>, line: usize) -> Parsed<[f64; 3]> {
    match words.take(3).map(parse_real).collect::<Option<Vec<_>>>().as_deref() {
        Some(&[x, y, z]) => Ok([x, y, z]),
        Some(&[x, y]) => Ok([x, y, 0.0]),
        _ => Err(format!("line {line} is no vertex with three coordinates")),
    }
}

fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(|line| line.split('#').next().unwrap_or("").trim())).filter(|(_, line)| !line.is_empty())
}

/// The keyword may have letters for colours, normals and textures before it, and ModelNet's files the sizes after it.
fn after_off_keyword(line: &str) -> Option<&str> {
    let rest = line.trim_start_matches(['S', 'T', 'C', 'N']).strip_prefix("OFF")?;
    (rest.trim() == "BINARY" || !rest.contains(char::is_alphabetic)).then_some(rest)
}

pub(super) fn is_off(text: &str) -> bool {
    lines(text).next().is_some_and(|(_, line)| after_off_keyword(line).is_some())
}

/// What we read of a vertex or a face in PLY.
#[derive(Default)]
struct Element {
    place: [f64; 3],
    corners: Vec<i64>,
}

impl PropertyAccess for Element {
    fn new() -> Self {
        Self::default()
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        fn list<I: Into<i64>>(indices: Vec<I>) -> Vec<i64> {
            indices.into_iter().map(Into::into).collect()
        }
        if let Some(axis) = ["x", "y", "z"].iter().position(|axis| axis.eq_ignore_ascii_case(name)) {
            self.place[axis] = match property {
                Property::Char(x) => x.into(),
                Property::UChar(x) => x.into(),
                Property::Short(x) => x.into(),
                Property::UShort(x) => x.into(),
                Property::Int(x) => x.into(),
                Property::UInt(x) => x.into(),
                Property::Float(x) => x.into(),
                Property::Double(x) => x,
                _ => return PropertyAccessResult::UnsupportedType,
            };
        } else if name.starts_with("vertex_ind") {
            self.corners = match property {
                Property::ListChar(indices) => list(indices),
                Property::ListUChar(indices) => list(indices),
                Property::ListShort(indices) => list(indices),
                Property::ListUShort(indices) => list(indices),
                Property::ListInt(indices) => list(indices),
                Property::ListUInt(indices) => list(indices),
                _ => return PropertyAccessResult::UnsupportedType,
            };
        }
        PropertyAccessResult::Set
    }
}

impl Mesh {
    /// Libraries for OBJ merge, reorder and drop vertices, whose order is that of the unknowns here.
    pub fn obj(text: &str, budget: &Budget) -> Parsed<Self> {
        budget.spend(text.len(), EXPANSION)?;
        let (mut mesh, text) = (Self::default(), text.replace("\\\n", " "));
        for (number, line) in lines(&text) {
            let mut words = line.split_whitespace();
            // A corner is a vertex, from 1 or back from the latest, and perhaps a texture and a normal.
            let corner = |word: &str| match word.split('/').next()?.parse::<i64>().ok()? {
                back @ ..0 => Some(mesh.vertices.len() as i64 + back),
                index => Some(index - 1),
            };
            match words.next() {
                Some("v") => mesh.vertices.push(vertex(words, number)?),
                Some("f") => mesh
                    .faces
                    .push(words.map(corner).collect::<Option<_>>().ok_or_else(|| format!("line {number} is no face"))?),
                _ => {}
            }
        }
        Ok(mesh)
    }

    pub fn off(text: &str, budget: &Budget) -> Parsed<Self> {
        budget.spend(text.len(), EXPANSION)?;
        let (mut mesh, mut lines) = (Self::default(), lines(text));
        let first = lines.next().map_or("", |(_, line)| after_off_keyword(line).unwrap_or(line).trim());
        demand!(first != "BINARY", "it is a binary OFF file; save it as text");
        let sizes = if first.is_empty() { lines.next().map_or("", |(_, line)| line) } else { first };
        let sizes: Option<Vec<usize>> = sizes.split_whitespace().take(2).map(|word| word.parse().ok()).collect();
        let Some(&[vertices, faces]) = sizes.as_deref() else {
            return Err("it must begin with OFF and its numbers of vertices and faces".into());
        };
        for (number, line) in lines.by_ref().take(vertices) {
            mesh.vertices.push(vertex(line.split_whitespace(), number)?);
        }
        for (number, line) in lines.take(faces) {
            let mut words = line.split_whitespace().map_while(|word| word.parse::<i64>().ok());
            let count = words.next().unwrap_or(-1) as usize;
            mesh.faces.push(words.take(count).collect());
            demand!(mesh.faces[mesh.faces.len() - 1].len() == count, "line {number} is no face");
        }
        demand!(
            (mesh.vertices.len(), mesh.faces.len()) == (vertices, faces),
            "it ends before its {vertices} vertices and {faces} faces"
        );
        Ok(mesh)
    }

    pub fn ply(bytes: &[u8], budget: &Budget) -> Parsed<Self> {
        let damaged = |cause: ply_rs_bw::parser::ParseError| {
            format!(
                "it is a truncated or damaged PLY file ({:.200})",
                cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ")
            )
        };
        budget.spend(bytes.len(), EXPANSION)?;
        // The parser takes only ASCII in comments.
        let (header, rest) = bytes.split_at(bytes.windows(11).position(|words| words == b"\nend_header").unwrap_or(0));
        let lines = header
            .split(|&byte| byte == b'\n')
            .filter(|line| !line.starts_with(b"comment") && !line.starts_with(b"obj_info"));
        let plain = &lines.collect::<Vec<_>>().join(&b'\n')[..];
        let (parser, mut reader, mut mesh) =
            (Parser::<Element>::new(), Reader::new(plain.chain(rest)), Self::default());
        let header = parser.read_header(&mut reader).map_err(damaged)?;
        for (name, definition) in &header.elements {
            demand!(definition.count <= bytes.len(), "it ends before its {} elements {name}", definition.count);
            budget.spend(definition.count, 2 * size_of::<Element>())?;
            let has = |axis: &str| definition.properties.keys().any(|property| property.eq_ignore_ascii_case(axis));
            demand!(name != "vertex" || (has("x") && has("y")), "its vertices have no properties x and y");
            let elements =
                parser.read_payload_for_element(&mut reader, definition, &header).map_err(damaged)?.into_iter();
            match name.as_str() {
                "vertex" => mesh.vertices = elements.map(|vertex| vertex.place).collect(),
                "face" => mesh.faces = elements.map(|face| face.corners).collect(),
                _ => {}
            }
        }
        Ok(mesh)
    }

    /// The mean of a face's vertices.
    fn centre(&self, face: &[i64]) -> Option<[f64; 3]> {
        let add = |sum: [f64; 3], &corner: &i64| {
            let vertex = self.vertices.get(usize::try_from(corner).ok()?)?;
            Some([0, 1, 2].map(|axis| sum[axis] + vertex[axis]))
        };
        Some(face.iter().try_fold([0.0; 3], add).filter(|_| !face.is_empty())?.map(|sum| sum / face.len() as f64))
    }

    /// The vertices or the faces' centres, whichever are `size` in number, and their name.
    pub fn points(self, size: Option<usize>) -> Parsed<(Array, &'static str)> {
        let (vertices, faces) = (self.vertices.len(), self.faces.len());
        let option = crate::message::Name("size");
        demand!(
            size.is_some() || faces == 0,
            "it has {vertices} vertices and {faces} faces; say with {option} which carry the unknowns"
        );
        let size = size.unwrap_or(vertices);
        let (points, name) = if vertices == size {
            (self.vertices, "vertices")
        } else {
            demand!(faces == size, "it has {vertices} vertices and {faces} faces, but the matrix has size {size}");
            let centre = |(number, face): (usize, &Vec<i64>)| {
                self.centre(face)
                    .ok_or_else(|| format!("face {number} (counted from 0) names a vertex that is not there"))
            };
            (self.faces.iter().enumerate().map(centre).collect::<Parsed<_>>()?, "faces' centres")
        };
        let column = |axis: usize| points.iter().map(|point| c64::from(point[axis])).collect();
        Ok((Array::new(size, 3, Data::Columns((0..3).map(column).collect())), name))
    }
}
