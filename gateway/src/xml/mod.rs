//! XML in and out, sized for the small documents of S3 and SNS.

mod reader;
mod writer;

pub use reader::{Element, decode_text, malformed};
pub use writer::Xml;
