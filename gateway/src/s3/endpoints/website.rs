//! Serving a bucket as a website. Every page is read by an anonymous GetObject, whatever credentials the request has.

use std::fmt::Write;

use http::{HeaderMap, Method, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use quick_xml::escape::escape;

use crate::identity::Identity;
use crate::objects::Objects;
use crate::s3::auth::Caller;
use crate::s3::authorize::{Call, Context, READING};
use crate::s3::error::Code;
use crate::s3::handlers::get;
use crate::s3::handlers::metadata::REDIRECT;
use crate::s3::handlers::website::{Redirect, Rule, Website, not_configured};
use crate::s3::limits::MAX_RESTARTS;
use crate::s3::protocol::encoding::encode_path;
use crate::s3::protocol::request::{Request, check_key};
use crate::s3::protocol::response::{Response, SetHeader};
use crate::s3::{Result, S3Error};

/// The headers that a page is read with: first those that policies ask about, then those that select a part of it.
const ABOUT_THE_CLIENT: [&str; 2] = ["referer", "user-agent"];
const ABOUT_THE_PAGE: [&str; 6] =
    ["if-match", "if-modified-since", "if-none-match", "if-range", "if-unmodified-since", "range"];
/// What an owner writes into a redirect is part of a URL already, such as `#!/` or `?page=`.
const NEVER_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

struct PageRequest<'a> {
    objects: &'a Objects,
    identity: &'a Identity,
    request: &'a Request,
}

pub(in crate::s3) async fn serve(objects: &Objects, identity: &Identity, request: &mut Request) -> Result<Response> {
    request.operation = "Website";
    request.note_caller(&Caller::ANONYMOUS);
    if !matches!(request.parts.method, Method::GET | Method::HEAD) {
        return Err(Code::MethodNotAllowed.because("A website can only be read").with_header("allow", "GET, HEAD"));
    }
    let website = objects.setting(&objects.bucket(&request.bucket).await?).await?.ok_or_else(not_configured)?;
    let page_request = PageRequest { objects, identity, request };
    let (suffix, error_key, rules) = match &*website {
        Website::RedirectAll(redirect) => return Ok(page_request.follow(redirect, "")),
        Website::Pages { index_suffix, error_key, rules } => (index_suffix, error_key, rules),
    };
    if let Some(redirect) = page_request.route(rules, None) {
        return Ok(redirect);
    }
    let error = match page_request.page(suffix).await {
        Err(error) => error,
        page => return page,
    };
    if let Some(redirect) = page_request.route(rules, Some(error.status().as_u16())) {
        return Ok(redirect);
    }
    match error_key.as_ref().filter(|_| matches!(error.status().as_u16(), 403 | 404)) {
        Some(key) => page_request.error_document(key, error).await,
        None => Err(error),
    }
}

fn redirect_to(status: StatusCode, location: impl AsRef<[u8]>) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response.headers_mut().set("location", location);
    response
}

