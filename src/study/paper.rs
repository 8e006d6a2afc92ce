//! The paper's simulations.

use statrs::statistics::{Data, OrderStatistics};

use super::method::{Contender, Method, name_of};
use super::pattern::{PERIOD, oracle_clfdr};
use super::plot::{Figure, Marks, Panel};
use super::scenario::{Effect, Scenario, SimulatedStream};
use super::table::{ResultTable, fixed};
use super::trial::{Rates, StudyFindings, StudySetup};
use crate::stats::{TestSettings, normal};

const CHECKPOINTS: [usize; 8] = [1500, 2000, 2500, 3000, 3500, 4000, 4500, 5000];
/// The events that estimators learn from before testing begins: the paper's burn-in.
pub const HISTORY: u32 = 500;

/// One scenario at one effect: for each contender, its rates at each checkpoint.
struct ScenarioRates {
    scenario: Scenario,
    mu: f64,
    rates: Vec<Vec<Rates>>,
}

impl ScenarioRates {
    fn worst(&self, who: usize) -> &Rates {
        self.rates[who].iter().max_by(|a, b| a.fdr.total_cmp(&b.fdr)).expect("there are checkpoints")
    }

    fn power(&self, who: usize) -> f64 {
        self.rates[who][CHECKPOINTS.len() - 1].power
    }
}

/// The streams of a study: each scenario at each effect.
pub struct Design<'a> {
    pub scenarios: &'a [Scenario],
    pub mus: &'a [f64],
    pub history: u32,
    /// The methods get two-sided p-values in place of z-values.
    pub p_values: bool,
    /// The correlation between the noise of one event and the next.
    pub correlation: f64,
}

/// Section 4.2: the FDR and missed discoveries over time.
pub fn patterns(bench: &StudySetup<'_>, contenders: &[Contender], design: &Design<'_>) -> StudyFindings {
    let Design { scenarios, mus, history, p_values, correlation } = *design;
    let share = 1.0 / (scenarios.len() * mus.len()) as f64;
    let run = |(scenario, mu): (Scenario, f64)| {
        let draw = |random: &mut _| {
            let sample = SimulatedStream::draw_correlated(
                |t| scenario.at(t, mu),
                history as usize,
                PERIOD,
                correlation,
                random,
            );
            if p_values { sample.without_signs() } else { sample }
        };
        let rates =
            bench.race((&format!("{} {mu}", name_of(&scenario)), share), contenders, &CHECKPOINTS, draw);
        ScenarioRates { scenario, mu, rates }
    };
    let cells: Vec<ScenarioRates> =
        scenarios.iter().flat_map(|&scenario| mus.iter().map(move |&mu| (scenario, mu))).map(run).collect();

    let title = format!("{} runs at alpha {}", bench.runs, bench.test.alpha);
    let mut data = ResultTable::new("", "pattern,mu,method,t,fdr,fdr_se,mdr,fwer");
    let mut each = ResultTable::new(
        format!(
            "The highest FDR from t = 1500 to 5000, and the power and familywise error rate at 5000: {title}"
        ),
        "pattern,mu,method,fdr,fdr_se,power,fwer",
    );
    for cell in &cells {
        let (pattern, mu) = (name_of(&cell.scenario), cell.mu);
        for (who, Contender { name, .. }) in contenders.iter().enumerate() {
            for (t, Rates { fdr, fdr_error, power, fwer }) in CHECKPOINTS.iter().zip(&cell.rates[who]) {
                data.push(&[
                    &pattern,
                    &mu,
                    name,
                    t,
                    &fixed(*fdr, 5),
                    &fixed(*fdr_error, 5),
                    &fixed(1.0 - power, 5),
                    &fixed(*fwer, 5),
                ]);
            }
            let Rates { fdr, fdr_error, .. } = *cell.worst(who);
            each.push(&[
                &pattern,
                &mu,
                name,
                &fixed(fdr, 4),
                &fixed(fdr_error, 4),
                &fixed(cell.power(who), 3),
                &fixed(cell.rates[who][CHECKPOINTS.len() - 1].fwer, 3),
            ]);
        }
    }
    let figure = Figure {
        title: format!("False and missed discoveries: {title}"),
        legend: names(contenders),
        rows: panels(&cells.chunks(mus.len()).collect::<Vec<_>>(), bench.test.alpha),
    };
    StudyFindings { tables: vec![each, summary(&cells, contenders, bench.test.alpha)], data, figure }
}

