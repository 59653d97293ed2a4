//! Reads the fences of a shared store. That is a task of its own, since some of them are always locked, and those of a
//! gateway that has just died stay so for seconds.

use std::sync::Arc;
use std::time::Duration;

use bucketbell_store::Timestamp;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::Queues;
use super::machine::{News, Polling};
use crate::storage::Fences;

const WATERMARK_EVERY: Duration = Duration::from_millis(400);
/// With many gateways, all together then read the fences a hundred times a second.
const WATERMARK_PAUSE_PER_FENCE: Duration = Duration::from_micros(2500);

pub struct Lookout {
    /// `None` while the gateway holds no shard.
    news: watch::Sender<Option<News>>,
    watermark: Arc<Mutex<Timestamp>>,
    _task: AbortOnDropHandle<()>,
}

impl Lookout {
    pub fn start(queues: Arc<Queues>) -> Self {
        let (news, watermark) = (watch::Sender::new(None), Arc::default());
        let task = tokio::spawn(keep_watch(queues, news.subscribe(), Arc::clone(&watermark)));
        Self { news, watermark, _task: AbortOnDropHandle::new(task) }
    }

    pub fn watch_for(&self, news: Option<News>) {
        self.news.send_if_modified(|wanted| std::mem::replace(wanted, news) != news);
    }

    /// It holds for every snapshot that is taken after this call.
    pub fn watermark(&self) -> Timestamp {
        *self.watermark.lock()
    }
}

async fn keep_watch(queues: Arc<Queues>, mut wanted: watch::Receiver<Option<News>>, watermark: Arc<Mutex<Timestamp>>) {
    let database = &queues.database;
    let (mut last, mut polling) = (Fences::default(), Polling::new(Instant::now()));
    while let Ok(news) = wanted.wait_for(Option::is_some).await.map(|news| *news) {
        let began = Instant::now();
        queues.metrics.delivery_rounds.inc();
        // After a failure, the loop still looks at everything now and then.
        if let Ok(fences) = async { Fences::read(&database.read().await?).await }.await {
            *watermark.lock() = fences.watermark();
            let shards = fences.shards_since(&last, database.gateway);
            if shards != 0 && news == Some(News::InFences) {
                database.doorbell.ring(shards);
                polling.on_news(began);
            }
            last = fences;
        }
        let pause = match news {
            Some(News::InFences) => polling.pause(1, began),
            _ => WATERMARK_EVERY.max(WATERMARK_PAUSE_PER_FENCE * last.count() as u32),
        };
        let _ = timeout(pause.saturating_sub(began.elapsed()).max(pause / 4), wanted.changed()).await;
    }
}
