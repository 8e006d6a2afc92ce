//! A `sast` process under test.

use std::process::{Child, Command, ExitStatus};

use tempfile::NamedTempFile;

use super::wait_until;

/// The binary that was built with the tests, unless `SAST_TEST_BINARY` names another.
pub fn sast() -> Command {
    Command::new(std::env::var_os("SAST_TEST_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_sast").into()))
}

/// Killed when dropped. If the test has failed, its log is printed.
pub struct Instance {
    child: Child,
    log: NamedTempFile,
}

impl Instance {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = log.reopen().unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Self { child, log }
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the process is our own child, and has not been waited for.
        unsafe { libc::kill(self.id() as i32, signal) };
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn await_log(&mut self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || {
            let ended = self.status();
            let found = self.log().contains(text);
            assert!(found || ended.is_none(), "the process ended without saying {text:?}: {ended:?}");
            found
        });
    }

    /// Waits for the process to end with this status, and returns its log.
    #[track_caller]
    pub fn ends_with(mut self, code: i32) -> String {
        wait_until("the process ends", || self.status().is_some());
        assert_eq!(self.status().and_then(|status| status.code()), Some(code));
        self.log()
    }

    #[track_caller]
    pub fn terminate(mut self) -> String {
        // Until it logs this, it may have no handler for the signal.
        self.await_log("running");
        self.signal(libc::SIGTERM);
        self.ends_with(0)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
        if std::thread::panicking() {
            eprintln!("--- process {} said:\n{}", self.child.id(), self.log());
        }
    }
}
