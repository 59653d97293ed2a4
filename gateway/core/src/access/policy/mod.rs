//! The policy language, for buckets and topics alike.

mod condition;
mod parse;
mod vocabulary;
mod wildcard;

use self::condition::Condition;
use self::wildcard::matches;
use super::{Context, Target};
use crate::model::UserId;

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
}

impl Policy {
    pub(super) fn decide(&self, question: &Question<'_>) -> Option<Effect> {
        let mut effects = self.statements.iter().filter(|statement| statement.applies(question)).map(|s| s.effect);
        let first = effects.next()?;
        Some(effects.find(|effect| *effect == Effect::Deny).unwrap_or(first))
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
        (self.tenant.is_empty() || matches(&self.tenant, question.tenant))
            && vocabulary::expand(&self.name, question.context).is_some_and(|name| matches(&name, question.resource))
    }
}
