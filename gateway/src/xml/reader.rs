use std::borrow::Cow;
use std::str::FromStr;

use bucketbell_core::{Code, Error, Result};
use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

const MAX_DEPTH: usize = 16;
/// A list of 10,000 parts with their checksums has 40,000.
const MAX_ELEMENTS: usize = 50_000;

/// Namespaces, attributes and comments are dropped: no document here gives them a meaning.
#[derive(Debug, Default, PartialEq)]
pub struct Element {
    pub name: String,
    /// Exactly as written, for keys and other users' text.
    pub text: String,
    pub children: Vec<Element>,
}

pub fn malformed(cause: impl Into<Cow<'static, str>>) -> Error {
    Code::MalformedXML.because(cause)
}

/// A document as text, without its byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<std::result::Result<String, _>>()
            .ok()
            .filter(|_| odd.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes).map(Cow::Owned),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes).map(Cow::Owned),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(Cow::Borrowed),
    };
    text.ok_or_else(|| malformed("the document is neither UTF-8 nor UTF-16 with a byte-order mark"))
}

impl Element {
    /// Reads a document whose root has one of these names.
    pub fn parse(bytes: &[u8], roots: &[&str]) -> Result<Self> {
        let root = Self::parse_root(bytes)?.filter(|root| roots.contains(&root.name.as_str()));
        root.ok_or_else(|| malformed(format!("the document must be one {} element", roots.join(" or "))))
    }

    pub fn parse_any(bytes: &[u8]) -> Result<Self> {
        Self::parse_root(bytes)?.ok_or_else(|| malformed("the document must be one element"))
    }

