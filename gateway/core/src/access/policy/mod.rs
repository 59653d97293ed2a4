//! The policy language, for buckets and topics alike.

mod condition;
mod parse;
mod unique_keys;
mod vocabulary;
mod wildcard;

use std::cell::Cell;

use self::condition::Condition;

use super::{Context, Target};
use crate::model::UserId;

/// Of wildcard matching in one decision: a millisecond, and a thousand times what real policies need.
const MAX_STEPS: usize = 500_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    S3,
    Sns,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Debug)]
pub struct Policy {
    statements: Vec<Statement>,
}

#[derive(Debug)]
struct Statement {
    effect: Effect,
    principals: Selection<Principal>,
    /// Every action that the statement's patterns name.
    actions: Selection<&'static str>,
    resources: Selection<Resource>,
    conditions: Vec<Condition>,
}

/// An element such as `Action`, or its opposite `NotAction`.
#[derive(Debug)]
struct Selection<T> {
    items: Vec<T>,
    negated: bool,
}

impl<T> Selection<T> {
    fn covers(&self, fits: impl Fn(&T) -> bool) -> bool {
        self.items.iter().any(fits) != self.negated
    }
}

#[derive(Debug, PartialEq)]
enum Principal {
    Everyone,
    Tenant(String),
    User { id: UserId, subuser: Option<String> },
}

#[derive(Debug)]
struct Resource {
    /// Empty means the tenant of whatever the policy is attached to.
    tenant: String,
    name: String,
}

pub struct Question<'a> {
    pub context: &'a Context,
    pub action: &'static str,
    pub tenant: &'a str,
    /// `bucket`, `bucket/key` or `topic`.
    pub resource: &'a str,
    pub target: Target<'a>,
    steps: Cell<usize>,
}

impl<'a> Question<'a> {
    pub fn new(
        context: &'a Context,
        action: &'static str,
        tenant: &'a str,
        resource: &'a str,
        target: Target<'a>,
    ) -> Self {
        Self { context, action, tenant, resource, target, steps: Cell::new(MAX_STEPS) }
    }

    fn matches(&self, pattern: &str, text: &str) -> bool {
        wildcard::matches_within(pattern, text, &self.steps)
    }
}

impl Policy {
    pub(super) fn decide(&self, question: &Question<'_>) -> Option<Effect> {
        let mut effects = self.statements.iter().filter(|statement| statement.applies(question)).map(|s| s.effect);
        let decided = effects.next().map(|first| effects.find(|effect| *effect == Effect::Deny).unwrap_or(first));
        // A pattern that was given up on may have been a Deny's.
        if question.steps.get() == 0 { Some(Effect::Deny) } else { decided }
    }

    /// Whether it allows something to everyone, with no condition that narrows down who that is.
    pub(crate) fn is_public(&self) -> bool {
        self.statements.iter().any(|statement| {
            statement.effect == Effect::Allow
                && statement.principals.items.contains(&Principal::Everyone)
                && !statement.conditions.iter().any(Condition::narrows_callers)
        })
    }
}

impl Statement {
    fn applies(&self, question: &Question<'_>) -> bool {
        self.actions.covers(|action| *action == question.action)
            && self.principals.covers(|principal| principal.covers(question.context))
            && self.resources.covers(|resource| resource.covers(question))
            && self.conditions.iter().all(|condition| condition.holds(question))
    }
}

impl Principal {
    fn covers(&self, context: &Context) -> bool {
        match (self, &context.signer) {
            (Self::Everyone, _) => true,
            (_, None) => false,
            (Self::Tenant(tenant), Some(key)) => key.user.id.tenant == *tenant,
            (Self::User { id, subuser }, Some(key)) => {
                key.user.id == *id && (subuser.is_none() || key.subuser == *subuser)
            }
        }
    }
}

impl Resource {
    fn covers(&self, question: &Question<'_>) -> bool {
        (self.tenant.is_empty() || question.matches(&self.tenant, question.tenant))
            && vocabulary::expand(&self.name, question.context)
                .is_some_and(|name| question.matches(&name, question.resource))
    }
}
