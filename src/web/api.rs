//! The routes under `/api`. Each has a part, which one instance gives, and a way to make one answer of several parts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::deployment::{Deployment, Recall, Silent};
use super::live::{
    Board, GroupedIncident, KeyDetail, MatchingRows, Outlines, ProblemRows, ProblemState, gather_groups,
};
use super::views::{IncidentRow, KeyRow};
use crate::http_client::percent_encode;

const DEFAULT_ROWS: usize = 100;
const MAX_ROWS: usize = 10_000;
/// The most charts in one request, which is the most series that a problem has.
const MAX_CHARTS: usize = 200;
const BETWEEN_ROLL_CALLS: Duration = Duration::from_secs(3);

struct ApiState {
    deployment: Arc<Deployment>,
    recall: Recall<ApiResponse>,
}

/// The query parameters of every route but `/api/status`.
#[derive(Clone, Deserialize)]
struct Question {
    scope: Option<Scope>,
    #[serde(default)]
    search: String,
    limit: Option<usize>,
    key: Option<String>,
    ledger: Option<u64>,
    state: Option<ProblemState>,
    problem: Option<String>,
    /// Hashes of keys, in hexadecimal and with commas between them.
    series: Option<String>,
    since: Option<i64>,
    until: Option<i64>,
}

#[derive(Deserialize)]
struct StatusQuestion {
    scope: Option<Scope>,
}

/// Whom a request asks: this instance, or all of them.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Instance,
    Deployment,
    /// This instance's part, unmerged, as another instance asks for it.
    Part,
}

/// A route: how one instance makes its part, and how parts are merged into the answer.
struct Route<Part, Whole> {
    path: &'static str,
    usual_scope: Scope,
    part: fn(&Board, &Question) -> Part,
    /// Merges the parts. `None` if no instance has the key that was asked for.
    merge: fn(Vec<Part>, &Question) -> Option<Whole>,
}

#[derive(Clone)]
struct ApiResponse(StatusCode, Bytes);

#[derive(Serialize)]
struct MergedAnswer<Whole> {
    #[serde(flatten)]
    whole: Option<Whole>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
    /// The instances that did not answer. Absent unless the whole deployment was asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    missing: Option<Vec<Silent>>,
}

pub fn routes(deployment: Arc<Deployment>) -> Router {
    let suspects = async |State(api): State<Arc<ApiState>>| {
        on_a_thread(move || ApiResponse::of(&api.deployment.board.suspected_keys())).await
    };
    let mut router =
        Router::new().route("/api/status", get(status)).route("/api/page/suspects", get(suspects));
    router = Route {
        path: "/api/keys",
        usual_scope: Scope::Instance,
        part: |board, asked| board.keys(&asked.search, asked.limit()),
        merge: |parts, asked| Some(MatchingRows::<KeyRow>::merge(parts, asked.limit())),
    }
    .add_to(router);
    router = Route {
        path: "/api/incidents",
        usual_scope: Scope::Instance,
        part: |board, asked| board.incidents(&asked.search, asked.limit()),
        merge: |parts, asked| Some(MatchingRows::<IncidentRow>::merge(parts, asked.limit())),
    }
    .add_to(router);
    router = Route {
        path: "/api/groups",
        usual_scope: Scope::Instance,
        part: |board, asked| board.members(&asked.search),
        merge: |parts, asked| {
            Some(gather_groups(MatchingRows::<GroupedIncident>::merge(parts), asked.limit()))
        },
    }
    .add_to(router);
    router = Route {
        path: "/api/key",
        usual_scope: Scope::Instance,
        part: |board, asked| {
            let detail = board.key(asked.key.as_deref()?, asked.ledger)?;
            Some(if asked.scope.is_none_or(|scope| scope == Scope::Instance) {
                detail.whole()
            } else {
                detail
            })
        },
        merge: |parts, _| KeyDetail::merge(parts),
    }
    .add_to(router);
    router = Route {
        path: "/api/problems",
        usual_scope: Scope::Deployment,
        part: |board, asked| board.problems(&asked.search, asked.state, asked.limit()),
        merge: |parts, _| Some(ProblemRows::merge(parts)),
    }
    .add_to(router);
    router = Route {
        path: "/api/page/problem",
        usual_scope: Scope::Deployment,
        part: |board, asked| board.problem(asked.problem.as_deref().unwrap_or_default()),
        merge: |parts, _| Some(ProblemRows::merge(parts)),
    }
    .add_to(router);
    router = Route {
        path: "/api/page/charts",
        usual_scope: Scope::Deployment,
        part: |board, asked| {
            board.outlines(&asked.series(), asked.since.unwrap_or(i64::MIN)..=asked.until.unwrap_or(i64::MAX))
        },
        merge: |parts, _| Some(Outlines::merge(parts)),
    }
    .add_to(router);
    router.with_state(Arc::new(ApiState { deployment, recall: Recall::new() }))
}