    fn parse_root(bytes: &[u8]) -> Result<Option<Self>> {
        let text = decode_text(bytes)?;
        let mut reader = Reader::from_str(&text);
        reader.config_mut().expand_empty_elements = true;
        let (mut current, mut parents, mut count) = (Self::default(), Vec::new(), 0);
        loop {
            let event = reader.read_event();
            match event.map_err(|error| malformed(format!("bad XML at byte {}: {error}", reader.error_position())))? {
                Event::Start(_) if parents.len() == MAX_DEPTH => {
                    return Err(malformed(format!("elements nest deeper than {MAX_DEPTH}")));
                }
                Event::Start(_) if count == MAX_ELEMENTS => {
                    return Err(malformed(format!("there are over {MAX_ELEMENTS} elements")));
                }
                Event::Start(start) => {
                    count += 1;
                    let name = start.local_name().into_inner().to_owned();
                    parents.push(std::mem::replace(&mut current, Self { name, ..Self::default() }));
                }
                Event::End(_) => {
                    let parent = parents.pop().ok_or_else(|| malformed("an end tag has no start tag"))?;
                    let mut child = std::mem::replace(&mut current, parent);
                    child.children.shrink_to_fit();
                    current.children.push(child);
                }
                Event::Text(text) => current.text.push_str(&text.xml10_content()),
                Event::CData(text) => current.text.push_str(&text.xml10_content()),
                Event::GeneralRef(reference) => match (reference.resolve_char_ref(), resolve_xml_entity(&reference)) {
                    (Ok(Some(character)), _) => current.text.push(character),
                    (_, Some(text)) => current.text.push_str(text),
                    _ => return Err(malformed(format!("the reference {:?} stands for no character", &*reference))),
                },
                Event::DocType(_) => return Err(malformed("a DOCTYPE is not accepted")),
                Event::Eof if parents.is_empty() => break,
                Event::Eof => return Err(malformed(format!("the document ends inside {}", current.name))),
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
        let is_alone = current.children.len() == 1 && current.word().is_empty();
        Ok(current.children.pop().filter(|_| is_alone))
    }

    /// Refuses any other child, so that a misspelt or unsupported setting is never ignored.
    pub fn only(&self, names: &[&str]) -> Result<&Self> {
        match self.children.iter().find(|child| !names.contains(&child.name.as_str())) {
            Some(child) => Err(malformed(format!("{} does not belong in {}", child.name, self.name))),
            None if !self.word().is_empty() => {
                Err(malformed(format!("{} holds text where elements belong", self.name)))
            }
            None => Ok(self),
        }
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn optional(&self, name: &str) -> Result<Option<&Self>> {
        let mut named = self.children.iter().filter(|child| child.name == name);
        match (named.next(), named.next()) {
            (first, None) => Ok(first),
            _ => Err(malformed(format!("{} has more than one {name}", self.name))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&Self> {
        self.optional(name)?.ok_or_else(|| malformed(format!("{} needs {name}", self.name)))
    }

    /// The text without the space around it, for names, numbers and dates.
    pub fn word(&self) -> &str {
        self.text.trim()
    }

    /// A child that holds text, and so no elements: `<Prefix><Value>a</Value></Prefix>` must not read as empty.
    fn leaf(&self, name: &str) -> Result<Option<&Self>> {
        match self.optional(name)? {
            Some(child) if !child.children.is_empty() => {
                Err(malformed(format!("{name} holds elements where text belongs")))
            }
            other => Ok(other),
        }
    }

    pub fn text_of(&self, name: &str) -> Result<Option<String>> {
        Ok(self.leaf(name)?.map(|child| child.text.clone()))
    }

    pub fn required_text(&self, name: &str) -> Result<String> {
        self.required(name).and(self.text_of(name)).map(Option::unwrap_or_default)
    }

    pub fn word_of(&self, name: &str) -> Result<Option<&str>> {
        Ok(self.leaf(name)?.map(Self::word))
    }

    pub fn number_of<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let bad = |word: &str| malformed(format!("{name} must be a whole number in range, not {word:?}"));
        self.word_of(name)?.map(|word| word.parse().map_err(|_| bad(word))).transpose()
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        choices.iter().find(|(word, _)| *word == self.word()).map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            malformed(format!("{} must be {}, not {:?}", self.name, words.join(" or "), self.word()))
        })
    }

    /// False when absent.
    pub fn flag_of(&self, name: &str) -> Result<bool> {
        match self.word_of(name)?.map(str::to_ascii_lowercase).as_deref() {
            Some("true" | "1") => Ok(true),
            Some("false" | "0") | None => Ok(false),
            Some(other) => Err(malformed(format!("{name} must be true or false, not {other:?}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::xml::Xml;

    fn key_in(document: &[u8]) -> Result<Option<String>> {
        Element::parse(document, &["Root"])?.only(&["Key"])?.text_of("Key")
    }

    #[test]
    fn documents_as_people_save_them_read_the_same() {
        let clean = "<Root><Key> é&amp;&#98;</Key></Root>";
        let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let saved = "\u{feff}<?xml version='1.0'?>\r\n<!-- c -->\r\n<s:Root xmlns:s='x'>\r\n\t<s:Key><![CDATA[ é&]]><!-- c -->b</s:Key>\r\n</s:Root>\r\n";
        for document in [clean.as_bytes(), &utf16, saved.as_bytes()] {
            assert_eq!(key_in(document), Ok(Some(" é&b".into())));
        }
    }

    #[test]
    fn a_bad_document_is_refused_with_its_cause() {
        let deep = "<Root>".repeat(MAX_DEPTH + 1);
        let cases: [(&[u8], &str); 9] = [
            (b"", "one Root"),
            (b"<Root/><Root/>", "one Root"),
            (b"<Root><Key>", "ends inside Key"),
            (b"<Root><Kye/></Root>", "Kye does not belong"),
            (b"<Root><Key/><Key/></Root>", "more than one"),
            (b"<Root><Key><Value>a</Value></Key></Root>", "where text belongs"),
            (b"<Root><Key>\xe9</Key></Root>", "UTF-8"),
            (b"<!DOCTYPE r [<!ENTITY e 'x'>]><Root/>", "DOCTYPE"),
            (deep.as_bytes(), "deeper"),
        ];
        for (document, cause) in cases {
            assert!(key_in(document).unwrap_err().message.contains(cause), "{cause}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn text_stays_text(key in "[\\x01-\\x7fé]{0,20}") {
            let mut xml = Xml::new("Root", "");
            xml.text("Key", &key);
            prop_assert_eq!(key_in(xml.finish().as_bytes()), Ok(Some(key)));
        }

        #[test]
        fn a_truncated_document_is_refused(length in 0usize..30) {
            prop_assert!(key_in(&b"<Root><Key>a&lt;b</Key></Root>"[..length]).is_err());
        }
    }
}
