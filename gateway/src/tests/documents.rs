//! Documents as people save them give the same settings as clean ones.

use super::{TestGateway, request};
use crate::xml::Element;

pub const ACL: &str = include_str!("../../fuzz/seeds/xml/acl.xml");
pub const CORS: &str = include_str!("../../fuzz/seeds/xml/cors.xml");
pub const LIFECYCLE: &str = include_str!("../../fuzz/seeds/xml/lifecycle.xml");
pub const RULES: &str = include_str!("../../fuzz/seeds/xml/rules.xml");
pub const POLICY: &str = include_str!("../../fuzz/seeds/policy/bucket.json");

/// With no namespace, and every element's children in the opposite order.
fn reversed(element: &Element) -> String {
    let children: String = element.children.iter().rev().map(reversed).collect();
    format!("<{0}>{1}{children}</{0}>", element.name, element.text)
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    vec![text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[tokio::test]
async fn xml_reads_the_same_however_it_was_saved() {
    let gateway = TestGateway::start().await;
    gateway.as_owner(&request("POST /", "Action=CreateTopic&Name=topic")).await;
    gateway.as_owner(&request("PUT /box", "")).await;
    let documents = [
        ("PUT /box?acl", "GET /box?acl", "AccessControlPolicy", ACL, ">READ<"),
        ("PUT /box?cors", "GET /box?cors", "CORSConfiguration", CORS, ">https://*.example<"),
        ("PUT /box?lifecycle", "GET /box?lifecycle", "LifecycleConfiguration", LIFECYCLE, ">é/<"),
        ("PUT /box?notification", "GET /box?notification", "NotificationConfiguration", RULES, "> é.jpg<"),
    ];
    for (put, get, root, clean, detail) in documents {
        gateway.as_owner(&request(put, clean)).await;
        let expected = gateway.as_owner(&request(get, "")).await;
        assert!(expected.contains(detail), "{expected}");
        let edited = format!("<?xml version=\"1.0\"?>\r\n{}\r\n", clean.replace("><", ">\r\n\t<!-- a note -->\r\n\t<"));
        for saved in [edited, reversed(&Element::parse(clean.as_bytes(), &[root]).unwrap())]
            .iter()
            .flat_map(|text| encodings(text))
        {
            gateway.as_owner(&request(put, saved)).await;
            assert_eq!(gateway.as_owner(&request(get, "")).await, expected);
        }
    }
}

#[tokio::test]
async fn a_policy_reads_the_same_however_it_was_saved_or_its_fault_is_named() {
    let gateway = TestGateway::start().await;
    gateway.as_owner(&request("PUT /box", "")).await;
    let edited = POLICY.replace(", ", ",\r\n\t");
    for saved in encodings(&edited) {
        gateway.as_owner(&request("PUT /box?policy", saved)).await;
        assert_eq!(gateway.as_owner(&request("GET /box?policy", "")).await, edited);
    }
    let latin1: Vec<u8> = POLICY.chars().map(|character| character as u8).collect();
    let faults = [
        (POLICY.replace("}]}", "},]}").into(), "trailing comma"),
        (format!("// mine\n{POLICY}").into(), "line 1 column 1"),
        (latin1, "UTF-8"),
    ];
    for (saved, cause) in faults {
        let (status, body) = gateway.send(Some("owner"), &request("PUT /box?policy", saved)).await;
        assert!(status == 400 && body.contains("MalformedPolicy") && body.contains(cause), "{body}");
    }
}
