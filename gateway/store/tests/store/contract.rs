use bucketbell_store::contract::{CASES, remove_rows};
use bucketbell_store::{EmbeddedStore, Store};

async fn keeps_the_contract(store: &dyn Store) {
    for case in CASES {
        (case.run)(store).await.unwrap_or_else(|breach| panic!("{}: {breach}", case.name));
        remove_rows(store).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn embedded() {
    let dir = tempfile::tempdir().unwrap();
    keeps_the_contract(&EmbeddedStore::open(&dir.path().join("db")).unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs BUCKETBELL_TEST_PD; e2e/run provides it"]
async fn tikv() {
    keeps_the_contract(&*crate::tikv_with_prefix().0).await;
}
