//! The formats OBJ and OFF.

use super::Mesh;
use crate::formats::content::{Budget, Parsed, demand};
use crate::formats::number::parse_real;

/// Bytes in memory for each byte of a file, at most.
const EXPANSION: usize = 32;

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

pub(in crate::formats) fn is_off(text: &str) -> bool {
    lines(text).next().is_some_and(|(_, line)| after_off_keyword(line).is_some())
}

/// Whether all lines begin with the keywords of OBJ, and not all with the same, as the labels of a table might.
pub(in crate::formats) fn is_obj(text: &str) -> bool {
    const OTHERS: [&str; 11] = ["f", "l", "p", "vn", "vt", "vp", "o", "g", "s", "mtllib", "usemtl"];
    let keywords = || lines(text).filter_map(|(_, line)| line.split_whitespace().next());
    let is_known = |word: &str| word == "v" || OTHERS.contains(&word);
    // A line that is continued begins with a number.
    keywords().next().is_some_and(is_known)
        && keywords().all(|word| is_known(word) || !word.starts_with(char::is_alphabetic))
        && keywords().any(|word| word == "v")
        && keywords().any(|word| OTHERS.contains(&word))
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
                back @ ..0 => Some(mesh.vertices.len().wrapping_add_signed(back as isize)),
                index => Some((index - 1) as usize),
            };
            match words.next() {
                Some("v") => mesh.vertices.push(vertex(words, number)?),
                Some(kind @ ("f" | "l")) => {
                    let corners: Option<Vec<usize>> = words.map(corner).collect();
                    let corners = corners.ok_or_else(|| format!("line {number} is no face or line"))?;
                    if kind == "f" { mesh.push_polygon(&corners) } else { mesh.push_line(&corners) }
                }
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
            let corners: Vec<usize> = words.take(count).map(|corner| corner as usize).collect();
            demand!(corners.len() == count, "line {number} is no face");
            mesh.push_polygon(&corners);
        }
        let found = (mesh.vertices.len(), mesh.faces().ends.len());
        demand!(found == (vertices, faces), "it ends before its {vertices} vertices and {faces} faces");
        Ok(mesh)
    }
}
