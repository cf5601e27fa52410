//! What all pictures are drawn on.

use plotters::prelude::*;

use crate::prelude::*;

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;
pub(super) type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

pub(super) const FONT: &str = "sans-serif";

/// A user's text without the characters that XML cannot hold. The backend escapes the others.
pub(super) fn plain(text: &str) -> String {
    text.chars().filter(|&mark| !mark.is_control() && !matches!(mark, '\u{fffe}' | '\u{ffff}')).take(60).collect()
}

pub(super) fn render(size: (u32, u32), draw: impl FnOnce(&Area<'_>) -> Drawn) -> Result<String> {
    let mut picture = String::new();
    let area = SVGBackend::with_string(&mut picture, size).into_drawing_area();
    let drawn = area.fill(&WHITE).and_then(|()| draw(&area)).and_then(|()| area.present());
    drawn.map_err(|cause| Error::Io(format!("drawing failed: {cause}.")))?;
    drop(area);
    Ok(picture)
}
