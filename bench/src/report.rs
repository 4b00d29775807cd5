//! Prints a benchmark's result: a struct as a list of fields, a `Vec` of them as a table.

use std::{
    fmt,
    io::{self, ErrorKind, Write},
};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor},
};
use serde_json::Value;

/// Where results go.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn print(self, result: &impl Serialize) -> anyhow::Result<()> {
        let json = serde_json::to_string_pretty(result)?;
        let text = if self.json {
            json
        } else if json.starts_with('[') {
            table(&serde_json::from_str::<Vec<Fields>>(&json)?)
        } else {
            let Fields(fields) = serde_json::from_str(&json)?;
            align(
                fields
                    .into_iter()
                    .map(|(name, value)| vec![name, cell(&value)])
                    .collect(),
            )
        };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// A struct's fields in their declared order, which `serde_json`'s own map would sort.
struct Fields(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a struct")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

fn table(rows: &[Fields]) -> String {
    let head = rows
        .first()
        .map(|row| row.0.iter().map(|(name, _)| name.clone()).collect());
    let body = rows
        .iter()
        .map(|row| row.0.iter().map(|(_, value)| cell(value)).collect());
    align(head.into_iter().chain(body).collect())
}

fn cell(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::String(text), _) => text.clone(),
        (Value::Null, _) => "-".to_owned(),
        (_, Some(number)) if value.is_f64() && number.abs() < 1000.0 => format!("{number:.3}"),
        (_, Some(number)) if value.is_f64() => format!("{number:.0}"),
        _ => value.to_string(),
    }
}

fn align(rows: Vec<Vec<String>>) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(String::len)
            .max()
    };
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate();
        let cells = cells.map(|(column, cell)| format!("{cell:0$}  ", width(column).unwrap_or(0)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
