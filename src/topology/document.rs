//! A TOML text as a tree of values, each with its place in the text.

use super::plain;
use std::borrow::Cow;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// A topology goes no deeper than a list in a table in a list. What lies below is left empty, as a text can nest
/// thousands of tables, and the stack has no room to follow it.
const DEPTH: u8 = 3;

/// In ascending order of key.
pub type Table<'a> = Vec<Entry<'a>>;

/// Here and in a [`Value`], `at` is the byte at which it starts.
#[derive(Debug, PartialEq)]
pub struct Entry<'a> {
    pub at: usize,
    pub key: Cow<'a, str>,
    pub value: Value<'a>,
}

#[derive(Debug, PartialEq)]
pub struct Value<'a> {
    pub at: usize,
    pub content: Content<'a>,
}

#[derive(Debug, PartialEq)]
pub enum Content<'a> {
    /// A string, a flag or a number, the last in decimal. Every key takes its value in any of these forms.
    Text(Cow<'a, str>),
    List(Vec<Value<'a>>),
    Table(Table<'a>),
    /// What no key can take, and why.
    Unfit(String),
}

pub fn parse(text: &str) -> Result<Table<'_>, toml::de::Error> {
    plain::parse(text).map_or_else(|| parse_any(text), Ok)
}

pub(super) fn parse_any(text: &str) -> Result<Table<'_>, toml::de::Error> {
    Ok(table(DeTable::parse(text)?.into_inner(), DEPTH))
}

fn table(table: DeTable, depth: u8) -> Table {
    let entries = table.into_iter();
    entries
        .map(|(key, found)| Entry { at: key.span().start, key: key.into_inner(), value: value(found, depth) })
        .collect()
}

fn value(found: Spanned<DeValue>, depth: u8) -> Value {
    let at = found.span().start;
    let content = match found.into_inner() {
        DeValue::String(text) if text.contains('\u{fffd}') => {
            Content::Unfit("the text is not UTF-8; save the file as UTF-8".into())
        }
        DeValue::String(text) => Content::Text(text),
        DeValue::Integer(integer) if integer.radix() == 10 => Content::Text(integer.as_str().to_owned().into()),
        DeValue::Integer(integer) => match u64::from_str_radix(integer.as_str(), integer.radix()) {
            Ok(number) => Content::Text(number.to_string().into()),
            Err(error) => Content::Unfit(error.to_string()),
        },
        DeValue::Float(float) => Content::Text(float.as_str().to_owned().into()),
        DeValue::Boolean(flag) => Content::Text(flag.to_string().into()),
        DeValue::Datetime(_) => Content::Unfit("expected a single value, found datetime".into()),
        DeValue::Array(_) if depth == 0 => Content::List(Vec::new()),
        DeValue::Table(_) if depth == 0 => Content::Table(Table::new()),
        DeValue::Array(items) => Content::List(items.into_iter().map(|item| value(item, depth - 1)).collect()),
        DeValue::Table(entries) => Content::Table(table(entries, depth - 1)),
    };
    Value { at, content }
}
