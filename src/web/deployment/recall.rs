//! A short-lived cache of costly answers, so that many open pages cost little more than one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::web::live::lock;

/// An answer is kept for this many times as long as it took, so a small deployment's are as good as new.
const KEPT_TIMES: u32 = 100;
const LONGEST: Duration = Duration::from_secs(2);
const MAX_ANSWERS: usize = 64;

/// An answer, and until when it serves. Whoever holds the lock is working it out.
type CachedAnswer<T> = Arc<tokio::sync::Mutex<Option<(T, Instant)>>>;

/// The cached answers, by their question.
pub struct Recall<T>(Mutex<HashMap<String, CachedAnswer<T>>>);

impl<T: Clone> Recall<T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    pub async fn answer(&self, question: &str, work: impl Future<Output = T>) -> T {
        let entry = self.entry(question);
        let mut kept = entry.lock().await;
        let began = Instant::now();
        if let Some((answer, _)) = kept.as_ref().filter(|(_, until)| began < *until) {
            return answer.clone();
        }
        let answer = work.await;
        *kept = Some((answer.clone(), Instant::now() + LONGEST.min(KEPT_TIMES * began.elapsed())));
        answer
    }

    fn entry(&self, question: &str) -> CachedAnswer<T> {
        let (mut entries, now) = (lock(&self.0), Instant::now());
        let serves = |entry: &CachedAnswer<T>| {
            entry.try_lock().is_ok_and(|kept| kept.as_ref().is_some_and(|(_, until)| now < *until))
        };
        entries.retain(|_, entry| Arc::strong_count(entry) > 1 || serves(entry));
        match entries.len() < MAX_ANSWERS {
            true => Arc::clone(entries.entry(question.into()).or_default()),
            false => entries.get(question).cloned().unwrap_or_default(),
        }
    }
}
