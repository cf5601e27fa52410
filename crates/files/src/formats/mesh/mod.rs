//! Meshes, and the places on them that carry unknowns.

mod cursor;
mod gmsh;
mod ply;
mod polygons;
mod stl;
mod vtk;
mod vtu;

use std::collections::HashSet;

use super::content::{Budget, Parsed, demand};
use crate::formats::places::{POINTS_AT, PointsAt};

pub(super) use polygons::{is_obj, is_off};
pub(super) use stl::is_binary_stl;

/// Reads a whole file of one format.
pub(super) type Reader = fn(&[u8], &Budget) -> Parsed<Mesh>;

/// What an element is: its dimension, and how many of its first nodes are corners.
#[derive(Clone, Copy)]
struct Shape {
    dimension: usize,
    corners: usize,
}

/// The elements of one dimension.
#[derive(Default)]
struct Elements {
    /// Their vertices, counted from 0, end to end.
    nodes: Vec<usize>,
    /// For each: where its nodes end, and its number of corners.
    ends: Vec<(usize, usize)>,
}

impl Elements {
    /// The nodes of each, and its corners.
    fn iter(&self) -> impl Iterator<Item = [&[usize]; 2]> {
        let starts = [0].into_iter().chain(self.ends.iter().map(|(end, _)| *end));
        starts
            .zip(&self.ends)
            .map(|(start, &(end, corners))| [&self.nodes[start..end], &self.nodes[start..end.min(start + corners)]])
    }
}

#[derive(Default)]
pub(super) struct Mesh {
    vertices: Vec<[f64; 3]>,
    /// Lines, surface elements and volume elements.
    elements: [Elements; 3],
}

/// The points of a mesh, what they are, and what is doubtful about that.
pub(super) struct Places {
    pub points: Vec<[f64; 3]>,
    pub name: &'static str,
    pub doubt: Option<String>,
}

/// The reader for a file that begins so, if that tells its format. `extension` only counts where the content cannot.
pub(super) fn reader(front: &[u8], extension: &str) -> Option<Reader> {
    let front = front.strip_prefix(b"\xef\xbb\xbf").unwrap_or(front).trim_ascii_start();
    let has = |words: &[u8]| front.windows(words.len()).any(|some| some.eq_ignore_ascii_case(words));
    let begins = |words: &[u8]| front.get(..words.len()).is_some_and(|some| some.eq_ignore_ascii_case(words));
    Some(match () {
        _ if begins(b"$MeshFormat") || begins(b"$Comments") => gmsh::read,
        _ if begins(b"# vtk DataFile") => vtk::read,
        _ if begins(b"<") && (has(b"<VTKFile") || ["vtu", "vtp"].contains(&extension)) => vtu::read,
        _ if begins(b"ply\n") || begins(b"ply\r") => ply::read,
        _ if begins(b"solid") && has(b"facet normal") => stl::read,
        _ if begins(b"(0 \"") || (begins(b"(") && extension == "msh") => {
            |_, _| Err("it is a mesh of ANSYS Fluent, not of Gmsh; export it as VTK or STL".into())
        }
        _ => return None,
    })
}

/// The reader for a file whose name says that it is a mesh. It tells what is wrong with one that does not begin like it.
pub(super) fn reader_by_name(extension: &str) -> Option<Reader> {
    Some(match extension {
        "msh" => gmsh::read,
        "vtk" => vtk::read,
        "vtu" | "vtp" => vtu::read,
        "ply" => ply::read,
        "stl" => stl::read,
        _ => return None,
    })
}

impl Mesh {
    /// Books the memory for so many vertices.
    fn expect_vertices(&mut self, count: usize, budget: &Budget) -> Parsed<()> {
        budget.spend(count, size_of::<[f64; 3]>()).map(|()| self.vertices.reserve(count))
    }

    /// Books that for so many elements, with so many nodes in all. Lists that grow take up to twice their length.
    fn expect_elements(count: usize, nodes: usize, budget: &Budget) -> Parsed<()> {
        budget.spend(count.saturating_mul(2).saturating_add(nodes), 2 * size_of::<usize>())
    }

    /// Points are left out.
    fn push(&mut self, Shape { dimension, corners }: Shape, nodes: &[usize]) {
        if let Some(elements) = self.elements.get_mut(dimension.wrapping_sub(1)) {
            elements.nodes.extend_from_slice(nodes);
            elements.ends.push((elements.nodes.len(), corners));
        }
    }

