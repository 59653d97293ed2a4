use std::cell::Cell;

/// `*` stands for any text and `?` for one character. It is for the program's own short texts.
pub fn matches(pattern: &str, text: &str) -> bool {
    matches_within(pattern, text, &Cell::new(usize::MAX))
}

/// Matching can take pattern × text steps. This counts them off, and gives up when none is left.
pub fn matches_within(pattern: &str, text: &str, steps: &Cell<usize>) -> bool {
    let (mut pattern, mut text) = (pattern.chars(), text.chars());
    let mut last_star = None;
    while let Some(left) = steps.get().checked_sub(1) {
        steps.set(left);
        let mut rest = text.clone();
        match (pattern.next(), rest.next()) {
            (Some('*'), _) => last_star = Some((pattern.clone(), text.clone())),
            (None, None) => return true,
            (Some(wanted), Some(found)) if wanted == '?' || wanted == found => text = rest,
            _ => {
                let Some((after_star, swallowed)) = &mut last_star else { return false };
                if swallowed.next().is_none() {
                    return false;
                }
                (pattern, text) = (after_star.clone(), swallowed.clone());
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn agrees_with_a_regular_expression(pattern in "[aé*?]{0,6}", text in "[aé*]{0,6}") {
            let regex = regex::Regex::new(&format!("^{}$", pattern.replace('?', ".").replace('*', ".*"))).unwrap();
            prop_assert_eq!(super::matches(&pattern, &text), regex.is_match(&text));
        }
    }
}
