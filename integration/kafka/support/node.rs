//! A broker of a test's own, for tests that break or secure it.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};

use tempfile::TempDir;

use super::wait_until;

/// A port below the range of outgoing connections, so that it stays free while its broker is down.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 90) as u16 * 100;
    let mut candidates = std::iter::repeat_with(|| first + TAKEN.fetch_add(1, Ordering::Relaxed));
    candidates.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Killed when dropped.
pub struct Node {
    pub port: u16,
    command: Command,
    process: Option<Child>,
    folder: TempDir,
}

pub struct StaleReplica {
    copy: TempDir,
    original: PathBuf,
}

fn copy_folder(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

impl Node {
    /// `properties` win over the shared `server.properties`. `format_args` go to Kafka's storage tool.
    pub fn start(port: u16, controller_port: u16, properties: &[String], format_args: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/integration/broker/node"));
        command.arg(folder.path()).args([port.to_string(), controller_port.to_string()]).args(properties);
        command.env("FORMAT_ARGS", format_args);
        let mut node = Self { port, command, process: None, folder };
        node.restart();
        node
    }

    pub fn await_listening(&mut self) {
        wait_until("the broker listens", || {
            assert!(self.process.as_mut().unwrap().try_wait().unwrap().is_none(), "the broker ended");
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            drop(process.kill());
            drop(process.wait());
        }
    }

    /// Copies the log of a topic's first partition, as a replica that then stops following would hold it.
    pub fn copy_log(&self, topic: &str) -> StaleReplica {
        let (copy, original) = (TempDir::new().unwrap(), self.folder.path().join(format!("data/{topic}-0")));
        copy_folder(&original, &copy.path().join("log"));
        StaleReplica { copy, original }
    }

    /// Restarts with these copies as the logs, which is what an unclean leader election comes to.
    pub fn elect(&mut self, replicas: &[&StaleReplica]) {
        self.kill();
        for replica in replicas {
            std::fs::remove_dir_all(&replica.original).unwrap();
            copy_folder(&replica.copy.path().join("log"), &replica.original);
        }
        self.restart();
        self.await_listening();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.process = Some(self.command.spawn().unwrap());
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            let last_lines: Vec<_> = log.lines().rev().take(15).collect();
            eprintln!("--- the broker on port {} said, latest first:\n{}", self.port, last_lines.join("\n"));
        }
    }
}
