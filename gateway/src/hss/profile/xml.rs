//! XML as a tree that keeps its lines and namespaces.

use xml::common::{Position, is_xml10_char};
use xml::name::OwnedName;
use xml::reader::{ParserConfig, XmlEvent};

/// The schema itself needs ten levels.
const MAX_DEPTH: usize = 32;
/// Each element and each attribute gets a copy of its namespace.
const MAX_URI: usize = 255;
const MAX_NAMESPACES: usize = 64;
pub const MAX_LEN: usize = 128 << 10;

/// What is wrong with a document, and on which line.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Problem {
    pub line: u64,
    pub cause: String,
}

#[derive(Clone, Debug)]
pub struct Element {
    pub name: OwnedName,
    pub attributes: Vec<(OwnedName, String)>,
    pub content: Vec<Node>,
    pub line: u64,
}

#[derive(Clone, Debug)]
pub enum Node {
    Element(Element),
    Text(String),
}

/// The top-level elements. A document whose first element is in a namespace is read as if that were none.
pub fn parse(text: &str) -> Result<Vec<Element>, Problem> {
    if text.len() > MAX_LEN {
        return Err(Problem { line: 1, cause: format!("the XML is longer than {} KiB", MAX_LEN >> 10) });
    }
    let skipped = text[..text.len() - text.trim_start().len()].matches('\n').count() as u64;
    let mut reader = (ParserConfig::new().cdata_to_characters(true).whitespace_to_characters(true))
        .override_encoding(Some(xml::Encoding::Utf8))
        .ignore_invalid_encoding_declarations(true)
        .max_entity_expansion_length(MAX_LEN)
        .create_reader(text.trim_start().as_bytes());
    let (mut open, mut roots, mut own) = (Vec::<Element>::new(), Vec::new(), None);
    loop {
        let event = reader.next();
        let line = event.as_ref().map_or_else(Position::position, |_| reader.position()).row + 1 + skipped;
        let problem = |cause: &str| Problem { line, cause: cause.into() };
        let plain = |text: String| {
            Some(text)
                .filter(|text| text.chars().all(is_xml10_char))
                .ok_or_else(|| problem("it holds a control character"))
        };
        match event
            .map_err(|error| problem(error.to_string().split_once(' ').map_or("", |(_, cause)| cause)))?
        {
            XmlEvent::Doctype { .. } => return Err(problem("a profile has no DOCTYPE")),
            XmlEvent::StartElement { .. } if open.len() == MAX_DEPTH => {
                return Err(problem("it is nested too deeply"));
            }
            XmlEvent::StartElement { namespace, .. }
                if namespace.0.len() > MAX_NAMESPACES
                    || namespace.0.values().any(|uri| uri.len() > MAX_URI) =>
            {
                return Err(problem("it has too many namespaces, or one that is too long"));
            }
            XmlEvent::StartElement { mut name, attributes, .. } => {
                if *own.get_or_insert_with(|| name.namespace.clone()) == name.namespace {
                    name = OwnedName::local(name.local_name);
                }
                let attributes =
                    attributes.into_iter().map(|attribute| Ok((attribute.name, plain(attribute.value)?)));
                open.push(Element {
                    name,
                    attributes: attributes.collect::<Result<_, _>>()?,
                    content: Vec::new(),
                    line,
                });
            }
            XmlEvent::EndElement { .. } => match (open.pop(), open.last_mut()) {
                (Some(element), Some(parent)) => parent.content.push(Node::Element(element)),
                (element, _) => roots.extend(element),
            },
            XmlEvent::Characters(text) => {
                let text = plain(text)?;
                open.last_mut().into_iter().for_each(|parent| parent.content.push(Node::Text(text.clone())));
            }
            XmlEvent::EndDocument => return Ok(roots),
            _ => {}
        }
    }
}

/// Appends text, for an element or for an attribute.
pub fn escape(text: &str, out: &mut String) {
    for c in text.chars() {
        match c {
            '<' => *out += "&lt;",
            '>' => *out += "&gt;",
            '&' => *out += "&amp;",
            '"' => *out += "&quot;",
            '\r' => *out += "&#13;",
            c if is_xml10_char(c) => out.push(c),
            _ => out.push(char::REPLACEMENT_CHARACTER),
        }
    }
}

impl Element {
    pub fn new(name: &str, children: impl IntoIterator<Item = Self>, line: u64) -> Self {
        let content = children.into_iter().map(Node::Element).collect();
        Self { name: OwnedName::local(name), attributes: Vec::new(), content, line }
    }

    /// Whether it is in a vendor's namespace.
    pub fn is_foreign(&self) -> bool {
        self.name.namespace.is_some()
    }

    pub fn is(&self, name: &str) -> bool {
        !self.is_foreign() && self.name.local_name == name
    }

    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.content
            .iter()
            .filter_map(|node| if let Node::Element(element) = node { Some(element) } else { None })
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Self> {
        self.children().filter(move |child| child.is(name))
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.all(name).next()
    }

    pub fn text(&self) -> String {
        self.content.iter().map(|node| if let Node::Text(text) = node { text.as_str() } else { "" }).collect()
    }

    pub fn problem(&self, cause: impl std::fmt::Display) -> Problem {
        Problem { line: self.line, cause: format!("<{}> {cause}", self.name.local_name) }
    }

    /// Each of `elements` declares the namespaces that it needs, so that it can stand anywhere.
    pub fn render<'a>(elements: impl IntoIterator<Item = &'a Self>) -> String {
        let mut out = String::new();
        elements.into_iter().for_each(|element| element.write(&[("", "")], &mut out));
        out
    }

    /// `scope` has the prefixes that are declared, with their namespaces, the innermost last.
    fn write<'a>(&'a self, scope: &[(&'a str, &'a str)], out: &mut String) {
        let (mut scope, name) = (scope.to_vec(), self.name.borrow().to_repr());
        let attribute = |name: &str, value: &str, out: &mut String| {
            *out += &format!(" {name}=\"");
            escape(value, out);
            out.push('"');
        };
        *out += &format!("<{name}");
        let prefixed = self.attributes.iter().map(|(name, _)| name).filter(|name| name.prefix.is_some());
        for used in [&self.name].into_iter().chain(prefixed) {
            let binding = (used.prefix_ref().unwrap_or_default(), used.namespace_ref().unwrap_or_default());
            if binding.0 != "xml" && scope.iter().rfind(|(prefix, _)| *prefix == binding.0) != Some(&binding)
            {
                attribute(format!("xmlns:{}", binding.0).trim_end_matches(':'), binding.1, out);
                scope.push(binding);
            }
        }
        self.attributes.iter().for_each(|(name, value)| attribute(&name.borrow().to_repr(), value, out));
        out.push('>');
        for node in &self.content {
            match node {
                Node::Element(element) => element.write(&scope, out),
                Node::Text(text) => escape(text, out),
            }
        }
        *out += &format!("</{name}>");
    }
}
