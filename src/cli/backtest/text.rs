//! A backtest's findings for a terminal. The comparison comes last, where it stays in view.

use std::io::{self, Write};

use super::findings::{AlphaFindings, BacktestFindings};
use crate::span::DAY;
use crate::study::table::ResultTable;
use crate::wording::{clock_time, length, rounded};

const MAX_LISTED: usize = 200;

pub fn write(findings: &BacktestFindings, out: &mut impl Write) -> io::Result<()> {
    let BacktestFindings { source, samples, from, to, ready, runs, .. } = findings;
    writeln!(
        out,
        "{}: {samples} samples over {}, from {} to {}",
        plain(source),
        length(to - from),
        clock_time(*from),
        clock_time(*to)
    )?;
    match ready {
        Some(ready) => writeln!(out, "Pages could begin at {}, after the warm-up.", clock_time(*ready))?,
        None => writeln!(
            out,
            "Nothing that can page had warmed up, which takes 150 points. Give it more history, or check the indicators."
        )?,
    }
    if ready.is_some() && to - from < 14 * DAY {
        writeln!(
            out,
            "Daily and weekly patterns take days to learn, so a longer history may page less often."
        )?;
    }
    write_pages(findings, &runs[0], out)?;
    write_faults(findings, &runs[0], out)?;
    let scored =
        if findings.faults.is_some() { ",faults found,median delay,repeats,matching no fault" } else { "" };
    let mut table = ResultTable::new("", &format!("alpha,pages,pages a week{scored}"));
    let mut by_alpha = Vec::from_iter(runs);
    by_alpha.sort_by(|one, other| one.alpha.total_cmp(&other.alpha));
    for run in by_alpha {
        let weekly = run.pages_a_week.map_or("-".into(), |pages| rounded(pages, 3));
        let mut cells = vec![run.alpha.to_string(), run.page_count.to_string(), weekly];
        if let Some(score) = &run.score {
            cells.extend([
                format!("{} of {}", score.found, score.catches.len()),
                score.median_delay.map_or("-".into(), length),
                score.repeats.to_string(),
                score
                    .unmatched_share
                    .map_or("-".into(), |share| format!("{} ({:.0}%)", score.unmatched, 100.0 * share)),
            ]);
        }
        table.push(&Vec::from_iter(cells.iter().map(|cell| cell as _)));
    }
    write!(out, "{table}")?;
    out.flush()
}

fn write_pages(
    findings: &BacktestFindings,
    AlphaFindings { alpha, pages, .. }: &AlphaFindings,
    out: &mut impl Write,
) -> io::Result<()> {
    writeln!(out, "\n{} page{} at alpha {alpha}", pages.len(), if pages.len() == 1 { "" } else { "s" })?;
    for page in pages.iter().take(MAX_LISTED) {
        let mark =
            if findings.faults.is_some() && page.faults.is_empty() { "  [matches no fault]" } else { "" };
        writeln!(out, "  {}  {}{mark}", clock_time(page.at), plain(&page.summary))?;
    }
    if pages.len() > MAX_LISTED {
        writeln!(out, "  and {} more, which --json lists", pages.len() - MAX_LISTED)?;
    }
    Ok(())
}

fn write_faults(findings: &BacktestFindings, run: &AlphaFindings, out: &mut impl Write) -> io::Result<()> {
    let Some((faults, score)) = findings.faults.as_ref().zip(run.score.as_ref()) else { return Ok(()) };
    writeln!(out, "\n{} of {} faults found at alpha {}", score.found, faults.len(), run.alpha)?;
    for (fault, catch) in faults.iter().zip(&score.catches) {
        let outcome = catch.map_or("missed".into(), |catch| {
            let when = if catch.delay < 0 {
                format!("{} early", length(-catch.delay))
            } else {
                format!("after {}", length(catch.delay))
            };
            match catch.names_cause {
                Some(true) => format!("found {when}, with its cause"),
                Some(false) => {
                    format!("found {when}, but blamed on {}", plain(&run.pages[catch.page].entity))
                }
                None => format!("found {when}"),
            }
        });
        writeln!(out, "  {}  {}: {outcome}", clock_time(fault.start), plain(&fault.name))?;
    }
    if findings.faults_outside > 0 {
        writeln!(
            out,
            "  {} more lie outside the history or in its warm-up, and are not counted",
            findings.faults_outside
        )?;
    }
    Ok(())
}

/// The user's text, with nothing that a terminal would act on.
fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}
