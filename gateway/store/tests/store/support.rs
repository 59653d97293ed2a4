use bucketbell_store::{Key, Mutation, Store};

pub fn put(key: &[u8], value: &[u8]) -> (Key, Mutation) {
    (key.to_vec(), Mutation::Put(value.to_vec()))
}

pub async fn write(store: &dyn Store, mutations: Vec<(Key, Mutation)>) {
    store.begin().await.unwrap().commit(mutations).await.unwrap();
}

pub async fn read(store: &dyn Store, key: &[u8]) -> Option<Vec<u8>> {
    store.begin().await.unwrap().get(key).await.unwrap()
}
