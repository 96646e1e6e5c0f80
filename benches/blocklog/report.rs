//! The table and the chart.

use std::fmt::{self, Write};

use crate::measure::Rounds;

pub const HEADING: &str = "| Workload | Baseline | blocklog | Ratio | Target | Tenfold | Peak MiB |\n|---|---|---|---|---|---|---|";

/// On the ratio to the baseline, or with no baseline on the figure itself.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

pub struct Row {
    pub name: String,
    unit: &'static str,
    baseline: Rounds,
    own: Rounds,
    ratio: Rounds,
    target: Target,
    peak_mib: f64,
    /// The figure and the peak memory at ten times the size.
    tenfold: Option<(f64, f64)>,
}

impl Row {
    pub fn new(
        name: impl Into<String>,
        unit: &'static str,
        target: Target,
        rounds: impl IntoIterator<Item = (Option<f64>, f64)>,
        peak_mib: f64,
    ) -> Self {
        let rounds: Vec<_> = rounds.into_iter().collect();
        Self {
            name: name.into(),
            unit,
            baseline: rounds.iter().filter_map(|(baseline, _)| *baseline).collect(),
            own: rounds.iter().map(|(_, own)| *own).collect(),
            ratio: rounds.iter().filter_map(|(baseline, own)| Some(own / (*baseline)?)).collect(),
            target,
            peak_mib,
            tenfold: None,
        }
    }

    pub fn scaled(&mut self, tenfold: &Self) {
        self.tenfold = Some((tenfold.own.median(), tenfold.peak_mib));
    }

    fn judged(&self) -> &Rounds {
        if self.ratio.is_empty() { &self.own } else { &self.ratio }
    }

    /// Above 1 beats the target.
    fn margin(&self, value: f64) -> Option<f64> {
        match self.target {
            Target::AtLeast(target) => Some(value / target),
            Target::AtMost(target) => Some(target / value),
            Target::None => None,
        }
    }
}

/// Three significant digits.
fn figure(value: f64) -> String {
    if value == 0.0 {
        return "0".to_owned();
    }
    let digits = value.log10().floor().clamp(-4.0, 9.0) as i32;
    let step = 10f64.powi(digits - 2);
    format!("{:.*}", (2 - digits).max(0) as usize, (value / step).round() * step)
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |value| format!("{} {}", figure(value), self.unit);
        let (baseline, own, ratio) = if self.ratio.is_empty() {
            let range = format!("({} to {})", figure(self.own.min()), figure(self.own.max()));
            (String::new(), format!("{} {range}", shown(self.own.median())), String::new())
        } else {
            (shown(self.baseline.median()), shown(self.own.median()), self.ratio.to_string())
        };
        let verdict =
            if self.margin(self.judged().median()) >= Some(1.0) { "met" } else { "**missed**" };
        let target = match self.target {
            Target::AtLeast(target) => format!("≥ {target}, {verdict}"),
            Target::AtMost(target) => format!("≤ {target}, {verdict}"),
            Target::None => String::new(),
        };
        let tenfold = self.tenfold.map(|(value, _)| shown(value)).unwrap_or_default();
        let peak = self.tenfold.map(|(_, peak)| format!(", {peak:.0}")).unwrap_or_default();
        write!(
            f,
            "| {} | {baseline} | {own} | {ratio} | {target} | {tenfold} | {:.0}{peak} |",
            self.name, self.peak_mib
        )
    }
}

/// Each result against its target, on a logarithmic scale, with the range of its rounds.
pub fn chart(rows: &[Row]) -> String {
    let rows: Vec<_> = rows.iter().filter(|row| row.margin(1.0).is_some()).collect();
    let height = 70 + 22 * rows.len();
    let x = |margin: f64| 560.0 + 80.0 * margin.log2().clamp(-2.0, 3.0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='830' height='{height}' font-family='sans-serif' font-size='12'>\n\
         <title>Each result as a multiple of its target</title><rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='560' y='18' text-anchor='middle'>Result as a multiple of its target. Further right is better</text>\n"
    );
    for margin in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0] {
        let x = x(margin);
        let colour = if margin == 1.0 { "#333" } else { "#ddd" };
        let _ = writeln!(
            svg,
            "<path d='M{x} 44V{}' stroke='{colour}'/><text x='{x}' y='38' text-anchor='middle'>{margin}×</text>",
            height - 14
        );
    }
    for (row, y) in rows.iter().zip((60..).step_by(22)) {
        let judged = row.judged();
        let [low, middle, high] = [judged.min(), judged.median(), judged.max()]
            .map(|it| x(row.margin(it).unwrap_or(1.0)));
        let colour = if middle >= x(1.0) { "#0b8465" } else { "#cf3350" };
        let _ = writeln!(
            svg,
            "<text x='385' y='{}' text-anchor='end'>{}</text><path d='M{low:.0} {y}H{high:.0}' stroke='{colour}' stroke-width='2'/>\
             <circle cx='{middle:.0}' cy='{y}' r='5' fill='{colour}'/>",
            y + 4,
            row.name
        );
    }
    svg + "</svg>\n"
}
