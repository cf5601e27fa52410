//! Which places of a mesh carry the unknowns.

use std::str::FromStr;

use crate::prelude::*;

/// The program's choices in a file of points.
pub const POINT_COLUMNS: Name = Name("point_columns");
pub const POINTS_AT: Name = Name("points_at");

/// The places of a mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum PointsAt {
    /// All its nodes, in the order of the file
    Vertices,
    /// The mean of the nodes of each surface element, in the order of the file
    Faces,
    /// The midpoints of their sides, in the order in which they first appear
    Edges,
}

impl FromStr for PointsAt {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let any_case = true;
        clap::ValueEnum::from_str(name.trim(), any_case)
            .map_err(|_| bad_input!("{POINTS_AT} is \"{name:.40}\"; it must be vertices, faces or edges."))
    }
}

impl TryFrom<String> for PointsAt {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}
