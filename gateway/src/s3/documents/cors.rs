use bucketbell_core::{Result, ensure};
use bucketbell_settings::CorsRule;

use crate::xml::{Element, Xml};

fn read_rule(rule: &Element) -> Result<CorsRule> {
    rule.only(&["ID", "AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader", "MaxAgeSeconds"])?;
    let words = |name| rule.all(name).map(|child| child.word().to_owned()).collect();
    Ok(CorsRule {
        id: rule.text_of("ID")?,
        allowed_origins: words("AllowedOrigin"),
        allowed_methods: words("AllowedMethod"),
        allowed_headers: words("AllowedHeader"),
        expose_headers: words("ExposeHeader"),
        max_age_seconds: rule.number_of("MaxAgeSeconds")?,
    })
}

pub fn read(root: &Element) -> Result<Vec<CorsRule>> {
    ensure!(!root.only(&["CORSRule"])?.children.is_empty(), MalformedXML, "CORSConfiguration needs a CORSRule");
    root.children.iter().map(read_rule).collect()
}

pub fn write(rules: &[CorsRule]) -> Xml {
    let mut xml = Xml::s3("CORSConfiguration");
    for rule in rules {
        xml.nest("CORSRule", |xml| {
            xml.maybe("ID", rule.id.as_ref());
            let lists = [
                ("AllowedMethod", &rule.allowed_methods),
                ("AllowedOrigin", &rule.allowed_origins),
                ("AllowedHeader", &rule.allowed_headers),
                ("ExposeHeader", &rule.expose_headers),
            ];
            for (name, words) in lists {
                words.iter().for_each(|word| _ = xml.text(name, word));
            }
            xml.maybe("MaxAgeSeconds", rule.max_age_seconds);
        });
    }
    xml
}
