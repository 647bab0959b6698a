//! The state of the terminal UI, and how each key changes it.

use std::sync::Arc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{
    action::{Action, ActionResult},
    form::{Form, Input},
    snapshot::{CheckDetail, Snapshot},
    tabs::Tab,
};
use crate::{
    engine::state::Mutation,
    model::{Alert, AlertKind, Check, CheckKind, Silence},
};

/// Everything that is on the screen.
#[derive(Default)]
pub struct App {
    pub snapshot: Arc<Snapshot>,
    pub tab: Tab,
    pub search: Input,
    /// The indexes, in the snapshot, of the current tab's items that match the search.
    pub matches: Vec<usize>,
    /// The selected row, as an index into `matches`.
    pub selected: usize,
    /// The top row on the screen, as an index into `matches`.
    pub first_visible: usize,
    /// How many rows fit on the screen.
    pub page_size: usize,
    pub mode: Mode,
    /// The id of the check whose detail view is open.
    pub focus: Option<String>,
    pub detail: CheckDetail,
    pub detail_scroll: u16,
    /// The result of the last action, shown until the next key.
    pub message: Option<Result<String, String>>,
    pub should_quit: bool,
}

/// What the keys currently control.
#[derive(Default)]
pub enum Mode {
    #[default]
    Browsing,
    Searching,
    Editing(Form),
    /// Asking the question, to run the action if the answer is yes.
    Confirming(String, Action),
}

impl App {
    /// Shows a new snapshot. The selection follows its item, so that a key never acts on another that took its row.
    pub fn set_snapshot(&mut self, snapshot: Arc<Snapshot>) {
        let selected_id = self.selected_item().map(|(id, _)| id);
        self.snapshot = snapshot;
        self.matches = self.tab.search(&self.snapshot, &self.search.text());
        let is_selected =
            |index: &usize| Some(self.tab.id_and_name(&self.snapshot, *index).0) == selected_id.as_deref();
        let row = self.matches.iter().position(is_selected).unwrap_or(self.selected);
        self.select(row);
    }

    /// Shows the result of an action.
    pub fn finish_action(&mut self, result: ActionResult) {
        self.message = match result {
            ActionResult::Done(message) => Some(Ok(message)),
            ActionResult::Failed(error) => Some(Err(error)),
            // Never replace a form that the user has opened in the meantime.
            ActionResult::Form(form) if matches!(self.mode, Mode::Editing(_)) => form.error.map(Err),
            ActionResult::Form(form) => {
                self.mode = Mode::Editing(form);
                None
            }
        };
    }

    /// Handles a key, and returns the action that it starts, if any.
    pub fn handle_key(&mut self, key: KeyEvent) -> Option<Action> {
        self.should_quit = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
        self.message = None;
        // Taking the mode resets it to browsing, unless an arm sets it again.
        let action = match (std::mem::take(&mut self.mode), key.code) {
            (Mode::Browsing, _) => self.browse(key.code),
            (Mode::Confirming(_, action), KeyCode::Char('y' | 'Y')) => Some(action),
            (Mode::Editing(form), KeyCode::Enter) => Some(Action::Save(form)),
            (Mode::Confirming(..), _) | (Mode::Editing(_), KeyCode::Esc) | (Mode::Searching, KeyCode::Enter) => None,
            (Mode::Searching, KeyCode::Esc | KeyCode::Down | KeyCode::Up) => self.browse(key.code),
            (Mode::Editing(mut form), _) => {
                form.handle_key(key);
                self.mode = Mode::Editing(form);
                None
            }
            (Mode::Searching, _) => {
                self.search.handle_key(key);
                self.reset_matches();
                self.mode = Mode::Searching;
                None
            }
        };
        if action.is_some() {
            self.message = Some(Ok("working…".into()));
        }
        action
    }

