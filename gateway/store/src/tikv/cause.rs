use tikv_client::Error;

use crate::Timestamp;

/// Why a call to the cluster failed. The client's own messages can quote keys, which name users' objects and access
/// keys, so they are not passed on.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("a write conflict")]
    WriteConflict,
    #[error("a key stayed locked")]
    Locked,
    /// The transaction that started then holds a lock, but has not locked its primary key.
    #[error("a key stayed locked by an unfinished transaction")]
    Orphan(Timestamp),
    #[error("{0}")]
    Other(String),
}

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        match error {
            Error::MultipleKeyErrors(errors) | Error::ExtractedErrors(errors) => {
                // Any of the first three can only come before the commit point, so one of them settles the outcome.
                let rank = |cause: &Cause| match cause {
                    Self::Orphan(_) => 0,
                    Self::WriteConflict | Self::Locked => 1,
                    Self::Other(_) => 2,
                };
                errors.into_iter().map(Self::from).min_by_key(rank).unwrap_or(Self::Other("an empty error".into()))
            }
            Error::PessimisticLockError { inner, .. } | Error::UndeterminedError(inner) => Self::from(*inner),
            Error::ResolveLockError(_) => Self::Locked,
            Error::TxnNotFound(missing) => Self::Orphan(Timestamp(missing.start_ts)),
            Error::KeyError(error) => match error.txn_not_found {
                Some(missing) => Self::Orphan(Timestamp(missing.start_ts)),
                None if error.conflict.is_some() => Self::WriteConflict,
                None if error.locked.is_some() => Self::Locked,
                None => Self::Other("TiKV refused a key".into()),
            },
            Error::RegionError(_) | Error::RegionForKeyNotFound { .. } | Error::RegionForRangeNotFound { .. } => {
                Self::Other("a region has no reachable leader".into())
            }
            Error::GrpcAPI(status) => Self::Other(format!("{}: {}", status.code(), status.message())),
            // It starts with the client's own source file and line.
            Error::InternalError { message } => {
                Self::Other(message.split_once("]: ").map_or(&*message, |(_, cause)| cause).into())
            }
            other => Self::Other(other.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use tikv_client::ProtoKeyError;

    use super::*;

    #[test]
    fn a_conflict_is_found_inside_nested_errors() {
        let conflict = ProtoKeyError { conflict: Some(Default::default()), ..Default::default() };
        let nested = Error::ExtractedErrors(vec![
            Error::StringError("unrelated".into()),
            Error::MultipleKeyErrors(vec![Error::PessimisticLockError {
                inner: Box::new(conflict.into()),
                success_keys: Vec::new(),
            }]),
        ]);
        assert_eq!(Cause::from(nested), Cause::WriteConflict);
    }

    #[test]
    fn an_unrecognised_key_error_is_no_conflict() {
        let aborted = ProtoKeyError { abort: "secret-key".into(), ..Default::default() };
        assert_eq!(Cause::from(Error::from(aborted)), Cause::Other("TiKV refused a key".into()));
    }
}
