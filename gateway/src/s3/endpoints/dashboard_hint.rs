//! Telling a person who opens the S3 port in a browser where the dashboard is.

use http::StatusCode;
use quick_xml::escape::escape;

use super::is_anonymous_read;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{Response, SetHeader};

/// A page for a browser that asks for the service itself.
pub(in crate::s3) fn page(request: &Request, dashboard_port: Option<u16>) -> Option<Response> {
    let wants_page = request.bucket.is_empty() && request.header("accept")?.contains("text/html");
    let port = dashboard_port.filter(|_| wants_page && is_anonymous_read(request))?;
    let host = request.header("host")?.parse::<http::uri::Authority>().ok()?;
    let url = format!("{}://{}:{port}/", if request.peer.tls { "https" } else { "http" }, host.host());
    let page = format!(
        "<!DOCTYPE html>\n<title>Tomos</title>\n<h1>Tomos</h1>\n<p>This address is for S3 clients. The dashboard is on \
         the admin listener, at <a href=\"{0}\">{0}</a> unless a proxy or a container maps it elsewhere.</p>\n",
        escape(url)
    );
    let mut response = Response::new(page.into());
    *response.status_mut() = StatusCode::FORBIDDEN;
    response.headers_mut().set("content-type", "text/html; charset=utf-8");
    Some(response)
}
