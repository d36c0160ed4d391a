//! Reads the keys of one TOML table, and remembers where in the file each stands.

use super::document::{Content, Entry, Table, Value};
use crate::util::value::{fold, quote, suggest};

/// A cause, and the byte of the file that it is about.
pub struct Located(pub usize, pub String);

/// One table of the file, whose keys are all known ones. `at` is the byte at which it starts.
pub struct Section<'a> {
    pub at: usize,
    name: &'static str,
    values: Vec<(&'static str, &'a Value<'a>)>,
    /// A bit for the length of each key.
    lengths: u32,
}

impl<'a> Section<'a> {
    /// Matches the table's keys with the `known` ones, in any letter case and with `-` for `_`.
    pub fn new(name: &'static str, at: usize, table: &'a Table<'a>, known: &[&'static str]) -> Result<Self, Located> {
        let mut values = Vec::with_capacity(table.len());
        for Entry { at, key, value } in table {
            let found =
                known.iter().find(|name| *name == key).or_else(|| known.iter().find(|name| fold(name) == fold(key)));
            let Some(&found) = found else {
                let hint = suggest(key, known.iter().copied());
                return Err(Located(*at, format!("unknown key {} in {name}; {hint}", quote(key))));
            };
            values.push((found, value));
        }
        let lengths = values.iter().fold(0, |bits, (key, _)| bits | 1 << (key.len() % 32));
        Ok(Self { at, name, values, lengths })
    }

    /// Most keys are absent, which their lengths alone mostly show.
    #[inline]
    fn value(&self, key: &str) -> Result<Option<&'a Value<'a>>, Located> {
        if self.lengths >> (key.len() % 32) & 1 == 0 { Ok(None) } else { self.search(key) }
    }

    fn search(&self, key: &str) -> Result<Option<&'a Value<'a>>, Located> {
        let mut found = self.values.iter().filter(|(name, _)| *name == key).map(|(_, value)| *value);
        match (found.next(), found.next()) {
            (Some(a), Some(b)) => Err(Located(a.at.max(b.at), format!("{key} is given twice"))),
            (value, _) => Ok(value),
        }
    }

    /// Where `key` stands, or the table itself if it is absent.
    pub fn place_of(&self, key: &str) -> usize {
        self.value(key).ok().flatten().map_or(self.at, |value| value.at)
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
        tables.sort_by_key(|table| table.at);
        if let Some(extra) = tables.get(limit) {
            return Err(Located(extra.at, format!("{} {key} tables are past the limit of {limit}", tables.len())));
        }
        let section = |value: &'a Value| match &value.content {
            Content::Table(table) => Self::new(key, value.at, table, known),
            _ => Err(Located(value.at, format!("{key} must be a table, written [[{key}]]"))),
        };
        tables.into_iter().map(section).collect()
    }

    /// A table that the file leaves out.
    pub fn empty(name: &'static str) -> Self {
        Self { at: 0, name, values: Vec::new(), lengths: 0 }
    }
}

fn items<'a>(value: &'a Value<'a>) -> &'a [Value<'a>] {
    match &value.content {
        Content::List(items) => items,
        _ => std::slice::from_ref(value),
    }
}

fn scalar<T>(key: &str, value: &Value, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Located> {
    let parsed = match &value.content {
        Content::Text(text) => parse(text),
        Content::List(_) => Err("expected a single value, found array".into()),
        Content::Table(_) => Err("expected a single value, found table".into()),
        Content::Unfit(cause) => Err(cause.clone()),
    };
    parsed.map_err(|cause| Located(value.at, format!("{key}: {cause}")))
}
