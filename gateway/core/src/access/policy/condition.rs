use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::net::IpAddr;

use ipnet::IpNet;

use super::{Question, vocabulary};
use crate::time;

#[derive(Debug)]
pub struct Condition {
    key: String,
    test: Test,
    negated: bool,
    if_exists: bool,
    quantifier: Option<Quantifier>,
    operands: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Test {
    Equals,
    EqualsIgnoreCase,
    Like,
    Numeric(&'static [Ordering]),
    Date(&'static [Ordering]),
    Bool,
    Address,
    Null,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quantifier {
    All,
    Any,
}

/// The test that an operator names, and whether it is negated.
fn operator(name: &str) -> Option<(Test, bool)> {
    let comparison = |relation: &str| -> Option<(&'static [Ordering], bool)> {
        Some(match relation {
            "Equals" => (&[Equal], false),
            "NotEquals" => (&[Equal], true),
            "LessThan" => (&[Less], false),
            "LessThanEquals" => (&[Less, Equal], false),
            "GreaterThan" => (&[Greater], false),
            "GreaterThanEquals" => (&[Greater, Equal], false),
            _ => return None,
        })
    };
    if let Some(relation) = name.strip_prefix("Numeric") {
        return comparison(relation).map(|(orders, negated)| (Test::Numeric(orders), negated));
    }
    if let Some(relation) = name.strip_prefix("Date") {
        return comparison(relation).map(|(orders, negated)| (Test::Date(orders), negated));
    }
    let test = match name {
        "StringEquals" | "StringNotEquals" => Test::Equals,
        "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => Test::EqualsIgnoreCase,
        "StringLike" | "StringNotLike" | "ArnEquals" | "ArnNotEquals" | "ArnLike" | "ArnNotLike" => Test::Like,
        "Bool" => Test::Bool,
        "IpAddress" | "NotIpAddress" => Test::Address,
        "Null" => Test::Null,
        _ => return None,
    };
    Some((test, name.contains("Not")))
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

fn date(text: &str) -> Option<u64> {
    let epoch = || text.parse::<u64>().ok()?.checked_mul(1000);
    time::parse_iso(text).or_else(epoch).or_else(|| time::parse_iso(&format!("{text}T00:00:00Z")))
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

impl Condition {
    pub fn new(name: &str, key: &str, operands: Vec<String>) -> Result<Self, String> {
        let (quantifier, rest) = match name.split_once(':') {
            Some(("ForAllValues", rest)) => (Some(Quantifier::All), rest),
            Some(("ForAnyValue", rest)) => (Some(Quantifier::Any), rest),
            _ => (None, name),
        };
        let base = rest.strip_suffix("IfExists");
        let (test, negated) = operator(base.unwrap_or(rest)).ok_or(format!("{name:?} is no condition operator"))?;
        let key = vocabulary::condition_key(key).ok_or(format!("the condition key {key:?} is not supported"))?;
        let usable = |operand: &str| match test {
            Test::Numeric(_) => operand.parse::<f64>().is_ok(),
            Test::Date(_) => date(operand).is_some(),
            Test::Bool | Test::Null => boolean(operand).is_some(),
            Test::Address => network(operand).is_some(),
            Test::Equals | Test::EqualsIgnoreCase | Test::Like => !vocabulary::has_unknown_variable(operand),
        };
        if let Some(operand) = operands.iter().find(|operand| !usable(operand)) {
            return Err(format!("{name} cannot compare with {operand:?}"));
        }
        Ok(Self { key, test, negated, if_exists: base.is_some(), quantifier, operands })
    }

    pub fn holds(&self, question: &Question<'_>) -> bool {
        let values = vocabulary::values(&self.key, question);
        if self.test == Test::Null {
            return self.operands.iter().any(|operand| boolean(operand) == Some(values.is_empty()));
        }
        if values.is_empty() {
            return self.if_exists || self.quantifier.map_or(self.negated, |quantifier| quantifier == Quantifier::All);
        }
        let passes = |value: &String| {
            let mut operands = self.operands.iter().filter_map(|operand| vocabulary::expand(operand, question.context));
            operands.any(|operand| self.compare(value, &operand, question).unwrap_or(false)) != self.negated
        };
        match self.quantifier {
            Some(Quantifier::All) => values.iter().all(passes),
            None if self.negated => values.iter().all(passes),
            Some(Quantifier::Any) | None => values.iter().any(passes),
        }
    }

    fn compare(&self, value: &str, operand: &str, question: &Question<'_>) -> Option<bool> {
        Some(match self.test {
            Test::Equals => value == operand,
            Test::EqualsIgnoreCase => {
                value.chars().flat_map(char::to_lowercase).eq(operand.chars().flat_map(char::to_lowercase))
            }
            Test::Like => question.matches(operand, value),
            Test::Numeric(orders) => orders.contains(&value.parse::<f64>().ok()?.partial_cmp(&operand.parse().ok()?)?),
            Test::Date(orders) => orders.contains(&date(value)?.cmp(&date(operand)?)),
            Test::Bool | Test::Null => boolean(value)? == boolean(operand)?,
            Test::Address => network(operand)?.contains(&value.parse::<IpAddr>().ok()?),
        })
    }

    /// Whether only a fixed set of callers or addresses can meet it.
    pub fn narrows_callers(&self) -> bool {
        let names_callers = ["aws:principalaccount", "aws:principalarn", "aws:userid"].contains(&self.key.as_str());
        let fixed = |operand: &String| match self.test {
            Test::Address => self.key == "aws:sourceip" && network(operand).is_some_and(|net| net.prefix_len() >= 8),
            Test::Equals | Test::Like => names_callers && !operand.contains(['*', '?', '{']),
            _ => false,
        };
        !self.negated && !self.if_exists && self.quantifier != Some(Quantifier::All) && self.operands.iter().all(fixed)
    }
}
