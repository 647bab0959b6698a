//! `qu tui`, the terminal UI. This file has its event loop.
//!
//! [`snapshot`] and [`detail`] keep a copy of the daemon's state, [`app`] turns keys into [`action`]s, and [`draw`]
//! renders the app. Neither `app` nor `draw` does any I/O.

mod action;
mod app;
mod detail;
mod detail_text;
mod draw;
mod form;
mod masked_json;
mod prompt;
mod snapshot;
mod tabs;

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyEventKind},
};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};

use self::{app::App, tabs::Tab};
use super::serve::stop_signal;
use crate::{client::Client, os::threads::RuntimeThread};

const MAX_QUEUED_EVENTS: usize = 256;

/// Runs the UI until the user quits, and then restores the terminal.
pub async fn run(daemon: Client) -> Result<()> {
    ensure!(
        std::io::stdin().is_terminal() && std::io::stdout().is_terminal(),
        "qu tui needs a terminal; pass -it to kubectl exec, or use `qu status --watch` in a script"
    );
    let result = event_loop(&mut ratatui::try_init()?, daemon).await;
    let _ = ratatui::try_restore();
    result
}

async fn event_loop(terminal: &mut DefaultTerminal, daemon: Client) -> Result<()> {
    let stop = stop_signal()?;
    let mut events = read_events();
    let mut app = App::default();
    let mut actions = JoinSet::new();

    let (snapshot_sender, mut snapshots) = watch::channel(Default::default());
    let (detail_sender, mut details) = watch::channel(None);
    let focus = watch::Sender::new(None);
    let shows_incidents = watch::Sender::new(false);
    // The watchers get their own thread, so that parsing 10,000 checks does not delay a key.
    let thread = RuntimeThread::start("feed")?;
    thread.runtime.spawn(snapshot::watch_cluster(daemon.clone(), snapshot_sender.clone()));
    thread.runtime.spawn(snapshot::watch_incidents(daemon.clone(), shows_incidents.subscribe(), snapshot_sender));
    thread.runtime.spawn(detail::watch_focus(daemon.clone(), focus.subscribe(), detail_sender));

    while !app.should_quit {
        // Handle queued input first, so that pasted text is not drawn once for each character.
        if events.is_empty() {
            terminal.draw(|frame| draw::draw(frame, &mut app))?;
        }
        tokio::select! {
            () = stop.cancelled() => break,
            event = events.recv() => match event {
                Some(Event::Key(key)) if key.kind != KeyEventKind::Release => {
                    if let Some(action) = app.handle_key(key) {
                        actions.spawn(action.run(daemon.with_long_timeout()));
                    }
                }
                Some(_) => {}
                None => break,
            },
            Ok(()) = snapshots.changed() => app.set_snapshot(snapshots.borrow_and_update().clone()),
            Ok(()) = details.changed() => app.detail = details.borrow_and_update().clone(),
            Some(result) = actions.join_next() => app.finish_action(result?),
        }
        if *focus.borrow() != app.focus {
            focus.send_replace(app.focus.clone());
        }
        shows_incidents.send_replace(app.tab == Tab::Incidents);
    }
    Ok(())
}

/// Reads terminal events on a thread of their own, because reading blocks.
fn read_events() -> mpsc::Receiver<Event> {
    let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
    std::thread::spawn(move || {
        while let Ok(event) = event::read() {
            if sender.blocking_send(event).is_err() {
                break;
            }
        }
    });
    events
}
