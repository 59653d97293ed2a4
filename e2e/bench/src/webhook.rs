use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

use crate::wire::Wire;

/// It stops waiting when nothing has arrived for this long.
const SILENCE: Duration = Duration::from_secs(60);

/// When each object's event first arrived, by the number in its key.
#[derive(Clone, Default)]
pub struct Webhook(Rc<RefCell<HashMap<u64, Instant>>>);

fn object_number(record: &[u8]) -> Option<u64> {
    let (_, rest) = str::from_utf8(record).ok()?.split_once("\"key\":\"")?;
    rest.split_once('"')?.0.rsplit_once('-')?.1.parse().ok()
}

impl Webhook {
    pub async fn listen(address: SocketAddr) -> anyhow::Result<Self> {
        let (listener, webhook) = (TcpListener::bind(address).await?, Self::default());
        let serving = webhook.clone();
        spawn_local(async move {
            while let Ok((stream, _)) = listener.accept().await {
                spawn_local(serving.clone().serve(stream));
            }
        });
        Ok(webhook)
    }

    async fn serve(self, stream: TcpStream) -> anyhow::Result<()> {
        let (mut wire, mut record) = (Wire::new(stream)?, Vec::new());
        loop {
            record.clear();
            wire.read(|bytes| record.extend_from_slice(bytes)).await?;
            if let Some(number) = object_number(&record) {
                self.0.borrow_mut().entry(number).or_insert_with(Instant::now);
            }
            wire.write(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n", &[]).await?;
        }
    }

    pub async fn wait_for(self, count: usize) -> HashMap<u64, Instant> {
        let (mut seen, mut since) = (0, Instant::now());
        while seen < count && since.elapsed() < SILENCE {
            tokio::time::sleep(Duration::from_millis(20)).await;
            let now = self.0.borrow().len();
            if now > seen {
                (seen, since) = (now, Instant::now());
            }
        }
        self.0.take()
    }
}
