//! Stored times are Unix milliseconds, taken from the metadata store's clock.

use jiff::Timestamp;
use jiff::tz::Offset;

pub fn timestamp(millis: u64) -> Timestamp {
    i64::try_from(millis).ok().and_then(|millis| Timestamp::from_millisecond(millis).ok()).unwrap_or(Timestamp::MAX)
}

/// `2024-05-06T07:08:09.123Z`, without allocating: a listing writes thousands.
pub fn iso_bytes(millis: u64) -> [u8; 24] {
    let time = Offset::UTC.to_datetime(timestamp(millis));
    let mut text = *b"0000-00-00T00:00:00.000Z";
    let fields = [
        (3, time.year()),
        (6, time.month().into()),
        (9, time.day().into()),
        (12, time.hour().into()),
        (15, time.minute().into()),
        (18, time.second().into()),
        (22, time.millisecond()),
    ];
    for (mut position, mut value) in fields {
        while value > 0 {
            text[position] = b'0' + (value % 10) as u8;
            value /= 10;
            position = position.saturating_sub(1);
        }
    }
    text
}

pub fn iso(millis: u64) -> String {
    String::from_utf8_lossy(&iso_bytes(millis)).into_owned()
}

/// Reads RFC 3339. Times before 1970 are refused.
pub fn parse_iso(text: &str) -> Option<u64> {
    u64::try_from(text.parse::<Timestamp>().ok()?.as_millisecond()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_print_with_three_fraction_digits_and_read_back() {
        assert_eq!(iso(0), "1970-01-01T00:00:00.000Z");
        assert_eq!(iso(1_709_251_199_007), "2024-02-29T23:59:59.007Z");
        assert_eq!(parse_iso("2024-03-01T00:59:59.007+01:00"), Some(1_709_251_199_007));
        assert_eq!(parse_iso("1969-01-01T00:00:00Z"), None);
    }
}