    /// Handles a key in a list or in the detail view.
    fn browse(&mut self, key: KeyCode) -> Option<Action> {
        let page = self.page_size.max(1) as isize;
        match key {
            KeyCode::Char('q') => self.should_quit = true,
            KeyCode::Down | KeyCode::Char('j') => self.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll(-1),
            KeyCode::PageDown => self.scroll(page),
            KeyCode::PageUp => self.scroll(-page),
            KeyCode::End | KeyCode::Char('G') => self.scroll(isize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.scroll(isize::MIN),
            KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace if self.focus.is_some() => self.focus = None,
            KeyCode::Esc => self.switch_tab(self.tab as usize),
            KeyCode::Tab | KeyCode::Right => self.switch_tab(self.tab as usize + 1),
            KeyCode::BackTab | KeyCode::Left => self.switch_tab(self.tab as usize + Tab::ALL.len() - 1),
            KeyCode::Char(digit @ '1'..='4') => self.switch_tab(digit as usize - '1' as usize),
            KeyCode::Char('/') => {
                self.mode = Mode::Searching;
                self.focus = None;
            }
            KeyCode::Enter if self.tab == Tab::Checks => self.open_detail(),
            KeyCode::Char('a') => self.mode = Mode::Editing(self.blank_form()?),
            KeyCode::Char(letter) => return self.act_on_selected(letter),
            _ => {}
        }
        None
    }

    /// Handles a key that acts on the selected item. Tests and removals ask for confirmation first.
    fn act_on_selected(&mut self, letter: char) -> Option<Action> {
        let (id, name) = self.selected_item()?;
        if self.focus.as_ref().is_some_and(|focus| *focus != id) {
            // The check in the detail view has left the list, and another has taken its row.
            return None;
        }
        let index = self.matches[self.selected];
        let remove = |mutation| Action::Remove(Box::new(mutation));
        let (question, action) = match (self.tab, letter) {
            (Tab::Checks, 'e') => return Some(Action::EditCheck(id)),
            (Tab::Alerts, 'e') => return Some(Action::EditAlert(id)),
            (Tab::Checks, 's') => {
                // The field is a comma-separated list, so it cannot hold a name with a comma.
                let reference = if name.contains(',') { id } else { name };
                self.mode = Mode::Editing(silence_form().with("checks", reference));
                return None;
            }
            (Tab::Checks, 'p') => return Some(Action::SetCheckDisabled(id, !self.snapshot.checks[index].disabled)),
            (Tab::Alerts, 'p') => return Some(Action::SetAlertDisabled(id, !self.snapshot.alerts[index].disabled)),
            (Tab::Checks, 't') => (format!("Send a simulated outage of {name} to its alerts?"), Action::TestCheck(id)),
            (Tab::Alerts, 't') => (format!("Send a test notification through {name}?"), Action::TestAlert(id)),
            (Tab::Checks, 'd') => (format!("Remove {name} and its history?"), remove(Mutation::RemoveCheck(id))),
            (Tab::Alerts, 'd') => (format!("Remove {name}?"), remove(Mutation::RemoveAlert(id))),
            (Tab::Silences, 'd') => (format!("End {name}?"), remove(Mutation::RemoveSilence(id))),
            _ => return None,
        };
        self.mode = Mode::Confirming(question, action);
        None
    }

    fn open_detail(&mut self) {
        self.focus = self.selected_item().map(|(id, _)| id);
        self.detail = None;
        self.detail_scroll = 0;
    }

    /// The form for a new item on the current tab, if items can be added there.
    fn blank_form(&self) -> Option<Form> {
        match self.tab {
            Tab::Checks => Some(Form::of(&Check::default(), CheckKind::WORDS)),
            Tab::Alerts => Some(Form::of(&Alert::new(String::new(), String::new(), AlertKind::Smtp), AlertKind::WORDS)),
            Tab::Silences => Some(silence_form()),
            Tab::Peers => None,
        }
    }

    /// The id and the name of the selected item.
    fn selected_item(&self) -> Option<(String, String)> {
        let (id, name) = self.tab.id_and_name(&self.snapshot, *self.matches.get(self.selected)?);
        Some((id.into(), name.into()))
    }

    /// Opens a tab, with no search. The index wraps around.
    fn switch_tab(&mut self, index: usize) {
        self.tab = Tab::ALL[index % Tab::ALL.len()];
        self.search = Input::default();
        self.focus = None;
        self.reset_matches();
    }

    /// Runs the search again, and selects the first match.
    fn reset_matches(&mut self) {
        self.matches = self.tab.search(&self.snapshot, &self.search.text());
        self.selected = 0;
    }

    /// Scrolls the detail view if it is open, and otherwise moves the selection.
    fn scroll(&mut self, lines: isize) {
        if self.focus.is_some() {
            self.detail_scroll = self.detail_scroll.saturating_add_signed(lines.clamp(-9999, 9999) as i16);
        } else {
            self.select(self.selected.saturating_add_signed(lines));
        }
    }

    fn select(&mut self, row: usize) {
        self.selected = row.min(self.matches.len().saturating_sub(1));
    }
}

fn silence_form() -> Form {
    Form::of(&Silence::default(), &[]).with("ends", "1h".into())
}
