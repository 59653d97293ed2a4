//! Reads a page of another store's listing. What we do not know in it is passed over.

use bucketbell_core::import::{Marker, SourcePage, SourceVersion};
use bucketbell_core::{Result, time};

use crate::http::percent_decoded;
use crate::xml::{Element, malformed};

pub fn read(root: &Element) -> Result<SourcePage> {
    let is_encoded = root.word_of("EncodingType")?.is_some_and(|name| name.eq_ignore_ascii_case("url"));
    let decoded =
        |text: String| if is_encoded { percent_decoded(&text.replace('+', " ")).map(Into::into) } else { Ok(text) };
    let entries =
        root.children.iter().filter(|child| ["Contents", "Version", "DeleteMarker"].contains(&child.name.as_str()));
    let versions =
        entries.map(|entry| version(entry, decoded(entry.required_text("Key")?)?)).collect::<Result<Vec<_>>>()?;
    if !root.flag_of("IsTruncated")? {
        return Ok(SourcePage { versions, next: None });
    }
    let filled = |name| root.text_of(name).map(|text| text.filter(|text| !text.is_empty()));
    let token = filled("NextVersionIdMarker")?.or(filled("NextContinuationToken")?);
    let key = filled("NextKeyMarker")?.map(decoded).transpose()?.or_else(|| Some(versions.last()?.key.clone()));
    if key.is_none() && token.is_none() {
        return Err(malformed("a listing is cut short, and does not say where it goes on"));
    }
    Ok(SourcePage { versions, next: Some(Marker { key: key.unwrap_or_default(), token }) })
}

fn version(entry: &Element, key: String) -> Result<SourceVersion> {
    let date = entry.required("LastModified")?.word();
    Ok(SourceVersion {
        key,
        id: entry.word_of("VersionId")?.filter(|id| !["", "null"].contains(id)).map(str::to_owned),
        modified: time::parse_iso(date).ok_or_else(|| malformed(format!("{date:?} is not a date")))?,
        is_latest: entry.flag_of("IsLatest")?,
        is_marker: entry.name == "DeleteMarker",
        size: entry.number_of("Size")?.unwrap_or(0),
        etag: entry.word_of("ETag")?.unwrap_or_default().trim_matches('"').to_owned(),
    })
}