fn summary(cells: &[ScenarioRates], contenders: &[Contender], alpha: f64) -> ResultTable {
    let mut table = ResultTable::new(
        format!(
            "Over {} cell(s). cells_over counts those with an FDR two standard errors past alpha",
            cells.len()
        ),
        "method,highest_fdr,cells_over,mean_power,mean_of_oracle,least_of_oracle",
    );
    let oracle = contenders.iter().position(|contender| contender.method == Method::Oracle);
    let mean = |of: &dyn Fn(&ScenarioRates) -> f64| cells.iter().map(of).sum::<f64>() / cells.len() as f64;
    for (who, contender) in contenders.iter().enumerate() {
        let is_over =
            |cell: &&ScenarioRates| cell.rates[who].iter().any(|at| at.fdr > alpha + 2.0 * at.fdr_error);
        let of_oracle =
            |cell: &ScenarioRates| oracle.map_or(f64::NAN, |oracle| cell.power(who) / cell.power(oracle));
        table.push(&[
            &contender.name,
            &fixed(cells.iter().map(|cell| cell.worst(who).fdr).fold(0.0, f64::max), 4),
            &cells.iter().filter(is_over).count(),
            &fixed(mean(&|cell| cell.power(who)), 3),
            &fixed(mean(&of_oracle), 3),
            &fixed(cells.iter().map(of_oracle).fold(f64::NAN, f64::min), 3),
        ]);
    }
    table
}

/// For each scenario, the FDR above the missed share: against the effect, or against time if there is one effect.
fn panels(scenarios: &[&[ScenarioRates]], alpha: f64) -> Vec<Vec<Panel>> {
    let panel = |cells: &[ScenarioRates], is_fdr: bool| {
        let height = |rates: &Rates| if is_fdr { rates.fdr } else { 1.0 - rates.power };
        let everyone = 0..cells[0].rates.len();
        let (what, marks) = if let [cell] = cells {
            let line = |who: usize| {
                CHECKPOINTS.iter().zip(&cell.rates[who]).map(|(&t, at)| (t as f64, height(at))).collect()
            };
            (if is_fdr { "FDR" } else { "missed" }, Marks::Lines("t", everyone.map(line).collect()))
        } else {
            let height =
                |cell: &ScenarioRates, who| if is_fdr { cell.worst(who).fdr } else { 1.0 - cell.power(who) };
            let line = |who| cells.iter().map(|cell| (cell.mu, height(cell, who))).collect();
            (
                if is_fdr { "highest FDR" } else { "missed by t = 5000" },
                Marks::Lines("mu", everyone.map(line).collect()),
            )
        };
        Panel {
            title: format!("{}: {what}", name_of(&cells[0].scenario)),
            marks,
            reference: is_fdr.then_some(alpha),
        }
    };
    if let [cells] = scenarios {
        return vec![vec![panel(cells, true), panel(cells, false)]];
    }
    let rows = |four: &[&[ScenarioRates]]| {
        [true, false].map(|is_fdr| four.iter().map(|cells| panel(cells, is_fdr)).collect())
    };
    scenarios.chunks(4).flat_map(rows).collect()
}

/// Section 4.3: the block pattern with and without the barrier, under the paper's rule with no ceiling.
pub fn barrier(bench: &StudySetup<'_>, mus: &[f64]) -> StudyFindings {
    let contender = |method, barrier: bool| {
        let mut contender =
            Contender::new(method, &TestSettings { barrier, max_clfdr: 1.0, ..bench.test.clone() }, HISTORY);
        contender.name += if barrier { "" } else { "-no-barrier" };
        contender
    };
    let pairs = [Method::Oracle, Method::Adaptive, Method::Paper]
        .map(|method| [true, false].map(|on| contender(method, on)));
    let design =
        Design { scenarios: &[Scenario::Block], mus, history: HISTORY, p_values: false, correlation: 0.0 };
    patterns(bench, pairs.as_flattened(), &design)
}

