//! Avro schemas, as a graph of nodes, since a record may contain itself.

use std::collections::HashMap;

use serde_json::Value;

use crate::format::Datum;
use crate::format::logical::Logical;
use crate::format::time::Epoch;

pub(in crate::format) struct Schema {
    pub(super) nodes: Vec<Node>,
    pub(super) root: usize,
    named: HashMap<String, usize>,
}

pub(super) struct Node {
    pub(super) kind: Type,
    pub(super) logical: Option<Logical>,
}

pub(super) enum Type {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Bytes,
    String,
    Fixed(usize),
    Enum(Vec<String>),
    Array(usize),
    Map(usize),
    Union(Vec<usize>),
    Record(Vec<Field>),
}

pub(super) struct Field {
    pub(super) name: String,
    pub(super) node: usize,
    aliases: Vec<String>,
    default: Option<Value>,
}

impl Schema {
    /// Parses schemas, each of which may use the names in those before it. The last is the root.
    pub(super) fn parse<'a>(texts: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut schema = Self { nodes: Vec::new(), root: 0, named: HashMap::new() };
        for text in texts {
            let json = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
            schema.root = schema.node(&json, "")?;
        }
        Ok(schema)
    }

    fn node(&mut self, json: &Value, namespace: &str) -> Result<usize, String> {
        if let Value::Array(branches) = json {
            let branches: Vec<_> =
                branches.iter().map(|branch| self.node(branch, namespace)).collect::<Result<_, _>>()?;
            if branches.iter().any(|branch| matches!(self.nodes[*branch].kind, Type::Union(_))) {
                return Err("a union holds a union".into());
            }
            return Ok(self.add(Type::Union(branches), None));
        }
        let name = match json.get("type").unwrap_or(json) {
            Value::String(name) => name.as_str(),
            inner if json.get("type").is_some() => return self.node(inner, namespace),
            _ => return Err("a type is missing".into()),
        };
        let kind = match name {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "int" => Type::Int,
            "long" => Type::Long,
            "float" => Type::Float,
            "double" => Type::Double,
            "bytes" => Type::Bytes,
            "string" => Type::String,
            "array" if json.is_object() => Type::Array(self.node(&json["items"], namespace)?),
            "map" if json.is_object() => Type::Map(self.node(&json["values"], namespace)?),
            "record" | "error" | "enum" | "fixed" if json.is_object() => {
                return self.define(json, namespace);
            }
            _ => {
                let known = self.named.get(&qualify(name, namespace)).or_else(|| self.named.get(name));
                return known.copied().ok_or_else(|| format!("the type {name:?} is not defined"));
            }
        };
        Ok(self.add(kind, logical(json, "")))
    }

    fn define(&mut self, json: &Value, namespace: &str) -> Result<usize, String> {
        let name = json["name"].as_str().ok_or("a record, enum or fixed has no name")?;
        let name = qualify(name, json["namespace"].as_str().unwrap_or(namespace));
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        // Named before its fields are read, so that they can refer to it.
        let index = self.add(Type::Null, logical(json, &name));
        self.named.insert(name.clone(), index);
        let lacks = |part: &str| format!("{name} has no `{part}`");
        self.nodes[index].kind = match json["type"].as_str() {
            Some("fixed") => Type::Fixed(json["size"].as_u64().ok_or_else(|| lacks("size"))? as usize),
            Some("enum") => Type::Enum(strings(&json["symbols"]).ok_or_else(|| lacks("symbols"))?),
            _ => {
                let fields = json["fields"].as_array().ok_or_else(|| lacks("fields"))?;
                Type::Record(fields.iter().map(|field| self.field(field, namespace)).collect::<Result<_, _>>()?)
            }
        };
        Ok(index)
    }

    fn field(&mut self, json: &Value, namespace: &str) -> Result<Field, String> {
        let name = json["name"].as_str().ok_or("a field has no name")?;
        Ok(Field {
            name: name.to_owned(),
            node: self.node(&json["type"], namespace).map_err(|reason| format!("field {name:?}: {reason}"))?,
            aliases: strings(&json["aliases"]).unwrap_or_default(),
            default: json.get("default").cloned(),
        })
    }

    fn add(&mut self, kind: Type, logical: Option<Logical>) -> usize {
        self.nodes.push(Node { kind, logical });
        self.nodes.len() - 1
    }

    /// Gives a value that another schema wrote the fields that this one has aliases or defaults for.
    pub(super) fn complete<'a>(&'a self, node: usize, datum: &mut Datum<'a>) {
        match (&self.nodes[node].kind, datum) {
            (Type::Union(branches), datum) => {
                // With several branches left there is no telling which one the writer meant.
                let mut others = branches.iter().filter(|branch| !matches!(self.nodes[**branch].kind, Type::Null));
                if let (Some(only), None) = (others.next(), others.next()) {
                    self.complete(*only, datum);
                }
            }
            (Type::Array(item), Datum::List(items)) => items.iter_mut().for_each(|value| self.complete(*item, value)),
            (Type::Map(item), Datum::Record(entries)) => {
                entries.iter_mut().for_each(|(_, value)| self.complete(*item, value))
            }
            (Type::Record(fields), Datum::Record(values)) => {
                for field in fields {
                    let position = |wanted: &String| values.iter().position(|(name, _)| name == wanted);
                    if let Some(at) = position(&field.name).or_else(|| field.aliases.iter().find_map(position)) {
                        values[at].0 = field.name.as_str().into();
                        self.complete(field.node, &mut values[at].1);
                    } else if let Some(default) = field.default.as_ref().and_then(|json| self.default(field.node, json))
                    {
                        values.push((field.name.as_str().into(), default));
                    }
                }
            }
            _ => {}
        }
    }

    fn default<'a>(&'a self, node: usize, json: &'a Value) -> Option<Datum<'a>> {
        let node = &self.nodes[node];
        let mut datum = match (&node.kind, json) {
            (Type::Union(branches), _) => branches.iter().find_map(|branch| self.default(*branch, json))?,
            (Type::Null, Value::Null) => Datum::Null,
            (Type::Boolean, Value::Bool(value)) => Datum::Bool(*value),
            (Type::Int | Type::Long, _) => Datum::Int(json.as_i64()?),
            (Type::Float | Type::Double, _) => Datum::Double(json.as_f64()?),
            (Type::String | Type::Enum(_), Value::String(text)) => Datum::Text(text.into()),
            (Type::Bytes | Type::Fixed(_), Value::String(text)) => {
                Datum::Bytes(text.chars().map(|c| u8::try_from(c).ok()).collect::<Option<_>>()?)
            }
            (Type::Array(item), Value::Array(items)) => {
                Datum::List(items.iter().map(|json| self.default(*item, json)).collect::<Option<_>>()?)
            }
            (Type::Map(item), Value::Object(entries)) => Datum::Record(
                entries
                    .iter()
                    .map(|(name, json)| Some((name.into(), self.default(*item, json)?)))
                    .collect::<Option<_>>()?,
            ),
            (Type::Record(fields), Value::Object(entries)) => {
                let value = |field: &'a Field| {
                    Some((field.name.as_str().into(), self.default(field.node, entries.get(&field.name)?)?))
                };
                Datum::Record(fields.iter().filter_map(value).collect())
            }
            _ => return None,
        };
        node.logical.map_or(Ok(()), |logical| logical.apply(&mut datum)).ok()?;
        Some(datum)
    }
}

