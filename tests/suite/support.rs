use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

pub struct Finished {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    pub fn decisions(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// Asserts that each text of settings is refused, with a message that holds the words beside it.
pub fn assert_refused(cases: &[(&str, &str)]) {
    for (toml, words) in cases {
        let error = sast::Settings::from_toml(toml).unwrap_err().to_string();
        assert!(error.contains(words), "{toml}: {error}");
    }
}

/// The binary that was built with the tests, unless `SAST_TEST_BINARY` names another.
pub fn sast() -> Command {
    Command::new(std::env::var_os("SAST_TEST_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_sast").into()))
}

/// Runs the binary with the words of `arguments`, and `input` on its standard input.
pub fn run(arguments: &str, input: impl AsRef<[u8]>) -> Finished {
    let mut command = sast();
    command
        .args(arguments.split_whitespace())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
    // The command may end without reading it all.
    std::thread::spawn(move || drop(stdin.write_all(&input)));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
}
