//! Building a response's XML. Every value is escaped on the way in.

use std::fmt::{self, Display, Write};

use crate::Timestamp;
use crate::s3::protocol::response::{Response, SetHeader};

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

pub(crate) struct Writer {
    root: &'static str,
    text: String,
}

/// Quotes stay bare: every entity tag has two, and some parsers give up after a thousand entities.
struct Escaped<'a>(&'a mut String);

impl Write for Escaped<'_> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        while let Some(at) = text.bytes().position(|byte| matches!(byte, b'<' | b'>' | b'&' | ..b' ')) {
            self.0.push_str(&text[..at]);
            match text.as_bytes()[at] {
                b'<' => self.0.push_str("&lt;"),
                b'>' => self.0.push_str("&gt;"),
                b'&' => self.0.push_str("&amp;"),

                control => write!(self.0, "&#{control};")?,
            }
            text = &text[at + 1..];
        }
        self.0.write_str(text)
    }
}

impl Writer {
    pub(crate) fn new(root: &'static str) -> Self {
        Writer::start(root, r#" xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#)
    }

    pub(crate) fn without_namespace(root: &'static str) -> Self {
        Writer::start(root, "")
    }

    pub(crate) fn for_sts(root: &'static str) -> Self {
        Writer::start(root, r#" xmlns="https://sts.amazonaws.com/doc/2011-06-15/""#)
    }

    fn start(root: &'static str, attributes: &str) -> Self {
        Writer { root, text: format!("{DECLARATION}<{root}{attributes}>") }
    }

    /// An element that holds what `fill` writes. `tag` is its name, then any attributes.
    pub(crate) fn group(&mut self, tag: &str, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.text.extend(["<", tag, ">"]);
        fill(self);
        self.text.extend(["</", tag.split(' ').next().unwrap_or(tag), ">"]);
        self
    }

    /// One group for each item, so none for `None`.
    pub(crate) fn groups<T>(
        &mut self,
        tag: &str,
        items: impl IntoIterator<Item = T>,
        fill: impl Fn(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        items.into_iter().fold(self, |xml, item| xml.group(tag, |xml| fill(xml, item)))
    }

    pub(crate) fn text(&mut self, value: impl Display) -> &mut Self {
        write!(Escaped(&mut self.text), "{value}").expect("writing to a string cannot fail");
        self
    }

    pub(crate) fn leaf(&mut self, name: &str, value: impl Display) -> &mut Self {
        self.group(name, |xml| xml.text(value))
    }

    /// One leaf for each value, so none for `None`.
    pub(crate) fn leaves(&mut self, name: &str, values: impl IntoIterator<Item = impl Display>) -> &mut Self {
        self.groups(name, values, |xml, value| xml.text(value))
    }

    pub(crate) fn etag(&mut self, etag: &str) -> &mut Self {
        self.leaf("ETag", format_args!("\"{etag}\""))
    }

    /// In whole seconds, as in the `Last-Modified` header, so that clients find the two equal.
    pub(crate) fn modified(&mut self, time: Timestamp) -> &mut Self {
        self.leaf("LastModified", Timestamp(time.seconds() * 1000))
    }

    /// A user's name is both its id and its display name.
    pub(crate) fn user(&mut self, tag: &str, name: &str) -> &mut Self {
        self.group(tag, |xml| xml.leaf("ID", name).leaf("DisplayName", name))
    }

    /// Ends the document.
    pub(crate) fn finish(&mut self) -> String {
        self.text.extend(["</", self.root, ">"]);
        std::mem::take(&mut self.text)
    }

    pub(crate) fn response(&mut self) -> Response {
        let mut response = Response::new(self.finish().into());
        response.headers_mut().set("content-type", "application/xml");
        response
    }
}
