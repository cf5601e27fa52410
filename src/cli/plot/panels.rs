//! The paper's four panels against N.

use std::collections::BTreeMap;

use plotters::prelude::*;

use super::canvas::{Area, Drawn, FONT, plain};
use crate::Report;

pub(super) const SIZE: (u32, u32) = (1000, 800);
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLORS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// A quantity of a report, with its name in the legend if a panel has several.
type Quantity = (&'static str, fn(&Report) -> Option<f64>);

struct Curve {
    points: Vec<(f64, f64)>,
    color: RGBColor,
    /// The second quantity of a panel is dashed.
    dashed: bool,
}

/// Reports with the same label lie on one curve.
fn label(report: &Report) -> String {
    let target =
        report.tolerance.map_or(format!("r = {}", report.max_rank), |tolerance| format!("tolerance {tolerance:e}"));
    let problem = plain(report.problem.as_deref().unwrap_or("operator"));
    format!("{problem}, {target}, {} x {} cores", report.processes, report.threads)
}

pub(super) fn draw(area: &Area<'_>, reports: &[Report]) -> Drawn {
    let mut groups = BTreeMap::<String, Vec<&Report>>::new();
    reports.iter().for_each(|report| groups.entry(label(report)).or_default().push(report));
    groups.values_mut().for_each(|group| group.sort_by_key(|report| report.size));
    let (legend, rest) = area.split_vertically(16 + 22 * groups.len().div_ceil(3).min(8) as i32);
    for (number, (label, color)) in groups.keys().zip(COLORS.iter().cycle()).enumerate() {
        let (x, y) = (40 + 320 * (number % 3) as i32, 20 + 22 * (number / 3) as i32);
        legend.draw(&Circle::new((x, y), 6, color.filled()))?;
        legend.draw_text(label, &(FONT, 18).into_text_style(&legend), (x + 14, y - 7))?;
    }

    fn seconds(report: &Report, phases: &[&str]) -> Option<f64> {
        phases.iter().filter_map(|phase| report.seconds.get(*phase).copied()).reduce(|a, b| a + b)
    }
    let panels: [(&str, &[Quantity]); 4] = [
        (
            "Compression (s)",
            &[
                ("with products", |r| seconds(r, &["compress", "random", "operator"])),
                ("without", |r| seconds(r, &["compress", "random"])),
            ],
        ),
        ("Apply to one vector (s)", &[("", |r| seconds(r, &["apply"]))]),
        ("Relative error", &[("measured", |r| r.relative_error), ("residual", |r| Some(r.residual))]),
        ("Floats per unknown", &[("", |r| Some(r.floats_per_unknown))]),
    ];
    let sizes = reports.iter().map(|report| report.size as f64);
    let sizes = sizes.clone().fold(f64::INFINITY, f64::min) / 1.5..sizes.fold(0.0, f64::max) * 1.5;
    for (number, ((title, quantities), area)) in panels.into_iter().zip(rest.split_evenly((2, 2))).enumerate() {
        let mut curves = Vec::new();
        for (group, &color) in groups.values().zip(COLORS.iter().cycle()) {
            for (turn, (_, value)) in quantities.iter().enumerate() {
                let points = group.iter().filter_map(|report| {
                    Some((report.size as f64, value(report).filter(|value| (1e-100..1e100).contains(value))?))
                });
                curves.push(Curve { points: points.collect(), color, dashed: turn > 0 });
            }
        }
        let title = match quantities {
            [solid, dashed] => format!("{title}: {}, and {} (dashed)", solid.0, dashed.0),
            _ if curves.iter().all(|curve| curve.points.is_empty()) => format!("{title}: needs --check"),
            _ => title.into(),
        };
        panel(&area, &title, sizes.clone(), curves, number < 3)?;
    }
    Ok(())
}

/// Draws on linear axes, after taking logarithms, so that one chart type serves all panels.
fn panel(
    area: &Area<'_>,
    title: &str,
    sizes: std::ops::Range<f64>,
    mut curves: Vec<Curve>,
    logarithmic: bool,
) -> Drawn {
    let points = curves.iter_mut().flat_map(|curve| &mut curve.points);
    points.for_each(|(x, y)| (*x, *y) = (x.log10(), if logarithmic { y.log10() } else { *y }));
    let values = || curves.iter().flat_map(|curve| &curve.points).map(|point| point.1);
    let (low, high) = (values().reduce(f64::min).unwrap_or(0.0), values().reduce(f64::max).unwrap_or(0.0));
    let heights = if logarithmic { low.floor()..high.floor() + 1.0 } else { 0.0..1.15 * high.max(1.0) };
    let sizes = sizes.start.log10().floor()..sizes.end.log10().max(sizes.start.log10().floor() + 1.0);
    let decades = |range: &std::ops::Range<f64>| ((range.end - range.start) as usize + 1).min(12);
    let (x_labels, y_labels) = (decades(&sizes), if logarithmic { decades(&heights) } else { 8 });
    let mut frame = ChartBuilder::on(area);
    frame.caption(title, (FONT, 18)).margin(14).x_label_area_size(42).y_label_area_size(56);
    let mut chart = frame.build_cartesian_2d(sizes, heights)?;
    let power = |exponent: &f64| {
        if (exponent - exponent.round()).abs() < 1e-9 { format!("1e{}", exponent.round() + 0.0) } else { String::new() }
    };
    let height = |value: &f64| if logarithmic { power(value) } else { format!("{value:.0}") };
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("N").x_labels(x_labels).x_label_formatter(&power);
    mesh.y_labels(y_labels).y_label_formatter(&height);
    mesh.label_style((FONT, 16)).max_light_lines(0).draw()?;
    for Curve { points, color, dashed } in &curves {
        if *dashed {
            chart.draw_series(DashedLineSeries::new(points.iter().copied(), 5, 4, color.stroke_width(2)))?;
        } else {
            chart.draw_series(LineSeries::new(points.iter().copied(), color.stroke_width(2)))?;
        }
        let marker = if *dashed { color.stroke_width(1) } else { color.filled() };
        chart.draw_series(points.iter().map(|&point| Circle::new(point, 3, marker)))?;
    }
    Ok(())
}
