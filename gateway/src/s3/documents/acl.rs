use bucketbell_core::access::{AclRequest, GranteeName};
use bucketbell_core::model::{Grant, Grantee, Group, Owner, Permission};
use bucketbell_core::{Code, Result};

use super::{word_for, write_owner};
use crate::xml::{Element, Xml, malformed};

const PERMISSIONS: [(&str, Permission); 5] = [
    ("READ", Permission::Read),
    ("WRITE", Permission::Write),
    ("READ_ACP", Permission::ReadAcp),
    ("WRITE_ACP", Permission::WriteAcp),
    ("FULL_CONTROL", Permission::FullControl),
];

const GROUPS: [(&str, Group); 3] = [
    ("http://acs.amazonaws.com/groups/global/AllUsers", Group::AllUsers),
    ("http://acs.amazonaws.com/groups/global/AuthenticatedUsers", Group::AuthenticatedUsers),
    ("http://acs.amazonaws.com/groups/s3/LogDelivery", Group::LogDelivery),
];

pub fn group(uri: &str) -> Result<GranteeName> {
    let known = GROUPS.iter().find(|(own, _)| *own == uri);
    known
        .map(|(_, group)| GranteeName::Group(*group))
        .ok_or_else(|| Code::InvalidArgument.because(format!("there is no group {uri:?}")))
}

fn read_grant(grant: &Element) -> Result<(GranteeName, Permission)> {
    let grantee = grant.only(&["Grantee", "Permission"])?.required("Grantee")?.only(&[
        "ID",
        "DisplayName",
        "EmailAddress",
        "URI",
        "Type",
    ])?;
    let filled = |name| grantee.word_of(name).map(|word| word.filter(|word| !word.is_empty()));
    let name = match (filled("ID")?, filled("EmailAddress")?, filled("URI")?) {
        (Some(id), _, None) => GranteeName::Id(id.to_owned()),
        (None, Some(address), None) => GranteeName::Email(address.to_owned()),
        (None, None, Some(uri)) => group(uri)?,
        _ => return Err(malformed("a Grantee needs one of ID, EmailAddress and URI")),
    };
    Ok((name, grant.required("Permission")?.choice(&PERMISSIONS)?))
}

pub fn read(root: &Element) -> Result<AclRequest> {
    let owner =
        root.only(&["Owner", "AccessControlList"])?.optional("Owner")?.map(|owner| owner.word_of("ID")).transpose()?;
    let list = root.optional("AccessControlList")?.map(|list| list.only(&["Grant"])).transpose()?;
    let grants = list.iter().flat_map(|list| list.all("Grant")).map(read_grant).collect::<Result<_>>()?;
    Ok(AclRequest::Grants { owner: owner.flatten().map(str::to_owned), grants })
}

pub fn write(owner: &Owner, grants: &[Grant]) -> Xml {
    let mut xml = Xml::s3("AccessControlPolicy");
    write_owner(&mut xml, "Owner", owner);
    let user = |xml: &mut Xml, user: &Owner| {
        xml.typed("Grantee", "CanonicalUser", |xml| {
            _ = xml.value("ID", &user.id).text("DisplayName", &user.display_name)
        });
    };
    xml.nest("AccessControlList", |xml| {
        for grant in grants {
            xml.nest("Grant", |xml| {
                match &grant.grantee {
                    Grantee::Owner => user(xml, owner),
                    Grantee::User(other) => user(xml, other),
                    Grantee::Group(group) => {
                        _ = xml.typed("Grantee", "Group", |xml| _ = xml.text("URI", word_for(&GROUPS, *group)))
                    }
                }
                xml.text("Permission", word_for(&PERMISSIONS, grant.permission));
            });
        }
    });
    xml
}
