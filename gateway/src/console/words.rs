//! Numbers, times and users' text, as people read them.

use bucketbell_core::time;

pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// `noun` must take an `s`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64),
    }
}

pub fn duration(millis: u64) -> String {
    match millis / 1000 {
        0 => format!("{millis} ms"),
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// In UTC, to the second.
pub fn date(millis: u64) -> String {
    time::iso(millis)[..19].replace('T', " ")
}

/// With escapes for the characters that would hide in a name, or turn it around.
pub fn visible(text: &str) -> String {
    let is_hidden = |c: char| {
        c.is_control()
            || matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
    };
    text.chars().map(|c| if is_hidden(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Also shows the spaces and joiners at a name's ends. Within it, they are part of the script.
pub fn visible_name(text: &str) -> String {
    let is_blank = |c: char| (c.is_whitespace() && !c.is_control()) || matches!(c, '\u{200c}' | '\u{200d}');
    let (name, slash) = text.split_at(text.len() - usize::from(text.ends_with('/')));
    let (before, rest) = name.split_at(name.len() - name.trim_start_matches(is_blank).len());
    let (middle, after) = rest.split_at(rest.trim_end_matches(is_blank).len());
    format!("{}{}{}{slash}", before.escape_unicode(), visible(middle), after.escape_unicode())
}

/// What a key's last `/` has before it and after it. The first keeps the `/`.
pub fn folder_and_file(key: &str) -> (&str, &str) {
    key.split_at(key.rfind('/').map_or(0, |at| at + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_short_and_names_hide_nothing() {
        assert_eq!([0, 999, 1_234_567].map(count), ["0", "999", "1,234,567"]);
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
        assert_eq!([7, 119_999, 120_000, 172_800_000].map(duration), ["7 ms", "119 s", "2 min", "2 days"]);
        assert_eq!(visible("é\n\u{202e}gpj.exe"), r"é\n\u{202e}gpj.exe");
        let shown = [r"\u{20}", r"a b\u{a0}/", r"\u{200e}", "👩\u{200d}🚀", ""];
        assert_eq!([" ", "a b\u{a0}/", "\u{200e}", "👩\u{200d}🚀", ""].map(visible_name), shown);
    }
}
