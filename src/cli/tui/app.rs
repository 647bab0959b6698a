//! The state of the terminal UI, and how each key changes it.

use std::sync::Arc;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{
    action::{Action, ActionResult},
    detail::{Detail, FetchedDetail, Focus},
    form::{Form, Input},
    prompt::{Next, Prompt},
    snapshot::Snapshot,
    tabs::Tab,
};
use crate::{
    engine::{incidents::IncidentAction, state::Mutation},
    model::{Alert, AlertKind, Check, CheckKind, Silence},
    protocol::incidents::IncidentTarget,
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
    pub focus: Option<Focus>,
    pub detail: FetchedDetail,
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
    Prompting(Prompt),
    /// Asking the question, to run the action if the answer is yes.
    Confirming(String, Action),
}

impl App {
    /// Shows a new snapshot. The selection follows its item, so that a key never acts on another that took its row.
    pub fn set_snapshot(&mut self, snapshot: Arc<Snapshot>) {
        let selected_id = self.selected_item().map(|(id, _)| id);
        self.snapshot = snapshot;
        self.matches = self.tab.search(&self.snapshot, &self.search.text());
        let is_selected = |index: &usize| Some(&*self.tab.id(&self.snapshot, *index)) == selected_id.as_deref();
        let row = self.matches.iter().position(is_selected).unwrap_or(self.selected);
        self.select(row);
    }

    /// The detail of the item in focus, once it has been fetched.
    pub fn focused_detail(&self) -> Option<&Detail> {
        let (focus, detail) = self.detail.as_ref()?;
        if self.focus.as_ref() == Some(focus) { Some(detail) } else { None }
    }

    /// Shows the result of an action.
    pub fn finish_action(&mut self, result: ActionResult) {
        self.message = match result {
            ActionResult::Done(message) => Some(Ok(message)),
            ActionResult::Failed(error) => Some(Err(error)),
            // Never replace a form that the user has opened in the meantime.
            ActionResult::Form(form) if matches!(self.mode, Mode::Editing(_) | Mode::Prompting(_)) => {
                form.error.map(Err)
            }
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
            (Mode::Prompting(prompt), KeyCode::Enter) => match prompt.answer() {
                Next::Run(action) => Some(action),
                Next::Ask(prompt) => {
                    self.mode = Mode::Prompting(prompt);
                    None
                }
            },
            (Mode::Confirming(..), _)
            | (Mode::Editing(_) | Mode::Prompting(_), KeyCode::Esc)
            | (Mode::Searching, KeyCode::Enter) => None,
            (Mode::Searching, KeyCode::Esc | KeyCode::Down | KeyCode::Up) => self.browse(key.code),
            (Mode::Editing(mut form), _) => {
                form.handle_key(key);
                self.mode = Mode::Editing(form);
                None
            }
            (Mode::Prompting(mut prompt), _) => {
                prompt.input.handle_key(key);
                prompt.error = None;
                self.mode = Mode::Prompting(prompt);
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
            KeyCode::Char(digit @ '1'..='5') => self.switch_tab(digit as usize - '1' as usize),
            KeyCode::Char('/') => {
                self.mode = Mode::Searching;
                self.focus = None;
            }
            KeyCode::Enter => self.open_detail(),
            KeyCode::Char('a') => self.mode = Mode::Editing(self.blank_form()?),
            KeyCode::Char(letter) => return self.act_on_selected(letter),
            _ => {}
        }
        None
    }

    /// Handles a key that acts on the selected item. Tests and removals ask for confirmation first.
    fn act_on_selected(&mut self, letter: char) -> Option<Action> {
        let (id, name) = self.selected_item()?;
        if self.focus.as_ref().is_some_and(|focus| focus.id() != id) {
            // The item in the detail view has left the list, and another has taken its row.
            return None;
        }
        let index = self.matches[self.selected];
        let remove = |mutation| Action::Remove(Box::new(mutation));
        let (question, action) = match (self.tab, letter) {
            (Tab::Checks | Tab::Incidents, 'A' | 'C' | 'U' | 'n') => return self.act_on_incident(letter, index, name),
            (Tab::Checks, 'r') => return Some(Action::ProbeCheck(id)),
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
            (Tab::Checks, 'd') => (format!("Remove {name}?"), remove(Mutation::RemoveCheck(id))),
            (Tab::Alerts, 'd') => (format!("Remove {name}?"), remove(Mutation::RemoveAlert(id))),
            (Tab::Silences, 'd') => (format!("End {name}?"), remove(Mutation::RemoveSilence(id))),
            _ => return None,
        };
        self.mode = Mode::Confirming(question, action);
        None
    }

    /// Handles a key that acts on the incident in row `index`, or on the open incident of the check there.
    fn act_on_incident(&mut self, letter: char, index: usize, check: String) -> Option<Action> {
        // The id is taken now, so that the answers cannot apply to an outage that starts while they are typed.
        let id = match self.tab {
            Tab::Incidents => Some(self.snapshot.incidents()[index].id),
            _ => self.snapshot.checks[index].incident_id,
        };
        let Some(id) = id else {
            self.message = Some(Err(format!("{check} has no open incident")));
            return None;
        };
        if letter != 'n' && self.tab == Tab::Incidents && self.snapshot.incidents()[index].ended.is_some() {
            self.message = Some(Err(format!("incident {id} of {check} has ended")));
            return None;
        }
        let incident = IncidentTarget::One(id.to_string());
        self.mode = Mode::Prompting(match letter {
            'U' => return Some(Action::ActOnIncidents(incident, IncidentAction::Unacknowledge)),
            'A' => Prompt::acknowledge(incident, check),
            'C' => {
                Prompt::acknowledge(IncidentTarget::SameCauseAs(check.clone()), format!("all that fail like {check}"))
            }
            _ => Prompt::note(incident, check),
        });
        None
    }

    fn open_detail(&mut self) {
        let id = self.selected_item().map(|(id, _)| id);
        self.focus = match self.tab {
            Tab::Checks => id.map(Focus::Check),
            Tab::Incidents => id.map(Focus::Incident),
            Tab::Alerts | Tab::Silences | Tab::Peers => None,
        };
        self.detail = None;
        self.detail_scroll = 0;
    }

    /// The form for a new item on the current tab, if items can be added there.
    fn blank_form(&self) -> Option<Form> {
        match self.tab {
            Tab::Checks => Some(Form::of(&Check::default(), CheckKind::WORDS)),
            Tab::Alerts => Some(Form::of(&Alert::new(String::new(), String::new(), AlertKind::Smtp), AlertKind::WORDS)),
            Tab::Silences => Some(silence_form()),
            Tab::Peers | Tab::Incidents => None,
        }
    }

    /// The id and the name of the selected item.
    fn selected_item(&self) -> Option<(String, String)> {
        let index = *self.matches.get(self.selected)?;
        Some((self.tab.id(&self.snapshot, index).into(), self.tab.name(&self.snapshot, index).into()))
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
