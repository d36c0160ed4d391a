//! Reads the keys of one TOML table, and remembers where in the file each stands.

use crate::util::value::{fold, quote, suggest};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// A cause, and the byte of the file that it is about.
pub struct Located(pub usize, pub String);

type Value<'a> = Spanned<DeValue<'a>>;

/// One table of the file, whose keys are all known ones. `at` is the byte at which it starts.
pub struct Section<'a> {
    pub at: usize,
    name: &'static str,
    values: Vec<(&'static str, &'a Value<'a>)>,
}

impl<'a> Section<'a> {
    /// Matches the table's keys with the `known` ones, in any letter case and with `-` for `_`.
    pub fn new(name: &'static str, at: usize, table: &'a DeTable<'a>, known: &[&'static str]) -> Result<Self, Located> {
        let mut values = Vec::with_capacity(table.len());
        for (key, value) in table {
            let (at, key) = (key.span().start, key.get_ref().as_ref());
            let found =
                known.iter().find(|name| **name == key).or_else(|| known.iter().find(|name| fold(name) == fold(key)));
            let Some(&found) = found else {
                let hint = suggest(key, known.iter().copied());
                return Err(Located(at, format!("unknown key {} in {name}; {hint}", quote(key))));
            };
            values.push((found, value));
        }
        Ok(Self { at, name, values })
    }

    fn value(&self, key: &str) -> Result<Option<&'a Value<'a>>, Located> {
        let mut found = self.values.iter().filter(|(name, _)| *name == key).map(|(_, value)| *value);
        match (found.next(), found.next()) {
            (Some(a), Some(b)) => Err(Located(a.span().start.max(b.span().start), format!("{key} is given twice"))),
            (value, _) => Ok(value),
        }
    }

    /// Where `key` stands, or the table itself if it is absent.
    pub fn place_of(&self, key: &str) -> usize {
        self.value(key).ok().flatten().map_or(self.at, |value| value.span().start)
    }

    pub fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<T>, Located> {
        self.value(key)?.map(|value| scalar(key, value, &parse)).transpose()
    }

    pub fn need<T>(&self, key: &str, found: Option<T>) -> Result<T, Located> {
        found.ok_or_else(|| Located(self.at, format!("{} needs the key \"{key}\"", self.name)))
    }

    pub fn require<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Located> {
        self.need(key, self.get(key, parse)?)
    }

    /// A list; a single value counts as a list of one.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<Option<Vec<T>>, Located> {
        self.value(key)?.map(|value| items(value).iter().map(|item| scalar(key, item, &parse)).collect()).transpose()
    }

    /// The tables under `key`, in the file's order, however the key is spelled each time.
    pub fn tables(&self, key: &'static str, known: &[&'static str], limit: usize) -> Result<Vec<Self>, Located> {
        let mut tables: Vec<&Value> =
            self.values.iter().filter(|(name, _)| *name == key).flat_map(|(_, value)| items(value)).collect();
        tables.sort_by_key(|table| table.span().start);
        if let Some(extra) = tables.get(limit) {
            return Err(Located(
                extra.span().start,
                format!("{} {key} tables are past the limit of {limit}", tables.len()),
            ));
        }
        let section = |value: &'a Value| match value.get_ref() {
            DeValue::Table(table) => Self::new(key, value.span().start, table, known),
            _ => Err(Located(value.span().start, format!("{key} must be a table, written [[{key}]]"))),
        };
        tables.into_iter().map(section).collect()
    }

    /// A table that the file leaves out.
    pub fn empty(name: &'static str) -> Self {
        Self { at: 0, name, values: Vec::new() }
    }
}

fn items<'a>(value: &'a Value<'a>) -> &'a [Value<'a>] {
    match value.get_ref() {
        DeValue::Array(items) => items,
        _ => std::slice::from_ref(value),
    }
}

fn scalar<T>(key: &str, value: &Value, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Located> {
    let parsed = match value.get_ref() {
        DeValue::String(text) if !text.is_ascii() && text.contains('\u{fffd}') => {
            Err("the text is not UTF-8; save the file as UTF-8".into())
        }
        DeValue::String(text) => parse(text),
        DeValue::Integer(integer) if integer.radix() == 10 => parse(integer.as_str()),
        DeValue::Integer(integer) => match u64::from_str_radix(integer.as_str(), integer.radix()) {
            Ok(number) => parse(&number.to_string()),
            Err(error) => Err(error.to_string()),
        },
        DeValue::Float(float) => parse(float.as_str()),
        DeValue::Boolean(flag) => parse(&flag.to_string()),
        other => Err(format!("expected a single value, found {}", other.type_str())),
    };
    parsed.map_err(|cause| Located(value.span().start, format!("{key}: {cause}")))
}
