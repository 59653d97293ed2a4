//! Users, roles and their keys, for root. A secret key is shown once, when it is made.

use std::sync::Arc;

use bucketbell_core::Result;
use bucketbell_core::model::{AccessKey, Owner, Role, User, UserId};
use bucketbell_core::users::NewKey;
use maud::{Markup, html};

use crate::console::layout::{Done, Section, page};
use crate::console::link::Link;
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, button, empty, fact, notice, pager, risky_button, text};
use crate::http::Response;

fn link(path: &'static str, id: &UserId) -> Link {
    Link::to(path).with("user", id)
}

fn named_user(visit: &Visit) -> Result<UserId> {
    visit.require_admin()?;
    let id = UserId::parse(visit.parameter("user"));
    visit.trail.note("target", &id.to_string());
    Ok(id)
}

pub async fn list(visit: Arc<Visit>) -> Result<Response> {
    visit.require_admin()?;
    let after = visit.head.query.filled("after").map(UserId::parse);
    let shown = visit.node().list_users(None, after.as_ref()).await?;
    let next = shown.continues_after().map(|last| Link::to("/users").with("after", last));
    let content = html! {
        h1 { "Users and roles" }
        form.card.query method="post" action="/user/create" {
            label.grow { "Name" input name="uid" required autocapitalize="none"; }
            label.grow { "Tenant, if any" input name="tenant" autocapitalize="none"; }
            button { "Create user" }
        }
        section.card { table {
            thead { tr { th { "Name" } th { "Tenant" } } }
            tbody {
                @for id in &shown.items {
                    tr { td { a href=(link("/user", id)) { (text(&id.uid)) } } td { (text(&id.tenant)) } }
                }
            }
        } }
        (pager(after.map(|_| Link::to("/users")), next))
    };
    Ok(page(&visit, Section::Users, "Users and roles", content))
}

fn role_facts(role: &Role) -> Markup {
    let settings = role.settings();
    html! {
        @if let Some(claimant) = &role.claimant { (fact("Manifest", text(claimant))) }
        @for grant in &settings.grants {
            (fact("Bucket", html! {
                (text(&grant.bucket)) " " (badge(Tone::Plain, &format!("{:?}", grant.access)))
                @for prefix in &grant.prefixes { " " code { (text(prefix)) } }
            }))
        }
        @for queue in &settings.queues { (fact("Queue", text(queue))) }
        @for subject in &settings.subjects {
            (fact("Trusts", html! { (text(&subject.subject)) span.quiet { " of " } (text(&subject.issuer)) }))
        }
    }
}

fn user_page(visit: &Visit, user: &User, new_key: Option<&AccessKey>) -> Response {
    let (id, is_root) = (&user.identity.id, user.identity.id == UserId::root());
    let content = html! {
        div.heading {
            h1 { (text(id)) @if user.role.is_some() { " " (badge(Tone::Plain, "role")) } }
            @if !is_root {
                (risky_button(link("/user/remove", id), "Remove user", "Remove this user and all its keys?"))
            }
        }
        @if let Some(key) = new_key {
            (notice(Tone::Good, html! {
                p { "Copy the secret key now. The console does not show it again." }
                pre #new-key data-page=(link("/user", id)) {
                    "AWS_ACCESS_KEY_ID=" (key.id) "\nAWS_SECRET_ACCESS_KEY=" (key.secret.expose())
                }
                button type="button" data-copy="new-key" autofocus { "Copy the keys" }
            }))
        }
        section.card { dl.facts {
            (fact("Display name", text(&user.identity.display_name)))
            @if !user.email.is_empty() { (fact("Email", text(&user.email))) }
            @if let Some(role) = &user.role { (role_facts(role)) }
        } }
        section.card #keys {
            div.heading { h2 { "Keys" } @if !is_root { (button(link("/user/create-key", id), "Create key")) } }
            @if user.keys.is_empty() { (empty("It has no keys.")) }
            ul.events {
                @for key in &user.keys {
                    li.event {
                        code { (text(&key.id)) }
                        @if !is_root {
                            @let action = link("/user/remove-key", id).with("access-key", &key.id);
                            (risky_button(action, "Remove", "Remove this key? What uses it stops working at once."))
                        }
                    }
                }
            }
        }
    };
    page(visit, Section::Users, &id.to_string(), content)
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    Ok(user_page(&visit, &visit.node().user(&named_user(&visit)?).await?, None))
}

pub async fn create(visit: Arc<Visit>) -> Result<Response> {
    visit.require_admin()?;
    let fields = visit.fields().await?;
    let [tenant, uid] = ["tenant", "uid"].map(|name| fields.get(name).unwrap_or_default().trim());
    let identity = Owner { id: UserId::new(tenant, uid), display_name: uid.into() };
    visit.trail.note("target", &identity.id.to_string());
    let user = visit.node().create_user(identity, "", NewKey::default()).await?;
    Ok(user_page(&visit, &user, user.keys.last()))
}

pub async fn remove(visit: Arc<Visit>) -> Result<Response> {
    visit.node().remove_user(&named_user(&visit)?, false).await?;
    Ok(Done::Removed.at(Link::to("/users")))
}

pub async fn create_key(visit: Arc<Visit>) -> Result<Response> {
    let user = visit.node().create_key(&named_user(&visit)?, &NewKey::default()).await?;
    Ok(user_page(&visit, &user, user.keys.last()))
}

pub async fn remove_key(visit: Arc<Visit>) -> Result<Response> {
    let id = named_user(&visit)?;
    visit.node().remove_key(&id, visit.parameter("access-key")).await?;
    Ok(Done::Removed.at(link("/user", &id)))
}
