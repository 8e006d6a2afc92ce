//! Reads a user's file for the side-by-side study.

use std::io::Read;
use std::path::PathBuf;

use super::output::OutputFlags;
use crate::cli::failure::{Failure, note};
use crate::cli::replay;
use crate::cli::settings::{DeploymentFlags, SettingsFlags};
use crate::engine::{Cause, Event, Refusal};
use crate::format::file;
use crate::settings::{Layers, Settings};
use crate::stats::{Evidence, OrderCheck, normal};
use crate::study::compare::{self, EvidenceByKey};
use crate::study::method::Method;

/// Every method side by side on a file of z-values, p-values or e-values (the paper's section 5)
#[derive(clap::Args)]
#[command(after_help = "On a file, sabha, gap and clfdr use the adaptive estimator's signal rate and Clfdr.")]
pub struct Args {
    /// A CSV or JSON Lines file of events; - is standard input
    file: PathBuf,
    /// The column that is 1 or true for a signal, and 0 or false for a null [default: truth, or labels.truth]
    #[arg(long, value_name = "COLUMN")]
    truth: Option<String>,
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "adaptive,kernel,paper,lond,lord,saffron,addis,e-lond,addis-spending,fixed,bh,sabha,gap,clfdr"
    )]
    methods: Vec<Method>,
    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Default)]
struct ComparisonInput {
    keys: EvidenceByKey,
    has_truth: bool,
    skipped: u64,
    /// The first row that is wrong. A comparison on part of a file would mislead, so there is none.
    fault: Option<String>,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    if args.methods.contains(&Method::Oracle) {
        return Err(Failure::Usage("the oracle needs the true Clfdr, which only a simulation has".into()));
    }
    let settings = sources.load(&DeploymentFlags::default())?;
    let mut bytes = Vec::new();
    replay::open(&args.file, true)?.read_to_end(&mut bytes)?;

    // The truth is a column of its own, or else one of the event's labels.
    let name = args.truth.as_deref().unwrap_or("truth");
    let mut layers = sources.layers(Layers::default(), &DeploymentFlags::default())?;
    layers.set("input.fields.labels", &toml::Value::from(name).to_string())?;
    let content = match read(&bytes, &layers.build()?, name) {
        Ok(content) if content.has_truth => content,
        _ => read(&bytes, &settings, name.strip_prefix("labels.").unwrap_or(name))?,
    };
    if let Some(fault) = content.fault {
        return Err(Failure::Failed(fault));
    }
    if content.keys.is_empty() {
        return Err(Failure::Failed(format!(
            "{} has no event with a z-value, p-value or e-value",
            args.file.display()
        )));
    }
    if args.truth.is_some() && !content.has_truth {
        return Err(Failure::Usage(format!("--truth: no row has a value in {name:?}")));
    }
    if content.skipped > 0 {
        note(format_args!("warning: skipped {} row(s) with missing evidence", content.skipped));
    }
    let mut order = OrderCheck::default();
    for (key, events) in content.keys.values().enumerate() {
        for &(evidence, _) in events {
            let z = match evidence {
                Evidence::Z(z) => Some(z),
                Evidence::P(p) => Some(normal::two_sided_z(p)),
                _ => None,
            };
            order.observe(key, evidence, z);
        }
    }
    order.fault().inspect(|fault| note(format_args!("warning: {fault}")));
    args.output.present(|advance| compare::study(&content.keys, &args.methods, &settings.plans, advance))
}

fn read(bytes: &[u8], settings: &Settings, truth: &str) -> Result<ComparisonInput, Failure> {
    let mut content = ComparisonInput::default();
    file::read_events(bytes, settings, |line, row| {
        match row.and_then(|event| event.map_or(Ok(()), |event| content.add(&event, truth))) {
            Ok(()) => {}
            Err(refusal) if refusal.cause == Cause::MissingEvidence => content.skipped += 1,
            Err(refusal) => drop(content.fault.get_or_insert_with(|| format!("line {line}: {refusal}"))),
        }
        Ok(())
    })?;
    Ok(content)
}

impl ComparisonInput {
    fn add(&mut self, event: &Event<'_>, truth: &str) -> Result<(), Refusal> {
        if !matches!(event.evidence, Evidence::Z(_) | Evidence::P(_) | Evidence::E(_)) {
            let field = event.evidence.field();
            return Err(
                Cause::InvalidField.because(format!("this study takes z, p or e, but the row has {field}"))
            );
        }
        let label = event.labels.iter().flatten().find(|(name, _)| name == truth);
        let label = label.map(|(_, text)| text.trim().to_lowercase());
        let label = label.as_deref().filter(|text| !matches!(*text, "" | "na" | "nan" | "null"));
        self.has_truth |= label.is_some();
        let is_signal = label.map(|text| match text {
            "1" | "1.0" | "true" | "t" | "yes" => Ok(true),
            "0" | "0.0" | "false" | "f" | "no" => Ok(false),
            _ => {
                Err(Cause::InvalidField.because(format!("{truth} must be 1, 0, true or false, not {text:?}")))
            }
        });
        self.keys.entry(event.key.to_string()).or_default().push((event.evidence, is_signal.transpose()?));
        Ok(())
    }
}