/// Learns which keys the open problems name, from whichever instance has those, and keeps their charts.
pub async fn follow_suspects(deployment: Arc<Deployment>) {
    loop {
        tokio::time::sleep(BETWEEN_ROLL_CALLS).await;
        let (board, own_board) = (Arc::clone(&deployment.board), Arc::clone(&deployment.board));
        let answers =
            deployment.gather("/api/page/suspects", on_a_thread(move || own_board.suspected_keys())).await;
        if let Some(keys) = answers.parts.into_iter().filter_map(|(_, keys)| keys).max_by_key(Vec::len) {
            on_a_thread(move || board.keep_charts_of(&keys)).await;
        }
    }
}

/// `/api/status`. It is never cached, since the page uses it to tell that the rest is fresh.
async fn status(State(api): State<Arc<ApiState>>, Query(asked): Query<StatusQuestion>) -> ApiResponse {
    let own = async { api.deployment.board.status(Instant::now()) };
    match asked.scope {
        Some(Scope::Deployment) => {
            ApiResponse::of(&api.deployment.overview(api.deployment.gather("/api/status", own).await))
        }
        _ => ApiResponse::of(&own.await),
    }
}

impl<Part, Whole> Route<Part, Whole>
where
    Part: Serialize + DeserializeOwned + Send + 'static,
    Whole: Serialize + 'static,
{
    fn add_to(self, router: Router<Arc<ApiState>>) -> Router<Arc<ApiState>> {
        let route = Arc::new(self);
        let path = route.path;
        router.route(
            path,
            get(async move |State(api): State<Arc<ApiState>>, Query(asked): Query<Question>| {
                route.answer(&api, asked).await
            }),
        )
    }

    async fn answer(&self, api: &ApiState, asked: Question) -> Response {
        if self.path == "/api/key" && asked.key.is_none() {
            return (StatusCode::BAD_REQUEST, "Failed to deserialize query string: missing field `key`")
                .into_response();
        }
        let (part, merge, asked) = (self.part, self.merge, Arc::new(asked));
        let (for_part, board, question) =
            (asked.for_part(self.path), Arc::clone(&api.deployment.board), Arc::clone(&asked));
        let own = move || part(&board, &question);
        let answer = match asked.scope.unwrap_or(self.usual_scope) {
            Scope::Instance => {
                on_a_thread(move || ApiResponse::gathered(merge(vec![own()], &asked), None)).await
            }
            Scope::Part => api.recall.answer(&for_part, on_a_thread(move || ApiResponse::of(&own()))).await,
            Scope::Deployment => {
                let work = async {
                    let answers = api.deployment.gather(&for_part, on_a_thread(own)).await;
                    let parts = answers.parts.into_iter().map(|(_, part)| part).collect();
                    on_a_thread(move || ApiResponse::gathered(merge(parts, &asked), Some(answers.silent)))
                        .await
                };
                api.recall.answer(&format!("all {for_part}"), work).await
            }
        };
        answer.into_response()
    }
}

impl Question {
    fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_ROWS).min(MAX_ROWS)
    }

    fn series(&self) -> Vec<u64> {
        let hashes = self.series.iter().flat_map(|list| list.split(','));
        hashes.filter_map(|hash| u64::from_str_radix(hash, 16).ok()).take(MAX_CHARTS).collect()
    }

    /// The same question for another instance, spelt anew from what was understood.
    fn for_part(&self, path: &str) -> String {
        let parameters = [
            ("search", Some(self.search.clone())),
            ("limit", Some(self.limit().to_string())),
            ("key", self.key.clone()),
            ("ledger", self.ledger.map(|ledger| ledger.to_string())),
            ("state", self.state.map(|state| format!("{state:?}").to_lowercase())),
            ("problem", self.problem.clone()),
            ("series", self.series.clone()),
            ("since", self.since.map(|time| time.to_string())),
            ("until", self.until.map(|time| time.to_string())),
        ];
        let given = parameters
            .into_iter()
            .filter_map(|(name, text)| Some(format!("&{name}={}", percent_encode(&text?))));
        format!("{path}?scope=part{}", String::from_iter(given))
    }
}

impl ApiResponse {
    fn of(body: &impl Serialize) -> Self {
        Self(StatusCode::OK, serde_json::to_vec(body).expect("an answer is plain data").into())
    }

    fn gathered(whole: Option<impl Serialize>, missing: Option<Vec<Silent>>) -> Self {
        let (code, error) = match (&whole, &missing) {
            (Some(_), _) => (StatusCode::OK, None),
            (None, None) => (StatusCode::NOT_FOUND, Some("this instance holds no such key")),
            (None, Some(_)) => (StatusCode::NOT_FOUND, Some("no instance that answered holds such a key")),
        };
        Self(code, Self::of(&MergedAnswer { whole, error, missing }).1)
    }
}

impl IntoResponse for ApiResponse {
    fn into_response(self) -> Response {
        (self.0, [(header::CONTENT_TYPE, "application/json")], self.1).into_response()
    }
}

/// Runs `work` on the blocking thread, so that a search of a million keys does not hold up the probes.
async fn on_a_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}
