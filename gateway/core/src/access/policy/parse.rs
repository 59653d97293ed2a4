use serde_json::{Map, Value};

use super::condition::Condition;
use super::unique_keys::UniqueKeys;
use super::{Effect, Policy, Principal, Resource, Selection, Service, Statement, vocabulary, wildcard};
use crate::Code;
use crate::model::UserId;

const MAX_POLICY_BYTES: usize = 20 << 10;

type Parsed<T> = Result<T, String>;
type Object = Map<String, Value>;

impl Policy {
    pub fn parse(text: &str, service: Service) -> crate::Result<Self> {
        document(text, service).map_err(|cause| Code::MalformedPolicy.because(format!("bad policy: {cause}")))
    }

    /// Whether two documents differ only in layout.
    pub(crate) fn same_text(one: &str, other: &str) -> bool {
        one == other || json(one).is_ok_and(|one| Ok(one) == json(other))
    }
}

fn json(text: &str) -> Parsed<Value> {
    let text = text.trim_start_matches('\u{feff}');
    serde_json::from_str::<UniqueKeys>(text)
        .and_then(|_| serde_json::from_str(text))
        .map_err(|error| format!("bad JSON: {error}"))
}

fn document(text: &str, service: Service) -> Parsed<Policy> {
    if text.len() > MAX_POLICY_BYTES {
        return Err(format!("it is longer than {MAX_POLICY_BYTES} bytes"));
    }
    let root = json(text)?;
    let root = object(&root, "the policy", &["Version", "Id", "Statement"])?;
    if root.get("Version").is_some_and(|version| version != "2012-10-17" && version != "2008-10-17") {
        return Err("Version must be 2012-10-17 or 2008-10-17".into());
    }
    let statements = one_or_many(root.get("Statement").ok_or("it has no Statement")?);
    Ok(Policy { statements: statements.iter().map(|value| statement(value, service)).collect::<Parsed<_>>()? })
}

fn statement(value: &Value, service: Service) -> Parsed<Statement> {
    const ELEMENTS: &[&str] =
        &["Sid", "Effect", "Principal", "NotPrincipal", "Action", "NotAction", "Resource", "NotResource", "Condition"];
    let fields = object(value, "a statement", ELEMENTS)?;
    let effect = match fields.get("Effect").and_then(Value::as_str) {
        Some("Allow") => Effect::Allow,
        Some("Deny") => Effect::Deny,
        _ => return Err("Effect must be Allow or Deny".into()),
    };
    let principals = selection(fields, "Principal", principals)?;
    if principals.negated && effect == Effect::Allow {
        return Err("NotPrincipal goes with Deny only".into());
    }
    Ok(Statement {
        effect,
        principals,
        actions: selection(fields, "Action", |value| actions(value, service))?,
        resources: selection(fields, "Resource", |value| {
            texts(value)?.iter().map(|arn| resource(arn, service)).collect()
        })?,
        conditions: fields.get("Condition").map_or(Ok(Vec::new()), conditions)?,
    })
}

fn selection<T>(fields: &Object, name: &str, read: impl Fn(&Value) -> Parsed<Vec<T>>) -> Parsed<Selection<T>> {
    match (fields.get(name), fields.get(&format!("Not{name}"))) {
        (Some(value), None) => Ok(Selection { items: read(value)?, negated: false }),
        (None, Some(value)) => Ok(Selection { items: read(value)?, negated: true }),
        _ => Err(format!("a statement needs either {name} or Not{name}")),
    }
}

fn principals(value: &Value) -> Parsed<Vec<Principal>> {
    if value == "*" {
        return Ok(vec![Principal::Everyone]);
    }
    let mut all = Vec::new();
    for (kind, names) in object(value, "a principal", &["AWS", "CanonicalUser"])? {
        for name in texts(names)? {
            all.push(match kind.as_str() {
                "AWS" => principal(&name)?,
                _ => Principal::User { id: UserId::parse(&name), subuser: None },
            });
        }
    }
    Ok(all)
}

fn principal(text: &str) -> Parsed<Principal> {
    let refused = || format!("the principal {text:?} is not *, a tenant or arn:aws:iam::<tenant>:user/<uid>");
    match text.splitn(6, ':').collect::<Vec<_>>()[..] {
        ["*"] => Ok(Principal::Everyone),
        _ if text.contains('*') => Err(refused()),
        [tenant] if !tenant.is_empty() => Ok(Principal::Tenant(tenant.to_owned())),
        ["arn", _, "iam", "", tenant, "root"] => Ok(Principal::Tenant(tenant.to_owned())),
        ["arn", _, "iam", "", tenant, name] => {
            let name = name.strip_prefix("user/").ok_or_else(refused)?;
            let (uid, subuser) = name.split_once(':').map_or((name, None), |(uid, sub)| (uid, Some(sub.to_owned())));
            Ok(Principal::User { id: UserId::new(tenant, uid), subuser })
        }
        _ => Err(refused()),
    }
}

fn actions(value: &Value, service: Service) -> Parsed<Vec<&'static str>> {
    let mut all = Vec::new();
    for pattern in texts(value)? {
        let (lower, before) = (pattern.to_ascii_lowercase(), all.len());
        all.extend(vocabulary::actions(service).filter(|name| wildcard::matches(&lower, &name.to_ascii_lowercase())));
        if all.len() == before {
            return Err(format!("{pattern:?} names no action"));
        }
    }
    all.sort_unstable();
    all.dedup();
    Ok(all)
}

fn resource(arn: &str, service: Service) -> Parsed<Resource> {
    let own = if service == Service::S3 { "s3" } else { "sns" };
    match arn.splitn(6, ':').collect::<Vec<_>>()[..] {
        _ if vocabulary::has_unknown_variable(arn) => Err(format!("{arn:?} holds a variable that is not supported")),
        ["*"] => Ok(Resource { tenant: String::new(), name: "*".into() }),
        ["arn", _, named, _, tenant, name] if wildcard::matches(named, own) => {
            Ok(Resource { tenant: tenant.to_owned(), name: name.to_owned() })
        }
        _ => Err(format!("the resource {arn:?} is not an ARN of {own}")),
    }
}

fn conditions(value: &Value) -> Parsed<Vec<Condition>> {
    let mut all = Vec::new();
    for (operator, tests) in value.as_object().ok_or("Condition must be an object")? {
        for (key, operands) in tests.as_object().ok_or_else(|| format!("{operator:?} must be an object"))? {
            all.push(Condition::new(operator, key, texts(operands)?)?);
        }
    }
    Ok(all)
}

fn object<'a>(value: &'a Value, what: &str, known: &[&str]) -> Parsed<&'a Object> {
    let fields = value.as_object().ok_or_else(|| format!("{what} must be an object"))?;
    match fields.keys().find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(format!("{name:?} is not supported in {what}")),
        None => Ok(fields),
    }
}

fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn texts(value: &Value) -> Parsed<Vec<String>> {
    let text = |item: &Value| match item {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(item.to_string()),
        _ => Err("a value must be a string or a list of strings".to_owned()),
    };
    one_or_many(value).iter().map(text).collect()
}
