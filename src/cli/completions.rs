//! `sast completions`: a shell's completion script.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

use super::failure::Failure;
use super::settings::SettingsFlags;

/// Print the script that makes a shell complete these commands
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(sast completions bash)
  sast completions zsh > ~/.zfunc/_sast
  sast completions fish > ~/.config/fish/completions/sast.fish")]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn run(args: &Args, _sources: &SettingsFlags) -> Result<(), Failure> {
    // The script goes to memory first, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), "sast", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
