use tikv_client::{Error, ProtoKeyError, ProtoRegionError};

use super::link::Failure;
use crate::{StoreError, Timestamp};

/// Why a call to the cluster failed. The client's own messages can quote keys, which name users' objects and access
/// keys, so they are not passed on. Of several, the first in this order counts.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Cause {
    #[error("the TiKV client could not handle a reply")]
    Panic,
    /// Trying again at once would not help.
    #[error("{0}")]
    Lasting(String),
    #[error("a store is full")]
    Full,
    #[error("{0}")]
    Passing(String),
    #[error("a write conflict")]
    WriteConflict,
    /// By a transaction that started then.
    #[error("a key stayed locked")]
    Locked(Timestamp),
}

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        match error {
            Error::MultipleKeyErrors(errors) | Error::ExtractedErrors(errors) => {
                errors.into_iter().map(Self::from).min().unwrap_or(Self::Passing("an empty error".into()))
            }
            Error::PessimisticLockError { inner, .. } | Error::UndeterminedError(inner) => Self::from(*inner),
            Error::ResolveLockError(locks) => {
                Self::Locked(Timestamp(locks.iter().map(|lock| lock.lock_version).min().unwrap_or(0)))
            }
            Error::TxnNotFound(missing) => Self::Locked(Timestamp(missing.start_ts)),
            Error::KeyError(error) => Self::of_key(*error),
            Error::RegionError(error) => Self::of_region(*error),
            Error::RegionForKeyNotFound { .. }
            | Error::RegionForRangeNotFound { .. }
            | Error::LeaderNotFound { .. } => Self::Passing("PD knows no leader of a region".into()),
            Error::GrpcAPI(status) => Self::Passing(status.message().into()),
            Error::JoinError(_) => Self::Panic,
            // These can quote the relay's address, with its password.
            Error::InternalError { .. } | Error::Grpc(_) => Self::Passing("the TiKV client has lost its relay".into()),
            other => Self::Passing(other.to_string()),
        }
    }
}

impl Cause {
    fn of_key(error: ProtoKeyError) -> Self {
        let holder = error.locked.map(|lock| lock.lock_version).or(error.txn_not_found.map(|absent| absent.start_ts));
        let wrong_api =
            |setting: &str| Self::Lasting(format!("TiKV runs with {setting}, and the gateway needs plain API V1"));
        match holder {
            Some(started) => Self::Locked(Timestamp(started)),
            None if error.conflict.is_some() => Self::WriteConflict,
            None if error.abort.contains("InvalidKey") && error.abort.contains("V2") => {
                wrong_api("storage.api-version = 2")
            }
            None if error.abort.contains("ApiVersionNotMatched") => wrong_api("storage.enable-ttl"),
            None if !error.retryable.is_empty() => {
                Self::Passing("TiKV asked for the transaction to be run again".into())
            }
            None => Self::Lasting("TiKV refused a key".into()),
        }
    }

    fn of_region(error: ProtoRegionError) -> Self {
        match error.server_is_busy {
            _ if error.disk_full.is_some() => Self::Full,
            _ if error.raft_entry_too_large.is_some() => {
                Self::Lasting("a row exceeds TiKV's raft-entry-max-size".into())
            }
            // The relay's own have no reason.
            Some(busy) if busy.reason.is_empty() && !error.message.is_empty() => Self::Passing(error.message),
            Some(_) => Self::Passing("TiKV is shedding load".into()),
            None => Self::Passing("a region has no reachable leader".into()),
        }
    }
}

impl From<Failure> for Cause {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Silent(_) => Self::Passing(failure.to_string()),
            Failure::Unreachable(_) | Failure::Refused(..) => Self::Lasting(failure.to_string()),
        }
    }
}

/// For a call that has written nothing.
impl From<Cause> for StoreError {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Panic | Cause::Lasting(_) => Self::Unavailable(cause.to_string()),
            Cause::Full => Self::Full,
            Cause::Passing(cause) => Self::Busy(cause),
            Cause::WriteConflict | Cause::Locked(_) => Self::Conflict,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_is_found_inside_nested_errors() {
        let conflict = ProtoKeyError { conflict: Some(Default::default()), ..Default::default() };
        let nested = Error::ExtractedErrors(vec![
            Error::ResolveLockError(Vec::new()),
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
        assert_eq!(Cause::from(Error::from(aborted)), Cause::Lasting("TiKV refused a key".into()));
    }
}