impl PageRequest<'_> {
    /// Reads an object, with the request's range and conditions if it `is_requested_page`.
    async fn read(&self, key: &str, method: &Method, is_requested_page: bool) -> Result<Response> {
        check_key(key)?;
        let mut request = Request { key: key.to_owned(), operation: "GetObject", ..self.request.clone() };
        let names = ABOUT_THE_CLIENT.iter().chain(ABOUT_THE_PAGE.iter().filter(|_| is_requested_page));
        (request.parts.method, request.parts.headers) = (method.clone(), HeaderMap::new());
        for (name, value) in names.filter_map(|name| Some((name, self.request.parts.headers.get(*name)?))) {
            request.parts.headers.insert(*name, value.clone());
        }
        let call =
            Call { objects: self.objects, identity: self.identity, request: &request, caller: &Caller::ANONYMOUS };
        let mut attempts = 1..MAX_RESTARTS;
        let read = async || {
            let cx = Context::authorize(call, &READING, false).await?;
            match cx.readable_content()?.0.attributes.metadata.iter().find(|(name, _)| name == REDIRECT) {
                Some((_, location)) => {
                    let location = self.with_query(&String::from_utf8_lossy(location));
                    Ok(redirect_to(StatusCode::MOVED_PERMANENTLY, location))
                }
                None => get::object(&cx).await,
            }
        };
        loop {
            match read().await {
                Err(error) if error.code == Code::OperationAborted && attempts.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// The object that the path names, or the index of that folder.
    async fn page(&self, suffix: &str) -> Result<Response> {
        let (key, method) = (&self.request.key, &self.request.parts.method);
        if key.is_empty() || key.ends_with('/') {
            return self.read(&format!("{key}{suffix}"), method, true).await;
        }
        match self.read(key, method, true).await {
            Err(error) if matches!(error.code, Code::NoSuchKey | Code::AccessDenied) => {
                self.read(&format!("{key}/{suffix}"), &Method::HEAD, false).await.map_err(|_| error)?;
                // A second slash in front would make browsers take the key for a host.
                let path = encode_path(key).to_string();
                let path = path.strip_prefix('/').map_or_else(|| path.clone(), |rest| format!("%2F{rest}"));
                Ok(redirect_to(StatusCode::FOUND, self.with_query(&format!("/{path}/"))))
            }
            outcome => outcome,
        }
    }

    async fn error_document(&self, key: &str, error: S3Error) -> Result<Response> {
        let Ok(mut response) = self.read(key, &self.request.parts.method, false).await else { return Err(error) };
        if response.status() == StatusCode::OK {
            *response.status_mut() = error.status();
        }
        Ok(response)
    }

    /// The redirect of the first rule that applies, before the page is read or after that has failed with a status.
    fn route(&self, rules: &[Rule], status: Option<u16>) -> Option<Response> {
        rules.iter().filter(|rule| rule.error_status == status).find_map(|rule| {
            let prefix = rule.key_prefix.as_deref().unwrap_or_default();
            self.request.key.starts_with(prefix).then(|| self.follow(&rule.redirect, prefix))
        })
    }

    fn follow(&self, redirect: &Redirect, prefix: &str) -> Response {
        let key = &self.request.key;
        let path = match (&redirect.new_key, &redirect.new_prefix) {
            (Some(new), _) => utf8_percent_encode(new, NEVER_IN_A_URL).to_string(),
            (_, Some(new)) => {
                format!("{}{}", utf8_percent_encode(new, NEVER_IN_A_URL), encode_path(&key[prefix.len()..]))
            }
            _ => encode_path(key).to_string(),
        };
        let protocol = redirect.protocol.as_deref().unwrap_or(if self.request.peer.tls { "https" } else { "http" });
        let host = redirect.host.as_deref().or(self.request.header("host")).unwrap_or_default();

        let status = redirect.status.and_then(|status| StatusCode::from_u16(status).ok());
        redirect_to(
            status.unwrap_or(StatusCode::MOVED_PERMANENTLY),
            self.with_query(&format!("{protocol}://{host}/{path}")),
        )
    }

    /// A URL with the request's query, unless it has one of its own.
    fn with_query(&self, url: &str) -> String {
        let (start, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        match self.request.parts.uri.query().filter(|_| !start.contains('?')) {
            Some(query) => format!("{start}?{query}{fragment}"),
            None => url.to_owned(),
        }
    }
}

/// An error, for a person with a browser.
pub(in crate::s3) fn error_page(error: &S3Error, request_id: &str) -> Response {
    let status = error.status();
    let mut page = format!("<!DOCTYPE html>\n<title>{status}</title>\n<h1>{status}</h1>\n<ul>\n");
    let first = [("Code", error.code.to_string()), ("Message", error.to_string())];
    for (name, value) in first.iter().chain(error.elements()).chain(&[("RequestId", request_id.to_owned())]) {
        let _ = writeln!(page, "<li>{name}: {}</li>", escape(value));
    }
    let mut response = Response::new((page + "</ul>\n").into());
    (*response.status_mut(), *response.headers_mut()) = (status, error.headers());
    response.headers_mut().set("content-type", "text/html; charset=utf-8");
    response.headers_mut().set("x-amz-error-code", error.code.to_string());
    response
}
