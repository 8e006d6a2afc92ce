//! Line and bar charts as one SVG image. Their text is only our own names and numbers.
//!
//! `plotters` draws a legend for each chart, from that chart's series. Here a grid of panels shares one legend.

use std::fmt::{self, Formatter};

/// Okabe and Ito's colours, which colour-blind readers can tell apart. Later series are dashed.
const COLOURS: [&str; 7] = ["#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const PANEL: (f64, f64) = (270.0, 215.0);
/// Where the axes' box lies in a panel, and its size.
const INSET: (f64, f64) = (50.0, 26.0);
const BOX: (f64, f64) = (205.0, 148.0);
const LEGEND_ENTRY: (f64, f64) = (165.0, 18.0);

/// A grid of panels under one title and one legend. It displays as SVG.
pub struct Figure {
    pub title: String,
    /// The name of each series, which every panel has in this order.
    pub legend: Vec<String>,
    pub rows: Vec<Vec<Panel>>,
}

pub struct Panel {
    pub title: String,
    pub marks: Marks,
    /// A level to draw across the panel.
    pub reference: Option<f64>,
}

/// What a panel draws.
pub enum Marks {
    /// The name of the x axis, and each series' points.
    Lines(&'static str, Vec<Vec<(f64, f64)>>),
    Bars(Vec<f64>),
}

/// An axis with round ticks.
struct Scale {
    low: f64,
    high: f64,
    step: f64,
}

impl Scale {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let finite = values.filter(|value| value.is_finite());
        let (low, high) = finite.fold((f64::MAX, f64::MIN), |(low, high), at| (low.min(at), high.max(at)));
        let (low, high) =
            if low > high { (0.0, 1.0) } else { (low, if high - low < 1e-9 { low + 1.0 } else { high }) };
        let decade = libm::exp10(libm::log10((high - low) / 5.0).floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * decade * 5.0 >= high - low).unwrap_or(10.0)
            * decade;
        Self { low: (low / step + 1e-9).floor() * step, high: (high / step - 1e-9).ceil() * step, step }
    }

    fn share(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let places = (-libm::log10(self.step) - 1e-9).ceil().max(0.0) as usize;
        let values = (0..=((self.high - self.low) / self.step).round() as u32)
            .map(|i| self.low + f64::from(i) * self.step);
        values.map(move |value| (value, format!("{value:.places$}")))
    }
}

fn stroke(series: usize) -> String {
    let dashes = if series < COLOURS.len() { "none" } else { "5 3" };
    format!(
        r#"fill="none" stroke="{}" stroke-width="1.7" stroke-dasharray="{dashes}""#,
        COLOURS[series % COLOURS.len()]
    )
}

fn text(f: &mut Formatter<'_>, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let width = PANEL.0 * self.rows.iter().map(Vec::len).fold(2, usize::max) as f64;
        let across = ((width - 20.0) / LEGEND_ENTRY.0) as usize;
        let top = 36.0 + LEGEND_ENTRY.1 * self.legend.len().div_ceil(across) as f64;
        let height = top + PANEL.1 * self.rows.len() as f64;
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11" role="img">"#
        )?;
        writeln!(f, r#"<title>{}</title><rect width="100%" height="100%" fill="white"/>"#, self.title)?;
        writeln!(f, r#"<text x="12" y="20" font-size="13" font-weight="bold">{}</text>"#, self.title)?;
        for (series, name) in self.legend.iter().enumerate() {
            let x = 12.0 + LEGEND_ENTRY.0 * (series % across) as f64;
            let y = 38.0 + LEGEND_ENTRY.1 * (series / across) as f64;
            writeln!(f, r#"<path d="M{x} {y}h22" {}/>"#, stroke(series))?;
            text(f, (x + 27.0, y + 4.0), "start", name)?;
        }
        for (row, panels) in self.rows.iter().enumerate() {
            for (column, panel) in panels.iter().enumerate() {
                let (x, y) = (PANEL.0 * column as f64 + INSET.0, top + PANEL.1 * row as f64 + INSET.1);
                writeln!(f, "<g transform=\"translate({x} {y})\">\n{panel}</g>")?;
            }
        }
        writeln!(f, "</svg>")
    }
}

impl fmt::Display for Panel {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let heights = match &self.marks {
            Marks::Lines(_, series) => series.iter().flatten().map(|point| point.1).collect(),
            Marks::Bars(heights) => heights.clone(),
        };
        let up = Scale::covering(heights.into_iter().chain(self.reference).chain([0.0]));
        let y = |value: f64| BOX.1 * (1.0 - up.share(value));
        text(f, (BOX.0 / 2.0, -9.0), "middle", &self.title)?;
        for (value, label) in up.ticks() {
            writeln!(f, r##"<path d="M0 {:.1}h{}" stroke="#e2e2e2"/>"##, y(value), BOX.0)?;
            text(f, (-5.0, y(value) + 4.0), "end", &label)?;
        }
        match &self.marks {
            Marks::Lines(axis, series) => {
                let along = Scale::covering(series.iter().flatten().map(|point| point.0));
                let x = |value: f64| BOX.0 * along.share(value);
                along
                    .ticks()
                    .try_for_each(|(value, label)| text(f, (x(value), BOX.1 + 15.0), "middle", &label))?;
                text(f, (BOX.0 / 2.0, BOX.1 + 29.0), "middle", axis)?;
                for (number, points) in series.iter().enumerate() {
                    let finite = points.iter().filter(|point| point.1.is_finite());
                    let points: String = finite.map(|&(a, b)| format!("{:.1},{:.1} ", x(a), y(b))).collect();
                    writeln!(f, r#"<polyline points="{}" {}/>"#, points.trim_end(), stroke(number))?;
                }
            }
            Marks::Bars(heights) => {
                let pitch = BOX.0 / heights.len() as f64;
                for (number, &height) in heights.iter().enumerate().filter(|(_, height)| height.is_finite()) {
                    let (left, width, colour) =
                        (pitch * (number as f64 + 0.15), pitch * 0.7, COLOURS[number % COLOURS.len()]);
                    let opacity = if number < COLOURS.len() { 1.0 } else { 0.25 };
                    let outline = format!("M{left:.1} {}V{:.1}h{width:.1}V{}", BOX.1, y(height), BOX.1);
                    writeln!(
                        f,
                        r#"<path d="{outline}z" fill="{colour}" opacity="{opacity}"/><path d="{outline}" {}/>"#,
                        stroke(number)
                    )?;
                }
            }
        }
        self.reference.iter().try_for_each(|&level| {
            writeln!(f, r##"<path d="M0 {:.1}h{}" stroke="#777" stroke-dasharray="2 3"/>"##, y(level), BOX.0)
        })
    }
}
