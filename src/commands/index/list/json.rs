//! What `index dump --json` prints, or its objects one after another, as `jq` leaves them.

use std::{
    fmt,
    io::{BufReader, Read},
};

use anyhow::anyhow;
use serde::{
    Deserialize,
    de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::error::Category;
use tenprint_client::Entry;
use tenprint_repository::text::Utf8;

use super::{Sink, Values, line};

#[derive(Deserialize)]
struct Row {
    fingerprint: String,
    /// A number, or its digits as text, which is how they get past readers that would round them.
    #[serde(default = "zero")]
    value: serde_json::Value,
}

fn zero() -> serde_json::Value {
    0.into()
}

/// Hands rows on as they are parsed, since the array may be too long to hold.
struct Rows<'a> {
    values: Values,
    sink: &'a mut dyn Sink,
}

pub(super) fn read(text: impl Read, values: Values, sink: &mut dyn Sink) -> anyhow::Result<()> {
    let mut parser = serde_json::Deserializer::from_reader(BufReader::new(Utf8::new(text)));
    let mut rows = Rows { values, sink };
    loop {
        let parsed = match parser.end() {
            Err(more) if more.is_syntax() => rows.deserialize(&mut parser),
            ended => return Ok(ended?),
        };
        parsed.map_err(|error| match error.classify() {
            Category::Eof => anyhow!(
                "its JSON is cut short, in line {}; fetch the list again",
                error.line()
            ),
            Category::Io => error.into(),
            _ => anyhow!("it is not JSON as `index dump --json` writes it: {error}"),
        })?;
    }
}

impl Rows<'_> {
    fn take<E: de::Error>(&mut self, row: Row) -> Result<(), E> {
        let fingerprint = line::whole_fingerprint(row.fingerprint.as_bytes()).map_err(|fault| {
            E::custom(format_args!(
                "{:?} {fault}",
                line::excerpt(row.fingerprint.as_bytes())
            ))
        })?;
        let value = match &row.value {
            _ if self.values == Values::Ignored => Some(0),
            serde_json::Value::String(digits) => digits.parse().ok(),
            other => other.as_u64(),
        };
        let value = value.ok_or_else(|| {
            let shown = row.value.to_string();
            E::custom(format_args!(
                "the value {shown:.70} is not a whole number from 0 to 2^64 - 1"
            ))
        })?;
        self.sink
            .entry(Entry::new(fingerprint, value))
            .map_err(E::custom)
    }
}

impl<'de> DeserializeSeed<'de> for &mut Rows<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Rows<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("objects with a fingerprint and a value")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<(), A::Error> {
        while let Some(row) = rows.next_element()? {
            self.take(row)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, row: A) -> Result<(), A::Error> {
        self.take(Row::deserialize(MapAccessDeserializer::new(row))?)
    }
}
