//! The format STL, as text or binary. It lists each triangle's corners, and equal ones are one vertex.

use std::collections::HashMap;

use super::Mesh;
use super::cursor::Cursor;
use crate::formats::binary::Class;
use crate::formats::content::{Budget, Parsed, demand};

/// The bytes of a binary file's header, whose last four count the triangles, and those of a triangle.
const HEADER: usize = 84;
const TRIANGLE: usize = 50;
/// Bytes in memory for a vertex, in the list and in the table, which both grow.
const VERTEX_BYTES: usize = 160;

fn announced_length(front: &[u8]) -> Option<u64> {
    Some(HEADER as u64 + TRIANGLE as u64 * u64::from(u32::from_le_bytes(*front.get(HEADER - 4..)?.first_chunk()?)))
}

/// Its header may say anything, even "solid", so only its length tells.
pub(in crate::formats) fn is_binary_stl(front: &[u8], length: u64) -> Option<super::Reader> {
    (length > HEADER as u64 && announced_length(front) == Some(length)).then_some(read)
}

/// Vertices are numbered as they first appear.
#[derive(Default)]
struct Merging {
    mesh: Mesh,
    numbers: HashMap<[u64; 3], usize>,
}

impl Merging {
    fn add(&mut self, corners: [[f64; 3]; 3], budget: &Budget) -> Parsed<()> {
        let before = self.mesh.vertices.len();
        let nodes = corners.map(|point| {
            // Adding 0 makes −0 equal to it.
            *self.numbers.entry(point.map(|x| (x + 0.0).to_bits())).or_insert_with(|| {
                self.mesh.vertices.push(point);
                self.mesh.vertices.len() - 1
            })
        });
        self.mesh.push_polygon(&nodes);
        Mesh::expect_elements(1, 3, budget).and(budget.spend(self.mesh.vertices.len() - before, VERTEX_BYTES))
    }
}

fn binary(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let length = announced_length(bytes).ok_or("it is truncated: it ends within its header")?;
    demand!(
        bytes.get(length as usize..).is_some_and(|rest| rest.len() < TRIANGLE || rest.iter().all(|&byte| byte == 0)),
        "it is truncated or damaged: its header announces {} triangles, which take {length} bytes, but it has {}",
        (length as usize - HEADER) / TRIANGLE,
        bytes.len()
    );
    let mut merging = Merging::default();
    for triangle in bytes[HEADER..length as usize].chunks(TRIANGLE) {
        // The normal comes first.
        let numbers = triangle.as_chunks::<4>().0;
        merging.add([3, 6, 9].map(|at| [0, 1, 2].map(|axis| f32::from_le_bytes(numbers[at + axis]).into())), budget)?;
    }
    Ok(merging.mesh)
}

fn text(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    let (mut cursor, mut merging) = (Cursor { part: "triangles", ..Cursor::new(bytes) }, Merging::default());
    let (mut corners, mut has_ended) = (Vec::new(), false);
    while !has_ended || !cursor.rest.trim_ascii().is_empty() {
        let word = cursor.word()?;
        let is = |keyword: &str| word.eq_ignore_ascii_case(keyword);
        has_ended = is("endsolid") || (is("end") && cursor.line().to_ascii_lowercase().starts_with("solid"));
        if is("vertex") && corners.len() < 3 {
            corners.push(cursor.point((Class::Float, 8))?);
        } else if is("endloop") {
            merging
                .add(corners[..].try_into().map_err(|_| cursor.damaged("a facet without three vertices"))?, budget)?;
            corners.clear();
        } else if (is("solid") || is("endsolid") || is("color")) && corners.is_empty() {
            cursor.line();
        } else if is("normal") {
            cursor.skip(3, (Class::Float, 8))?;
        } else if !(corners.is_empty() && (has_ended || ["facet", "outer", "loop", "endfacet"].into_iter().any(is))) {
            return Err(cursor.damaged(word));
        }
    }
    Ok(merging.mesh)
}

pub(super) fn read(bytes: &[u8], budget: &Budget) -> Parsed<Mesh> {
    // A count of triangles has a zero byte, unless the length confirms it.
    let is_binary = is_binary_stl(bytes, bytes.len() as u64).is_some()
        || bytes.iter().take(HEADER + TRIANGLE).any(|&byte| byte == 0);
    if is_binary { binary(bytes, budget) } else { text(bytes, budget) }
}
