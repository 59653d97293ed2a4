use bucketbell_core::Result;
use bucketbell_core::model::Tags;

use crate::xml::{Element, Xml};

pub fn read_tag(tag: &Element) -> Result<(String, String)> {
    Ok((tag.only(&["Key", "Value"])?.required_text("Key")?, tag.text_of("Value")?.unwrap_or_default()))
}

pub fn read_set(set: &Element) -> Result<Tags> {
    set.only(&["Tag"])?.children.iter().map(read_tag).collect()
}

pub fn read(root: &Element) -> Result<Tags> {
    read_set(root.only(&["TagSet"])?.required("TagSet")?)
}

pub fn write_tags<'a>(xml: &mut Xml, tags: impl IntoIterator<Item = (&'a String, &'a String)>) {
    for (name, value) in tags {
        xml.nest("Tag", |xml| _ = xml.text("Key", name).text("Value", value));
    }
}

pub fn write<'a>(tags: impl IntoIterator<Item = (&'a String, &'a String)>) -> Xml {
    let mut xml = Xml::s3("Tagging");
    xml.nest("TagSet", |xml| write_tags(xml, tags));
    xml
}
