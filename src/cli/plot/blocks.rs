//! A matrix's blocks, with their ranks.

use std::collections::BTreeMap;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::canvas::{Area, Drawn, FONT};
use crate::Report;
use crate::matrix::Hbs;
use crate::prelude::*;
use crate::storage::Header;

pub(super) const SIZE: (u32, u32) = (800, 880);
const SIDE: f64 = 768.0;
const CORNER: (f64, f64) = (16.0, 68.0);
/// Blocks below this level are too small for their labels.
const LEVELS: u32 = 5;
const DIAGONAL: RGBColor = RGBColor(230, 130, 110);

/// The row and column ranks of the nodes that are drawn, by their numbers. Collective.
pub(super) fn top_nodes<T: Scalar>(matrix: &Hbs<T>) -> BTreeMap<usize, (usize, usize)> {
    let own = matrix.partition.nodes().zip(matrix.nodes.iter()).filter(|(node, _)| node.level <= LEVELS);
    let own: Vec<_> = own.map(|(node, factors)| (node.id, (factors.shape.row_rank, factors.shape.col_rank))).collect();
    matrix.comm().gather(own).into_iter().flatten().collect()
}

pub(super) fn draw(area: &Area<'_>, name: &str, header: &Header, ranks: &BTreeMap<usize, (usize, usize)>) -> Drawn {
    let (report, tree) = (&header.report, header.tree);
    let centred = |size: f64, color: &'static RGBColor| {
        (FONT, size).into_font().color(color).pos(Pos::new(HPos::Center, VPos::Center))
    };
    area.draw_text(name, &centred(22.0, &BLACK), (400, 20))?;
    let Report { size, levels, max_rank, floats_per_unknown: floats, .. } = report;
    let facts = format!("N = {size}, {levels} levels, largest rank {max_rank}, {floats:.1} floats per unknown");
    area.draw_text(&facts, &centred(17.0, &BLACK), (400, 48))?;
    let diagonal =
        if tree.depth() > LEVELS { format!("split for {} more levels", tree.depth() - LEVELS) } else { "dense".into() };
    let legend = format!("Blue blocks have the rank shown. Red blocks are {diagonal}.");
    area.draw_text(&legend, &centred(17.0, &BLACK), (400, 858))?;

    let at = |row: usize, col: usize| {
        let along = |start: f64, index: usize| (start + SIDE * index as f64 / tree.size() as f64) as i32;
        (along(CORNER.0, col), along(CORNER.1, row))
    };
    let block = |rows: &Node, cols: &Node, color: RGBColor| {
        let corners = [at(rows.start, cols.start), at(rows.range().end, cols.range().end)];
        area.draw(&Rectangle::new(corners, color.filled()))?;
        area.draw(&Rectangle::new(corners, WHITE.stroke_width(1))).map(|()| corners)
    };
    let mut pending = vec![tree.root()];
    while let Some(node) = pending.pop() {
        if node.is_leaf() || node.level == LEVELS {
            block(&node, &node, DIAGONAL)?;
            continue;
        }
        let [left, right] = node.children();
        for (rows, cols) in [(left, right), (right, left)].into_iter().filter(|_| right.len > 0) {
            let rank = ranks[&rows.id].0.min(ranks[&cols.id].1);
            let depth = rank as f64 / report.max_rank.max(1) as f64;
            let shade = |light: f64, dark: f64| (light + (dark - light) * depth) as u8;
            let [from, to] =
                block(&rows, &cols, RGBColor(shade(228.0, 40.0), shade(238.0, 100.0), shade(250.0, 180.0)))?;
            let label = centred((f64::from(to.0 - from.0) / 2.0).min(36.0), if depth > 0.6 { &WHITE } else { &BLACK });
            area.draw_text(&rank.to_string(), &label, ((from.0 + to.0) / 2, (from.1 + to.1) / 2))?;
        }
        pending.extend([left, right]);
    }
    Ok(())
}
