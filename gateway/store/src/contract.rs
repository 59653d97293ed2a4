//! What every adapter must do. The tests run it, and so does `bucketbell doctor`.

use std::fmt::Debug;

use futures::future::{BoxFuture, try_join_all};

use crate::{Key, Mutation, Purpose, Store, StoreError};

const ROWS_PER_DELETE: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Breach {
    #[error(transparent)]
    Failed(#[from] StoreError),
    #[error("{0}")]
    Wrong(String),
}

type Outcome<T = ()> = Result<T, Breach>;

pub struct Case {
    pub name: &'static str,
    /// It needs an empty store, and leaves rows in it.
    pub run: fn(&dyn Store) -> BoxFuture<'_, Outcome>,
}

macro_rules! cases {
    ($($case:ident),* $(,)?) => { &[$(Case { name: stringify!($case), run: |store| Box::pin($case(store)) }),*] };
}

pub const CASES: &[Case] = cases![
    reads_see_puts_and_deletes,
    scans_are_ordered_and_half_open,
    a_snapshot_does_not_move,
    any_two_mutations_of_a_key_conflict,
    reads_do_not_conflict,
    a_dropped_transaction_leaves_nothing,
    a_reply_may_exceed_four_mebibytes,
    concurrent_increments_lose_nothing,
];

/// Deletes every row that a case can have written.
pub async fn remove_rows(store: &dyn Store) -> crate::Result<()> {
    loop {
        let txn = store.begin().await?;
        let rows = txn.scan_keys(Vec::new()..vec![u8::MAX; 3], ROWS_PER_DELETE).await?;
        if rows.is_empty() {
            return Ok(());
        }
        txn.commit_for(Purpose::Upkeep, rows.into_iter().map(|row| (row, Mutation::Delete)).collect()).await?;
    }
}

fn expect<T: PartialEq + Debug>(what: &str, found: T, wanted: T) -> Outcome {
    if found == wanted { Ok(()) } else { Err(Breach::Wrong(format!("{what} gave {found:?} in place of {wanted:?}"))) }
}

fn put(key: &[u8], value: &[u8]) -> (Key, Mutation) {
    (key.to_vec(), Mutation::Put(value.to_vec()))
}

async fn write(store: &dyn Store, mutations: Vec<(Key, Mutation)>) -> Outcome {
    Ok(store.begin().await?.commit(mutations).await?)
}

async fn expect_value(store: &dyn Store, key: &[u8], wanted: Option<&[u8]>) -> Outcome {
    expect("a read", store.begin().await?.get(key).await?.as_deref(), wanted)
}

async fn reads_see_puts_and_deletes(store: &dyn Store) -> Outcome {
    write(store, vec![put(b"a", b"1"), put(b"b", b"2")]).await?;
    write(store, vec![(b"a".to_vec(), Mutation::Delete), (b"b".to_vec(), Mutation::Lock)]).await?;
    let keys = [b"b".to_vec(), b"a".to_vec(), b"never".to_vec(), b"b".to_vec()];
    let two = Some(b"2".to_vec());
    expect("a read of four keys", store.begin().await?.get_many(&keys).await?, vec![two.clone(), None, None, two])
}

async fn scans_are_ordered_and_half_open(store: &dyn Store) -> Outcome {
    let keys = [&b"\0"[..], b"a", b"a\0", b"a\xff", b"b", b"\xff\xff"].map(<[u8]>::to_vec);
    write(store, keys.iter().rev().map(|key| put(key, b"v")).collect()).await?;
    // The bounds, the limit, and which of the keys that gives.
    let scans = [
        (&b""[..], &b"\xff\xff\xff"[..], 100, 0..6),
        (b"a", b"b", 100, 1..4),
        (b"a", b"c", 2, 1..3),
        (b"a", b"c", 0, 0..0),
        (b"a", b"a", 9, 0..0),
        (b"b", b"a", 9, 0..0),
    ];
    for (start, end, limit, wanted) in scans {
        let (txn, range, wanted) = (store.begin().await?, start.to_vec()..end.to_vec(), &keys[wanted]);
        let found: Vec<_> = txn.scan(range.clone(), limit).await?.into_iter().map(|(key, _)| key).collect();
        expect("a scan", &*found, wanted)?;
        expect("a scan of keys", &*txn.scan_keys(range, limit).await?, wanted)?;
    }
    Ok(())
}

async fn a_snapshot_does_not_move(store: &dyn Store) -> Outcome {
    write(store, vec![put(b"a", b"old")]).await?;
    let before = store.begin().await?;
    write(store, vec![put(b"a", b"new"), put(b"b", b"new")]).await?;
    let rows = before.scan(b"a".to_vec()..b"z".to_vec(), 9).await?;
    expect("an earlier snapshot", rows, vec![(b"a".to_vec(), b"old".to_vec())])?;
    expect("asking if time goes on", store.begin().await?.started() > before.started(), true)
}

async fn any_two_mutations_of_a_key_conflict(store: &dyn Store) -> Outcome {
    let kinds = [Mutation::Put(b"v".to_vec()), Mutation::Delete, Mutation::Lock];
    for number in 0..9 {
        let (first, second, key) = (&kinds[number / 3], &kinds[number % 3], vec![b'k', number as u8]);
        // Either may have started first.
        let (mut winner, mut loser) = (store.begin().await?, store.begin().await?);
        if number % 2 == 0 {
            std::mem::swap(&mut winner, &mut loser);
        }
        winner.commit(vec![(key.clone(), first.clone())]).await?;
        let outcome = loser.commit(vec![put(b"before", b"x"), (key, second.clone()), put(b"zafter", b"x")]).await;
        expect(&format!("{second:?} after {first:?}"), outcome, Err(StoreError::Conflict))?;
    }
    expect_value(store, b"before", None).await?;
    expect_value(store, b"zafter", None).await
}

async fn reads_do_not_conflict(store: &dyn Store) -> Outcome {
    let reader = store.begin().await?;
    expect("a read", reader.get(b"a").await?, None)?;
    write(store, vec![put(b"a", b"1")]).await?;
    Ok(reader.commit(vec![put(b"b", b"1")]).await?)
}

async fn a_dropped_transaction_leaves_nothing(store: &dyn Store) -> Outcome {
    store.begin().await?.get(b"a").await?;
    write(store, Vec::new()).await?;
    write(store, vec![put(b"a", b"1")]).await?;
    expect_value(store, b"a", Some(b"1")).await
}

async fn a_reply_may_exceed_four_mebibytes(store: &dyn Store) -> Outcome {
    let value = vec![7; 1 << 20];
    for number in 0..6 {
        write(store, vec![put(&[b'k', number], &value)]).await?;
    }
    let rows = store.begin().await?.scan(b"k".to_vec()..b"l".to_vec(), 9).await?;
    expect("counting the whole values", rows.iter().filter(|(_, stored)| *stored == value).count(), 6)
}

async fn concurrent_increments_lose_nothing(store: &dyn Store) -> Outcome {
    async fn increment_ten_times(store: &dyn Store) -> Outcome {
        let mut left = 10;
        for _ in 0..2000 {
            let txn = store.begin().await?;
            let count = txn.get(b"a").await?.and_then(|value| value.first().copied()).unwrap_or(0);
            let next = [count.wrapping_add(1)];
            match txn.commit(vec![put(b"a", &next), put(b"z", &next)]).await {
                Ok(()) if left == 1 => return Ok(()),
                Ok(()) => left -= 1,
                Err(StoreError::Conflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(Breach::Wrong("an increment never won".into()))
    }
    try_join_all((0..4).map(|_| increment_ten_times(store))).await?;
    expect_value(store, b"a", Some(&[40])).await?;
    expect_value(store, b"z", Some(&[40])).await
}
