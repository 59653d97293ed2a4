use bucketbell_core::{Result, ensure};
use bucketbell_settings::Versioning;

use super::word_for;
use crate::xml::{Element, Xml};

const STATES: [(&str, Versioning); 2] = [("Enabled", Versioning::Enabled), ("Suspended", Versioning::Suspended)];

pub fn read(root: &Element) -> Result<Versioning> {
    let mfa = root.only(&["Status", "MfaDelete"])?.optional("MfaDelete")?;
    let wants_mfa = mfa.map(|mfa| mfa.choice(&[("Enabled", true), ("Disabled", false)])).transpose()?;
    ensure!(wants_mfa != Some(true), NotImplemented, "MFA delete is not implemented");
    root.required("Status")?.choice(&STATES)
}

pub fn write(state: Option<Versioning>) -> Xml {
    let mut xml = Xml::s3("VersioningConfiguration");
    if let Some(state) = state {
        xml.text("Status", word_for(&STATES, state)).text("MfaDelete", "Disabled");
    }
    xml
}
