//! SIGTERM and Ctrl-C ask for a clean stop, and a second one ends the process at once. SIGHUP ends nothing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::unix::{SignalKind, signal};

/// Installs the handlers, and returns the flag that the first signal to stop sets.
pub fn stop_flag() -> io::Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut terminate, mut interrupt, mut hangup) = {
        let _context = runtime.enter();
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?)
    };
    let stopping = Arc::<AtomicBool>::default();
    let flag = Arc::clone(&stopping);
    runtime.spawn(async move {
        while hangup.recv().await.is_some() {
            tracing::warn!(
                "SIGHUP is ignored: settings are read only at the start, so restart to change them"
            );
        }
    });
    let mut next_signal =
        async move || tokio::select! { _ = terminate.recv() => (), _ = interrupt.recv() => () };
    std::thread::spawn(move || {
        runtime.block_on(next_signal());
        flag.store(true, Ordering::Relaxed);
        runtime.block_on(next_signal());
        std::process::exit(1);
    });
    Ok(stopping)
}
