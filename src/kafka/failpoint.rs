//! Lets the fault tests kill or freeze the process at a chosen step. Release builds have none of this.

/// Marks a step. With `SAST_FAILPOINT=offsets-sent:3:KILL`, the process gets that signal the third time that it reaches
/// that step.
#[cfg(all(debug_assertions, unix))]
pub fn reach(step: &str) {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU32, Ordering};

    static ORDER: LazyLock<Option<(String, u32, i32)>> = LazyLock::new(|| {
        let order = std::env::var("SAST_FAILPOINT").ok()?;
        let [step, count, signal] = order.split(':').collect::<Vec<_>>()[..] else { return None };
        Some((
            step.to_owned(),
            count.parse().ok()?,
            if signal == "STOP" { libc::SIGSTOP } else { libc::SIGKILL },
        ))
    });
    static REACHED: AtomicU32 = AtomicU32::new(0);

    if let Some((wanted, count, signal)) = &*ORDER
        && wanted == step
        && REACHED.fetch_add(1, Ordering::Relaxed) + 1 == *count
    {
        tracing::warn!("failpoint {step} reached");
        // SAFETY: sending a signal to this process touches no memory.
        unsafe { libc::raise(*signal) };
    }
}

#[cfg(not(all(debug_assertions, unix)))]
pub fn reach(_step: &str) {}
