//! A request's XML as a small tree, bounded in depth and size. Document types, and so entities, are refused.

use std::fmt::Display;
use std::str::FromStr;

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use crate::s3::error::Code;
use crate::s3::limits::{MAX_XML_DEPTH, MAX_XML_ELEMENTS};
use crate::s3::protocol::encoding::{Names, decode_document};
use crate::s3::{Result, S3Error};

/// Amazon does not mind a root's name, so SDKs have been released that send the names of their own types.
const OTHER_ROOTS: [(&str, &str); 9] = [
    ("CompleteMultipartUpload", "CompletedMultipartUpload"),
    ("CompleteMultipartUpload", "MultipartUpload"),
    ("CreateBucketConfiguration", "CreateBucketConfig"),
    ("Delete", "DeleteObjects"),
    ("LegalHold", "ObjectLockLegalHold"),
    ("LifecycleConfiguration", "BucketLifecycleConfiguration"),
    ("PublicAccessBlockConfiguration", "PublicAccessBlock"),
    ("Retention", "ObjectLockRetention"),
    ("VersioningConfiguration", "VersioningConfig"),
];

#[derive(Debug, Default)]
pub(crate) struct Element {
    pub(crate) name: String,
    text: String,
    pub(crate) children: Vec<Element>,
}

pub(crate) fn malformed(problem: impl Display) -> S3Error {
    Code::MalformedXML.because(format!("The XML is not well-formed or does not follow the schema: {problem}"))
}

impl Element {
    /// Parses a document whose root must have the given name.
    pub(crate) fn parse(bytes: &[u8], root: &str) -> Result<Element> {
        let is_root = |name: &str| name.eq_ignore_ascii_case(root) || OTHER_ROOTS.contains(&(root, name));
        Element::parse_any(bytes)?
            .filter(|element| is_root(&element.name))
            .ok_or_else(|| malformed(format!("expected one whole <{root}> element")))
    }

    /// Parses a document, and gives its root if it has exactly one.
    pub(crate) fn parse_any(bytes: &[u8]) -> Result<Option<Element>> {
        let text = decode_document(bytes).ok_or_else(|| malformed("it is not UTF-8"))?;
        let mut reader = Reader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut ancestors, mut count) = (Element::default(), Vec::new(), 0);
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(_) if ancestors.len() == MAX_XML_DEPTH => {
                    return Err(malformed("it is nested too deeply"));
                }
                Event::Start(_) if count == MAX_XML_ELEMENTS => return Err(malformed("it has too many elements")),
                Event::Start(tag) => {
                    count += 1;
                    let name = tag.local_name().into_inner().to_owned();
                    ancestors.push(std::mem::replace(&mut open, Element { name, ..Element::default() }));
                }
                Event::End(_) => {
                    let parent = ancestors.pop().ok_or_else(|| malformed("an element ends twice"))?;
                    let closed = std::mem::replace(&mut open, parent);
                    open.children.push(closed);
                }
                Event::Text(text) => open.text.push_str(&text.xml10_content()),
                Event::CData(text) => open.text.push_str(&text.xml10_content()),
                Event::GeneralRef(entity) => match entity.resolve_char_ref().map_err(malformed)? {
                    Some(character) => open.text.push(character),
                    None => open.text.push_str(resolve_xml_entity(&entity).ok_or_else(|| malformed("unknown entity"))?),
                },
                Event::DocType(_) => return Err(malformed("it has a document type")),
                Event::Eof => break,
                _ => {}
            }
        }
        let is_whole = ancestors.is_empty() && open.children.len() == 1 && open.value().is_empty();
        Ok(open.children.pop().filter(|_| is_whole))
    }

    /// Refuses stray text and any child but those named, so that nothing a client asks for is silently ignored.
    /// A child may appear once, or often if its name here ends in `*`.
    pub(crate) fn only(&self, names: &[&str]) -> Result<&Self> {
        let belongs = |child: &Element| names.iter().any(|name| name.trim_end_matches('*') == child.name);
        if let Some(stray) = self.children.iter().find(|child| !belongs(child)) {
            return Err(malformed(format!("<{}> does not belong in <{}>", stray.name, self.name)));
        }
        if let Some(repeated) = names.iter().find(|name| self.all(name).nth(1).is_some()) {
            return Err(malformed(format!("<{repeated}> appears twice in <{}>", self.name)));
        }
        if self.value().is_empty() { Ok(self) } else { Err(malformed(format!("<{}> cannot hold text", self.name))) }
    }

    /// Refuses, as not built, the children of these names that say anything.
    pub(crate) fn without(&self, names: &[&str]) -> Result<&Self> {
        match self.children.iter().find(|child| names.contains(&child.name.as_str()) && !child.is_empty()) {
            Some(child) => Err(S3Error::not_implemented(format_args!("<{}>", child.name))),
            None => Ok(self),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.children.is_empty() && self.value().is_empty()
    }

    pub(crate) fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Element> {
        self.all(name).next()
    }

    pub(crate) fn required(&self, name: &str) -> Result<&Element> {
        self.child(name).ok_or_else(|| malformed(format!("<{}> needs <{name}>", self.name)))
    }

    /// The text exactly as sent. Markup in it is refused: an empty prefix, say, would mean every key.
    pub(crate) fn verbatim(&self) -> Result<String> {
        if self.children.is_empty() { Ok(self.text.clone()) } else { Err(self.invalid()) }
    }

    /// The text without surrounding space.
    pub(crate) fn value(&self) -> &str {
        self.text.trim()
    }

    /// The text of a child without surrounding space, unless there is none.
    pub(crate) fn text_of(&self, name: &str) -> Option<&str> {
        self.child(name).map(Element::value).filter(|value| !value.is_empty())
    }

    /// The value of a child, if it is there, as `parse` reads it.
    pub(crate) fn read<T>(&self, name: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        self.child(name).map(|child| parse(child.value()).ok_or_else(|| child.invalid())).transpose()
    }

    /// A number or boolean in a child, if it is there.
    pub(crate) fn parsed<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.read(name, |value| value.to_ascii_lowercase().parse().ok())
    }

    /// The value of a required child, which must be one of `names`.
    pub(in crate::s3) fn named<T: Copy + PartialEq>(&self, name: &str, names: &Names<T>) -> Result<T> {
        let child = self.required(name)?;
        names.value(child.value()).ok_or_else(|| child.invalid())
    }

    fn invalid(&self) -> S3Error {
        malformed(format!("<{}> has an invalid value", self.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_keeps_its_spaces_and_entities() {
        let text = "\u{feff}<?xml version='1.0'?>\r\n<a><b> x&amp;&#13;<![CDATA[<]]> </b></a>";
        assert_eq!(Element::parse(text.as_bytes(), "a").unwrap().required("b").unwrap().text, " x&\r< ");
    }

    #[test]
    fn broken_deep_and_entity_laden_documents_are_refused() {
        let deep = "<a>".repeat(MAX_XML_DEPTH + 1) + &"</a>".repeat(MAX_XML_DEPTH + 1);
        let wide = format!("<a>{}</a>", "<b/>".repeat(MAX_XML_ELEMENTS));
        for text in ["", "<a>", "<a></b>", "<b/>", "<a/><a/>", "<a/>x", "<!DOCTYPE a><a/>", "<a>&x;</a>", &deep, &wide]
        {
            assert_eq!(Element::parse(text.as_bytes(), "a").unwrap_err().code, Code::MalformedXML, "{text:.40}");
        }
    }
}
