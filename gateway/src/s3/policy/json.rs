//! JSON as policies use it: every scalar is text, and a single value may stand for a list.
//! A repeated name is refused, since keeping either value would silently drop a rule.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

#[derive(Debug)]
pub(in crate::s3) enum Json {
    Text(String),
    List(Vec<Json>),
    Object(BTreeMap<String, Json>),
}

impl Json {
    pub(in crate::s3) fn text(&self) -> Option<&str> {
        if let Json::Text(text) = self { Some(text) } else { None }
    }

    pub(in crate::s3) fn object(&self) -> Option<&BTreeMap<String, Json>> {
        if let Json::Object(object) = self { Some(object) } else { None }
    }

    pub(in crate::s3) fn items(&self) -> &[Json] {
        if let Json::List(items) = self { items } else { std::slice::from_ref(self) }
    }

    /// The items, if there are some and all are text.
    pub(in crate::s3) fn texts(&self) -> Option<Vec<&str>> {
        self.items().iter().map(Json::text).collect::<Option<Vec<_>>>().filter(|texts| !texts.is_empty())
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(JsonVisitor)
    }
}

struct JsonVisitor;

macro_rules! visit_as_text {
    ($($method:ident: $scalar:ty),+) => {
        $(fn $method<E: Error>(self, value: $scalar) -> Result<Json, E> {
            Ok(Json::Text(value.to_string()))
        })+
    };
}

impl<'de> Visitor<'de> for JsonVisitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, number, boolean, list or object")
    }

    visit_as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut object = BTreeMap::new();
        while let Some((name, value)) = entries.next_entry::<String, Json>()? {
            if object.insert(name.clone(), value).is_some() {
                return Err(A::Error::custom(format!("{name:?} appears twice")));
            }
        }
        Ok(Json::Object(object))
    }
}