/// Section 2.3: the Clfdr against weighted p-values, offline and with the model known.
pub fn weights(bench: &StudySetup<'_>) -> StudyFindings {
    let contenders = Contender::all(&[Method::Clfdr, Method::Gap, Method::Sabha, Method::Bh], bench.test, 0);
    let title =
        format!("The Clfdr against weighted p-values: {} runs at alpha {}", bench.runs, bench.test.alpha);
    let mut table = ResultTable::new(&title, "mu,block_rate,method,fdr,fdr_se,power");
    let effects: Vec<_> = (0..=8).map(|step| (2.0 + f64::from(step) / 4.0, 0.5)).collect();
    let block_rates: Vec<_> = (2..=9).map(|tenths| (2.5, f64::from(tenths) / 10.0)).collect();
    let share = 1.0 / (effects.len() + block_rates.len()) as f64;
    let mut sweep = |axis: &'static str, cells: Vec<(f64, f64)>| {
        let mut lines = [(); 2].map(|()| vec![Vec::new(); contenders.len()]);
        for (mu, block_rate) in cells {
            let at = |t| {
                let in_block = matches!(t, 1001..=1150 | 2001..=2150 | 3001..=3100 | 4001..=4150);
                (if in_block { block_rate } else { 0.01 }, Effect::Fixed(mu))
            };
            let draw = |random: &mut _| SimulatedStream::draw(at, 0, PERIOD, random);
            let rates =
                bench.race((&format!("{mu} {block_rate}"), share), &contenders, &[PERIOD as usize], draw);
            for (who, Rates { fdr, fdr_error, power, .. }) in rates.into_iter().flatten().enumerate() {
                table.push(&[
                    &mu,
                    &block_rate,
                    &contenders[who].name,
                    &fixed(fdr, 4),
                    &fixed(fdr_error, 4),
                    &fixed(power, 3),
                ]);
                let x = if axis == "mu" { mu } else { block_rate };
                lines[0][who].push((x, fdr));
                lines[1][who].push((x, power));
            }
        }
        let [fdr, power] = lines.map(|lines| Marks::Lines(axis, lines));
        vec![
            Panel { title: "FDR".into(), marks: fdr, reference: Some(bench.test.alpha) },
            Panel { title: "power".into(), marks: power, reference: None },
        ]
    };
    let rows = vec![sweep("mu", effects), sweep("signal rate in the blocks", block_rates)];
    StudyFindings {
        tables: vec![table.clone()],
        data: table,
        figure: Figure { title, legend: names(&contenders), rows },
    }
}

/// Section 3.3: on a fixed mixture, the barrier nears the oracle's threshold as the window fills.
pub fn convergence(bench: &StudySetup<'_>, rate: f64, mu: f64) -> StudyFindings {
    const MOMENTS: [usize; 9] = [50, 100, 200, 500, 1000, 2000, 3000, 4000, 5000];
    let test = TestSettings { window: PERIOD as u32, max_clfdr: 1.0, barrier: true, ..bench.test.clone() };
    let mut contenders = Contender::all(&[Method::Oracle, Method::Adaptive], &test, HISTORY);
    // The theorem needs the kernel's memory to grow too.
    let mut wide = test.clone();
    wide.kernel.time_bandwidth = PERIOD as f64;
    contenders.push(Contender::new(Method::Paper, &wide, HISTORY));
    let runs: Vec<Vec<_>> = bench.repeat("convergence", bench.runs, 1.0, |random| {
        let sample = SimulatedStream::draw(|_| (rate, Effect::Fixed(mu)), HISTORY as usize, PERIOD, random);
        let barriers =
            contenders.iter().map(|contender| contender.online("", &sample, |verdict| verdict.barrier));
        barriers.map(|barriers| MOMENTS.map(|t| barriers[t - 1].unwrap_or(test.alpha))).collect()
    });
    let threshold = oracle_threshold(rate, mu, test.alpha);
    let title = format!("The barrier at signal rate {rate} and mu {mu}: {} runs", bench.runs);
    let mut table =
        ResultTable::new(&title, "method,t,median,lower_quartile,upper_quartile,oracle_threshold");
    let [mut medians, mut spreads] = [(); 2].map(|()| vec![Vec::new(); contenders.len()]);
    for (who, contender) in contenders.iter().enumerate() {
        for (when, t) in MOMENTS.into_iter().enumerate() {
            let mut barriers = Data::new(runs.iter().map(|run| run[who][when]).collect::<Vec<_>>());
            let [lower, median, upper] = [0.25, 0.5, 0.75].map(|share| barriers.quantile(share));
            table.push(&[
                &contender.name,
                &t,
                &fixed(median, 4),
                &fixed(lower, 4),
                &fixed(upper, 4),
                &fixed(threshold, 4),
            ]);
            medians[who].push((t as f64, median));
            spreads[who].push((t as f64, upper - lower));
        }
    }
    let rows = vec![vec![
        Panel {
            title: "median, and the oracle's threshold".into(),
            marks: Marks::Lines("t", medians),
            reference: Some(threshold),
        },
        Panel {
            title: "distance between the quartiles".into(),
            marks: Marks::Lines("t", spreads),
            reference: None,
        },
    ]];
    StudyFindings {
        tables: vec![table.clone()],
        data: table,
        figure: Figure { title, legend: names(&contenders), rows },
    }
}

/// The Clfdr at the z-value above which a share alpha of events are null.
fn oracle_threshold(rate: f64, mu: f64, alpha: f64) -> f64 {
    let (mut low, mut high) = (-30.0, 30.0);
    for _ in 0..60 {
        let cut = 0.5 * (low + high);
        let (nulls, signals) = ((1.0 - rate) * normal::upper_tail(cut), rate * normal::upper_tail(cut - mu));
        *(if nulls > alpha * (nulls + signals) { &mut low } else { &mut high }) = cut;
    }
    oracle_clfdr(high, rate, mu)
}

pub fn names(contenders: &[Contender]) -> Vec<String> {
    contenders.iter().map(|contender| contender.name.clone()).collect()
}