fn qualify(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

fn strings(json: &Value) -> Option<Vec<String>> {
    json.as_array()?.iter().map(|item| item.as_str().map(str::to_owned)).collect()
}

fn logical(json: &Value, full_name: &str) -> Option<Logical> {
    Some(match json["logicalType"].as_str() {
        Some("decimal") => Logical::Decimal(json["scale"].as_i64().unwrap_or(0)),
        Some("uuid") => Logical::Uuid,
        Some("date") => Logical::Date,
        Some("time-millis") => Logical::Time(Epoch::Ms),
        Some("time-micros") => Logical::Time(Epoch::Us),
        Some("timestamp-millis") => Logical::Instant(Epoch::Ms),
        Some("timestamp-micros") => Logical::Instant(Epoch::Us),
        Some("timestamp-nanos") => Logical::Instant(Epoch::Ns),
        Some("local-timestamp-millis") => Logical::Local(Epoch::Ms),
        Some("local-timestamp-micros") => Logical::Local(Epoch::Us),
        Some("local-timestamp-nanos") => Logical::Local(Epoch::Ns),
        _ => {
            let scale = json["connect.parameters"]["scale"].as_str().and_then(|scale| scale.parse().ok());
            Logical::named(json["connect.name"].as_str().unwrap_or(full_name), scale)?
        }
    })
}