    fn push_polygon(&mut self, corners: &[usize]) {
        self.push(Shape { dimension: 2, corners: corners.len() }, corners);
    }

    fn push_line(&mut self, nodes: &[usize]) {
        nodes.windows(2).for_each(|ends| self.push(Shape { dimension: 1, corners: 2 }, ends));
    }

    fn push_strip(&mut self, nodes: &[usize]) {
        nodes.windows(3).for_each(|triangle| self.push_polygon(triangle));
    }

    /// Refuses elements without vertices, or with one that is not there.
    fn checked(self) -> Parsed<Self> {
        for (elements, name) in self.elements.iter().zip(["line", "face", "cell"]) {
            let is_bad =
                |[nodes, _]: [&[usize]; 2]| nodes.is_empty() || nodes.iter().any(|&node| node >= self.vertices.len());
            if let Some(number) = elements.iter().position(is_bad) {
                return Err(format!("{name} {number} (counted from 0) names a vertex that is not there"));
            }
        }
        Ok(self)
    }

    /// The dimension of the elements that count as faces: those of a surface, or else the highest.
    fn dimension(&self) -> usize {
        [2, 3, 1].into_iter().find(|&dimension| !self.elements[dimension - 1].ends.is_empty()).unwrap_or(2)
    }

    fn faces(&self) -> &Elements {
        &self.elements[self.dimension() - 1]
    }

    fn mean(&self, nodes: &[usize]) -> [f64; 3] {
        [0, 1, 2].map(|axis| nodes.iter().map(|&node| self.vertices[node][axis]).sum::<f64>() / nodes.len() as f64)
    }

    /// The midpoints of the sides of the faces, in the order in which they first appear.
    fn edges(&self, budget: &Budget) -> Parsed<Vec<[f64; 3]>> {
        demand!(self.dimension() < 3, "it has only volume elements, and edges are those of a surface");
        budget.spend(self.faces().nodes.len(), 64)?;
        let (mut seen, mut midpoints) = (HashSet::new(), Vec::new());
        for [_, corners] in self.faces().iter() {
            let sides = corners.iter().zip(corners.iter().cycle().skip(1)).map(|(&a, &b)| [a.min(b), a.max(b)]);
            midpoints
                .extend(sides.filter(|&side| side[0] != side[1] && seen.insert(side)).map(|side| self.mean(&side)));
        }
        Ok(midpoints)
    }

    pub fn has_faces(&self) -> bool {
        !self.faces().ends.is_empty()
    }

    /// The places that are asked for, or else the vertices or the faces, whichever are `size` in number.
    pub fn places(self, asked: Option<PointsAt>, size: Option<usize>, budget: &Budget) -> Parsed<Places> {
        let (vertices, faces) = (self.vertices.len(), self.faces().ends.len());
        let has = format!("it has {vertices} vertices and {faces} faces");
        let at = match (asked, size) {
            (Some(at), _) => at,
            (_, Some(size)) if size == vertices => PointsAt::Vertices,
            (_, Some(size)) if size == faces => PointsAt::Faces,
            (_, Some(size)) => {
                let fits = self.checked().and_then(|mesh| mesh.edges(budget)).is_ok_and(|edges| edges.len() == size);
                let hint =
                    fits.then(|| format!(". It has so many edges; for those, give {}", POINTS_AT.set_to("edges")));
                return Err(format!("{has}, but the matrix has size {size}{}", hint.unwrap_or_default()));
            }
            _ if faces == 0 => PointsAt::Vertices,
            _ => return Err(format!("{has}; say with {POINTS_AT} which carry the unknowns")),
        };
        let doubt = (asked.is_none() && vertices == faces)
            .then(|| format!("{has}, and the vertices are taken; choose with {POINTS_AT}"));
        if at == PointsAt::Vertices {
            return Ok(Places { points: self.vertices, name: "vertices", doubt });
        }
        demand!(faces > 0, "it has {vertices} vertices, but no faces or edges");
        let mesh = self.checked()?;
        budget.spend(faces, size_of::<[f64; 3]>())?;
        let (points, name) = match at {
            PointsAt::Edges => (mesh.edges(budget)?, "edges' midpoints"),
            _ => (
                mesh.faces().iter().map(|[nodes, _]| mesh.mean(nodes)).collect(),
                ["lines' centres", "faces' centres", "volume elements' centres"][mesh.dimension() - 1],
            ),
        };
        Ok(Places { points, name, doubt })
    }
}
