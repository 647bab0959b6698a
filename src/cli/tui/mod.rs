//! `qu tui`. `app` turns keys into errands and `draw` paints it; neither touches the daemon or the terminal.

mod action;
mod app;
mod draw;
mod form;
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

use self::app::App;
use super::serve::stop_signal;
use crate::{client::Client, os::threads::RuntimeThread};

pub async fn run(daemon: Client) -> Result<()> {
    ensure!(
        std::io::stdin().is_terminal() && std::io::stdout().is_terminal(),
        "qu tui needs a terminal, which kubectl exec gives with -it; scripts can use `qu status --watch`"
    );
    let ended = interact(&mut ratatui::try_init()?, daemon).await;
    let _ = ratatui::try_restore();
    ended
}

async fn interact(terminal: &mut DefaultTerminal, daemon: Client) -> Result<()> {
    let (stop, mut events, mut app, mut errands) = (stop_signal()?, read_events(), App::default(), JoinSet::new());
    let ((picture, mut pictures), (closeup, mut closeups)) = (watch::channel(Default::default()), watch::channel(None));
    let focus = watch::Sender::new(None);
    // Reading 10,000 checks must not hold up a key.
    let thread = RuntimeThread::start("feed")?;
    thread.runtime.spawn(snapshot::watch_cluster(daemon.clone(), picture));
    thread.runtime.spawn(snapshot::watch_check(daemon.clone(), focus.subscribe(), closeup));
    while !app.should_quit {
        if events.is_empty() {
            terminal.draw(|frame| draw::draw(frame, &mut app))?;
        }
        tokio::select! {
            () = stop.cancelled() => break,
            event = events.recv() => match event {
                Some(Event::Key(key)) if key.kind != KeyEventKind::Release => {
                    app.handle_key(key).into_iter().for_each(|errand| drop(errands.spawn(errand.run(daemon.with_long_timeout()))));
                }
                Some(_) => {}
                None => break,
            },
            Ok(()) = pictures.changed() => app.set_snapshot(pictures.borrow_and_update().clone()),
            Ok(()) = closeups.changed() => app.detail = closeups.borrow_and_update().clone(),
            Some(ended) = errands.join_next() => app.finish_action(ended?),
        }
        focus.send_if_modified(|focus| std::mem::replace(focus, app.focus.clone()) != app.focus);
    }
    Ok(())
}

fn read_events() -> mpsc::Receiver<Event> {
    let (sender, events) = mpsc::channel(256);
    std::thread::spawn(move || while event::read().is_ok_and(|event| sender.blocking_send(event).is_ok()) {});
    events
}
