//! Runs a study under a progress bar, and writes what it found.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::cli::failure::Failure;
use crate::cli::progress;
use crate::study::trial::StudyFindings;

#[derive(clap::Args)]
pub struct OutputFlags {
    /// Write every figure to this CSV file; - is standard output, in place of the tables
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the plots in this SVG file; - is standard output, in place of the tables
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl OutputFlags {
    /// `study` gets a function to call with each share of the work that it finishes.
    pub fn present(&self, study: impl FnOnce(&(dyn Fn(f64) + Sync)) -> StudyFindings) -> Result<(), Failure> {
        const STEPS: u64 = 1 << 40;
        if self.csv.is_some() && self.csv == self.svg {
            return Err(Failure::Usage("--csv and --svg must name different places".into()));
        }
        let is_stdout = |path: &Path| path == Path::new("-");
        let paths = || self.csv.iter().chain(&self.svg);
        // A wrong path should fail before the work, and an old file should last until there is a new one.
        for path in paths().filter(|path| !is_stdout(path)) {
            OpenOptions::new()
                .create(true)
                .append(true)
                .open(path)
                .map_err(|error| Failure::cannot_write(path, &error))?;
        }
        let bar = progress::bar(STEPS, "testing");
        let StudyFindings { tables, data, figure } = study(&|share| bar.inc((share * STEPS as f64) as u64));
        drop(bar);
        let mut printed = tables.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n");
        for (path, content) in [(&self.csv, data.csv()), (&self.svg, figure.to_string())] {
            match path {
                Some(path) if is_stdout(path) => printed = content,
                Some(path) => {
                    std::fs::write(path, content).map_err(|error| Failure::cannot_write(path, &error))?
                }
                None => {}
            }
        }
        Ok(io::stdout().write_all(printed.as_bytes())?)
    }
}
