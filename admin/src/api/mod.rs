//! The admin listener: the JSON API, the dashboard, metrics and health checks.

mod access;
mod audit;
mod auth;
mod buckets;
mod caller;
mod catalog;
mod dashboard;
mod description;
mod error;
mod extract;
mod grants;
mod health;
mod imports;
mod jobs;
mod keys;
mod metrics;
mod own_buckets;
mod paging;
mod relay;
mod s3_url;
mod servers;
pub(crate) mod shapes;
mod targets;
mod traffic;
mod wrong_port;

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::{Extension, Router, middleware};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::node::Node;
use error::{ApiError, ApiResult};

/// Headers of every reply that does not set its own.
const SAFE_DEFAULTS: [(&str, &str); 7] = [
    ("cache-control", "no-store"),
    ("content-security-policy", "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

/// What the handlers share.
struct Api {
    node: Arc<Node>,
    authenticator: auth::Authenticator,
    traffic: Arc<traffic::History>,
}

type Shared = State<Arc<Api>>;
type Routes = OpenApiRouter<Arc<Api>>;

/// Answers every request that matches no route.
async fn unrouted(State(api): Shared, request: Parts) -> ApiResult<Response> {
    if wrong_port::is_for_s3(&request) {
        return Ok(wrong_port::refusal(&api.s3_url(&request.headers)));
    }
    dashboard::file(&request)
}

/// Everything that the admin listener serves. Each request must carry its client, as `ConnectInfo<SocketAddr>` and
/// as a `Peer`.
pub(crate) fn router(node: Arc<Node>) -> Router {
    let api = Arc::new(Api {
        authenticator: auth::Authenticator::new(&node),
        traffic: traffic::History::record(&node),
        node,
    });
    let guarded = Routes::default()
        .merge(health::routes())
        .merge(jobs::routes())
        .merge(servers::routes())
        .merge(buckets::routes())
        .merge(grants::routes())
        .merge(relay::routes())
        .merge(access::routes())
        .merge(keys::routes())
        .merge(catalog::routes())
        .merge(targets::routes())
        .merge(imports::routes())
        .routes(routes!(traffic::traffic))
        .routes(routes!(metrics::metrics))
        .routes(routes!(description::openapi))
        .route_layer(middleware::from_fn_with_state(api.clone(), audit::record))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::admit));
    let (router, paths) = guarded.merge(auth::routes()).merge(health::probes()).split_for_parts();
    let router = router
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method; see the Allow header")
        })
        .layer(middleware::from_fn(auth::refuse_other_sites))
        .fallback(unrouted)
        .layer(Extension(description::complete(paths)));
    let with_default = |router: Router<_>, (name, value)| {
        router.layer(SetResponseHeaderLayer::if_not_present(
            HeaderName::from_static(name),
            HeaderValue::from_static(value),
        ))
    };
    SAFE_DEFAULTS.into_iter().fold(router, with_default).with_state(api)
}
