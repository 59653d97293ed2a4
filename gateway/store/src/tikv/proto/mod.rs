//! Those fields of kvproto's messages that the adapter reads or sets. `tikv-client` keeps its own types private.

pub mod kv;
pub mod pd;

use bytes::Bytes;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost::{DecodeError, Message};

/// The header of a request to PD, or the context of one to a store.
#[derive(Message)]
struct FirstField {
    #[prost(bytes, tag = "1")]
    fields: Vec<u8>,
}

/// Sets fields in a request's header or context, and leaves out its field `unwanted`. The rest stays as it is.
///
/// A second header would not do: TiKV's decoder takes the last one, where others merge them.
pub fn amend(request: &[u8], header: &impl Message, unwanted: Option<u32>) -> Result<Bytes, DecodeError> {
    let mut first = FirstField::decode(request)?;
    first.fields.extend(header.encode_to_vec());
    let (mut amended, mut unread) = (first.encode_to_vec(), request);
    amended.reserve(request.len());
    while !unread.is_empty() {
        let field = unread;
        let (tag, wire_type) = decode_key(&mut unread)?;
        skip_field(wire_type, tag, &mut unread, DecodeContext::default())?;
        if tag != 1 && Some(tag) != unwanted {
            amended.extend_from_slice(&field[..field.len() - unread.len()]);
        }
    }
    Ok(amended.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amended_request_has_one_context_and_keeps_unknown_fields() {
        // A context with a region and a term, a start, a secondary key, and a field of a later version.
        let request = [0x0a, 4, 0x08, 7, 0x28, 9, 0x20, 5, 0x62, 1, b'k', 0x78, 3];
        let priority = kv::Context { priority: kv::HIGH_PRIORITY, ..Default::default() };
        let amended = amend(&request, &priority, Some(kv::SECONDARIES)).unwrap();
        assert_eq!(*amended, [0x0a, 6, 0x08, 7, 0x28, 9, 0x30, 2, 0x20, 5, 0x78, 3]);
        assert!(amend(&request[..10], &priority, None).is_err());
    }
}
