//! Fuzzes the parser that `PARSER` names. `docs/testing.md` has the command.

#![no_main]

use std::sync::LazyLock;

use bucketbell::parsers::{ALL, Parser};

static PARSER: LazyLock<Parser> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").unwrap_or_default();
    let found = ALL.iter().find(|(name, _)| *name == wanted);
    found.unwrap_or_else(|| panic!("set PARSER to one of {:?}", ALL.map(|(name, _)| name))).1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| PARSER(input));
