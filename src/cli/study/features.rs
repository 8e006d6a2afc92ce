//! Gives `model/` the features that the operator measures, so that the fit needs no second implementation.

use std::io::{self, BufRead, BufWriter, Read, Write};

use crate::cli::failure::Failure;
use crate::stats::{FEATURES, Forecast, ForecastModel, MetricSettings, SeriesKind, WantedScores};
use crate::time::Timing;

/// Measure series for the fit. Each is a u32 count, then an i64 time and an f64 value for each event. Each
/// answer is a u32 count, then a u32 row and the f32 features for each event that passes the screen.
#[derive(clap::Args)]
pub struct Args {
    /// Print each feature's name, and the sign of its effect
    #[arg(long)]
    names: bool,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (mut input, mut out) = (io::stdin().lock(), BufWriter::new(io::stdout().lock()));
    if args.names {
        FEATURES.iter().try_for_each(|&(name, effect)| writeln!(out, "{name} {}", effect as i8))?;
        return Ok(out.flush()?);
    }
    let model = ForecastModel::new(&MetricSettings::default()).map_err(Failure::Failed)?;
    while !input.fill_buf()?.is_empty() {
        let (mut forecast, mut screened, mut answer) = (Forecast::new(SeriesKind::Gauge), 0_u32, Vec::new());
        for row in 0..u32::from_le_bytes(take(&mut input)?) {
            let (time, value) =
                (i64::from_le_bytes(take(&mut input)?), f64::from_le_bytes(take(&mut input)?));
            if !value.is_finite() {
                return Err(Failure::Failed(format!("row {row} is not a finite number")));
            }
            let mut features = None;
            forecast.observe(&model, value, Timing::at(Some(time)), WantedScores::All(&mut features));
            if let Some(features) = features {
                screened += 1;
                answer.extend(row.to_le_bytes());
                answer.extend(features.iter().flat_map(|feature| feature.to_le_bytes()));
            }
        }
        out.write_all(&screened.to_le_bytes())?;
        out.write_all(&answer)?;
    }
    Ok(out.flush()?)
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
