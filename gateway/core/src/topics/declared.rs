//! Topics and queues, as the admin API and manifests change them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bucketbell_settings::{Adoption, Claim};

use super::{Kind, Topics, load_topic};
use crate::claims::{Applied, check_adoption, take_claim};
use crate::endpoints::attributes;
use crate::model::{Attributes, Name, Topic, UserId, check_tenant};
use crate::paging::PageQuery;
use crate::storage::keys::{self, Table};
use crate::users::load_owner;
use crate::{Page, Result, ensure};

const MAX_ALLOWED_TENANTS: usize = 1000;

/// A topic as a manifest declares it.
pub struct DeclaredTopic {
    pub claim: Claim,
    /// An empty value unsets.
    pub attributes: Attributes,
    /// For a new topic only.
    pub defaults: BTreeMap<String, String>,
    pub allowed_tenants: Option<Vec<String>>,
}

impl Topics {
    pub async fn topic_by_name(&self, name: &Name) -> Result<Arc<Topic>> {
        load_topic(&self.database.read().await?, name).await
    }

    pub async fn missing_topics(&self, names: BTreeSet<Name>) -> Result<BTreeSet<Name>> {
        self.database.read().await?.missing(&Vec::from_iter(names), keys::topic).await
    }

    pub async fn all_topics(&self, tenant: Option<&str>, after: Option<&Name>) -> Result<Page<Topic>> {
        let after = after.cloned();
        let query = PageQuery { table: Table::Topic, tenant, prefix: "", after, limit: 500 };
        query.run(&self.database.read().await?, Some).await
    }

    /// Creates or adopts the topic and applies the attributes, in one transaction.
    pub async fn apply_topic(&self, name: &Name, declared: &DeclaredTopic) -> Result<Applied<Topic>> {
        self.declare(Kind::Topic, name, declared, Adoption::Share).await
    }

    /// As [`Self::apply_topic`], for either kind, and with a say in what happens to another user's.
    pub async fn declare(
        &self,
        kind: Kind,
        name: &Name,
        declared: &DeclaredTopic,
        adoption: Adoption,
    ) -> Result<Applied<Topic>> {
        declared
            .attributes
            .keys()
            .chain(declared.defaults.keys())
            .try_for_each(|attribute| kind.check_settable(attribute))?;
        let tenants = declared.allowed_tenants.as_deref().unwrap_or_default();
        ensure!(
            tenants.len() <= MAX_ALLOWED_TENANTS,
            InvalidArgument,
            "a topic allows at most {MAX_ALLOWED_TENANTS} tenants"
        );
        tenants.iter().try_for_each(|tenant| check_tenant(tenant))?;
        let user = load_owner(&self.database.read().await?, &UserId::new(&name.tenant, &declared.claim.uid)).await?;
        self.edit_topic(name, |stored| {
            let created = stored.is_none();
            let topic = stored.get_or_insert_with(|| {
                let attributes = declared.defaults.iter().map(|(name, value)| (name.clone(), value.into())).collect();
                Topic { attributes, ..self.blank(kind, name, &user.identity.id) }
            });
            kind.check_is_of(topic)?;
            check_adoption(adoption, &topic.claim, &topic.owner, &user.identity.id)?;
            let mut changed =
                Vec::from_iter(take_claim(&mut topic.claim, &declared.claim)?.then(|| "claim".to_owned()));
            if adoption == Adoption::TakeOver && topic.owner != user.identity.id {
                topic.owner = user.identity.id.clone();
                changed.push("owner".into());
            }
            changed.extend(attributes::update(&mut topic.attributes, &declared.attributes));
            if let Some(tenants) = declared.allowed_tenants.clone().filter(|tenants| *tenants != topic.allowed_tenants)
            {
                topic.allowed_tenants = tenants;
                changed.push("allowed_tenants".into());
            }
            Ok(Applied { created, changed, live: topic.clone() })
        })
        .await
    }

    pub async fn release_topic(&self, name: &Name, claimant: &str) -> Result<()> {
        self.edit_topic(name, |stored| {
            stored.iter_mut().for_each(|topic| drop(topic.claim.take_if(|claim| claim.claimant == claimant)));
            Ok(())
        })
        .await
    }

    /// With a claimant, only its topic goes.
    pub async fn remove_topic(&self, name: &Name, claimant: Option<&str>) -> Result<()> {
        self.edit_topic(name, |stored| {
            stored.take_if(|topic| {
                claimant.is_none() || topic.claim.as_ref().map(|claim| claim.claimant.as_str()) == claimant
            });
            Ok(())
        })
        .await
    }
}
