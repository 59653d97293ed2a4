//! What is stored. The order of a positional record's fields and variants is part of the stored format.

mod acl;
mod bucket;
mod checksum;
mod derived;
mod event;
mod name;
mod object;
mod topic;
mod upload;
mod user;

pub use acl::*;
pub use bucket::*;
pub use checksum::*;
pub(crate) use derived::Derived;
pub use event::*;
pub use name::*;
pub use object::*;
pub use topic::*;
pub use upload::*;
pub use user::*;
