//! The thread that moves frozen changes into the tree, while commits go on.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use super::log::Mark;
use super::tree::Tree;
use super::view::Overlay;
use super::{Shared, reopening, spawn};
use crate::{Result, StoreError};

/// Whether the tree needs reopening.
const CHECK_EVERY: Duration = Duration::from_millis(500);

pub struct Checkpointer {
    marks: SyncSender<Mark>,
    outcomes: Receiver<Result<()>>,
    running: bool,
}

impl Checkpointer {
    pub fn start(file: PathBuf, tree: Tree, shared: Arc<Shared>) -> Result<Self> {
        let ((marks, requests), (report, outcomes)) = (sync_channel(1), sync_channel(1));
        let worker = Worker { file, tree: Some(tree), shared };
        spawn("checkpoint", move || worker.run(requests, report))?;
        Ok(Self { marks, outcomes, running: false })
    }

    /// The latest view's frozen changes must reach up to `mark`, and stay as they are until `finish` returns.
    pub fn begin(&mut self, mark: Mark) {
        let _ = self.marks.send(mark);
        self.running = true;
    }

    /// Waits for the checkpoint that was begun, if there is one. After a failure its changes are still frozen.
    pub fn finish(&mut self) -> Result<()> {
        match std::mem::take(&mut self.running) {
            true => self.outcomes.recv().map_err(|_| StoreError::Unavailable("the checkpoint thread ended".into()))?,
            false => Ok(()),
        }
    }
}

struct Worker {
    file: PathBuf,
    tree: Option<Tree>,
    shared: Arc<Shared>,
}

impl Worker {
    fn run(mut self, requests: Receiver<Mark>, report: SyncSender<Result<()>>) {
        loop {
            match requests.recv_timeout(CHECK_EVERY) {
                Ok(mark) => {
                    let outcome = self.checkpoint(mark).inspect_err(|error| {
                        tracing::error!(%error, "cannot move the log into the metadata file");
                        self.reopen();
                    });
                    let _ = report.send(outcome);
                }
                Err(RecvTimeoutError::Timeout) => {
                    if self.shared.view().rows.as_ref().is_none_or(|rows| rows.need_reopening()) {
                        self.reopen();
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn checkpoint(&self, mark: Mark) -> Result<()> {
        let (tree, frozen) = (self.tree.as_ref().ok_or_else(reopening)?, self.shared.view().frozen.clone());
        tree.apply(&frozen, mark)?;
        let rows = Some(Arc::new(tree.rows()?));
        self.shared.change_view(|view| (view.rows, view.frozen) = (rows, Overlay::default()));
        Ok(())
    }

    fn reopen(&mut self) {
        self.tree = None;
        let opened = Tree::open(&self.file).and_then(|tree| Ok((Arc::new(tree.rows()?), tree)));
        let (rows, tree) =
            opened.inspect_err(|error| tracing::error!(%error, "cannot reopen the metadata file")).ok().unzip();
        self.tree = tree;
        self.shared.change_view(|view| view.rows = rows);
    }
}
